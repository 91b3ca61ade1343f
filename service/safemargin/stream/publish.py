"""Fits CDMs into Kafka records, and sends them to their topic for `safemargin publish`."""

import asyncio
import hashlib
from collections.abc import Callable, Iterable, Iterator
from gzip import compress

from safemargin.assessment.model import iso_time, pair_of
from safemargin.cdm import PackedCdm, ReadResult, Rejection
from safemargin.decoding import GZIP_MAGIC
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.text import printable

_SEND_BYTES = 2 << 20
MAX_VALUE_BYTES = 512 * 1024


async def publish(
    settings: KafkaSettings,
    readings: Iterable[ReadResult],
    on_rejection: Callable[[Rejection], None],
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


def fingerprint(content: bytes) -> str:
    """Return a short digest that identifies content, whatever white space surrounds it."""
    return hashlib.sha256(content.strip()).hexdigest()[:16]


def key_of(outcome: PackedCdm | Rejection, raw: bytes) -> bytes:
    """Return a record's key. That of a sound CDM is its pair, so that updates keep their order."""
    key = pair_of(*outcome.designators) if isinstance(outcome, PackedCdm) else fingerprint(raw)
    return key.encode()


def packed(raw: bytes) -> bytes:
    """Return a record's value, compressed if a broker might otherwise refuse it as too large."""
    is_large = len(raw) > MAX_VALUE_BYTES and not raw.startswith(GZIP_MAGIC)
    return compress(raw, mtime=0) if is_large else raw


def sendable(reading: ReadResult) -> bytes:
    """Return the bytes to send for a message, which are usually its own.

    A broken message may have no clear bounds. The tracker must still learn which conjunction lost
    an update, so its legible names are sent as a CDM without states, which the service will reject.
    If not even those are legible, the result is empty.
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
    topic: str, readings: Iterable[ReadResult], on_rejection: Callable[[Rejection], None]
) -> Iterator[list[Outgoing]]:
    """Yield the messages as records, in lists of about `_SEND_BYTES`."""
    records, size = list[Outgoing](), 0
    for reading in readings:
        outcome, raw = reading.outcome, sendable(reading)
        if isinstance(outcome, Rejection):
            on_rejection(outcome)
        value = packed(raw)
        if value and (isinstance(outcome, PackedCdm) or len(value) <= MAX_VALUE_BYTES):
            records.append(Outgoing(topic, key_of(outcome, raw), value))
            size += len(value)
        if size >= _SEND_BYTES:
            yield records
            records, size = [], 0
    yield records
