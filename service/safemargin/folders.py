"""Reads and writes in folders that other programs also use, such as an SFTP inbox."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path


def walk(
    folder: Path, on_error: Callable[[OSError], None] | None = None
) -> Iterator[tuple[str, list[str]]]:
    """Yield each folder's path and the names of its files, leaving out hidden ones.

    Links to folders are followed, but each real folder is visited once, so a loop of links ends.
    """
    seen = {os.path.realpath(folder)}
    for parent, subfolders, names in os.walk(folder, onerror=on_error, followlinks=True):
        paths = {name: os.path.join(parent, name) for name in subfolders if name[0] != "."}
        subfolders.clear()
        for name in sorted(paths, key=lambda name: (os.path.islink(paths[name]), name)):
            if (real := os.path.realpath(paths[name])) not in seen:
                seen.add(real)
                subfolders.append(name)
        yield parent, [name for name in names if name[0] != "."]


def replace_file(path: Path, data: bytes) -> None:
    """Write a file whole or not at all, so that no reader and no crash meets half of it."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
