"""Decides which requests go into which session, and when. It does no I/O and reads no clock."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.private.coordinator.backlog import Backlog, Party, PendingRequest
from safemargin.private.protocol.messages import MAX_CONJUNCTIONS

ATTEMPTS = 5
MOST_WAITING = 20_000  # Further requests stay in Kafka.
MOST_BATCHES_OF_A_PARTY = 2  # one that is slow, and one for what has come since

Answer = TypeVar("Answer")


@dataclass(eq=False)
class SessionBatch:
    """Some requests of one party, from their first session until all are answered."""

    party: Party
    unanswered: dict[int, PendingRequest]  # by place in the present session's brief
    started: float  # when the present session began, on the clock of `PendingRequest.since`
    attempts: int = 1
    is_slow: bool = False


class SessionSchedule:
    """Gives each party one batch at a time. What arrives meanwhile goes into its next.

    A batch that is slow over a hard problem lets a second one start. It then holds up only later
    requests for the same conjunction, whose results must keep their order.
    """

    def __init__(self, session_size: Callable[[Party], int], max_sessions: int) -> None:
        self.backlog = Backlog()
        self._session_size, self._max_sessions = session_size, max_sessions
        self._batches: list[SessionBatch] = []

    @property
    def is_full(self) -> bool:
        return len(self.backlog) >= MOST_WAITING

    def start(self, now: float) -> list[SessionBatch]:
        """Start and return the batches that may begin now, the longest wait first."""
        begun = []
        for party in self.backlog.parties():
            own = [batch for batch in self._batches if batch.party == party]
            is_free = len(own) < MOST_BATCHES_OF_A_PARTY and all(batch.is_slow for batch in own)
            if not is_free or len(self._batches) >= self._max_sessions:
                continue
            if requests := self._take(party, self._session_size(party)):
                begun.append(SessionBatch(party, dict(enumerate(requests)), now))
                self._batches.append(begun[-1])
        return begun

    def retry(self, batch: SessionBatch, now: float) -> bool:
        """Prepare an interrupted batch for another session. Return False if it gets none."""
        if batch.attempts >= ATTEMPTS or not batch.unanswered:
            return False
        batch.unanswered = dict(enumerate(batch.unanswered.values()))
        batch.attempts, batch.started, batch.is_slow = batch.attempts + 1, now, False
        return True

    def publishable(self, batch: SessionBatch, answers: Mapping[int, Answer]) -> dict[int, Answer]:
        """Return the unpublished answers, except those that would overtake an earlier request."""
        ready, behind = {}, _Conjunctions()
        for place, waiting in batch.unanswered.items():
            if place in answers and not behind.holds(waiting):
                ready[place] = answers[place]
            else:
                behind.add(waiting)
        return ready

    def published(self, batch: SessionBatch, places: Iterable[int]) -> None:
        """Note that the broker has these results, so that their requests may be committed."""
        self.backlog.answered([batch.unanswered.pop(place) for place in places])

    def take_overdue(self, batch: SessionBatch) -> bool:
        """Refill a batch that timed out with the requests that waited all that time behind it.

        Return False if there are none.
        """
        batch.unanswered = dict(enumerate(self._take(batch.party, MAX_CONJUNCTIONS, batch.started)))
        return bool(batch.unanswered)

    def end(self, batch: SessionBatch) -> None:
        self._batches.remove(batch)

    def _take(
        self, party: Party, most: int, arrived_by: float = float("inf")
    ) -> list[PendingRequest]:
        """Take a party's next requests, leaving those whose conjunction is in a running batch."""
        open_now = _Conjunctions()
        for batch in self._batches:
            # After a change of the registry, one conjunction may be in the hands of two parties.
            may_overlap = batch.party == party or not set(party).isdisjoint(batch.party)
            for waiting in batch.unanswered.values() if may_overlap else ():
                open_now.add(waiting)
        return self.backlog.take(party, most, arrived_by, leaving=open_now.holds)


class _Conjunctions:
    """A set of conjunctions, which tells whether a request is about one of them."""

    def __init__(self) -> None:
        self._tcas: dict[str, set[datetime]] = {}

    def add(self, waiting: PendingRequest) -> None:
        self._tcas.setdefault(_pair(waiting), set()).add(waiting.request.cdm.tca)

    def holds(self, waiting: PendingRequest) -> bool:
        tcas = self._tcas.get(_pair(waiting), ())
        return any(abs(tca - waiting.request.cdm.tca) <= SAME_CONJUNCTION for tca in tcas)


def _pair(waiting: PendingRequest) -> str:
    first, second = waiting.request.cdm.objects
    return pair_of(first.designator, second.designator)
