"""Holds all that differs between SQLite and PostgreSQL: connecting, locking and upserts."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from sqlalchemy import URL, Connection, Table, create_engine, event, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError

# PostgreSQL ends a transaction that is idle for this long, which frees a frozen tracker's locks.
_LIMIT_IDLING = text("SET LOCAL idle_in_transaction_session_timeout = '20s'")
_CONNECTION_DEFAULTS = {
    "application_name": "safemargin",
    "client_encoding": "utf8",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "15000",
}


class Sqlite:
    """A SQLite file, which has one writer at a time and any number of readers."""

    def __init__(self, url: URL) -> None:
        self._path = url.database or ""
        self.engine = create_engine(
            url, connect_args={"isolation_level": None, "timeout": 20}, hide_parameters=True
        )
        self._writer = threading.Lock()  # Threads that wait in SQLite poll, and can starve.
        event.listen(self.engine, "connect", self._configure)

    @staticmethod
    def _configure(connection: sqlite3.Connection, _: Any) -> None:
        # A power cut may undo the last commits, which the conjunctions topic then restores.
        for pragma in ("journal_mode=WAL", "synchronous=NORMAL", "wal_autocheckpoint=10000"):
            connection.execute(f"PRAGMA {pragma}")
        connection.execute("PRAGMA cache_size=-8000")  # The unit is KiB.

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self._writer, self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def try_lock(self, key: int) -> Iterator[bool]:
        with open(f"{self._path}-lock-{key & 0xFFFFFFFF:08x}", "a") as file:
            yield try_flock(file)

    def copy_id(self, connection: Connection) -> str:
        """Return something that tells this database from a copy of it."""
        return str(os.stat(self._path).st_ino)


class Postgresql:
    """A PostgreSQL database, in which trackers write side by side to different pairs."""

    def __init__(self, url: URL) -> None:
        defaults = {key: v for key, v in _CONNECTION_DEFAULTS.items() if key not in url.query}
        self.engine = create_engine(
            url,
            # A prepared statement keeps the plan that suited the tables when they were small.
            connect_args={**defaults, "prepare_threshold": None},
            hide_parameters=True,
            max_overflow=25,
        )

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            yield connection.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self.engine.begin() as connection:
            connection.execute(_LIMIT_IDLING)
            yield connection

    @contextmanager
    def try_lock(self, key: int) -> Iterator[bool]:
        with self.writing() as connection:
            query = text("SELECT pg_try_advisory_xact_lock(:key)")
            is_ours, released = connection.scalar(query, {"key": key}), threading.Event()

            def keep_busy() -> None:
                with suppress(DBAPIError):
                    while not released.wait(5):
                        connection.execute(text("SELECT 1"))

            # Only a tracker that is frozen or cut off should lose the lock, not one that is slow.
            keeper = threading.Thread(target=keep_busy, daemon=True)
            keeper.start()
            try:
                yield bool(is_ours)
            finally:
                released.set()
                keeper.join()

    def copy_id(self, connection: Connection) -> str:
        """Return something that tells this database from a restored dump of it."""
        return str(connection.scalar(text("SELECT 'tracker_state'::regclass::oid")))


def engine_for(url: URL) -> Sqlite | Postgresql:
    return Sqlite(url) if url.get_backend_name() == "sqlite" else Postgresql(url)


def try_flock(file: IO[str]) -> bool:
    """Lock a file until it is closed. Return False at once if another holds the lock."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def lock(connection: Connection, keys: Iterable[int], *, is_shared: bool = False) -> None:
    """Wait for locks that last until the transaction ends. Call this before any write.

    The keys are taken in order, so give them in one call, or two trackers could deadlock. Many
    transactions can hold a shared lock at once. SQLite has one writer, and so needs no locks.
    """
    if connection.dialect.name == "postgresql":
        take = "pg_advisory_xact_lock_shared" if is_shared else "pg_advisory_xact_lock"
        query = f"SELECT count({take}(k)) FROM unnest(CAST(:keys AS bigint[])) AS k"
        connection.execute(text(query), {"keys": sorted(set(keys))})


def upsert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """Return an INSERT that has `on_conflict_do_update`."""
    is_postgresql = connection.dialect.name == "postgresql"
    return postgresql.insert(table) if is_postgresql else sqlite.insert(table)


def put_row(connection: Connection, table: Table, **values: object) -> None:
    """Insert a row, or replace the one that has its primary key."""
    add = upsert(connection, table).on_conflict_do_update(
        index_elements=table.primary_key, set_=values
    )
    connection.execute(add, values)
