"""Defines `safemargin keygen`, which makes a party's key for private sessions."""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the secret key.")],
    add: Annotated[
        bool, typer.Option("--add", help="Add a new key to FILE, beside the one that it replaces.")
    ] = False,
    retire: Annotated[
        bool, typer.Option("--retire", help="Delete the older of FILE's two keys.")
    ] = False,
) -> None:
    """Write a new secret key, and print its public key."""
    from safemargin.private import keys

    if add and retire:
        raise typer.BadParameter("give --add now, and --retire once every registry has the new key")
    write = keys.add_new_key if add else keys.retire_old_key if retire else keys.write_new_key
    print(keys.public_text(write(file)))
