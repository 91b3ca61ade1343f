"""Finds stored CDM records and sends them to the service again, for `safemargin replay`.

A copy keeps its record's marks, and names the record that it first was. So its assessment repeats
the first one's id and time of arrival, and a second replay does not double the first one's copies.
"""

import asyncio
import base64
import logging
from collections.abc import AsyncIterator

from pydantic import ValidationError

from safemargin.errors import SetupError
from safemargin.stream import events
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import Outgoing, Record, header_of
from safemargin.stream.kafka.topic_reader import BEGINNING
from safemargin.stream.publish import fingerprint, packed

log = logging.getLogger(__name__)

_BATCH_RECORDS = 200
_SILENCE_S = 60  # A consumer whose broker has died just gets no records, so we give up after this.


async def stored_cdms(connection: Connection, since_unix_s: float) -> AsyncIterator[list[Outgoing]]:
    """Yield a copy of each record that the CDM topic holds now, in batches and in order."""
    seen: set[bytes | None] = set()
    async for batch in _records(connection, topics.CDM, since_unix_s):
        copies = []
        for record in batch:
            copy = _copy_of(record)
            if (first := dict(copy.headers)[events.REPLAY_OF]) not in seen:
                seen.add(first)
                copies.append(copy)
        yield copies


async def rejected_cdms(
    connection: Connection, since_unix_s: float
) -> AsyncIterator[list[Outgoing]]:
    """Yield a copy of each record that was rejected, oldest first, and each content only once."""
    topic = connection.settings.name(topics.CDM)
    copies: list[Outgoing] = []
    # A rejection does not hold a large record, so that must be found on the CDM topic.
    echoed, not_echoed = set[str](), set[str]()
    async for batch in _records(connection, topics.REJECTED, since_unix_s):
        for event in batch:
            try:
                rejection = events.RejectedRecord.model_validate_json(event.value or b"")
            except ValidationError:
                log.warning("Skipped %s: it is not a rejection.", events.source_of(event))
                continue
            place = f"{rejection.topic}[{rejection.partition}]@{rejection.offset}"
            (not_echoed if rejection.original_base64 is None else echoed).add(place)
            if rejection.original_base64:
                origin = events.origin_of(event)
                arrival_ms = int(origin.time.timestamp() * 1000) if origin.time else event.timestamp
                headers = [*origin.cdm_headers(), events.replay_header(arrival_ms, place)]
                value = base64.b64decode(rejection.original_base64)
                copies.append(Outgoing(topic, b"", value, headers))
    if wanted := not_echoed - echoed:
        async for batch in _records(connection, topics.CDM, BEGINNING):
            found = {events.source_of(r): r for r in batch if events.source_of(r) in wanted}
            copies += map(_copy_of, found.values())
            wanted -= found.keys()
    for place in sorted(wanted):
        log.warning("Kafka no longer holds %s. Fetch its CDMs from the provider again.", place)
    distinct = _latest_of_each(copies)
    for start in range(0, len(distinct), _BATCH_RECORDS):
        yield distinct[start : start + _BATCH_RECORDS]


def _latest_of_each(copies: list[Outgoing]) -> list[Outgoing]:
    """Keep the last copy of each content and set of marks, and sort them by time of arrival.

    The content also becomes the key, so that a CDM and its later withdrawal stay in order.
    """
    latest: dict[object, Outgoing] = {}
    for copy in sorted(copies, key=_arrival_ms):
        key = fingerprint(copy.value or b"").encode()
        marks = frozenset(h for h in copy.headers if h[0] != events.REPLAY_OF)
        latest.pop((key, marks), None)
        latest[key, marks] = copy._replace(key=key)
    return list(latest.values())


def _arrival_ms(copy: Outgoing) -> int:
    return events.first_arrival_ms(dict(copy.headers)[events.REPLAY_OF]) or 0


def _copy_of(record: Record) -> Outgoing:
    """Return a record to send again, with a header that names the record which it first was."""
    headers = [(name, value or b"") for name, value in record.headers or ()]
    if header_of(record, events.REPLAY_OF) is None:
        headers.append(events.replay_header(record.timestamp, events.source_of(record)))
    # A large value may have fitted only because its producer compressed the batch.
    return Outgoing(record.topic, record.key or b"", packed(record.value or b""), headers)


async def _records(
    connection: Connection, topic: str, since_unix_s: float
) -> AsyncIterator[list[Record]]:
    """Yield what a topic holds now, and nothing that is added meanwhile, such as our own copies."""
    name = connection.settings.name(topic)
    if not await connection.admin.describe([name]):
        raise SetupError(f"there is no topic {name}, or an ACL hides it; check --topic-prefix")
    async with connection.topic_reader(topic, since_unix_s=since_unix_s) as reader:
        ends = {partition.partition: end for partition, end in (await reader.end_offsets()).items()}
        batches = reader.to_end(_BATCH_RECORDS)
        while (batch := await asyncio.wait_for(anext(batches, None), _SILENCE_S)) is not None:
            yield [record for record in batch if record.offset < ends[record.partition]]
