"""Writes the files that `safemargin init` puts in a new folder."""

import json
import os
import pwd
import sys
from pathlib import Path

from pydantic.fields import FieldInfo

from safemargin.errors import SetupError
from safemargin.local import settings_file
from safemargin.local.up import STOP_TIMEOUT_S
from safemargin.users import add_user, check_name

SETTINGS_FILE = settings_file.FILE_NAME
USERS_FILE, UNIT_FILE, INBOX = "users.toml", "safemargin.service", "inbox"

# systemd starts with an empty environment, so the unit repeats those of these that are set.
_INHERITED = ("JAVA_HOME", "KAFKA_HOME", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_DATA_HOME")

_INTRODUCTION = """\
# The settings of `safemargin up`. To use one, remove the # in front of it.
# Each key is a SAFEMARGIN_* variable in lower case. Paths are relative to this file.
# `safemargin up --check` checks the file. Keep it private, since it may hold passwords.
"""
# The settings that most people need come first, each with an explanation and an example.
_EXPLAINED = {
    "notify": (
        "Pages go to these Apprise URLs (docs/paging.md). `safemargin test-page` tries them.",
        '["pagerduty://INTEGRATION_KEY@API_KEY", "mailtos://USER:PASSWORD@example.com"]',
    ),
    "notify_from": ('They page from this priority up: "act", "prepare" or "monitor".', '"act"'),
    "alertmanager": ("Alertmanager gets an alert for each open conjunction.", '"http://HOST:9093"'),
    "heartbeat": (
        "This dead man's switch is called each minute. Nothing else notices a dead machine.",
        '"https://heartbeat.example.com/…"',
    ),
    "webhook": (
        "Every change goes to this Slack or Mattermost webhook.",
        '"https://hooks.example.com/…"',
    ),
    "http_port": ("The board is at http://127.0.0.1:8080/.", "8080"),
    "board_url": ("Pages link to the board at this address.", '"https://board.example.com/"'),
    "users_file": ("`safemargin adduser` adds people who may act on the board.", f'"{USERS_FILE}"'),
    "database": (
        "Without this, the tracker's data is in ~/.local/share.",
        '"sqlite:///tracker.db"',
    ),
    "bootstrap": ("Name your own Kafka here. Without it, a local broker runs.", '"kafka:9092"'),
    "port": ("The local broker listens on this port of 127.0.0.1.", "9092"),
    "data_dir": ("The local broker keeps its data in this folder.", '"kafka"'),
    "serve_instances": ("This many processes share the work of assessing CDMs.", "1"),
    "metrics_port": ("The first of them serves /metrics here, and the others after it.", "9464"),
    "fault_after_s": ("A fault of safemargin's own is paged after this long.", "120"),
}
_IN_USE = {"users_file"}
_TABLES = f"""\
# Everything below belongs to the table above it, so add other settings higher up.

# An agent takes part in private sessions, with your own ephemerides.
# [agent]
# operator = "alpha"
# key = "alpha.key"
# registry = "registry.toml"
# data = "ephemerides"
# peer = ["beta"]

# Each [[feeds]] is a source of CDMs: "space-track", "starlink", "tracss" or "folder".
# [[feeds]]
# provider = "space-track"
# user = "you@example.com"
# password = "…"

[[feeds]]
provider = "folder"
path = "{INBOX}"
"""


def create(folder: Path, user: str) -> str:
    """Write the settings file, the users file, the unit and an inbox. Return the user's token."""
    check_name(user)
    unit = systemd_unit(folder.absolute() / SETTINGS_FILE)
    for name in (SETTINGS_FILE, USERS_FILE, UNIT_FILE):
        if os.path.lexists(folder / name):
            raise SetupError(f"{folder / name} already exists, and `init` overwrites nothing")
    try:
        (folder / INBOX).mkdir(parents=True, exist_ok=True)
        (folder / SETTINGS_FILE).touch(0o600)
        (folder / SETTINGS_FILE).write_text(settings_text(), "utf-8")
        (folder / UNIT_FILE).write_text(unit, "utf-8")
    except OSError as error:
        raise SetupError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return add_user(folder / USERS_FILE, user)


def settings_text() -> str:
    """Return a settings file that shows every setting there is, most of them as comments."""
    sections = [_INTRODUCTION]
    for key, (meaning, example) in _EXPLAINED.items():
        sections.append(f"# {meaning}\n{'' if key in _IN_USE else '# '}{key} = {example}\n")
    others = settings_file.fields_of("up", "serve", "track")
    lines = [_default_line(key, field) for key, field in others.items() if key not in _EXPLAINED]
    heading = (
        "# These are the other settings, with their defaults. docs/operations.md explains them."
    )
    sections.append("\n".join([heading, *lines, ""]))
    return "\n".join([*sections, _TABLES])


def _default_line(key: str, field: FieldInfo) -> str:
    has_plain_default = isinstance(field.default, str | int | float | tuple | list)
    return f"# {key} = {json.dumps(field.default) if has_plain_default else '…'}"


def systemd_unit(file: Path) -> str:
    """Return a system unit that runs this installation on `file`, as the present user."""
    variables = [f"{name}={os.environ[name]}" for name in _INHERITED if os.environ.get(name)]
    environment = "".join(f"Environment={_quoted(variable)}\n" for variable in variables)
    argument = _quoted(str(file)).replace("$", "$$")  # systemd expands variables in arguments.
    return f"""\
# To run safemargin at every boot:
#   sudo cp {UNIT_FILE} /etc/systemd/system/
#   sudo systemctl enable --now safemargin
# To read its log: journalctl -u safemargin

[Unit]
Description=safemargin conjunction alerts
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User={_user()}
{environment}ExecStart={_quoted(sys.executable)} -P -m safemargin up {argument}
Restart=always
RestartSec=5
# Status 2 means that the settings are wrong, which a restart cannot cure.
RestartPreventExitStatus=2
# `up` stops its parts in order, and restarts one that runs out of memory.
KillMode=mixed
OOMPolicy=continue
TimeoutStopSec={3 * STOP_TIMEOUT_S}
NoNewPrivileges=yes

[Install]
WantedBy=multi-user.target
"""


def _user() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def _quoted(word: str) -> str:
    """Quote a word for a unit file, in which % would begin a specifier."""
    if not word.isprintable():
        raise SetupError(f"{word!r} cannot be written in a systemd unit")
    return json.dumps(word, ensure_ascii=False).replace("%", "%%")
