"""The `safemargin adduser` command, which gives a person a token for the board."""

import os
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli.output import tell


def adduser(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The users file, new or existing.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="Shown beside what the user does.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Give an existing user a new token, and end the old.")
    ] = False,
) -> None:
    """Add a user of the board, and print their token. The file keeps only its hash."""
    from safemargin.users import add_user

    is_new, token = not os.path.exists(file), add_user(file, name, replace=replace)
    if is_new:  # The name may be a slip, and the tracker would then refuse the token.
        tell(f"Created {file}. The tracker reads it only if its users_file names it.")
    print(token_line(name, token))


def token_line(name: str, token: str) -> str:
    """Return the sentence that hands a token over. Scripts take its last word."""
    return f"The token of {name} is shown only this once: {token}"
