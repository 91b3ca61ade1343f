"""The base class of every group of settings."""

from typing import Any, Self

from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    """A frozen group of settings, each of which is also read from a SAFEMARGIN_* variable."""

    model_config = SettingsConfigDict(
        env_prefix="SAFEMARGIN_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    @classmethod
    def exactly(cls, **values: Any) -> Self:
        """Build the settings from these values and the defaults, ignoring the environment."""
        settings: Self = cls.__pydantic_validator__.validate_python(
            values, self_instance=cls.__new__(cls)
        )
        return settings
