"""`publish` and `watch`: CDMs onto their topic, and alerts off theirs."""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator
from gzip import compress
from typing import Any

from aiokafka import TopicPartition
from pydantic import ValidationError

from safemargin.assessment import Assessment
from safemargin.assessment.model import pair_of
from safemargin.cdm import PackedCdm, Reading, Rejection
from safemargin.stream import events, topics
from safemargin.stream.consuming import assign_all, fetch, offsets_after
from safemargin.stream.health import Health
from safemargin.stream.link import Link, connect
from safemargin.stream.publisher import Outgoing
from safemargin.stream.settings import KafkaSettings
from safemargin.stream.supervisor import supervise

log = logging.getLogger(__name__)

_SEND_BYTES = 2 << 20
_PACK_ABOVE_BYTES = 512 * 1024


async def publish(
    settings: KafkaSettings, readings: Iterable[Reading], on_rejection: Callable[[Rejection], None]
) -> int:
    """Send each message as a record, and return how many were acknowledged.

    A bad message is sent too if it has clear bounds, so that it is kept on the rejected topic.
    """
    topic, sent = settings.name(topics.CDM), 0
    async with connect(settings) as link:
        await topics.ensure(link, topics.CDM)
        async with link.publisher() as publisher:
            sends = _sends(topic, readings, on_rejection)
            while records := await asyncio.to_thread(next, sends, list[Outgoing]()):
                await publisher.send(records)
                sent += len(records)
    return sent


def _sends(
    topic: str, readings: Iterable[Reading], on_rejection: Callable[[Rejection], None]
) -> Iterator[list[Outgoing]]:
    records, size = list[Outgoing](), 0
    for outcome, raw in readings:
        if isinstance(outcome, PackedCdm):
            key = pair_of(*outcome.designators)
        else:
            on_rejection(outcome)
            key = hashlib.sha256(raw).hexdigest()[:16]
        value = compress(raw, mtime=0) if len(raw) > _PACK_ABOVE_BYTES else raw
        if value and (isinstance(outcome, PackedCdm) or len(value) <= _PACK_ABOVE_BYTES):
            records.append(Outgoing(topic, key.encode(), value))
            size += len(value)
        if size >= _SEND_BYTES:
            yield records
            records, size = [], 0
    yield records


def assessment_in(record: Any) -> Assessment | None:
    """The body of a margin event. A concern event only repeats one."""
    if events.kind_of(record) != events.MARGIN:
        return None
    try:
        return Assessment.model_validate_json(record.value or b"")
    except ValidationError:
        log.warning("Skipped %s: it is not an assessment.", events.source_of(record))
        return None


async def watch(
    settings: KafkaSettings,
    stop: asyncio.Event,
    on_alert: Callable[[Assessment], None],
    from_beginning: bool,
    announce: bool = True,
) -> None:
    """Follow the alerts without a consumer group. After an outage it goes on where it was."""
    topic = settings.name(topics.ALERTS)
    positions: dict[TopicPartition, int] = {}

    async def job(link: Link) -> None:
        await topics.ensure(link, topics.ALERTS)
        async with link.consumer() as consumer:
            partitions = await assign_all(consumer, topic)
            if not positions and not from_beginning:
                positions.update(await consumer.end_offsets(partitions))
            for partition, offset in positions.items():
                consumer.seek(partition, offset)
            if announce:
                log.info("Watching %s.", topic)
            while not stop.is_set():
                fetched = await fetch(consumer)
                for records in fetched.values():
                    for assessment in filter(None, map(assessment_in, records)):
                        on_alert(assessment)
                positions.update(offsets_after(fetched))

    await supervise(settings, Health(), stop, job)
