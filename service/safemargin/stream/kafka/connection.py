"""Connects to Kafka and creates clients. After a fault, all of them are closed and made anew."""

import asyncio
import secrets
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from safemargin.stream.kafka.admin import Admin
from safemargin.stream.kafka.consumer import Consumer
from safemargin.stream.kafka.faults import BROKER_FAULTS, REQUEST_TIMEOUT_S, Unreachable
from safemargin.stream.kafka.group_consumer import GroupConsumer
from safemargin.stream.kafka.health import KafkaHealth
from safemargin.stream.kafka.login import diagnose_login, login_options
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Partition
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.stream.kafka.topic_reader import BEGINNING, TopicReader

_CLOSE_TIMEOUT_S = 3
_Reader = TypeVar("_Reader", bound=Consumer)


class Connection:
    """Creates the publishers and consumers of one period of being connected. See `connect`."""

    def __init__(self, settings: KafkaSettings, kafka_health: KafkaHealth) -> None:
        self.settings, self.kafka_health = settings, kafka_health
        self.id = secrets.token_hex(6)
        # `topics.ensure` fills in these three. Topic names include the prefix.
        self.needed: set[str] = set()
        self.max_message_bytes: dict[str, int] = {}
        self.refused_configs: set[str] = set()
        self.consumers: list[Consumer] = []
        self._login = login_options(settings)
        self._options = self._login | {
            "bootstrap_servers": settings.bootstrap,
            "client_id": f"safemargin-{self.id}",
            "request_timeout_ms": REQUEST_TIMEOUT_S * 1000,
            "retry_backoff_ms": 25,
        }
        self._admin_client = AIOKafkaAdminClient(**self._options)
        self.admin = Admin(self._admin_client)

    @asynccontextmanager
    async def publisher(self) -> AsyncIterator[Publisher]:
        """Open an idempotent producer, which is closed when the block ends."""
        producer = AIOKafkaProducer(**self._options, enable_idempotence=True)
        try:
            async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                await producer.start()
            yield Publisher(producer, self.settings, self.kafka_health, self.max_message_bytes)
        finally:
            if not await _in_time(producer.stop):  # It can retry its batches for ever.
                await _in_time(producer._sender.close)
                await _in_time(producer.client.close)

    @asynccontextmanager
    async def group_consumer(
        self, group: str, protocol: str = "roundrobin", fetch_bytes: int | None = None
    ) -> AsyncIterator[GroupConsumer]:
        """Open a consumer that will share a topic with the rest of its group, once it joins.

        The broker admits only members that name the same `protocol`. Others get `GroupTaken`.
        With `fetch_bytes`, a backlog comes in pieces of that size, each from one random partition.
        """
        assignors = [type("Assignor", (RoundRobinPartitionAssignor,), {"name": protocol})]
        sizes = ("fetch_max_bytes", "max_partition_fetch_bytes") if fetch_bytes else ()
        options = dict.fromkeys(sizes, fetch_bytes)
        async with self._consumer(
            GroupConsumer, group, partition_assignment_strategy=assignors, **options
        ) as consumer:
            yield consumer

    @asynccontextmanager
    async def topic_reader(
        self,
        *topics: str,
        offsets: Mapping[Partition, int] | None = None,
        group: str | None = None,
        since_unix_s: float = BEGINNING,
    ) -> AsyncIterator[TopicReader]:
        """Open a reader of all partitions of some topics, which are named without the prefix.

        A partition starts at its entry in `offsets`, or else where `group` has committed. A topic
        that has neither starts at `since_unix_s`. The group only keeps offsets; it is not joined.
        """
        async with self._consumer(TopicReader, group) as topic_reader:
            await topic_reader.start(topics, offsets or {}, since_unix_s)
            yield topic_reader

    @asynccontextmanager
    async def _consumer(
        self, kind: type[_Reader], group: str | None, **options: Any
    ) -> AsyncIterator[_Reader]:
        timeout_ms = int(self.settings.group_timeout_s * 1000)
        consumer = AIOKafkaConsumer(
            **self._options,
            **options,
            group_id=group and self.settings.name(group),
            enable_auto_commit=False,
            auto_offset_reset="none",  # A silent reset would hide lost records.
            isolation_level="read_committed",
            metadata_max_age_ms=10_000,  # New partitions are noticed within this time.
            session_timeout_ms=timeout_ms,
            heartbeat_interval_ms=timeout_ms // 10,
            # One packed record can take longer than any limit on the time between fetches.
            # `LagMonitor` takes a consumer out of its group if its work really has stopped.
            max_poll_interval_ms=sys.maxsize,
        )
        self.consumers.append(reader := kind(consumer, self.settings, self.kafka_health, group))
        try:
            async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                await consumer.start()
            yield reader
        finally:
            self.consumers.remove(reader)
            if not await _in_time(consumer.stop):  # It can wait for ever to leave its group.
                if group:
                    await _in_time(consumer._coordinator._stop_heartbeat_task)
                await _in_time(consumer._fetcher.close)
                await _in_time(consumer._client.close)


@asynccontextmanager
async def connect(
    settings: KafkaSettings, kafka_health: KafkaHealth | None = None
) -> AsyncIterator[Connection]:
    """Log in to Kafka. Raise `Unreachable` if a retry may help, and `SetupError` if it cannot."""
    connection = Connection(settings, kafka_health or KafkaHealth())
    try:
        try:
            await connection._admin_client.start()
            # Starting succeeds even with a token that was refused, but a request does not.
            await connection.admin.describe([])
        except BROKER_FAULTS:
            why = await diagnose_login(settings, connection._login)
            raise Unreachable(f"no Kafka broker answers at {settings.bootstrap} ({why})") from None
        yield connection
    finally:
        await _in_time(connection._admin_client.close)


async def _in_time(close: Callable[[], Awaitable[Any]]) -> bool:
    """Run one step of closing a client, and return False if it hangs or raises."""
    step = asyncio.ensure_future(close())
    try:
        await asyncio.wait([step], timeout=_CLOSE_TIMEOUT_S)
    finally:
        step.cancel()
    with suppress(asyncio.InvalidStateError, asyncio.CancelledError):
        return step.exception() is None
    return False
