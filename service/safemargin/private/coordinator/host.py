"""Holds a session on Kafka for the service: makes its topic, invites, listens and cleans up."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from safemargin.errors import SetupError
from safemargin.private.coordinator.backlog import Party
from safemargin.private.coordinator.referee import PlainReferee, Referee, SealedReferee
from safemargin.private.coordinator.sweeper import new_session_id
from safemargin.private.keys import Identity
from safemargin.private.line import Patience, open_line
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.protocol.messages import Brief
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing

log = logging.getLogger(__name__)


class Host:
    def __init__(
        self,
        connection: Connection,
        publisher: Publisher,
        identity: Identity,
        metrics: PrivateMetrics,
        timeout_s: float,
    ) -> None:
        self._connection, self._publisher, self._identity = connection, publisher, identity
        self._metrics, self._timeout_s = metrics, timeout_s
        self.open_sessions: set[str] = set()
        self._known_as_old: set[str] = set()
        metrics.open_sessions.set_function(lambda: len(self.open_sessions))

    @asynccontextmanager
    async def session(
        self, party: Party, brief: Brief, meanwhile: Callable[[Referee], Awaitable[None]]
    ) -> AsyncIterator[Referee]:
        """Yields a referee with an outcome. The topic is deleted afterwards, to delay no alert.

        `meanwhile` is called each time that the session has been listened to and goes on.
        """
        session, started = new_session_id(self._connection), time.monotonic()
        kind = SealedReferee if self._identity.registry.seals(party) else PlainReferee
        referee = kind(self._identity, session, party, brief)
        self.open_sessions.add(session)
        try:
            await self._hold(referee, meanwhile)
            self._count(referee, time.monotonic() - started)
            yield referee
        finally:
            try:
                await self._close(session, referee)
            finally:
                self.open_sessions.discard(session)

    async def _hold(
        self, referee: Referee, meanwhile: Callable[[Referee], Awaitable[None]]
    ) -> None:
        try:
            await topics.create(self._connection, topics.of_session(referee.session))
            async with open_line(self._connection, referee.session) as line:
                await line.send(referee.briefs())
                await self._notify(referee.invitations(time.time(), self._timeout_s))
                patience = Patience(self._timeout_s)
                while not referee.outcome and not patience.has_run_out(referee.letters):
                    await line.send(await line.deliver(referee.receive, self._metrics.dropped))
                    if not referee.outcome:
                        await meanwhile(referee)
                referee.outcome = referee.outcome or "timeout"
        except (*BROKER_FAULTS, SetupError) as error:  # must not stop the ordinary assessments
            log.warning("Session %s failed: %r.", referee.session, error)
            referee.outcome = "interrupted"
            await asyncio.sleep(1)

    async def _notify(self, records: list[bytes]) -> None:
        topic = self._connection.settings.name(topics.INVITATIONS)
        await self._publisher.send(Outgoing(topic, b"", record) for record in records)

    async def _close(self, session: str, referee: Referee) -> None:
        with suppress(*BROKER_FAULTS):  # then the agents time out, and the topic is swept
            async with asyncio.timeout(3):
                await self._notify(referee.closings())
                await topics.delete(
                    self._connection, [self._connection.settings.name(topics.SESSION + session)]
                )

    def _count(self, referee: Referee, seconds: float) -> None:
        self._metrics.sessions.labels(referee.outcome).inc()
        self._metrics.duration.observe(seconds)
        if referee.rounds is not None:
            self._metrics.rounds.observe(referee.rounds)
        log.log(
            logging.INFO if referee.outcome == "completed" else logging.WARNING,
            "%s of %s with %d CDMs: %s after %d rounds and %.2f s.",
            "Sealed session" if isinstance(referee, SealedReferee) else "Session",
            " and ".join(referee.operators),
            len(referee.brief.cdms),
            f"{referee.outcome} ({referee.refusal})" if referee.refusal else referee.outcome,
            referee.rounds or 0,
            seconds,
        )
        for name, greeting in referee.greetings.items():
            if "record_age" not in greeting.abilities and name not in self._known_as_old:
                self._known_as_old.add(name)
                log.warning("The agent of %s uses records of any age; it needs an upgrade.", name)
