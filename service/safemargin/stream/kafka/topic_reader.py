"""A consumer that reads every partition of its topics, and shares them with no one."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterable, Mapping

from aiokafka import TopicPartition

from safemargin.stream.kafka.consumer import Consumer
from safemargin.stream.kafka.faults import REQUEST_TIMEOUT_S
from safemargin.stream.kafka.records import Fetched, Offsets, Partition, Record, records_in

BEGINNING, END = -math.inf, math.inf  # Either can be given as the time to start from.


class TopicReader(Consumer):
    """Reads whole topics from chosen offsets, without joining a group."""

    async def start(
        self, topics: Iterable[str], offsets: Mapping[Partition, int], since_unix_s: float
    ) -> None:
        """Assign all partitions, at the offsets that `Connection.topic_reader` describes."""
        partitions = await self._partitions_of(topics)
        if self.group:
            self.committed = await self._read_committed(partitions)
        known = self.committed | {p: offsets[p] for p in partitions if p in offsets}
        begun = {partition.topic for partition in known}
        # A partition that was added while we were away holds only unread records.
        added = [p for p in partitions if p.topic in begun and p not in known]
        fresh = [p for p in partitions if p.topic not in begun]
        self._assign(
            known
            | await self._offsets_at(added, BEGINNING)
            | await self._offsets_at(fresh, since_unix_s)
        )
        self._reread_new_topics()
        self.positions = self._client_positions()

    async def fetch(self, most_records: int = 1000) -> Fetched:
        """Return the records that are waiting, including those of newly added partitions."""
        self.is_followed = True
        known = self._client.partitions_for_topic  # The client renews this every few seconds.
        partitions = (TopicPartition(t, number) for t in self.topics for number in known(t) or ())
        if added := [partition for partition in partitions if partition not in self.positions]:
            self._assign(self.positions | await self._offsets_at(added, BEGINNING))
        return await super().fetch(most_records)

    async def end_offsets(self) -> Offsets:
        """Ask the broker where each partition ends now."""
        return await self._offsets_at(list(self.positions), END)

    def has_reached(self, offsets: Offsets) -> bool:
        return all(self.positions[partition] >= offset for partition, offset in offsets.items())

    async def to_end(self, most_records: int = 1000) -> AsyncIterator[list[Record]]:
        """Yield batches until all that the topics hold now is read. Each key keeps its order."""
        ends = await self.end_offsets()
        while not self.has_reached(ends):
            if fetched := await super().fetch(most_records):
                yield list(records_in(fetched))

    def _assign(self, offsets: Offsets) -> None:
        self.positions = {TopicPartition(*partition): at for partition, at in offsets.items()}
        self._client.assign(list(self.positions))
        for partition, offset in self.positions.items():
            self._client.seek(partition, offset)

    async def _read_committed(self, partitions: list[Partition]) -> Offsets:
        with self._refusals_explained():
            async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                found = {p: await self._client.committed(p) for p in partitions}
        return {partition: offset for partition, offset in found.items() if offset is not None}

    async def _offsets_at(self, partitions: list[Partition], unix_s: float) -> Offsets:
        if unix_s == BEGINNING:
            return dict(await self._client.beginning_offsets(partitions))
        ends: Offsets = await self._client.end_offsets(partitions)
        if unix_s == END:
            return ends
        firsts = await self._client.offsets_for_times(dict.fromkeys(partitions, unix_s * 1000))
        return {p: first.offset if first else ends[p] for p, first in firsts.items()}
