"""The base of every group of settings."""

from typing import Any, Self

from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    """Each field is also read from a SAFEMARGIN_* variable."""

    model_config = SettingsConfigDict(
        env_prefix="SAFEMARGIN_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    @classmethod
    def exactly(cls, **values: Any) -> Self:
        """From these values and the defaults alone, whatever the environment holds."""
        settings: Self = cls.__pydantic_validator__.validate_python(
            values, self_instance=cls.__new__(cls)
        )
        return settings
