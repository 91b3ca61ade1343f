"""Works out from a settings file which processes to run, and checks the settings of each."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from safemargin.errors import SetupError
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.sources import Source, provider_for
from safemargin.local.settings_file import (
    SETTINGS_OF,
    SettingsFile,
    UpSettings,
    Values,
    fields_of,
    with_key_names,
)
from safemargin.settings import Settings
from safemargin.stream.service import ServeSettings
from safemargin.tracking.settings import TrackSettings

Group = TypeVar("Group", bound=Settings)

BROKER = "broker"
_LOGIN = ("feed_user", "feed_user_file", "feed_password", "feed_password_file")


class Part(NamedTuple):
    """Describes a process that `up` runs: its command, and its settings from the file."""

    name: str
    arguments: Sequence[str]  # Anyone on the machine can read these, so they hold no secret.
    values: Values


class Deployment(NamedTuple):
    """All that `safemargin up` runs."""

    settings: UpSettings
    parts: list[Part]
    receivers: TrackSettings  # `up` pages the tracker's receivers, even if no tracker runs.


def deployment_in(file: SettingsFile) -> Deployment:
    """Build the parts that the file names. Raise `SetupError` for a value that one would refuse."""
    settings, parts = _checked(UpSettings, file.top, str(file.path)), []
    if not _is_set("bootstrap", file.top):
        file = file._replace(top=file.top | {"bootstrap": f"127.0.0.1:{settings.port}"})
        place = [f"--port={settings.port}", f"--data-dir={settings.data_dir}"]
        parts.append(Part(BROKER, ["broker", *place, "--fsync"], {}))
    parts += _services(file, settings.serve_instances)
    tracker = _part("track", ["track"], file, file.track)
    parts += [tracker] * settings.track_instances
    parts += _feeds(file)
    if _has_agent(file):
        parts.append(_agent(file))
    if not parts:
        raise SetupError(f"{file.path} names nothing to run")
    return Deployment(settings, parts, _checked(TrackSettings, tracker.values, str(file.path)))


def check_inputs(parts: Iterable[Part]) -> None:
    """Raise `SetupError` if a part would stop at once, for want of a file, a folder or a login.

    Only `up --check` calls this. A real start goes on, so that the other parts run and page it.
    """
    for name, (command, *arguments), values in parts:
        where = f"{name} would stop at once"
        for group in SETTINGS_OF.get(command, ()):
            _checked(group, values, where)
        for key, value in values.items():
            if key.endswith("_file") and not os.path.exists(value):
                raise SetupError(f"{where}: {key}: there is no file {value}")
        if command == "feed":
            source, folder = Source(arguments[0]), Path(arguments[1]) if arguments[1:] else None
            try:
                provider_for(source, folder, _checked(FeedSettings, values, where))
            except SetupError as error:
                raise SetupError(f"{where}: {with_key_names(str(error))}") from None


def _services(file: SettingsFile, instances: int) -> Iterator[Part]:
    """Yield the `serve` instances, on consecutive ports from `metrics_port` if that is set."""
    own, first_port = file.serve, 0
    if _has_agent(file) and "key" not in own and not _top_key_is_the_services(file):
        own = {"key": None, "registry": None} | own  # Another service holds this agent's sessions.
    if _is_set("metrics_port", file.top | own):
        first_port = _checked(ServeSettings, file.top | own, str(file.path)).metrics_port
    for index in range(instances):
        name = f"serve-{index + 1}" if instances > 1 else "serve"
        yield _part(
            name, ["serve"], file, own | {"metrics_port": first_port and first_port + index}
        )


def _feeds(file: SettingsFile) -> Iterator[Part]:
    """Yield a part for each [[feeds]], and refuse a login at the top that fits no single one."""
    kinds = [feed.get("provider") for feed in file.feeds]
    for number, feed in enumerate(file.feeds, 1):
        where, provider, folder = f"{file.path}, feed {number}", kinds[number - 1], feed.get("path")
        if provider not in list(Source):
            raise SetupError(f"{where}: provider must be one of {', '.join(Source)}")
        if (provider == "folder") != bool(folder):
            raise SetupError(
                f'{where}: a feed has a path if, and only if, its provider is "folder"'
            )
        if feed in file.feeds[: number - 1]:
            raise SetupError(f"{where}: this feed is listed twice")
        name = f"feed-{provider}" + (f"-{number}" if kinds.count(provider) > 1 else "")
        arguments = ["feed", str(provider), *([os.path.abspath(str(folder))] if folder else [])]
        yield _part(name, arguments, file, {"metrics_port": None} | feed)
    shared = [key for key in _LOGIN if _is_set(key, file.top)]
    if not set(kinds) - {"folder"} and file.top.keys() & _LOGIN:
        raise SetupError(f"{file.path}: {shared[0]} is set, but no [[feeds]] names its provider")
    if shared and len(set(kinds) - {"folder"}) > 1:
        raise SetupError(
            f"{file.path}: {shared[0]} would be sent to several providers; "
            "set it under the [[feeds]] that it belongs to"
        )


def _agent(file: SettingsFile) -> Part:
    own = file.agent or {}
    if "key" not in own and _top_key_is_the_services(file):
        raise SetupError(f"{file.path}, [agent]: the agent needs a key of its own")
    return _part("agent", ["agent"], file, {"metrics_port": None} | own)


def _has_agent(file: SettingsFile) -> bool:
    return file.agent is not None or "operator" in file.top


def _top_key_is_the_services(file: SettingsFile) -> bool:
    """Return True if a `key` is set for all parts, and no `operator` beside it claims it."""
    return _is_set("key", file.top) and "operator" not in file.top


def _part(name: str, arguments: list[str], file: SettingsFile, own: Values) -> Part:
    """Build a part from its own table, and from the keys at the top that its command has."""
    command = arguments[0]
    values = {key: value for key, value in (file.top | own).items() if key in fields_of(command)}
    for group in SETTINGS_OF[command]:
        with suppress(_PathMissing):
            _checked(group, values, f"{file.path}, for {name}")
    return Part(name, arguments, values)


class _PathMissing(SetupError):
    """A path is absent, perhaps after a reboot. That must stop only the part that needs it."""


def _checked(group: type[Group], values: Values, where: str) -> Group:
    """Build a group of settings just as the part will, or raise an error that names the key."""
    try:
        return group(**{key: value for key, value in values.items() if key in group.model_fields})
    except TypeError as error:  # A validator that expects text was given another type.
        raise SetupError(f"{where}: a value has the wrong type ({error})") from None
    except ValidationError as error:
        missing_path = ("path_not_file", "path_not_directory")
        detail = min(error.errors(), key=lambda detail: detail["type"] in missing_path)
        problem = detail["msg"].removeprefix("Value error, ")
        if key := str(detail["loc"][0]) if detail["loc"] else None:
            name = key if key in values else f"SAFEMARGIN_{key.upper()}"
            problem = f"{key} is required" if detail["type"] == "missing" else f"{name}: {problem}"
        kind = _PathMissing if detail["type"] in missing_path else SetupError
        raise kind(f"{where}: {problem}") from None


def _is_set(key: str, values: Values) -> bool:
    return key in values or bool(os.environ.get(f"SAFEMARGIN_{key.upper()}"))
