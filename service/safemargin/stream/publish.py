"""`safemargin publish`: CDMs onto their topic."""

import asyncio
import hashlib
from collections.abc import Callable, Iterable, Iterator
from gzip import compress

from safemargin.assessment.model import iso_time, pair_of
from safemargin.cdm import PackedCdm, Reading, Rejection
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.text import printable

_SEND_BYTES = 2 << 20
_PACK_ABOVE_BYTES = 512 * 1024


async def publish(
    settings: KafkaSettings, readings: Iterable[Reading], on_rejection: Callable[[Rejection], None]
) -> int:
    """Send each message as a record, and return how many were acknowledged.

    A bad message is sent too, as far as it can be, so that it is kept on the rejected topic.
    """
    topic, sent = settings.name(topics.CDM), 0
    async with connect(settings) as connection:
        await topics.ensure(connection, topics.CDM)
        async with connection.publisher() as publisher:
            sends = _sends(topic, readings, on_rejection)
            while records := await asyncio.to_thread(next, sends, list[Outgoing]()):
                await publisher.send(records)
                sent += len(records)
    return sent


def sendable(reading: Reading) -> bytes:
    """The message's bytes. If it has no clear bounds, what the tracker must know: whose update it
    was. That is sent as a CDM without states, to be rejected in its turn. Else nothing.
    """
    lost = reading.outcome
    if reading.raw or isinstance(lost, PackedCdm) or not (lost.designators and lost.tca):
        return reading.raw
    lines = [
        ("CCSDS_CDM_VERS =", "1.0"),
        ("CREATION_DATE =", lost.created and iso_time(lost.created)),
        ("ORIGINATOR =", lost.originator),
        ("MESSAGE_ID =", lost.message_id),
        ("TCA =", iso_time(lost.tca)),
    ]
    bodies = zip(lost.designators, lost.ephemeris_names or (None, None), strict=True)
    for number, (designator, ephemeris_name) in enumerate(bodies, 1):
        lines += [("OBJECT =", f"OBJECT{number}"), ("OBJECT_DESIGNATOR =", designator)]
        lines.append(("EPHEMERIS_NAME =", ephemeris_name))
    lines.append(("COMMENT All that safemargin could read of a broken message:", str(lost)))
    return "".join(f"{key} {printable(value)}\n" for key, value in lines if value).encode()


def _sends(
    topic: str, readings: Iterable[Reading], on_rejection: Callable[[Rejection], None]
) -> Iterator[list[Outgoing]]:
    records, size = list[Outgoing](), 0
    for reading in readings:
        outcome, raw = reading.outcome, sendable(reading)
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
