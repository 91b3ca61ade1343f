"""Fetches records, commits offsets and measures lag. Every wait for the broker is bounded."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka import errors as kafka_errors

from safemargin.errors import SetupError
from safemargin.stream.kafka.error_codes import ErrorCodes
from safemargin.stream.kafka.faults import REQUEST_TIMEOUT_S, GroupTaken
from safemargin.stream.kafka.health import SLOW_S, KafkaHealth, each_second, kind_of_topic
from safemargin.stream.kafka.records import Fetched, Offsets, Partition
from safemargin.stream.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

RECOMMIT_S = 60  # A broker forgets the offsets of a group that it has not heard from.


class PartitionState(NamedTuple):
    """The client's view of one assigned partition, from which `LagMonitor` detects stalls."""

    position: int | None
    answered_at_ms: int | None  # This is when a fetch last succeeded.
    stable_end: int | None  # The oldest open transaction begins here.
    is_asking: bool  # This is False while it is paused, or has fetched records waiting.


class Consumer:
    """The base of the consumer that joins a group and of the one that reads whole topics."""

    def __init__(
        self,
        client: AIOKafkaConsumer,
        settings: KafkaSettings,
        kafka_health: KafkaHealth,
        group: str | None,
    ) -> None:
        self._client, self._settings, self._kafka_health = client, settings, kafka_health
        self.error_codes = ErrorCodes(client._client)
        self.group = group and settings.name(group)
        self.topics: list[str] = []  # These names include the prefix.
        self.positions: Offsets = {}  # Each is just past what `fetch` has returned.
        self.committed: Offsets = {}
        self.lag: int | None = None  # It counts from the last commit, or fetch if no group.
        self.is_followed = False  # A topic that is read only once has no lag to report.
        self.used_at = self._committed_at = time.monotonic()
        self._done: Offsets = {}
        self._ends: Offsets = {}

    async def fetch(self, most_records: int = 1000) -> Fetched:
        """Return the records that are waiting, or nothing if none arrives within a second."""
        self._reread_new_topics()
        fetched: Fetched = {}
        try:
            with self._refusals_explained():
                async with asyncio.timeout(1):  # getmany ignores its own timeout in a rebalance
                    fetched = await self._client.getmany(timeout_ms=250, max_records=most_records)
        except TimeoutError:
            return {}
        except kafka_errors.NoOffsetForPartitionError as error:
            await self._start_unread(error.args[0])
        except kafka_errors.OffsetOutOfRangeError as error:
            await self._move_into_range(error.args[0])
        finally:
            self.used_at = time.monotonic()
        self.positions = self._client_positions()
        if not self.group:
            self._done = self.positions
        elif new := self.positions.keys() - self._done.keys():
            self._done |= {
                p: fetched[p][0].offset if p in fetched else self.positions[p] for p in new
            }
        return fetched

    async def commit(self, offsets: Offsets | None = None) -> None:
        """Commit the given offsets, or by default all that has been fetched.

        Call it often: it sends nothing if no offset has moved, and it shows that the work goes on.
        After a rebalance, the partitions' new owner repeats what was not committed.
        """
        offsets = self.positions if offsets is None else offsets
        now = self.used_at = time.monotonic()
        has_moved = not offsets.items() <= self.committed.items()
        if not offsets or not (has_moved or now - self._committed_at > RECOMMIT_S):
            return
        try:
            with self._refusals_explained(), each_second(self._report_slow_commit):
                async with asyncio.timeout(2 * REQUEST_TIMEOUT_S):
                    await self._client.commit({TopicPartition(*p): n for p, n in offsets.items()})
        except (kafka_errors.CommitFailedError, kafka_errors.IllegalStateError):
            log.info("The group rebalanced before a commit; those records will be repeated.")
            return
        except TimeoutError:
            raise TimeoutError(self._why_no_commit()) from None
        self.committed, self._committed_at = self.committed | offsets, now
        self._done |= offsets
        self._kafka_health.mark_working("committing", self.group)
        self.note_ends({})

    def set_paused(self, is_paused: bool) -> None:
        """Pause or resume. While paused, `fetch` returns nothing and records wait in Kafka."""
        (self._client.pause if is_paused else self._client.resume)(*self._client.assignment())

    def partition_states(self) -> Iterator[tuple[Partition, PartitionState]]:
        """Yield each assigned partition with its state, without asking the broker."""
        # The public calls would wait for each partition that has no position yet.
        for partition in self._client.assignment():
            state = self._client._subscription._assigned_state(partition)
            is_asking = not state.paused and partition not in self._client._fetcher._records
            position = state.position if state.has_valid_position else None
            yield partition, PartitionState(position, state.timestamp, state.lso, is_asking)

    @property
    def is_rebalancing(self) -> bool:
        return bool(self._client._subscription.reassignment_in_progress)

    def note_ends(self, ends: Offsets) -> None:
        """Update the lag from fresh end offsets, since a stuck client's own would be stale."""
        self._ends |= ends
        mine = self._client.assignment()
        heard = {p: end for p in mine if (end := self._client.highwater(p)) is not None}
        known = mine & (self._ends | heard).keys() & self._done.keys()
        lags = dict.fromkeys(self.topics, 0)
        for partition in known:
            end = max(self._ends.get(partition, 0), heard.get(partition, 0))
            lags[partition.topic] += max(end - self._done[partition], 0)
        # Some of the partitions can show that we are behind, but not that we have caught up.
        if not self.is_followed or (known != mine and not any(lags.values())):
            return
        self.lag = sum(lags.values())
        for topic, lag in lags.items():
            self._kafka_health.set_lag(kind_of_topic(self._settings, topic), self.group, lag)

    def _client_positions(self) -> Offsets:
        return {p: r.position for p, r in self.partition_states() if r.position is not None}

    def _report_slow_commit(self, seconds: int) -> None:
        if seconds >= SLOW_S:
            self._kafka_health.mark_stuck("committing", self.group, self._why_no_commit())

    def _why_no_commit(self) -> str:
        return f"commits of the group {self.group} fail: {self.error_codes.cause_for_commits()}"

    async def _start_unread(self, partition: Partition) -> None:
        """Seek to the oldest record of a partition for which the group has no offset."""
        start = (await self._client.beginning_offsets([partition]))[partition]
        if self._seek(partition, start) and start:
            log.warning(
                "%s has no offset for %s[%d], which starts at %d. Earlier records are gone.",
                *(self.group, *partition, start),
            )

    async def _move_into_range(self, offsets: Offsets) -> None:
        """Seek to a partition's oldest record because our offset is gone, and report any loss."""
        ((partition, offset),) = offsets.items()
        start = (await self._client.beginning_offsets([partition]))[partition]
        if not self._seek(partition, start):
            return
        if offset < start:
            self._kafka_health.lose(
                kind_of_topic(self._settings, partition.topic), "retention", start - offset
            )
            log.error(
                "Lost %d records: Kafka's retention dropped %s[%d] from offset %d to %d unread.",
                *(start - offset, *partition, offset, start - 1),
            )
        else:  # The partition may now hold other records than we read, so all are read again.
            log.warning(
                "%s[%d] ends before our offset %d: it was made again or cut short. "
                "Reading it from the start.",
                *(*partition, offset),
            )

    def _reread_new_topics(self) -> None:
        """Go back to the start of each topic that was deleted and created again."""
        if remade := self._kafka_health.to_reread.intersection(self.topics):
            self._kafka_health.to_reread -= remade
            for partition in self._client.assignment():
                if partition.topic in remade:
                    self._seek(partition, 0)

    def _seek(self, partition: Partition, offset: int) -> bool:
        """Move to an offset. Return False if a rebalance has just taken the partition away."""
        if partition not in self._client.assignment():
            return False
        self._client.seek(partition, offset)
        self._done = self._done | {partition: offset}
        self.committed.pop(partition, None)
        return True

    @contextmanager
    def _refusals_explained(self) -> Iterator[None]:
        """Turn the refusals that reconnecting cannot cure into a `SetupError` that says why."""
        try:
            yield
        except kafka_errors.TopicAuthorizationFailedError as error:
            raise SetupError(f"not authorized to read the topic {error.args[0]}") from None
        except kafka_errors.GroupAuthorizationFailedError:
            raise SetupError(f"not authorized to use the group {self.group}") from None
        except kafka_errors.InconsistentGroupProtocolError:
            raise GroupTaken(f"the group {self.group} has members of another kind") from None
        except kafka_errors.InvalidSessionTimeoutError:
            raise SetupError(
                f"SAFEMARGIN_GROUP_TIMEOUT_S is {self._settings.group_timeout_s:g}, which the "
                "broker refuses; it must lie between the broker's group.min.session.timeout.ms "
                "and group.max.session.timeout.ms (by default 6 s and 30 minutes)"
            ) from None

    async def _partitions_of(self, topics: Iterable[str]) -> list[Partition]:
        """Return the topics' partitions, waiting for any topic that has only just been created."""
        names, partitions = [self._settings.name(topic) for topic in topics], []
        for name in names:
            with self._refusals_explained():
                async with asyncio.timeout(REQUEST_TIMEOUT_S):
                    # The public calls only see topics that are already assigned.
                    numbers = await self._client._client._wait_on_metadata(name)
            partitions += [TopicPartition(name, number) for number in sorted(numbers)]
            self._kafka_health.add_topic(kind_of_topic(self._settings, name))
        self.topics = names
        return partitions
