"""Runs `safemargin agent`, which answers the service's invitations with one operator's data."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Annotated, Any

from prometheus_client import Counter, Gauge
from pydantic import DirectoryPath, HttpUrl, PositiveInt, field_validator
from pydantic_settings import NoDecode

from safemargin.ephemeris.earth_updates import EarthOrientationUpdater
from safemargin.errors import SetupError
from safemargin.private import notes
from safemargin.private.agent import readiness
from safemargin.private.agent.folder import DataFolder
from safemargin.private.agent.inbox import CLOCK_SKEW_S, Inbox
from safemargin.private.agent.notifier import tell_service, watch_folder
from safemargin.private.agent.participant import Participant
from safemargin.private.agent.quota import ANSWERS_PER_DAY, AnswerQuota
from safemargin.private.agent.records import RecordSettings
from safemargin.private.agent.transport import run_session, show_keys
from safemargin.private.agent.workload import warm_up_sessions
from safemargin.private.metrics import dropped_counter
from safemargin.private.protocol.envelope import Dropped, KeysDiffer
from safemargin.private.protocol.messages import MAX_TIMEOUT_S, Invitation
from safemargin.private.reloader import IdentityReloader
from safemargin.stream.health import Health, health_app, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.error_codes import explained
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.records import Offsets, Record
from safemargin.stream.kafka.settings import KafkaSettings, Port
from safemargin.stream.supervisor import cancel, first_of, supervise
from safemargin.text import printable

log = logging.getLogger(__name__)

_MOST_KEY_REPLIES = 16  # at one time, since anyone could have written what they answer
_OUTCOMES = ("completed", "declined", "abandoned")


class AgentSettings(KafkaSettings, RecordSettings):
    """The settings of `safemargin agent`."""

    operator: str
    key: Path
    registry: Path
    data: DirectoryPath
    peer: Annotated[tuple[str, ...], NoDecode] = ()
    host: str = "127.0.0.1"
    metrics_port: Port | None = None
    sealed_answers_per_day: PositiveInt = ANSWERS_PER_DAY
    sealed_ledger: Path | None = None
    earth_orientation_url: HttpUrl | None = None

    @field_validator("peer", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        """Accept the peers as a list, or as names that commas or spaces separate."""
        names = value if isinstance(value, str) else ",".join(value)
        return names.replace(",", " ").split()


class Agent:
    """Watches an operator's data folder, and joins the private sessions that invite it."""

    def __init__(self, settings: AgentSettings) -> None:
        self.settings, self.health = settings, Health()
        metrics = self.health.registry
        self._reloader = IdentityReloader(
            settings.operator, settings.key, settings.registry, metrics
        )
        self._identity = self._reloader.identity
        self._data = DataFolder(settings.data, self._own_objects(), settings)
        self._inbox = Inbox(self._identity)
        self._positions: Offsets = {}
        self._key_replies: set[asyncio.Task[None]] = set()
        self._has_reloaded = asyncio.Event()
        self._quota = AnswerQuota(settings.sealed_answers_per_day, settings.sealed_ledger, metrics)
        self._keep_ledger_if_sealed()
        url = str(settings.earth_orientation_url) if settings.earth_orientation_url else None
        self._earth_updater = EarthOrientationUpdater(self._data.earth, url, metrics)
        self._dropped = dropped_counter(metrics)
        self._sessions = Counter(
            "safemargin_agent_sessions", "Sessions joined.", ["outcome"], registry=metrics
        )
        for outcome in _OUTCOMES:
            self._sessions.labels(outcome)
        held = Gauge(
            "safemargin_agent_records", "Ephemerides and CDMs in the data folder.", registry=metrics
        )
        held.set_function(lambda: len(self._data.records))
        bad = Gauge(
            "safemargin_agent_bad_files", "Files there that cannot be read.", registry=metrics
        )
        bad.set_function(lambda: self._data.bad_files)

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set, and reconnect after any fault of Kafka."""

        async def job(connection: Connection) -> None:
            news = tell_service(connection, self._identity, self._data)
            await first_of(self._listen(connection, stop), news)

        settings = self.settings
        async with listening(health_app(self.health), settings.host, settings.metrics_port):
            await asyncio.to_thread(warm_up_sessions)
            await asyncio.to_thread(self._data.refresh)
            await first_of(
                supervise(settings, self.health, stop, job),
                watch_folder(self._data),
                self._earth_updater.run(),
                self._reloader.run(self._on_reload),
                self._log_readiness(),
            )

    def _own_objects(self) -> frozenset[str]:
        return frozenset(self._identity.registry.operators[self._identity.name].objects)

    def _keep_ledger_if_sealed(self) -> None:
        """Count a sealed operator's answers beside its key file, unless a ledger is named."""
        name, key = self._identity.name, self.settings.key
        if self._identity.registry.seals([name]) and not self._quota.path:
            self._quota.keep_in(key.with_name(f"{key.name}.answers"))
            log.info(
                "All sessions of %s are sealed. %s counts its answers.", name, self._quota.path
            )

    def _on_reload(self) -> None:
        """Follow a change of the registry, before any session can start under it."""
        self._data.objects = self._own_objects()
        try:
            self._keep_ledger_if_sealed()
        except SetupError as error:  # To refuse the registry would leave the operator unsealed.
            log.error("Sealed answers cannot be counted on disk: %s.", error)
        self._has_reloaded.set()

    async def _log_readiness(self) -> None:
        """Say what the agent can do, at its start and after each change of the registry."""
        while True:
            identity = self._identity.snapshot()
            readiness.log_peers(identity, self.settings.peer)
            records = await asyncio.to_thread(self._data.refresh)
            await asyncio.to_thread(readiness.log_data, identity, records)
            while self._identity.registry is identity.registry:
                await self._has_reloaded.wait()
                self._has_reloaded.clear()

    async def _listen(self, connection: Connection, stop: asyncio.Event) -> None:
        """Read invitations over one connection, and keep a task running for each open session."""
        await readiness.check_acls(connection)
        await topics.ensure(connection, topics.INVITATIONS)
        sessions: dict[str, asyncio.Task[None]] = {}
        # An invitation may have been sent before we started.
        since = time.time() - MAX_TIMEOUT_S - CLOCK_SKEW_S
        async with connection.topic_reader(
            topics.INVITATIONS, offsets=self._positions, since_unix_s=since
        ) as topic_reader:
            backlog_ends = await topic_reader.end_offsets()
            self.health.not_ready = None
            log.info("Ready: %s is waiting for invitations.", self._identity.name)
            try:
                while not stop.is_set():
                    self.health.beat("invitation")
                    fetched = await topic_reader.fetch()
                    for partition, records in fetched.items():
                        for record in records:
                            is_new = record.offset >= backlog_ends.get(partition, 0)
                            self._read(connection, record, is_new)
                    self._positions = topic_reader.positions
                    # Until the backlog is read, a later record may still close a session.
                    if topic_reader.has_reached(backlog_ends) or not fetched:
                        self._follow_inbox(connection, sessions)
            finally:
                await cancel(*sessions.values(), *self._key_replies)

    def _read(self, connection: Connection, record: Record, is_new: bool) -> None:
        """Pass a record to the inbox. `is_new` is False for one from before this connection."""
        try:
            closing_notes = self._inbox.receive(record.value, time.time())
            if closing_notes and is_new:
                log.warning("The service reports: %s.", printable("; ".join(closing_notes)))
        except KeysDiffer as drop:
            if is_new:  # An old invitation may be for a key that has since been replaced.
                self._dropped.labels(drop.cause).inc()
                self._answer_unreadable(connection, drop)
        except Dropped as drop:
            if is_new or drop.cause != "replayed":  # Old invitations have simply expired.
                self._dropped.labels(drop.cause).inc()
                log.warning("Dropped a %s invitation at offset %d.", drop.cause, record.offset)

    def _answer_unreadable(self, connection: Connection, drop: KeysDiffer) -> None:
        """Log which key keeps us from reading an invitation, and let the service see it too."""
        if not drop.route.invites:
            return
        log.warning("Cannot read an invitation: %s.", notes.unreadable(drop))
        if len(self._key_replies) < _MOST_KEY_REPLIES:
            task = asyncio.create_task(
                show_keys(connection, drop.route.invites, self._identity, drop)
            )
            self._key_replies.add(task)
            task.add_done_callback(self._key_replies.discard)

    def _follow_inbox(
        self, connection: Connection, sessions: dict[str, "asyncio.Task[None]"]
    ) -> None:
        """Start a task for each newly opened session, and cancel those of closed ones."""
        for session, task in list(sessions.items()):
            if task.done():
                del sessions[session]
                if not task.cancelled():
                    task.result()
            elif session not in self._inbox.open and not task.cancelling():
                task.cancel()
        for session, invitation in self._inbox.open.items():
            if session not in sessions:
                sessions[session] = asyncio.create_task(
                    self._take_part(connection, session, invitation)
                )

    async def _take_part(
        self, connection: Connection, session: str, invitation: Invitation
    ) -> None:
        """Take part in one session until it ends.

        After a Kafka fault the invitation stays open. Joining again makes the service start anew.
        """
        identity = self._identity.snapshot()  # An open session ends as it began.
        records = await asyncio.to_thread(self._data.refresh)
        participant = Participant(
            identity, session, invitation, self.settings.peer, records, self._quota
        )
        try:
            await run_session(connection, session, participant, invitation.timeout_s, self._dropped)
            self._inbox.open.pop(session, None)
        except BROKER_FAULTS as error:
            cause = repr(error) if isinstance(error, OSError) else explained(type(error))
            log.warning("Session %s was interrupted: %s.", session, cause)
            if time.time() > invitation.sent_unix_s + invitation.timeout_s:
                self._inbox.open.pop(session, None)
            await asyncio.sleep(1)
        finally:
            done = "declined" if participant.declines else "completed"
            self._sessions.labels(done if participant.is_done else "abandoned").inc()
            if own_notes := participant.notes():
                names = " and ".join(invitation.operators)
                log.warning("In a session of %s: %s.", names, "; ".join(own_notes))
