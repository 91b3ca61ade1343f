"""Defines the base class of every group of settings."""

import json
import os
from typing import Any, Self

from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

# `safemargin up` gives each child its share of safemargin.toml in this variable, as a JSON object.
# So lists keep their form, and no secret appears on a command line.
FILE_VALUES_VARIABLE = "_SAFEMARGIN_FILE_VALUES"


class Settings(BaseSettings):
    """A frozen group of settings, each of which is also read from a SAFEMARGIN_* variable."""

    model_config = SettingsConfigDict(
        env_prefix="SAFEMARGIN_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """Let an argument win over the settings file, and the file over a variable."""
        from_file = json.loads(os.environ.get(FILE_VALUES_VARIABLE, "{}"))
        own = {name: value for name, value in from_file.items() if name in cls.model_fields}
        return init_settings, InitSettingsSource(settings_cls, own), env_settings

    @classmethod
    def exactly(cls, **values: Any) -> Self:
        """Build the settings from these values and the defaults, ignoring the environment."""
        settings: Self = cls.__pydantic_validator__.validate_python(
            values, self_instance=cls.__new__(cls)
        )
        return settings
