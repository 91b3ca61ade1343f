"""Looks over a connection once a second, since a consumer hides every fault: it just gets no records."""

import asyncio
import time
from collections.abc import Hashable
from weakref import WeakKeyDictionary

from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.consumer import Consumer, Reading
from safemargin.stream.kafka.faults import StartAfresh
from safemargin.stream.kafka.health import Doing
from safemargin.stream.kafka.metadata import Description
from safemargin.stream.kafka.records import Partition

SILENT_S = 10  # a healthy partition answers a fetch twice a second, even if it is empty
HELD_S = 90  # longer than a producer's default transaction.timeout.ms
STANDSTILL_S = 60
GIVE_UP_S = 45  # of being stuck, after which new clients get a try
_KEEP_S = 20  # the next survey renews a finding, even after reconnecting


class _Stillness:
    """How long each of some values has stayed the same."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, tuple[object, float]] = {}

    def seconds(self, what: Hashable, value: object, applies: bool) -> float:
        now = time.monotonic()
        if not applies or what not in self._seen or self._seen[what][0] != value:
            self._seen[what] = value, now
        return now - self._seen[what][1]


class LagMonitor:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._kafka_health = connection, connection.kafka_health
        self._stillness: WeakKeyDictionary[Consumer, _Stillness] = WeakKeyDictionary()

    async def take(self) -> None:
        """Raises if no broker answers, or if the connection should be made anew."""
        connection = self._connection
        sessions = connection.settings.name(topics.SESSION)  # these come and go, and have timeouts
        readers = [
            c for c in connection.consumers if c.topics and not c.topics[0].startswith(sessions)
        ]
        found = await self._describe(
            connection.needed.union(*(reader.topics for reader in readers))
        )
        for reader in readers:
            leaders = {
                partition: found[partition.topic].leaders.get(partition.partition, -1)
                for partition, _ in reader.readings()
            }
            ends = await connection.admin.end_offsets(leaders)
            if reader in connection.consumers:
                reader.note_ends(ends)
                self._judge(reader, ends)

    async def _describe(self, names: set[str]) -> dict[str, Description]:
        found = await self._connection.admin.describe(names)
        if names - found.keys():  # one broker can hear of a new topic later than another
            await asyncio.sleep(1)
            found = await self._connection.admin.describe(names)
        for name in sorted(names - found.keys()):
            raise StartAfresh(f"the topic {name} has been deleted, or an ACL now hides it")
        for name, description in found.items():
            topics.recognize(self._connection, name, description)
        return found

    def _judge(self, reader: Consumer, ends: dict[Partition, int]) -> None:
        still = self._stillness.setdefault(reader, _Stillness())
        if reader.group:  # one without may rest between reads
            name = reader.topics[0]
            idle_s = still.seconds("used", reader.used_at, bool(reader.lag))
            why = f"work on the records of {name} stands still"
            self._find("processing", name, why, idle_s > STANDSTILL_S)

            over_s = still.seconds("rebalance", None, reader.is_rebalancing) - SILENT_S
            over_s -= (
                self._connection.settings.group_timeout_s
            )  # a dead member is awaited this long
            self._find_or_give_up(name, f"the group {reader.group} does not form", over_s)

        for partition, reading in reader.readings():
            silent_s = still.seconds(partition, reading.answered_at_ms, reading.is_asking)
            why = f"reads of {partition.topic} fail: {reader.answers.about(partition)}"
            self._find_or_give_up((reader.group, partition), why, silent_s - SILENT_S)

            is_held = _is_held(reading, ends.get(partition, 0))
            held_s = still.seconds(("held", partition), reading.stable_end, is_held)
            why = (
                f"a producer's open transaction holds back {partition.topic}[{partition.partition}]"
                f" from offset {reading.stable_end}"
            )
            self._find("reading", (reader.group, partition, "held"), why, held_s > HELD_S)

    def _find(self, doing: Doing, where: Hashable, why: str, is_stuck: bool) -> None:
        if is_stuck:
            self._kafka_health.stuck(doing, where, why, _KEEP_S)
        else:
            self._kafka_health.moving(doing, where)

    def _find_or_give_up(self, where: Hashable, why: str, overdue_s: float) -> None:
        self._find("reading", where, why, overdue_s > 0)
        if overdue_s > GIVE_UP_S:
            raise StartAfresh(why)


def _is_held(reading: Reading, end: int) -> bool:
    if reading.position is None or reading.stable_end is None:
        return False
    return reading.is_asking and reading.stable_end <= reading.position < end
