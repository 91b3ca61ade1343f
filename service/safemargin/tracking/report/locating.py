"""Finds and opens the database that a tracker with the same settings uses."""

import asyncio
from pathlib import Path

from safemargin.errors import SetupError
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.faults import Unreachable
from safemargin.stream.kafka.settings import KafkaSettings, secret
from safemargin.tracking.database.database import Database
from safemargin.tracking.database.location import default_path, default_paths
from safemargin.tracking.settings import TrackSettings


def open_trackers_database(settings: TrackSettings) -> Database:
    """Open the tracker's database for reading. The tracker may be running or stopped."""
    url = secret(settings.database, settings.database_file)
    url = url.strip() if url else f"sqlite:///{_default_file(settings)}"
    # `Database` would create a missing file, and a mistyped name should leave nothing behind.
    scheme, _, file = url.partition(":///")
    if scheme == "sqlite" and not Path(file).expanduser().is_file():
        raise SetupError(f"there is no database {file}")
    database = Database(url)
    database.open_to_read()
    return database


def _default_file(settings: KafkaSettings) -> Path:
    """Return the file of a tracker that was given no database.

    Its name depends on the Kafka cluster, but Kafka is asked only if there are several such files.
    """
    files = default_paths(settings.topic_prefix)
    if not files:
        raise SetupError(
            f"no tracker has run as this user with the prefix {settings.topic_prefix}. Run this "
            "beside its safemargin.toml, or give the tracker's --database or --topic-prefix"
        )
    if len(files) == 1:
        return files[0]
    try:
        return default_path(asyncio.run(_cluster_id(settings)), settings.topic_prefix)
    except Unreachable as error:
        choices = " or ".join(f"--database sqlite:///{file}" for file in files)
        raise SetupError(f"there are several databases, and {error}. Give {choices}") from None


async def _cluster_id(settings: KafkaSettings) -> str:
    async with connect(settings) as connection:
        return connection.admin.cluster_id
