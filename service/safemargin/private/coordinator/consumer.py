"""Reads private requests from Kafka, starts their batches, and commits those answered."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from safemargin.cdm import Rejection
from safemargin.private.coordinator.backlog import PendingRequest
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.renewals import RENEWED_FOR, is_reminder, reminder_of
from safemargin.private.coordinator.renewer import Renewer
from safemargin.private.coordinator.runner import BatchRunner, party_of
from safemargin.private.coordinator.schedule import SessionBatch, SessionSchedule
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.coordinator.sweeper import sweep
from safemargin.private.protocol.envelope import Dropped
from safemargin.private.protocol.messages import Request, parsed
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.group_consumer import GroupConsumer
from safemargin.stream.kafka.records import Offsets, Partition, Record, header_of, records_in
from safemargin.stream.service import Service
from safemargin.stream.supervisor import cancel, first_of

GROUP = "private"
SWEEP_EVERY_S = 5
_WITHDRAW_EVERY_S = 0.5


def request_in(record: Record) -> Request:
    """Parse a request. A renewal, or a request of release 0.1, counts as an arrival of its own."""
    request = parsed(Request, record.value or b"")
    if request.arrival and header_of(record, RENEWED_FOR) is None:
        return request
    return request.model_copy(update={"arrival": f"{events.source_of(record)} {record.timestamp}"})


class RequestConsumer:
    """Serves this instance's partitions of the requests topic, over the host's connection."""

    def __init__(
        self,
        service: Service,
        settings: PrivateSettings,
        consumer: GroupConsumer,
        host: SessionHost,
        runner: BatchRunner,
    ) -> None:
        self._service, self._settings, self._consumer = service, settings, consumer
        self._host, self._runner = host, runner
        self._schedule = self._new_schedule()
        self._registry = host.identity.registry  # by which the backlog is grouped
        self._tasks: set[asyncio.Task[None]] = set()
        self._fault: BaseException | None = None
        host.metrics.waiting.set_function(lambda: len(self._schedule.backlog))

    async def run(self) -> None:
        """Answer, renew and withdraw until the connection fails or the task is cancelled."""
        renewer = Renewer(self._host, self._is_answered, self._runner.alerts.operator_topics)
        await self._consumer.join(topics.REQUESTS, self)
        try:
            await first_of(self._read_requests(), self._withdraw(), self._sweep(), renewer.run())
        finally:
            await self._drop_everything()

    async def on_revoked(self) -> None:
        await self._drop_everything()  # The next owner starts from the last commit.

    async def on_assigned(self) -> None:
        self._runner.alerts.forget_levels()
        self._schedule = self._new_schedule()

    def _new_schedule(self) -> SessionSchedule:
        return SessionSchedule(self._runner.session_size, self._settings.max_sessions)

    def _is_answered(self, partition: Partition, offset: float) -> bool:
        """Return True if this instance serves the partition, and has answered that request."""
        backlog = self._schedule.backlog
        read_to = backlog.read_to.get(partition, self._consumer.positions.get(partition, 0))
        return offset < read_to and not backlog.holds(partition, int(offset))

    async def _drop_everything(self) -> None:
        self._schedule = self._new_schedule()
        await cancel(*self._tasks)

    async def _withdraw(self) -> None:
        while True:
            await self._runner.withdraw_overdue(self._schedule.backlog)
            await asyncio.sleep(_WITHDRAW_EVERY_S)

    async def _sweep(self) -> None:
        while True:
            with suppress(*BROKER_FAULTS):  # The next sweep tries again.
                await sweep(self._host.connection, GROUP, self._host.open_sessions)
            await asyncio.sleep(SWEEP_EVERY_S)

    async def _read_requests(self) -> None:
        consumer, committed = self._consumer, Offsets()
        while True:
            self._service.health.beat("private")
            if self._fault:
                raise self._fault
            consumer.set_paused(self._schedule.is_full)
            fetched = await consumer.fetch()
            schedule = self._schedule  # A rebalance may replace it during any wait.
            unreadable = [record for record in records_in(fetched) if not self._admit(record)]
            self._start_batches()
            await self._reject(unreadable)
            offsets = schedule.backlog.committable()
            if schedule is self._schedule and offsets != committed:
                if offsets:
                    await consumer.commit(offsets)
                committed = offsets

    def _admit(self, record: Record) -> bool:
        """Add a request to the backlog. Return False if the record cannot be read."""
        backlog, partition = self._schedule.backlog, Partition(record.topic, record.partition)
        try:
            request = request_in(record)
        except Dropped:
            backlog.skip(partition, record.offset)
            return False
        if is_reminder(record):
            backlog.skip(partition, record.offset)
            return True
        party, now = party_of(self._registry, request), time.monotonic()
        backlog.add(
            party, PendingRequest(request, partition, record.offset, now, reminder_of(record))
        )
        return True

    async def _reject(self, records: list[Record]) -> None:
        topic, outgoing = self._service.settings.name(topics.REJECTED), []
        for record in records:
            error = "the record is not a private request of version 1"
            rejected = Rejection(error=error, source=events.source_of(record), cause="malformed")
            outgoing.append(events.rejection(topic, rejected, record, 0))
        await self._host.publisher.send(outgoing)
        self._service.metrics.rejections.labels("malformed").inc(len(records))

    def _start_batches(self) -> None:
        identity = self._host.identity
        if self._registry is not identity.registry:
            self._registry = identity.registry
            self._schedule.backlog.regroup(partial(party_of, self._registry))
        for batch in self._schedule.start(time.monotonic()):
            answering = self._runner.answer(self._schedule, batch, identity.snapshot())
            task = asyncio.create_task(answering)
            task.add_done_callback(partial(self._on_done, self._schedule, batch))
            self._tasks.add(task)

    def _on_done(
        self, schedule: SessionSchedule, batch: SessionBatch, task: "asyncio.Task[None]"
    ) -> None:
        self._tasks.remove(task)
        schedule.end(batch)
        if not task.cancelled():
            self._fault = self._fault or task.exception()
        elif not task.cancelling():  # We did not cancel it, so its requests would wait for ever.
            self._fault = ConnectionError("a request was abandoned")
        if not self._fault:
            self._start_batches()
