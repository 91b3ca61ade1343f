"""Holds the private requests that wait for a session, and knows which offsets may be committed."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from itertools import chain, takewhile
from typing import NamedTuple

from safemargin.private.protocol.messages import Request
from safemargin.stream.kafka.records import Offsets, Outgoing, Partition

Party = tuple[str, ...]  # the operators of a session, sorted


class PendingRequest(NamedTuple):
    """A request that was read from Kafka, and has no published result yet."""

    request: Request
    partition: Partition
    offset: int
    since: float  # on the monotonic clock
    reminder: Outgoing | None = None  # A renewal has one, which is stored if no agent answers.

    @property
    def is_renewal(self) -> bool:
        return self.reminder is not None


class Backlog:
    """A queue of requests for each party.

    Parties finish in any order, so a commit stops at the oldest request that is still unanswered.
    """

    def __init__(self) -> None:
        self._queues: dict[Party, deque[PendingRequest]] = {}
        self._unanswered: dict[Partition, dict[int, None]] = {}  # in order of offset
        self.read_to: Offsets = {}
        # The renewals whose earlier results have not been withdrawn yet, the oldest first.
        self._renewals: dict[tuple[Partition, int], tuple[Party, PendingRequest]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._unanswered.values()))

    def add(self, party: Party, waiting: PendingRequest) -> None:
        self._queues.setdefault(party, deque()).append(waiting)
        self._unanswered.setdefault(waiting.partition, {})[waiting.offset] = None
        self.skip(waiting.partition, waiting.offset)
        if waiting.is_renewal:
            self._renewals[waiting.partition, waiting.offset] = party, waiting

    def regroup(
        self, party_of: Callable[[Request], Party], returned: Iterable[PendingRequest] = ()
    ) -> None:
        """Sort the waiting requests, and any `returned` to wait again, by their present parties."""
        waiting = [*returned, *chain.from_iterable(self._queues.values())]
        self._queues = {}
        for one in sorted(waiting, key=lambda one: (one.since, one.offset)):
            party, place = party_of(one.request), (one.partition, one.offset)
            self._queues.setdefault(party, deque()).append(one)
            if place in self._renewals:
                self._renewals[place] = party, one

    def holds(self, partition: Partition, offset: int) -> bool:
        """Return True if the request at this offset has been read and is still unanswered."""
        return offset in self._unanswered.get(partition, ())

    def overdue_renewals(self, arrived_by: float) -> dict[Party, list[PendingRequest]]:
        """Take the renewals that have waited since this time, as `take_renewals` does."""
        renewals = (request for _, request in self._renewals.values())
        return self.take_renewals([*takewhile(lambda one: one.since <= arrived_by, renewals)])

    def take_renewals(
        self, requests: Iterable[PendingRequest]
    ) -> dict[Party, list[PendingRequest]]:
        """Return the renewals among these requests by party, each only the first time."""
        taken = defaultdict(list)
        for request in requests:
            if entry := self._renewals.pop((request.partition, request.offset), None):
                taken[entry[0]].append(request)
        return taken

    def skip(self, partition: Partition, offset: int) -> None:
        """Note that the partition has been read past this offset."""
        self.read_to[partition] = offset + 1

    def parties(self) -> list[Party]:
        """List the parties that have requests waiting, the longest wait first."""
        return sorted(self._queues, key=lambda party: self._queues[party][0].since)

    def take(
        self,
        party: Party,
        most: int,
        arrived_by: float = float("inf"),
        leaving: Callable[[PendingRequest], bool] = lambda waiting: False,
    ) -> list[PendingRequest]:
        """Remove up to `most` of a party's oldest requests, except those that `leaving` picks."""
        queue = self._queues.pop(party, deque())
        taken, left = list[PendingRequest](), list[PendingRequest]()
        while queue and len(taken) < most and queue[0].since <= arrived_by:
            (left if leaving(queue[0]) else taken).append(queue.popleft())
        queue.extendleft(reversed(left))
        if queue:
            self._queues[party] = queue
        return taken

    def answered(self, batch: list[PendingRequest]) -> None:
        """Note that these requests have their results, so that their offsets may be committed."""
        for waiting in batch:
            del self._unanswered[waiting.partition][waiting.offset]

    def committable(self) -> Offsets:
        """Return each partition's offset below which every request is answered."""
        return {
            at: next(iter(self._unanswered.get(at, ())), end) for at, end in self.read_to.items()
        }
