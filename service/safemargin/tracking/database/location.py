"""Works out which database to use, from `--database` or from the Kafka cluster and the prefix."""

import atexit
import hashlib
import importlib.util
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from safemargin.errors import SetupError

log = logging.getLogger(__name__)

_EXPECTED = "the database must be sqlite:///PATH or postgresql://USER:PASSWORD@HOST/NAME"


def parse_url(text: str) -> URL:
    """Check the user's URL. No error repeats it, since it may hold a password."""
    try:
        url = make_url(text.strip())
    except (ArgumentError, ValueError):
        raise SetupError(_EXPECTED) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        if text.count("@") > 1:  # Part of the password would be taken for the host, and logged.
            raise SetupError("in the database's URL, write an @ in the user or password as %40")
        if importlib.util.find_spec("psycopg") is None:
            raise SetupError("PostgreSQL needs a driver: pip install 'safemargin[postgres]'")
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite" or url.host or url.database in (None, "", ":memory:"):
        raise SetupError(_EXPECTED)
    path = Path(url.database or "").expanduser().absolute()
    if not _is_writable(path):
        raise SetupError(f"cannot write the database {path}")
    return URL.create("sqlite", database=str(path))


def default_path(cluster_id: str, prefix: str) -> Path:
    """Return where a tracker with no `--database` keeps the data of one cluster and prefix."""
    name = f"{prefix}-{hashlib.sha256(f'{cluster_id} {prefix}'.encode()).hexdigest()[:12]}.sqlite"
    return platformdirs.user_data_path("safemargin") / name


def default_paths(prefix: str) -> list[Path]:
    """Return the default databases of a prefix that exist, whichever cluster they belong to."""
    folder = default_path("", prefix).parent
    return sorted(folder.glob(f"{prefix}-{'[0-9a-f]' * 12}.sqlite"))


@cache
def default_url(cluster_id: str, prefix: str) -> URL:
    """Return the SQLite file for one cluster and prefix, in the user's data folder if possible."""
    path = default_path(cluster_id, prefix)
    if not _is_writable(path):
        folder = _temporary_folder(instead_of=path.parent)
        log.warning(
            "Cannot write to %s, so the database is temporary, and each start rebuilds it from "
            "Kafka. Give --database a place that lasts.",
            path.parent,
        )
        path = folder / path.name
    return URL.create("sqlite", database=str(path))


def _is_writable(path: Path) -> bool:
    """Create the file if it is missing. SQLite also needs to make files beside it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not path.exists():
            path.touch(mode=0o600)
    except OSError:
        return False
    return path.is_file() and os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)


def _temporary_folder(instead_of: Path) -> Path:
    for parent in (None, "/dev/shm"):  # A read-only container may have only the second.
        with suppress(OSError):
            folder = tempfile.mkdtemp(prefix="safemargin-", dir=parent)
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return Path(folder)
    raise SetupError(f"cannot write to {instead_of} or to a temporary folder; set --database")
