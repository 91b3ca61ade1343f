"""`safemargin track`: alerts in, one stored status for each conjunction out."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from functools import partial

from safemargin.errors import SetupError
from safemargin.stream.health import Health, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Outgoing, Record, records_in
from safemargin.stream.kafka.topic_reader import TopicReader
from safemargin.stream.supervisor import first_of, supervise
from safemargin.tracking.arrivals import arrival_in
from safemargin.tracking.board.access import guard_for
from safemargin.tracking.board.web import board_app
from safemargin.tracking.feed import Feed
from safemargin.tracking.metrics import add_gauges
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.paging.sender import Sender, Write
from safemargin.tracking.settings import TrackSettings as TrackSettings
from safemargin.tracking.state.draft import Draft, Writes
from safemargin.tracking.state.reload import reload
from safemargin.tracking.state.store import Store

log = logging.getLogger(__name__)

GROUP = "track"
BATCH = 250  # records read, or conjunctions changed, at a time
REJECTIONS_RETRY_S = 10
_CATCH_UP_S = 5  # for which posts that fall due wait on a backlog that may undo them


def _now() -> datetime:
    return datetime.now(UTC)


class Tracker:
    def __init__(self, settings: TrackSettings) -> None:
        self.settings, self.health, self.store = settings, Health(), Store()
        self.feed = Feed(timedelta(hours=settings.silent_after_hours), _now())
        self._policy = PagingPolicy(settings)
        self._sender = Sender(settings, self.store, self.feed, self.health.registry)
        self._writing = asyncio.Lock()
        add_gauges(self.health.registry, self.store, self.feed)

    async def run(self, stop: asyncio.Event) -> None:
        host, port = self.settings.host, self.settings.http_port
        app = board_app(self.store, self.feed, self.health)
        app.middlewares.extend(guard_for(self.settings))
        async with listening(app, host, port):
            log.info("The board is at http://%s:%d/", host, port)
            await supervise(
                self.settings, self.health, stop, lambda connection: self._job(connection, stop)
            )

    async def _job(self, connection: Connection, stop: asyncio.Event) -> None:
        self.feed.is_caught_up = False
        await topics.ensure(connection, topics.ALERTS, topics.CONJUNCTIONS)
        await reload(connection, self.store, self._policy, self.feed.recall)
        async with connection.publisher() as publisher:
            write = partial(self._write, publisher)
            await first_of(
                self._follow_alerts(connection, write, stop),
                self._follow_rejections(connection, write),
                self._sender.run(write),
            )

    async def _follow_alerts(
        self, connection: Connection, write: Write, stop: asyncio.Event
    ) -> None:
        async with connection.topic_reader(
            topics.ALERTS, group=GROUP
        ) as topic_reader:  # one tracker sees all
            backlog, started = await topic_reader.end_offsets(), time.monotonic()
            self.feed.is_caught_up = topic_reader.has_reached(backlog)
            self.health.not_ready = None
            log.info("Ready: tracking %d conjunctions.", len(self.store))
            while not stop.is_set():
                self.health.beat("tracking")
                await self._take_batch(topic_reader, write)
                self.feed.is_caught_up |= topic_reader.has_reached(backlog)
                if self.feed.is_caught_up or time.monotonic() - started > _CATCH_UP_S:
                    await self._keep_time(write)

    async def _follow_rejections(self, connection: Connection, write: Write) -> None:
        """The first release's ACL table does not allow this, so the tracker must do without."""
        while True:
            try:
                await topics.ensure(connection, topics.REJECTED)
                async with connection.topic_reader(topics.REJECTED, group=GROUP) as topic_reader:
                    while True:
                        await self._take_batch(topic_reader, write)
                        self.feed.rejections_problem = None
            except (SetupError, *BROKER_FAULTS) as error:
                name = self.settings.name(topics.REJECTED)
                if self.feed.rejections_problem is None:
                    log.warning("Cannot read %s, so rejected CDMs go unseen: %r", name, error)
                need = "it needs Read on" if isinstance(error, SetupError) else "Kafka fails on"
                self.feed.rejections_problem = f"{need} the topic {name}"
            await asyncio.sleep(REJECTIONS_RETRY_S)

    async def _take_batch(self, topic_reader: TopicReader, write: Write) -> None:
        if fetched := await topic_reader.fetch(BATCH):
            await write(partial(self._add, records_in(fetched)))
        await topic_reader.commit()

    def _add(self, records: Iterable[Record], draft: Draft) -> None:
        for record in records:
            if arrival := arrival_in(record, self.settings, draft.now):
                draft.add(arrival)
                self.feed.heard(arrival.assessed)

    async def _keep_time(self, write: Write) -> None:
        """Queue the posts that have fallen due, and remove what has expired."""
        keep = timedelta(days=self.settings.keep_days)

        def change(draft: Draft) -> None:
            for conjunction_id in self.store.due_for_review(draft.now, BATCH):
                draft.review(conjunction_id)
            for conjunction_id in expired(draft.now):
                draft.remove(conjunction_id)

        def expired(now: datetime) -> list[str]:
            owed = self.store.owed if self._policy.has_webhook else {}
            return [old for old in self.store.expired(now, keep) if old not in owed]

        if self.store.due_for_review(_now(), 1) or expired(_now()):
            await write(change)

    async def _write(self, publisher: Publisher, change: Callable[[Draft], None]) -> None:
        """The only way in which the store changes while the tracker is ready."""

        def drafted() -> Writes:
            draft = Draft(self.store, self._policy, _now())
            change(draft)
            return draft.writes()

        topic = self.settings.name(topics.CONJUNCTIONS)
        async with self._writing:
            writes = await asyncio.to_thread(drafted)
            await publisher.send(Outgoing(topic, *record) for record in writes.records())
            writes.apply_to(self.store)
        self._sender.has_news.set()
