"""The service's half of private mode: batches durable requests into sessions and assessments."""

import asyncio
import hashlib
import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from msgspec.json import encode
from pydantic import Field, PositiveInt

from safemargin.cdm import Cdm, PackedCdm, Rejection
from safemargin.errors import SetupError
from safemargin.private.coordinator.backlog import Party, PendingRequest
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.renewals import RENEWED_FOR, is_reminder, reminder_of
from safemargin.private.coordinator.renewer import Renewer
from safemargin.private.coordinator.reports import of_a_what_if, private_reports
from safemargin.private.coordinator.schedule import SessionBatch, SessionSchedule
from safemargin.private.coordinator.sweeper import sweep
from safemargin.private.coordinator.verifier import Answer, PlainVerifier, SessionVerifier
from safemargin.private.keys import SERVICE, Identity, read_key, read_registry
from safemargin.private.metrics import PrivateMetrics
from safemargin.private.protocol.brief import brief_for
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import (
    MAX_CONJUNCTIONS,
    MAX_SEALED_CONJUNCTIONS,
    MAX_TIMEOUT_S,
    Outcome,
    Request,
    Rounds,
    parsed,
)
from safemargin.settings import Settings
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.group_consumer import GroupConsumer
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Offsets, Outgoing, Partition, Record, header_of
from safemargin.stream.kafka.topics import Topic
from safemargin.stream.service import Service
from safemargin.stream.supervisor import cancel, first_of

GROUP = "private"
LINGERS_AFTER_S = 1.0  # of rounds; then its party's next session need not wait for it
SWEEP_EVERY_S = 5


class PrivateSettings(Settings):
    registry: Path | None = None
    key: Path | None = None
    session_timeout_s: float = Field(60, gt=0, le=MAX_TIMEOUT_S)
    session_gap_m: float = Field(0.01, ge=1e-5, le=1e3)
    session_max_rounds: Rounds = 2000
    session_size: int = Field(MAX_CONJUNCTIONS, ge=1, le=MAX_CONJUNCTIONS)
    max_sessions: PositiveInt = 16


class Coordinator:
    """The service's companion. What must outlive a connection is here; the rest is in `_Shift`."""

    topics: tuple[Topic, ...] = (topics.REQUESTS, topics.INVITATIONS)

    def __init__(self, service: Service, settings: PrivateSettings) -> None:
        if not (settings.registry and settings.key):
            raise SetupError("private sessions need both --registry and --key")
        self.service, self.settings = service, settings
        self.identity = Identity(SERVICE, read_key(settings.key), read_registry(settings.registry))
        self._owners = self.identity.registry.owners
        self.metrics = PrivateMetrics(service.health.registry)

    def party_of(self, designators: Iterable[str]) -> Party:
        return tuple(sorted({self._owners[item] for item in designators if item in self._owners}))

    def session_size(self, party: Party) -> int:
        most = MAX_SEALED_CONJUNCTIONS if self.identity.registry.seals(party) else MAX_CONJUNCTIONS
        return min(self.settings.session_size, most)

    def request_for(self, cdm: PackedCdm, origin: events.Origin, arrival: str) -> Outgoing | None:
        if not (party := self.party_of(cdm.designators)):
            return None
        request = Request(
            version=1,
            digest=origin.cdm_digest,
            cdm=Cdm.unpack(cdm),
            is_hypothetical=origin.is_hypothetical,
            arrival=arrival,
        )
        # One key for each party, so that one instance sees all that a session could carry.
        return Outgoing(
            self.service.settings.name(topics.REQUESTS),
            "+".join(party).encode(),
            request.to_bytes(),
        )

    def alerts_for(
        self, party: Party, requests: list[Request], answers: list[Answer]
    ) -> tuple[list[Outgoing], list[str]]:
        """The events, and each assessment's level."""
        policy, topic = self.service.policy, self.service.settings.name(topics.ALERTS)
        cdms, is_sealed = [r.cdm for r in requests], self.identity.registry.seals(party)
        answers = [
            of_a_what_if(answer) if request.is_hypothetical else answer
            for request, answer in zip(requests, answers, strict=True)
        ]
        reports = private_reports(cdms, answers, policy, self.settings.session_gap_m, is_sealed)
        alerts, settings_digest, now = [], events.policy_digest(policy), datetime.now(UTC)
        for request, report in zip(requests, reports, strict=True):
            # The agents' data shapes the result, and may change and change back. So only the
            # same result for the same arrival of a CDM is a repeat.
            result = hashlib.sha256(encode([request.arrival, report])).digest()
            digests = bytes.fromhex(request.digest) + settings_digest + result
            origin = events.Origin(request.digest, request.is_hypothetical, time=now)
            alerts += events.alerts(topic, report, digests, origin)
        return alerts, [report.level for report in reports]

    async def run(self, connection: Connection) -> None:
        async with (
            connection.publisher() as publisher,
            connection.group_consumer(GROUP) as consumer,
        ):
            await _Shift(self, connection, publisher, consumer).run()


def request_in(record: Record) -> Request:
    """One that is renewed, or of the first release, counts as an arrival of its own."""
    request = parsed(Request, record.value or b"")
    if request.arrival and header_of(record, RENEWED_FOR) is None:
        return request
    return request.model_copy(update={"arrival": f"{events.source_of(record)} {record.timestamp}"})


class _Shift:
    """The coordinator's work over one connection."""

    def __init__(
        self,
        coordinator: Coordinator,
        connection: Connection,
        publisher: Publisher,
        consumer: GroupConsumer,
    ) -> None:
        self._coordinator, self._settings = coordinator, coordinator.settings
        self._connection, self._publisher, self._consumer = connection, publisher, consumer
        self._schedule = self._new_schedule()
        self._tasks: set[asyncio.Task[None]] = set()
        timeout_s = self._settings.session_timeout_s
        self._host = SessionHost(
            connection, publisher, coordinator.identity, coordinator.metrics, timeout_s
        )
        self._renewer = Renewer(
            connection, publisher, coordinator.identity, coordinator.metrics, self._answered_to
        )
        self._fault: BaseException | None = None
        coordinator.metrics.waiting.set_function(lambda: len(self._schedule.backlog))

    async def run(self) -> None:
        await self._consumer.join(topics.REQUESTS, self)
        try:
            await first_of(self._read_requests(), self._sweep(), self._renewer.run())
        finally:
            await self._drop_everything()

    async def on_revoked(self) -> None:
        await self._drop_everything()  # the next owner starts from the last commit

    async def on_assigned(self) -> None:
        self._schedule = self._new_schedule()

    def _new_schedule(self) -> SessionSchedule:
        return SessionSchedule(self._coordinator.session_size, self._settings.max_sessions)

    def _answered_to(self) -> Offsets:
        return self._consumer.positions | self._schedule.backlog.committable()

    async def _drop_everything(self) -> None:
        self._schedule = self._new_schedule()
        await cancel(*self._tasks)

    async def _sweep(self) -> None:
        while True:
            with suppress(*BROKER_FAULTS):  # the next batch tries again
                await sweep(self._connection, GROUP, self._host.open_sessions)
            await asyncio.sleep(SWEEP_EVERY_S)

    async def _read_requests(self) -> None:
        consumer, committed = self._consumer, Offsets()
        while True:
            self._coordinator.service.health.beat("private")
            if self._fault:
                raise self._fault
            consumer.set_paused(self._schedule.is_full)
            fetched = await consumer.fetch()
            schedule = self._schedule  # a rebalance may replace it during any wait
            unreadable = [
                record
                for partition, records in fetched.items()
                for record in records
                if not self._admit(partition, record)
            ]
            self._start_batches()
            await self._reject(unreadable)
            offsets = schedule.backlog.committable()
            if schedule is self._schedule and offsets != committed:
                if offsets:
                    await consumer.commit(offsets)
                committed = offsets

    def _admit(self, partition: Partition, record: Record) -> bool:
        """Whether it could be read."""
        try:
            request = request_in(record)
        except Dropped:
            self._schedule.backlog.skip(partition, record.offset)
            return False
        if is_reminder(record):
            self._schedule.backlog.skip(partition, record.offset)
            return True
        party = self._coordinator.party_of(body.designator for body in request.cdm.objects)
        waiting = PendingRequest(
            request, partition, record.offset, time.monotonic(), reminder_of(record)
        )
        self._schedule.backlog.add(party, waiting)
        return True

    async def _reject(self, records: list[Record]) -> None:
        topic, outgoing = self._connection.settings.name(topics.REJECTED), []
        for record in records:
            error = "the record is not a private request of version 1"
            rejected = Rejection(error=error, source=events.source_of(record), cause="malformed")
            outgoing.append(events.rejection(topic, rejected, record, 0))
        await self._publisher.send(outgoing)
        self._coordinator.service.metrics.rejections.labels("malformed").inc(len(records))

    def _start_batches(self) -> None:
        for batch in self._schedule.start(time.monotonic()):
            task = asyncio.create_task(self._answer(self._schedule, batch))
            task.add_done_callback(partial(self._on_done, self._schedule, batch))
            self._tasks.add(task)

    def _on_done(
        self, schedule: SessionSchedule, batch: SessionBatch, task: "asyncio.Task[None]"
    ) -> None:
        self._tasks.remove(task)
        schedule.end(batch)
        if not task.cancelled():
            self._fault = self._fault or task.exception()
        elif not task.cancelling():  # not by us, so its requests would wait for ever
            self._fault = ConnectionError("a request was abandoned")
        if not self._fault:
            self._start_batches()

    async def _answer(self, schedule: SessionSchedule, batch: SessionBatch) -> None:
        if not batch.party:
            await self._publish(schedule, batch, dict.fromkeys(batch.unanswered, "not_registered"))
            return
        outcome = None
        while outcome is None:
            outcome = await self._hold_session(schedule, batch)
        while outcome == "timeout" and schedule.take_overdue(batch):
            await self._publish(schedule, batch, dict.fromkeys(batch.unanswered, "agent_timeout"))

    async def _hold_session(self, schedule: SessionSchedule, batch: SessionBatch) -> Outcome | None:
        """None if the batch is to have another."""
        settings, policy = self._settings, self._coordinator.service.policy
        cdms = [waiting.request.cdm for waiting in batch.unanswered.values()]
        brief = brief_for(cdms, policy, settings.session_gap_m, settings.session_max_rounds)
        seen, began = 0, math.inf

        async def meanwhile(verifier: SessionVerifier) -> None:
            nonlocal seen, began
            if isinstance(verifier, PlainVerifier) and len(verifier.greetings) == 2:
                began = min(began, time.monotonic())
                batch.is_slow = time.monotonic() - began > LINGERS_AFTER_S
            if len(verifier.settled) > seen:
                seen = len(verifier.settled)
                await self._publish(schedule, batch, verifier.settled)

        async with self._host.session(batch.party, brief, meanwhile) as verifier:
            if verifier.outcome == "interrupted" and schedule.retry(batch, time.monotonic()):
                return None
            await self._publish(schedule, batch, dict(enumerate(verifier.answers())))
            return verifier.outcome

    async def _publish(
        self, schedule: SessionSchedule, batch: SessionBatch, answers: Mapping[int, Answer]
    ) -> None:
        if not (ready := schedule.publishable(batch, answers)):
            return
        requests = [batch.unanswered[place].request for place in ready]
        alerts, levels = await asyncio.to_thread(
            self._coordinator.alerts_for, batch.party, requests, [*ready.values()]
        )
        reminders = [
            reminder
            for place, answer in ready.items()
            if answer in ("agent_timeout", "session_failed")
            and (reminder := batch.unanswered[place].reminder)
        ]
        await self._publisher.send([*alerts, *reminders])
        schedule.published(batch, ready)
        for level in levels:
            self._coordinator.service.metrics.assessments.labels(level, "private").inc()
