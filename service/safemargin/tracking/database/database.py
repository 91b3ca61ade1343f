"""Opens and migrates the database, and runs transactions off the event loop."""

import asyncio
import hashlib
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, exc, select, update

from safemargin.errors import SetupError
from safemargin.tracking.database.engines import Postgresql, Sqlite, engine_for, lock
from safemargin.tracking.database.location import default_url, parse_url
from safemargin.tracking.database.tables import tracker_state

log = logging.getLogger(__name__)

_P = ParamSpec("_P")
_T = TypeVar("_T")
_THREADS = 12
_MIGRATIONS = Path(__file__).with_name("migrations")
# A server gives no error code for a refused login, so these are known by their words.
_NEEDS_THE_USER = (
    "authentication failed",
    "no password supplied",
    "no pg_hba.conf entry",
    "does not exist",
    "already exists",
    "permission denied",
    "invalid connection option",
    "not a database",
    "malformed",
)


class DatabaseFault(Exception):
    """The database cannot be used just now. The message says why, and holds no password."""


def lock_key(name: str) -> int:
    """Return the signed 64-bit number that stands for a name in locks and indexes."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)


class Database:
    """The tracker's database. It can be opened only once the Kafka cluster is known."""

    def __init__(self, url: str | None) -> None:
        self._given_url = parse_url(url) if url else None
        self._url: URL | None = None
        self._engine: Sqlite | Postgresql | None = None
        self.identity = ""  # Trackers have the same one only if they share the database.
        self.cluster_id = ""
        self.lost_connections = 0
        # Calls to a frozen database must not fill asyncio's own pool, which HTTP requests need.
        self._threads = ThreadPoolExecutor(_THREADS, "database")

    def __str__(self) -> str:
        url = self._url or self._given_url
        if url is None or url.get_backend_name() == "sqlite":
            return f"the database {url.database}" if url else "the database"
        return f"the database {url.database or ''} on {url.host or 'this machine'}"

    @property
    def is_sqlite(self) -> bool:
        return isinstance(self._engine, Sqlite)

    def open(self, cluster_id: str, prefix: str) -> None:
        """Connect, bring the tables up to date, and check that they are this cluster's."""
        url = self._given_url or default_url(cluster_id, prefix)
        if url != self._url:
            self.close()
        self._url, engine = url, self._engine or engine_for(url)
        try:
            with self._faults_explained(), engine.writing() as connection:
                lock(connection, [lock_key("migration")])
                self._migrate(connection)
                database_id = self._claim(connection, f"{prefix} on the cluster {cluster_id}")
                identity = f"{database_id}-{engine.copy_id(connection)}"
        except (DatabaseFault, SetupError) as error:
            engine.engine.dispose()
            if not self.identity and any(words in str(error) for words in _NEEDS_THE_USER):
                raise SetupError(str(error)) from None
            raise
        if identity != self.identity:
            log.info("Using %s.", self)
        self._engine, self.identity, self.cluster_id = engine, identity, cluster_id

    def open_to_read(self) -> None:
        """Connect to the given URL without changing anything, as beside a tracker that runs."""
        url = self._url = self._given_url
        assert url, "the default database is known only to `open`"
        self._engine = engine_for(url)
        with self.reading() as connection:
            found = MigrationContext.configure(connection).get_current_heads()
        if found != (ScriptDirectory(str(_MIGRATIONS)).get_current_head(),):
            raise SetupError(f"{self} has not been set up by this version of `safemargin track`")

    def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine:
            engine.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Begin a transaction that sees one state of the database throughout."""
        with self._faults_explained(), self._opened().reading() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Begin a transaction that is committed unless the block raises."""
        with self._faults_explained(), self._opened().writing() as connection:
            yield connection

    async def in_thread(self, call: Callable[[], _T]) -> _T:
        """Run a call that may wait for the database, off the event loop."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, call)

    async def read(
        self, query: Callable[Concatenate[Connection, _P], _T], *args: _P.args, **kwargs: _P.kwargs
    ) -> _T:
        """Call `query(connection, ...)` in a thread, inside a reading transaction."""

        def run() -> _T:
            with self.reading() as connection:
                return query(connection, *args, **kwargs)

        return await self.in_thread(run)

    async def write(
        self, change: Callable[Concatenate[Connection, _P], _T], *args: _P.args, **kwargs: _P.kwargs
    ) -> _T:
        """Call `change(connection, ...)` in a thread, and commit what it did."""

        def run() -> _T:
            with self.writing() as connection:
                return change(connection, *args, **kwargs)

        return await self.in_thread(run)

    @asynccontextmanager
    async def try_lock(self, name: str) -> AsyncIterator[bool]:
        """Yield True if no other tracker holds the named lock, and hold it during the block.

        A lock is freed when its tracker dies, and on PostgreSQL also when it freezes for 20 s.
        """
        held = ExitStack()

        def acquire() -> bool:
            with self._faults_explained():
                return held.enter_context(self._opened().try_lock(lock_key(name)))

        def release() -> None:
            try:
                held.close()
            except exc.SQLAlchemyError:  # The lock went with its connection.
                self.lost_connections += 1

        try:
            yield await self.in_thread(acquire)
        finally:
            await self.in_thread(release)

    def _opened(self) -> Sqlite | Postgresql:
        if (engine := self._engine) is None:
            raise DatabaseFault(f"{self} is not open")
        return engine

    def _migrate(self, connection: Connection) -> None:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        known = [step.revision for step in ScriptDirectory.from_config(config).walk_revisions()]
        found = MigrationContext.configure(connection).get_current_heads()
        if not set(found) <= set(known):
            raise SetupError(
                f"{self} has version {found[0]}, from a later safemargin; upgrade to use it"
            )
        if found != (known[0],):
            command.upgrade(config, "head")

    def _claim(self, connection: Connection, owner: str) -> str:
        """Tie a new database to its cluster and prefix, refuse any other, and return its id."""
        state = connection.execute(select(tracker_state)).one()
        if state.owner is None:
            connection.execute(update(tracker_state).values(owner=owner))
        elif state.owner != owner:
            raise SetupError(
                f"{self} belongs to the prefix {state.owner}, and not to {owner}. Give this "
                "tracker a database of its own, or see 'A new Kafka cluster' in docs/database.md"
            )
        return str(state.database_id)

    @contextmanager
    def _faults_explained(self) -> Iterator[None]:
        """Turn the errors of the driver, the pool and the disk into a `DatabaseFault`."""
        try:
            yield
        except (exc.DBAPIError, exc.TimeoutError, OSError) as error:
            self.lost_connections += getattr(error, "connection_invalidated", False)
            cause = str(getattr(error, "orig", error))
            if self._url:
                given = self._url.password, *self._url.normalized_query.get("password", ())
                for password in filter(None, given):
                    cause = cause.replace(password, "***")
            first_line = cause.strip().partition("\n")[0]
            raise DatabaseFault(f"{self} fails: {first_line}") from None
