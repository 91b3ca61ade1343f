"""The `safemargin adduser` command, which gives a person a token for the board."""

from pathlib import Path
from typing import Annotated

import typer


def adduser(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The users file, new or existing.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="Shown beside what the user does.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Give an existing user a new token, and end the old.")
    ] = False,
) -> None:
    """Add a user of the board, and print their token. The file keeps only its hash."""
    from safemargin.users import add_user

    print(token_line(name, add_user(file, name, replace=replace)))


def token_line(name: str, token: str) -> str:
    """Return the sentence that hands a token over. Scripts take its last word."""
    return f"The token of {name} is shown only this once: {token}"
