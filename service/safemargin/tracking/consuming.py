"""Runs the tracker's main loop, which takes alerts from Kafka into the database.

An update is first committed to the database, then written to the conjunctions topic, and only then
is its offset committed. So a crash, a rebalance or the loss of the database can repeat an alert,
which its conjunction recognizes, but cannot skip one.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection

from safemargin.stream.health import Health
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection as KafkaConnection
from safemargin.stream.kafka.group_consumer import GroupConsumer
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Offsets, Record, records_in
from safemargin.tracking.arrivals import arrival_in
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.faults.orphans import note_orphans
from safemargin.tracking.faults.rejection_streak import note_streak
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.metrics import TrackerMetrics
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.paging.sender import Sender
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state import queries, timers
from safemargin.tracking.state.batch import BATCH_SIZE, add_arrivals
from safemargin.tracking.state.topic import TopicMirror, end_offsets

log = logging.getLogger(__name__)

# The topic and the offsets are written this often. A conjunction that changes many times in
# between is written once, so the longer interval drains a backlog faster.
CHECKPOINT_S, BACKLOG_CHECKPOINT_S = 0.25, 2.0
# SQLite takes no lock for each pair, and a larger batch saves each conjunction less often.
_SQLITE_BATCH_SIZE = 1500
_BACKLOG_GRACE_S = 5  # At the start, due posts wait this long for a backlog that may undo them.


@dataclass
class TrackerParts:
    """The parts of a tracker that outlive its connections to Kafka."""

    settings: TrackSettings
    health: Health
    database: Database
    policy: PagingPolicy
    freshness: Freshness
    metrics: TrackerMetrics
    senders: list[Sender]
    may_send: asyncio.Event  # It is set while the database is known to have caught up.


class AlertLoop:
    """Consumes alerts for as long as one membership of the consumer group lasts."""

    def __init__(
        self,
        parts: TrackerParts,
        kafka: KafkaConnection,
        consumer: GroupConsumer,
        publisher: Publisher,
    ) -> None:
        self._parts, self._kafka, self._consumer = parts, kafka, consumer
        self._database, self._policy = parts.database, parts.policy
        self._mirror = TopicMirror(parts.database, parts.policy, kafka, publisher, self._keep_alive)
        self._lost_connections = parts.database.lost_connections
        self._was_rebalanced = False

    async def on_revoked(self) -> None:
        """Do nothing, since the partitions' next owner repeats what was not committed."""

    async def on_assigned(self) -> None:
        self._was_rebalanced = True

    async def run(self, stop: asyncio.Event) -> None:
        """Catch up from the conjunctions topic, and then follow the alerts until told to stop."""
        parts, freshness = self._parts, self._parts.freshness
        await self._synchronize()
        await self._database.write(timers.adopt_timing, self._policy, datetime.now(UTC))
        parts.may_send.set()
        _, backlog = await end_offsets(self._kafka, topics.ALERTS)
        batch_size = _SQLITE_BATCH_SIZE if self._database.is_sqlite else BATCH_SIZE
        started, checkpoint_at, is_ready = time.monotonic(), 0.0, False
        while not stop.is_set():
            parts.health.beat("tracking")
            records = list(records_in(await self._consumer.fetch(batch_size)))
            await self._take(records)
            freshness.is_caught_up |= self._has_read(backlog)
            has_waited = freshness.is_caught_up or time.monotonic() - started > _BACKLOG_GRACE_S
            interval_s = BACKLOG_CHECKPOINT_S if len(records) > BATCH_SIZE / 10 else CHECKPOINT_S
            if time.monotonic() - checkpoint_at >= interval_s:
                if has_waited:
                    await self._run_timers()
                if await self._mirror.synchronize():
                    await self._consumer.commit()
                    checkpoint_at = time.monotonic()
            # A database with a full disk still opens, so only work that was done shows readiness.
            if not is_ready and (records or has_waited):
                is_ready = True
                await self._announce_ready()
        await self._finish()

    async def _take(self, records: Sequence[Record]) -> None:
        """Store a batch of records, unless the database has failed since the last one."""

        def add(connection: Connection, /) -> bool:
            now = datetime.now(UTC)
            arrivals = (arrival_in(record, self._parts.settings, now) for record in records)
            has_news = add_arrivals(connection, self._policy, list(filter(None, arrivals)), now)
            note_orphans(connection, records, now.timestamp())
            note_streak(connection, records)
            return has_news

        if self._database.lost_connections != self._lost_connections:
            # The server that answers now may be a replica or a backup that is behind.
            raise DatabaseFault(f"the connection to {self._database} was lost")
        for sender in self._parts.senders:
            if sender.fault:
                raise DatabaseFault(str(sender.fault))
        if self._was_rebalanced:  # A tracker with another database may have had the group.
            await self._synchronize()
        if not records:
            return
        if await self._database.write(add):
            for sender in self._parts.senders:
                sender.has_news.set()

    async def _run_timers(self) -> None:
        write, policy, now = self._database.write, self._policy, datetime.now(UTC)
        keep = timedelta(days=self._parts.settings.keep_days)
        await write(timers.review_due, policy, now)
        await write(timers.drop_late_posts, now)
        await write(timers.remove_expired, policy, keep, now)
        await write(timers.check_silence, policy, self._parts.freshness, now)

    async def _synchronize(self) -> None:
        """Bring the database and the topic in step, waiting for any other tracker that is at it."""
        self._was_rebalanced = False
        while not await self._mirror.synchronize():
            await self._keep_alive()
            await asyncio.sleep(0.1)

    async def _keep_alive(self) -> None:
        """Show the health check and the lag monitor that long work has not stalled."""
        self._parts.health.beat("tracking")
        await self._consumer.commit({})

    def _has_read(self, ends: Offsets) -> bool:
        """Return True if all of our partitions have been read up to these offsets."""
        return not self._consumer.is_rebalancing and all(
            (state.position or 0) >= ends.get(partition, 0)
            for partition, state in self._consumer.partition_states()
        )

    async def _announce_ready(self) -> None:
        counts = await self._database.read(queries.counts, datetime.now(UTC))
        self._parts.health.not_ready = None
        self._parts.metrics.database_failing.set(0)
        log.info("Ready: tracking %d conjunctions.", counts.levels.total())

    async def _finish(self) -> None:
        """Finish the posts under way and publish everything, so that a restart repeats nothing."""
        self._parts.may_send.clear()
        async with AsyncExitStack() as held:
            for sender in self._parts.senders:
                await held.enter_async_context(sender.sending)
            await self._synchronize()
            await self._consumer.commit()
