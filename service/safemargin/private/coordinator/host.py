"""Hosts a session on Kafka: makes its topic, invites the agents, listens, and cleans up."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from safemargin.errors import SetupError
from safemargin.private.coordinator.backlog import Party
from safemargin.private.coordinator.plain import PlainVerifier
from safemargin.private.coordinator.sealed import SealedVerifier
from safemargin.private.coordinator.sweeper import new_session_id
from safemargin.private.coordinator.verifier import AnyVerifier
from safemargin.private.keys import Identity
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.protocol.messages import Brief
from safemargin.private.session_topic import IdleTimer, counting_drops, open_session_topic
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing

log = logging.getLogger(__name__)

OnProgress = Callable[[AnyVerifier], Awaitable[None]]


class SessionHost:
    """Runs sessions for the service over one connection, and counts how they end."""

    def __init__(
        self,
        connection: Connection,
        publisher: Publisher,
        identity: Identity,
        metrics: PrivateMetrics,
        timeout_s: float,
    ) -> None:
        self.connection, self.publisher, self.identity = connection, publisher, identity
        self.metrics, self._timeout_s = metrics, timeout_s
        self.open_sessions: set[str] = set()
        self._known_as_old: set[str] = set()
        metrics.open_sessions.set_function(lambda: len(self.open_sessions))

    @asynccontextmanager
    async def session(
        self,
        identity: Identity,
        party: Party,
        brief: Brief,
        is_sealed: bool,
        on_progress: OnProgress | None = None,
    ) -> AsyncIterator[AnyVerifier]:
        """Run a session to its end, and yield its verifier, which then has an outcome.

        The topic is deleted after the caller's block, so that this delays no alert. `on_progress`
        is called after each poll that leaves the session open. `identity` must be a snapshot.
        """
        session, started = new_session_id(self.connection), time.monotonic()
        kind = SealedVerifier if is_sealed else PlainVerifier
        verifier = kind(identity, session, party, brief)
        self.open_sessions.add(session)
        try:
            await self._hold(verifier, on_progress)
            self._count(verifier, time.monotonic() - started)
            yield verifier
        finally:
            try:
                await self._close(verifier)
            finally:
                self.open_sessions.discard(session)

    async def _hold(self, verifier: AnyVerifier, on_progress: OnProgress | None) -> None:
        """Brief and invite the agents, and pass on their messages until there is an outcome."""
        try:
            await topics.create(self.connection, topics.of_session(verifier.session))
            async with open_session_topic(self.connection, verifier.session) as session_topic:
                await session_topic.send(verifier.briefs())
                await self._notify(verifier.invitations(time.time(), self._timeout_s))
                idle_timer = IdleTimer(self._timeout_s)
                while not verifier.outcome and not idle_timer.has_run_out(verifier.accepted_count):
                    replies = []
                    for record in await session_topic.arrivals():
                        with counting_drops(self.metrics.dropped):
                            replies += verifier.receive(record)
                    await session_topic.send(replies)
                    if on_progress and not verifier.outcome:
                        await on_progress(verifier)
                verifier.outcome = verifier.outcome or "timeout"
        except (*BROKER_FAULTS, SetupError) as error:  # This must not stop public assessments.
            log.warning("Session %s failed: %r.", verifier.session, error)
            verifier.outcome = "interrupted"
            await asyncio.sleep(1)

    async def _notify(self, records: list[bytes]) -> None:
        topic = self.connection.settings.name(topics.INVITATIONS)
        await self.publisher.send(Outgoing(topic, b"", record) for record in records)

    async def _close(self, verifier: AnyVerifier) -> None:
        """Tell the agents that the session is over, and delete its topic."""
        topic = self.connection.settings.name(topics.SESSION + verifier.session)
        with suppress(*BROKER_FAULTS):  # Then the agents time out, and the topic is swept later.
            async with asyncio.timeout(3):
                await self._notify(verifier.closings())
                await topics.delete(self.connection, [topic])

    def _count(self, verifier: AnyVerifier, seconds: float) -> None:
        """Record a finished session in the metrics and the log."""
        self.metrics.sessions.labels(verifier.outcome).inc()
        self.metrics.duration.observe(seconds)
        if verifier.rounds is not None:
            self.metrics.rounds.observe(verifier.rounds)
        log.log(
            logging.INFO if verifier.outcome == "completed" else logging.WARNING,
            "%s of %s with %d CDMs: %s after %d rounds and %.2f s.",
            "Sealed session" if isinstance(verifier, SealedVerifier) else "Session",
            " and ".join(verifier.operators),
            len(verifier.brief.cdms),
            f"{verifier.outcome} ({verifier.refusal})" if verifier.refusal else verifier.outcome,
            verifier.rounds or 0,
            seconds,
        )
        for note in verifier.notes():
            log.warning("In that session, %s.", note)
        for name, greeting in verifier.greetings.items():
            if "checks" not in greeting.abilities and name not in self._known_as_old:
                self._known_as_old.add(name)
                knows_age = "record_age" in greeting.abilities
                lack = "does not check its own data" if knows_age else "uses records of any age"
                log.warning("The agent of %s %s; it needs an upgrade.", name, lack)
