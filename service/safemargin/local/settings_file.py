"""Reads safemargin.toml, and refuses any key that no part would use.

The keys are the fields of the settings classes, so a new setting needs no change here. A key at
the top of the file goes to every part that has that setting. A key in a table goes to one part.
"""

import difflib
import fcntl
import os
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field
from pydantic.fields import FieldInfo

from safemargin.assessment import Policy
from safemargin.errors import SetupError
from safemargin.feeds.settings import FeedSettings
from safemargin.planning import BurnSettings
from safemargin.private.agent.agent import AgentSettings
from safemargin.private.coordinator.coordinator import PrivateSettings
from safemargin.settings import Settings
from safemargin.stream.service import ServeSettings
from safemargin.tracking.settings import TrackSettings

Values = dict[str, Any]

FILE_NAME = "safemargin.toml"


class UpSettings(Settings):
    """The settings of `safemargin up` itself, and of the local broker that it runs."""

    port: int = Field(9092, ge=1, le=65535)
    data_dir: Path = Path("kafka")
    serve_instances: int = Field(1, ge=0, le=64)
    track_instances: int = Field(1, ge=0, le=1)
    fault_after_s: float = Field(120, ge=0, le=86_400)
    log_format: Literal["text", "json"] = "text"


# These are the settings classes that each command reads.
SETTINGS_OF: dict[str, tuple[type[Settings], ...]] = {
    "up": (UpSettings,),
    "serve": (ServeSettings, Policy, PrivateSettings),
    "track": (TrackSettings, Policy, BurnSettings),
    "feed": (FeedSettings, Policy),  # It assesses the CDMs that may be what-ifs.
    "agent": (AgentSettings,),
}
_TABLES = ("serve", "track", "agent", "feeds")


class SettingsFile(NamedTuple):
    """The content of a settings file whose keys are all known. Its values are not yet checked."""

    path: Path
    top: Values
    serve: Values
    track: Values
    agent: Values | None
    feeds: list[Values]


def fields_of(*commands: str) -> dict[str, FieldInfo]:
    """Return the settings of these commands by name, or those of all commands if none is named."""
    return {
        name: field
        for command in commands or SETTINGS_OF
        for group in SETTINGS_OF[command]
        for name, field in group.model_fields.items()
    }


def with_key_names(message: str) -> str:
    """Rewrite each SAFEMARGIN_* variable in a part's message as its key, unless it is set."""
    return re.sub(
        r"SAFEMARGIN_(\w+)",
        lambda found: found[0] if found[0] in os.environ else found[1].lower(),
        message,
    )


def find(path: Path) -> Path:
    """Return the absolute path of the settings file, given either the file or its folder."""
    file = path / FILE_NAME if path.is_dir() else path
    if not os.path.isfile(file):
        raise SetupError(f"there is no file {file}; `safemargin init DIR` writes one")
    return file.absolute()


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """Keep a second `up` from running the same file while the block runs.

    The lock is on a file beside it, because an editor may replace the settings file itself.
    """
    with ExitStack() as files:
        try:
            lock = files.enter_context(file.with_name(f".{file.name}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"another `safemargin up` is already running {file}") from None
        except OSError:
            pass  # The folder may be read-only. The parts' ports still guard it.
        yield


def read(file: Path) -> SettingsFile:
    """Read a settings file. Raise `SetupError`, naming the key, for one that is out of place."""
    try:
        content = tomllib.loads(file.read_text("utf-8-sig"))
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeError:
        raise SetupError(f"{file} must be saved as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{file} is not valid TOML: {error}") from None

    serve, track, agent = (content.pop(name, None) for name in ("serve", "track", "agent"))
    feeds = content.pop("feeds", [])
    if not isinstance(feeds, list):
        raise SetupError(f"{file}: begin each feed with [[feeds]], in double brackets")
    for key in content.keys() - fields_of().keys():
        if key in ("provider", "path") or f"feed_{key}" in fields_of():
            raise SetupError(f"{file}: {key} belongs under a line that says [[feeds]]")
        raise SetupError(f"{file}: {_no_such_key(key, [*fields_of(), *_TABLES])}")
    return SettingsFile(
        file,
        top=_with_home_expanded(content),
        serve=_table(serve or {}, "serve", f"{file}, [serve]"),
        track=_table(track or {}, "track", f"{file}, [track]"),
        agent=None if agent is None else _table(agent, "agent", f"{file}, [agent]"),
        feeds=[_table(feed, "feed", f"{file}, feed {n}") for n, feed in enumerate(feeds, 1)],
    )


def _table(table: object, command: str, where: str) -> Values:
    """Check the keys of one part's table, and return its values under their full names."""
    if not isinstance(table, dict):
        raise SetupError(f"{where}: expected one table of settings")
    # Parts that used different brokers or topics would each run well, and no CDM would be seen.
    # Only the tracker may differ, to follow one operator's own alerts.
    shared_by_all = {"bootstrap"} if command == "track" else {"bootstrap", "topic_prefix"}
    if command == "feed":  # A line such as `hbr` at the file's end must not bypass the service.
        shared_by_all |= Policy.model_fields.keys()
    full_names = {name: name for name in fields_of(command) if name not in shared_by_all}
    if command == "feed":
        full_names |= {name.removeprefix("feed_"): name for name in full_names}
        full_names |= {"provider": "provider", "path": "path"}
    values: Values = {}
    for key, value in table.items():
        if key not in full_names and key in fields_of():
            raise SetupError(f"{where}: {key} belongs at the top of the file, above every table")
        if key not in full_names:
            raise SetupError(f"{where}: {_no_such_key(key, {*full_names, *fields_of()})}")
        if full_names[key] in values:
            raise SetupError(f"{where}: {full_names[key]} is given twice")
        values[full_names[key]] = value
    return _with_home_expanded(values)


def _no_such_key(key: str, known: Collection[str]) -> str:
    spelt = key.lower().replace("-", "_").removeprefix("safemargin_")
    likely = difflib.get_close_matches(spelt, known, n=1)
    return f"there is no setting {key}" + (f"; did you mean {likely[0]}?" if likely else "")


def _with_home_expanded(values: Values) -> Values:
    """Expand `~/` at the start of each value that is not a secret, as a shell would."""
    secrets = {name for name, field in fields_of().items() if "Secret" in str(field.annotation)}
    return {
        key: os.path.expanduser(value) if str(value)[:2] == "~/" and key not in secrets else value
        for key, value in values.items()
    }
