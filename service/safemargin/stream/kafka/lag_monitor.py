"""Measures each consumer's lag, and detects the consumers that have stalled.

A consumer hides most faults: it simply gets no records. So its progress is compared with what the
broker reports.
"""

import asyncio
import time
from collections.abc import Hashable
from weakref import WeakKeyDictionary

from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.consumer import Consumer, PartitionState
from safemargin.stream.kafka.faults import ReconnectNeeded
from safemargin.stream.kafka.health import Step
from safemargin.stream.kafka.metadata import Description
from safemargin.stream.kafka.records import Partition

SILENT_S = 10  # A healthy partition answers a fetch twice a second, even if it is empty.
HELD_S = 90  # This is longer than a producer's default transaction.timeout.ms.
STANDSTILL_S = 60  # Records that wait this long for a consumer make the process not ready.
LEAVE_GROUP_S = 360  # After this long, the consumer gives its partitions up and starts again.
GIVE_UP_S = 45  # Clients whose reads have been stuck for this long are replaced.
_KEEP_S = 20  # The next check renews a report within this time, even after reconnecting.


class _UnchangedTimer:
    """Measures how long each of several values has stayed the same."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, tuple[object, float]] = {}

    def seconds(self, what: Hashable, value: object, applies: bool) -> float:
        """Return how long `what` has had this value. The timer restarts unless `applies`."""
        now = time.monotonic()
        if not applies or what not in self._seen or self._seen[what][0] != value:
            self._seen[what] = value, now
        return now - self._seen[what][1]


class LagMonitor:
    """Checks one connection's topics and consumers, and reports to its `KafkaHealth`."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._kafka_health = connection, connection.kafka_health
        self._timers: WeakKeyDictionary[Consumer, _UnchangedTimer] = WeakKeyDictionary()

    async def check(self) -> None:
        """Check once. Raise if no broker answers, or if the clients must be replaced."""
        connection = self._connection
        # Session topics are left out: they come and go, and sessions have their own timeouts.
        sessions = connection.settings.name(topics.SESSION)
        readers = [
            c for c in connection.consumers if c.topics and not c.topics[0].startswith(sessions)
        ]
        found = await self._describe(
            connection.needed.union(*(reader.topics for reader in readers))
        )
        for reader in readers:
            leaders = {
                partition: found[partition.topic].leaders.get(partition.partition, -1)
                for partition, _ in reader.partition_states()
            }
            ends = await connection.admin.end_offsets(leaders)
            if reader in connection.consumers:
                reader.note_ends(ends)
                self._check_consumer(reader, ends)

    async def _describe(self, names: set[str]) -> dict[str, Description]:
        """Describe the topics in use, and notice any that was deleted or created again."""
        found = await self._connection.admin.describe(names)
        if names - found.keys():  # One broker can hear of a new topic later than another.
            await asyncio.sleep(1)
            found = await self._connection.admin.describe(names)
        for name in sorted(names - found.keys()):
            raise ReconnectNeeded(f"the topic {name} has been deleted, or an ACL now hides it")
        for name, description in found.items():
            topics.check_topic_id(self._connection, name, description)
        return found

    def _check_consumer(self, reader: Consumer, ends: dict[Partition, int]) -> None:
        """Report each way in which this consumer is stuck, and clear those that have ended."""
        timer = self._timers.setdefault(reader, _UnchangedTimer())
        if reader.group:  # A reader without a group may rest between reads.
            name = reader.topics[0]
            idle_s = timer.seconds("used", reader.used_at, bool(reader.lag))
            why = f"work on the records of {name} stands still"
            self._report("processing", name, why, idle_s > STANDSTILL_S)
            if idle_s > LEAVE_GROUP_S:
                raise ReconnectNeeded(why)

            # A rebalance waits for a dead member until the group's timeout.
            over_s = timer.seconds("rebalance", None, reader.is_rebalancing) - SILENT_S
            over_s -= self._connection.settings.group_timeout_s
            self._report_or_give_up(name, f"the group {reader.group} does not form", over_s)

        for partition, state in reader.partition_states():
            silent_s = timer.seconds(partition, state.answered_at_ms, state.is_asking)
            why = f"reads of {partition.topic} fail: {reader.error_codes.cause_for(partition)}"
            self._report_or_give_up((reader.group, partition), why, silent_s - SILENT_S)

            is_held = _is_held(state, ends.get(partition, 0))
            held_s = timer.seconds(("held", partition), state.stable_end, is_held)
            why = (
                f"a producer's open transaction holds back {partition.topic}[{partition.partition}]"
                f" from offset {state.stable_end}"
            )
            self._report("reading", (reader.group, partition, "held"), why, held_s > HELD_S)

    def _report(self, doing: Step, where: Hashable, why: str, is_stuck: bool) -> None:
        if is_stuck:
            self._kafka_health.mark_stuck(doing, where, why, _KEEP_S)
        else:
            self._kafka_health.mark_working(doing, where)

    def _report_or_give_up(self, where: Hashable, why: str, overdue_s: float) -> None:
        self._report("reading", where, why, overdue_s > 0)
        if overdue_s > GIVE_UP_S:
            raise ReconnectNeeded(why)


def _is_held(state: PartitionState, end: int) -> bool:
    """Return True if an open transaction keeps the consumer from records that lie beyond it."""
    if state.position is None or state.stable_end is None:
        return False
    return state.is_asking and state.stable_end <= state.position < end
