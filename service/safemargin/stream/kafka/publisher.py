"""Sends records, and returns only once the broker has acknowledged them all."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial

from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from safemargin.stream.kafka.error_codes import ErrorCodes, explained
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.kafka.health import SLOW_S, KafkaHealth, each_second, kind_of_topic
from safemargin.stream.kafka.records import Outgoing, Partition
from safemargin.stream.kafka.settings import KafkaSettings

_BATCH_BYTES = 512 * 1024


@lru_cache(maxsize=1 << 14)
def _key_hash(key: bytes) -> int:
    """Hash a key as Kafka's own clients do, so that they choose the same partition for it."""
    return int(murmur2(key)) & 0x7FFFFFFF if key else 0


class Publisher:
    """Writes records in batches that fit each topic's max.message.bytes, where that is known."""

    def __init__(
        self,
        producer: AIOKafkaProducer,
        settings: KafkaSettings,
        kafka_health: KafkaHealth,
        max_message_bytes: Mapping[str, int],
    ) -> None:
        self._producer, self._error_codes = producer, ErrorCodes(producer.client)
        self._settings, self._kafka_health = settings, kafka_health
        self._max_message_bytes = max_message_bytes

    async def prepare(self, topic: str) -> None:
        """Look the topic up now, so that the first record does not wait for it."""
        async with asyncio.timeout(self._settings.ack_timeout_s):
            await self._producer.partitions_for(topic)

    async def send(self, records: Iterable[Outgoing]) -> None:
        """Store the records, keeping each key's order. Raise if any may not have been stored."""
        acks: dict[Partition, list[asyncio.Future[object]]] = defaultdict(list)
        try:
            async with asyncio.timeout(self._settings.ack_timeout_s):
                queues = await self._by_partition(records)
                with each_second(partial(self._report_overdue, acks)):
                    for partition, queue in queues.items():
                        await self._enqueue(partition, queue, acks[partition])
                    for partition, futures in acks.items():
                        await self._confirm(partition, futures)
        except TimeoutError:
            why = self._report_overdue(acks, SLOW_S)
            raise TimeoutError(why or "a topic was not found in time") from None
        finally:
            for futures in acks.values():
                for future in futures:
                    if not future.cancel() and not future.cancelled():
                        future.exception()  # This keeps asyncio from logging it.

    async def _by_partition(self, records: Iterable[Outgoing]) -> dict[Partition, list[Outgoing]]:
        counts: dict[str, int] = {}
        queues: dict[tuple[str, int], list[Outgoing]] = defaultdict(list)
        for record in records:
            if record.topic not in counts:
                counts[record.topic] = len(await self._producer.partitions_for(record.topic)) or 1
            queues[record.topic, _key_hash(record.key) % counts[record.topic]].append(record)
        return {Partition(*place): queue for place, queue in queues.items()}

    async def _enqueue(
        self, to: Partition, queue: list[Outgoing], acks: list["asyncio.Future[object]"]
    ) -> None:
        """Queue a partition's records as whole batches, which costs far less than one by one."""
        size = min(_BATCH_BYTES, self._max_message_bytes.get(to.topic, _BATCH_BYTES))
        send = partial(self._producer.send_batch, topic=to.topic, partition=to.partition)
        new_batch = partial(BatchBuilder, size, compression_type=0, is_transactional=False)
        batch = new_batch()
        try:
            for _, key, value, headers in queue:
                while not batch.append(timestamp=None, key=key, value=value, headers=list(headers)):
                    acks.append(await send(batch))
                    batch = new_batch()
            acks.append(await send(batch))
        except BROKER_FAULTS as error:
            self._report_stuck(to, self._cause(to, error))
            raise

    async def _confirm(self, to: Partition, acks: list["asyncio.Future[object]"]) -> None:
        try:
            for ack in acks:
                await ack
        except BROKER_FAULTS as error:
            self._report_stuck(to, self._cause(to, error))
            raise
        self._kafka_health.mark_working("writing", self._place(to))

    def _report_overdue(
        self, acks: Mapping[Partition, list["asyncio.Future[object]"]], seconds: int
    ) -> str:
        """Report each partition whose write is overdue, and return the cause for one of them."""
        whys = [
            self._report_stuck(partition, self._error_codes.cause_for(partition))
            for partition, futures in acks.items()
            if not futures or not futures[-1].done() or futures[-1].cancelled()
            if seconds >= SLOW_S or self._error_codes.is_refused(partition)
        ]
        return whys[0] if whys else ""

    def _cause(self, partition: Partition, error: Exception) -> str:
        is_refused = self._error_codes.is_refused(partition)
        return self._error_codes.cause_for(partition) if is_refused else explained(type(error))

    def _report_stuck(self, partition: Partition, cause: str) -> str:
        """Report that writes to a partition fail, and return the sentence that says so."""
        why = f"writes to {partition.topic} fail: {cause}"
        kind, _ = place = self._place(partition)
        # A session's topic may be deleted under the slower party. That just ends the session.
        if kind != "session" or self._producer.client.cluster.partitions_for_topic(partition.topic):
            self._kafka_health.mark_stuck("writing", place, why)
        return why

    def _place(self, partition: Partition) -> tuple[str, int]:
        return kind_of_topic(self._settings, partition.topic), partition.partition
