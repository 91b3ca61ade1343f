"""Keeps the database and the conjunctions topic in step, in both directions.

The database remembers how far into the topic its own state reaches. Whatever lies beyond that was
written by an earlier release, from another database or after a backup, and is read in. Whatever
has changed in the database is then written out. One tracker at a time does both.
"""

import json
import logging
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection, delete, func, select, update

from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection as KafkaConnection
from safemargin.stream.kafka.publisher import Publisher
from safemargin.stream.kafka.records import Offsets, Outgoing, Partition
from safemargin.tracking.database.database import Database
from safemargin.tracking.database.tables import tracker_state, unpublished
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.state import rows
from safemargin.tracking.state.batch import BATCH_SIZE
from safemargin.tracking.state.records import RecordImporter, records_of

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 200  # A record can have tens of kilobytes.
_CHANGES_AT_ONCE = 20_000  # Among so many changes, each conjunction is written only once.


async def end_offsets(kafka: KafkaConnection, topic: str) -> tuple[str, Offsets]:
    """Return a topic's id, and where each of its partitions ends."""
    name = kafka.settings.name(topic)
    description = (await kafka.admin.describe([name])).get(name)
    leaders = description.leaders.items() if description else ()
    ends = await kafka.admin.end_offsets({Partition(name, n): leader for n, leader in leaders})
    if description is None or len(ends) < len(leaders):
        raise ConnectionError(f"a partition of {name} has no leader that answers")
    return str(description.id), ends


class TopicMirror:
    """Mirrors the database on the conjunctions topic. `keep_alive` is called during long work."""

    def __init__(
        self,
        database: Database,
        policy: PagingPolicy,
        kafka: KafkaConnection,
        publisher: Publisher,
        keep_alive: Callable[[], Awaitable[None]],
    ) -> None:
        self._database, self._policy, self._keep_alive = database, policy, keep_alive
        self._kafka, self._publisher = kafka, publisher
        self._topic = kafka.settings.name(topics.CONJUNCTIONS)

    async def synchronize(self) -> bool:
        """Catch up from the topic, and publish every change that was committed before this call.

        Return False, having done nothing, if another tracker is at it.
        """
        async with self._database.try_lock("conjunctions topic") as is_ours:
            if is_ours:
                await self._catch_up()
                await self._publish()
            return is_ours

    async def _catch_up(self) -> None:
        topic_id, ends = await end_offsets(self._kafka, topics.CONJUNCTIONS)
        known_id, known = await self._database.read(self._read_position)
        if topic_id != known_id or any(at > ends.get(where, 0) for where, at in known.items()):
            known = {}
            await self._database.write(_start_on_new_topic, topic_id)
        if all(end == known.get(partition, 0) for partition, end in ends.items()):
            return

        def save(connection: Connection, offsets: Offsets) -> None:
            importer.save(connection, datetime.now(UTC))
            _write_position(connection, offsets)

        log.info("Bringing the database up to date from %s.", self._topic)
        importer = RecordImporter(self._policy)
        async with self._kafka.topic_reader(topics.CONJUNCTIONS, offsets=known) as reader:
            async for records in reader.to_end(_RECORDS_AT_ONCE):
                importer.collect(records)
                if len(importer) >= BATCH_SIZE:
                    await self._database.write(save, reader.positions)
                await self._keep_alive()
            await self._database.write(save, reader.positions)

    async def _publish(self) -> None:
        last = await self._database.read(_last_serial)
        while last and (changes := await self._database.read(_changes_up_to, last)):
            # Each id counts with its last change. Removals go last, so a crash loses no history.
            is_removed = {conjunction_id: is_removal for _, conjunction_id, is_removal in changes}
            ids, written = list(is_removed), set[str]()
            for start in range(0, len(ids), _RECORDS_AT_ONCE):
                part = ids[start : start + _RECORDS_AT_ONCE]
                records = await self._database.read(records_of, part)
                await self._publisher.send(
                    Outgoing(self._topic, key.encode(), value) for key, value in records.items()
                )
                written.update(records)
                await self._keep_alive()
            await self._publisher.send(
                Outgoing(self._topic, key.encode(), None)
                for key in ids
                if is_removed[key] and key not in written
            )
            _, ends = await end_offsets(self._kafka, topics.CONJUNCTIONS)
            await self._database.write(_mark_published, changes, ends)

    def _read_position(self, connection: Connection) -> tuple[str | None, Offsets]:
        state = connection.execute(select(tracker_state)).one()
        offsets = json.loads(state.topic_offsets or "{}")
        return state.topic_id, {Partition(self._topic, int(n)): at for n, at in offsets.items()}


def _write_position(connection: Connection, offsets: Offsets) -> None:
    text = json.dumps({partition.partition: offset for partition, offset in offsets.items()})
    connection.execute(update(tracker_state).values(topic_offsets=text))


def _start_on_new_topic(connection: Connection, topic_id: str) -> None:
    """Prepare to read a topic from its start, and to write every conjunction to it."""
    rows.mark_all_unpublished(connection)
    connection.execute(update(tracker_state).values(topic_id=topic_id, topic_offsets=None))


def _last_serial(connection: Connection) -> int:
    return int(connection.scalar(select(func.max(unpublished.c.serial))) or 0)


def _changes_up_to(connection: Connection, last: int) -> list[tuple[int, str, bool]]:
    query = select(unpublished).where(unpublished.c.serial <= last).order_by(unpublished.c.serial)
    return [(*row,) for row in connection.execute(query.limit(_CHANGES_AT_ONCE))]


def _mark_published(
    connection: Connection, changes: Sequence[tuple[int, str, bool]], ends: Offsets
) -> None:
    is_done = unpublished.c.serial.in_([serial for serial, _, _ in changes])
    if connection.execute(delete(unpublished).where(is_done)).rowcount < len(changes):
        # We were so slow that another tracker took over, and our records may follow its newer ones.
        rows.mark_unpublished(connection, (), {key for _, key, _ in changes})
    _write_position(connection, ends)
