"""The `safemargin init` command, which prepares a folder for `safemargin up`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli.adduser import token_line


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is created if need be.")],
    user: Annotated[str, typer.Option(metavar="NAME", help="The first user's name.")] = "duty",
) -> None:
    """Write a settings file for `safemargin up`, a first user and a systemd unit."""
    from safemargin.local import scaffold

    token = scaffold.create(folder, user)
    settings_file = folder / scaffold.SETTINGS_FILE
    print(f"Wrote {settings_file}, with {scaffold.USERS_FILE} and {scaffold.UNIT_FILE} beside it.")
    print("Edit it to say where pages go and where CDMs come from. Then run:\n")
    print(f"    safemargin up {shlex.quote(str(settings_file))}\n")
    print(token_line(user, token))
