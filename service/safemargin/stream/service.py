"""`safemargin serve`: fetch, compute, publish, wait for the acknowledgements, commit."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator
from typing import Protocol

from safemargin.assessment import Policy, warm_up
from safemargin.stream.health import Health, health_app, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.group_consumer import GroupConsumer
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import records_in
from safemargin.stream.kafka.settings import KafkaSettings, Port
from safemargin.stream.kafka.topics import Topic
from safemargin.stream.metrics import Metrics
from safemargin.stream.processor import Portion, Processor, Router
from safemargin.stream.supervisor import first_of, supervise

log = logging.getLogger(__name__)

GROUP = "serve"
BATCH_RECORDS = 900
FINISH_S = 5  # A batch that takes longer is left unfinished when we are told to stop.


class ServeSettings(KafkaSettings):
    host: str = "127.0.0.1"
    metrics_port: Port = 9464


class Companion(Protocol):
    """Work that follows from a CDM but must not delay its assessment, such as private sessions."""

    topics: tuple[Topic, ...]

    @property
    def router(self) -> Router: ...

    async def prepare(self, connection: Connection) -> None:
        """Make the router's topics ready. This is called before each batch, so it must be quick."""

    async def run(self, connection: Connection) -> None: ...


class Service:
    """Assesses every CDM on the topic, and commits its offset only once its events are stored."""

    def __init__(self, settings: ServeSettings, policy: Policy) -> None:
        self.settings, self.policy = settings, policy
        self.health = Health()
        self.metrics = Metrics(self.health.registry)
        self.metrics.lag.set_function(lambda: self.health.kafka_health.lag(topics.CDM))
        self.companion: Companion | None = None

    async def run(self, stop: asyncio.Event) -> None:
        async def job(connection: Connection) -> None:
            extra = self.companion.topics if self.companion else ()
            await topics.ensure(connection, topics.CDM, topics.ALERTS, topics.REJECTED, *extra)
            beside = [self.companion.run(connection)] if self.companion else []
            await first_of(self._consume(connection, stop), *beside)

        settings = self.settings
        async with listening(health_app(self.health), settings.host, settings.metrics_port):
            self.health.not_ready = "compiling the kernels"
            await asyncio.to_thread(warm_up, self.policy)
            await supervise(settings, self.health, stop, job)
        log.info("Stopped.")

    async def _consume(self, connection: Connection, stop: asyncio.Event) -> None:
        companion = self.companion
        processor = Processor(self.settings, self.policy, companion.router if companion else None)
        async with (
            connection.publisher() as publisher,
            connection.group_consumer(GROUP) as consumer,
        ):
            await consumer.join(topics.CDM)
            await publisher.prepare(self.settings.name(topics.ALERTS))
            if companion:
                await companion.prepare(connection)
            self.health.not_ready = None
            log.info(
                "%s: reading %s from %s.",
                "Trying again" if self.health.not_ready else "Ready",
                self.settings.name(topics.CDM),
                self.settings.bootstrap,
            )
            while not stop.is_set():
                self.health.beat("assessment")
                records = list(records_in(await consumer.fetch(BATCH_RECORDS)))
                if companion:
                    await companion.prepare(connection)
                if records and not await self._publish(
                    processor.portions(records), publisher, consumer, stop
                ):
                    return
                await consumer.commit()  # This also moves past aborted transactions.

    async def _publish(
        self,
        portions: Iterator[Portion],
        publisher: Publisher,
        consumer: GroupConsumer,
        stop: asyncio.Event,
    ) -> bool:
        """Publish a batch's portions. Return False if told to stop part of the way through."""
        started = time.perf_counter()
        while True:
            portion = await asyncio.to_thread(next, portions)
            await publisher.send(portion.outgoing)
            self._count(portion)
            self.health.beat("assessment")
            if portion.is_last:
                self.metrics.batch_time.observe(time.perf_counter() - started)
                return True
            await consumer.commit(portion.done_to)
            if stop.is_set() and time.perf_counter() - started > FINISH_S:
                return False

    def _count(self, portion: Portion) -> None:
        metrics, now = self.metrics, time.time()
        metrics.cdms.inc(len(portion.levels) + len(portion.rejections))
        metrics.problems.inc(portion.problems)
        metrics.iterations.inc(portion.iterations)
        for level, count in Counter(portion.levels).items():
            metrics.assessments.labels(level, "centralized").inc(count)
        for timestamp_ms in portion.timestamps_ms:
            metrics.latency.observe(max(now - timestamp_ms / 1000, 0))
        for rejection in portion.rejections:
            metrics.rejections.labels(rejection.cause).inc()
        for rejection in portion.rejections[:10]:  # The topic has the rest of a flood.
            log.warning("Rejected %s", rejection)
