"""Defines `safemargin keygen`, which makes a party's key for private sessions."""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the secret key.")],
) -> None:
    """Write a new secret key, and print its public key."""
    from safemargin.private.keys import public_text, write_new_key

    print(public_text(write_new_key(file)))
