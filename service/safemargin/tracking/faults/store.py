"""Keeps the ledger of faults in memory, in a local file and in the database, as far as each works.

The file carries it over a restart while Kafka or the database is down, and shares it among the
processes of one machine. The database shares it among machines.
"""

import asyncio
import hashlib
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import platformdirs
from pydantic import ValidationError
from sqlalchemy import Connection

from safemargin.tracking.database.database import Database, DatabaseFault, lock_key
from safemargin.tracking.database.engines import lock, try_flock
from safemargin.tracking.faults.ledger import Ledger
from safemargin.tracking.faults.records import read_record, write_record
from safemargin.tracking.receivers.configured import secret_urls_in
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_RECORD = "ledger"
_DATABASE_TIMEOUT_S = 2
_LOCK_TIMEOUT_S = 2 * _DATABASE_TIMEOUT_S


def ledger_path(settings: TrackSettings) -> Path:
    """Return the file that processes with the same broker, prefix and receivers share."""
    identity = "\n".join([settings.bootstrap, settings.topic_prefix, *secret_urls_in(settings)])
    digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
    return platformdirs.user_data_path("safemargin") / f"faults-{digest}.json"


class LedgerStore:
    """Changes the ledger under the locks of the file and of the database, and saves it to both."""

    def __init__(self, path: Path, database: Database | None = None) -> None:
        self._path, self._database = path, database
        self.ledger = Ledger()
        self.database_problem: str | None = None
        self._transaction: asyncio.Future[Any] | None = None
        self._has_warned = False
        self._updating = asyncio.Lock()

    async def update(self, change: Callable[[Ledger], _T]) -> _T:
        """Apply `change` to the newest ledger. It may run twice, so it must do nothing else."""
        async with self._updating, self._file_locked():
            in_file = self._read_file()
            local = self.ledger.merged(in_file)
            shared = await self._update_database(local.merged(Ledger()), change)
            self.ledger, result = shared or (local, change(local))
            if self.ledger != in_file:
                self._write_file()
            return result

    async def _update_database(
        self, local: Ledger, change: Callable[[Ledger], _T]
    ) -> tuple[Ledger, _T] | None:
        """Make the change in the database. Return None if that is not open, fails or hangs."""

        def transact(connection: Connection) -> tuple[Ledger, _T]:
            lock(connection, [lock_key(_RECORD)])
            stored = _parsed(read_record(connection, _RECORD))
            ledger = local.merged(stored)
            result = change(ledger)
            if ledger != stored:
                write_record(connection, _RECORD, ledger.model_dump_json())
            return ledger, result

        if not (self._database and self._database.identity):
            return None
        if self._transaction and not self._transaction.done():
            return None
        transaction = asyncio.ensure_future(self._database.write(transact))
        transaction.add_done_callback(lambda done: done.cancelled() or done.exception())
        self._transaction = transaction
        try:
            async with asyncio.timeout(_DATABASE_TIMEOUT_S):
                outcome = await asyncio.shield(transaction)
        except TimeoutError:
            self.database_problem = f"{self._database} does not answer"
        except DatabaseFault as fault:
            self.database_problem = str(fault)
        else:
            self.database_problem = None
            return outcome
        return None

    @asynccontextmanager
    async def _file_locked(self) -> AsyncIterator[None]:
        """Hold the file's lock, or go on without it if a frozen process keeps it."""
        with ExitStack() as files:
            with suppress(OSError):  # This includes TimeoutError.
                self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                file = files.enter_context(self._path.with_suffix(".lock").open("a"))
                async with asyncio.timeout(_LOCK_TIMEOUT_S):
                    while not try_flock(file):  # noqa: ASYNC110  # flock has no event.
                        await asyncio.sleep(0.02)
            yield

    def _read_file(self) -> Ledger:
        try:
            return _parsed(self._path.read_bytes())
        except OSError:
            return Ledger()

    def _write_file(self) -> None:
        draft = self._path.with_suffix(".new")
        try:
            draft.write_text(self.ledger.model_dump_json(), "utf-8")
            draft.replace(self._path)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                log.warning(
                    "Cannot write %s (%s), so a restart may repeat a fault's post or omit its end.",
                    *(self._path, error.strerror),
                )


def _parsed(text: str | bytes | None) -> Ledger:
    """Read a stored ledger. One that is damaged counts as empty, since paging must go on."""
    try:
        return Ledger.model_validate_json(text or "{}")
    except ValidationError:
        return Ledger()
