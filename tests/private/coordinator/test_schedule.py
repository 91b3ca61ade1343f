"""What waits, what is retried and what may be committed, driven without a broker."""

import random
from datetime import timedelta

import pytest

from safemargin.private.coordinator import schedule as scheduling
from safemargin.private.coordinator.backlog import Backlog, PendingRequest
from safemargin.private.coordinator.schedule import ATTEMPTS, SessionSchedule
from safemargin.private.protocol.messages import Request
from safemargin.stream.kafka.records import Partition
from tests.support.sessions import PUBLIC, cdms

PARTITION = Partition("requests", 0)
(CDM,) = cdms(PUBLIC)


class Desk(SessionSchedule):
    """Each request arrives at the time of its offset."""

    def __init__(self, session_size=10, max_sessions=16):
        super().__init__(lambda party: session_size, max_sessions)
        self.now = 0

    def arrive(self, party, *tca_minutes):
        for minutes in tca_minutes:
            cdm = CDM.model_copy(update={"tca": CDM.tca + timedelta(minutes=minutes)})
            request = Request(version=1, digest="0" * 64, cdm=cdm)
            self.backlog.add((party,), PendingRequest(request, PARTITION, self.now, self.now))
            self.now += 1

    def begin(self):
        return self.start(self.now - 0.5)

    def answer(self, turn, *places):
        """The offsets that are published."""
        ready = self.publishable(turn, dict.fromkeys(places or turn.unanswered))
        published = [turn.unanswered[place].offset for place in ready]
        self.published(turn, ready)
        return published

    @property
    def commit(self):
        return self.backlog.committable()[PARTITION]


def offsets(turn):
    return [waiting.offset for waiting in turn.unanswered.values()]


def test_a_commit_never_passes_an_unanswered_request():
    backlog, partition = Backlog(), PARTITION
    for offset, party in enumerate("abab"):
        backlog.add((party,), PendingRequest(None, partition, offset, offset))
    slow = backlog.take(("a",), 10)
    backlog.answered(backlog.take(("b",), 10))
    assert backlog.committable() == {partition: 0}
    backlog.answered(slow)
    assert (backlog.committable(), len(backlog)) == ({partition: 4}, 0)


def test_what_arrives_during_a_partys_session_rides_in_its_next_one():
    desk = Desk(session_size=2)
    desk.arrive("a", 0)
    (first,) = desk.begin()
    desk.arrive("a", 100, 200, 300)
    assert desk.begin() == []
    desk.answer(first)
    desk.end(first)
    assert (list(map(offsets, desk.begin())), desk.commit) == ([[1, 2]], 1)


def test_the_longest_wait_goes_first_when_sessions_are_scarce():
    desk = Desk(max_sessions=1)
    for party in "abca":
        desk.arrive(party, 0)
    order = []
    while turns := desk.begin():
        (turn,) = turns
        desk.arrive("a", 0) if turn.party == ("b",) else None
        order.append((*turn.party, desk.answer(turn)))
        desk.end(turn)
    assert order == [("a", [0, 3]), ("b", [1]), ("c", [2]), ("a", [4])]


def test_only_what_is_unanswered_is_retried_and_not_for_ever():
    desk = Desk()
    desk.arrive("a", 0, 100, 200)
    (turn,) = desk.begin()
    assert (desk.answer(turn, 1), desk.commit) == ([1], 0)
    assert [desk.retry(turn, 9) for _ in range(ATTEMPTS)] == [True] * (ATTEMPTS - 1) + [False]
    assert {place: waiting.offset for place, waiting in turn.unanswered.items()} == {0: 0, 1: 2}
    assert (desk.answer(turn), desk.commit) == ([0, 2], 3)


def test_a_timeout_also_answers_those_that_waited_it_out_behind():
    desk = Desk(session_size=1)
    desk.arrive("a", 0, 100, 200)
    (turn,) = desk.begin()
    desk.arrive("a", 300)
    desk.answer(turn)
    assert (desk.take_overdue(turn), desk.answer(turn)) == (True, [1, 2])
    assert (desk.take_overdue(turn), desk.commit) == (False, 3)


def test_an_early_result_never_passes_an_earlier_one_of_its_conjunction():
    desk = Desk()
    desk.arrive("a", 0, 1, 100)
    (turn,) = desk.begin()
    assert desk.answer(turn, 1, 2) == [2]
    assert desk.answer(turn, 0, 1, 2) == [0, 1]


def test_a_session_that_lingers_holds_up_only_its_own_conjunction():
    desk = Desk()
    desk.arrive("a", 0)
    (slow,) = desk.begin()
    slow.is_slow = True
    desk.arrive("a", 1, 100)
    (second,) = desk.begin()
    assert offsets(second) == [2]
    second.is_slow = True
    desk.arrive("a", 200)
    assert desk.begin() == []  # two are enough
    desk.answer(slow)
    desk.end(slow)
    assert list(map(offsets, desk.begin())) == [[1, 3]]


def test_reading_stops_while_too_many_wait(monkeypatch):
    monkeypatch.setattr(scheduling, "MOST_WAITING", 2)
    desk = Desk()
    desk.arrive("a", 0, 100)
    (turn,) = desk.begin()
    assert desk.is_full
    desk.answer(turn, 1)
    assert not desk.is_full


@pytest.mark.parametrize("seed", range(5))
def test_in_any_order_of_events_each_request_is_answered_once_and_before_its_commit(seed):
    rng, desk, turns, published, conjunction_of = random.Random(seed), Desk(3, 3), [], [], []
    while len(published) < 150:
        if desk.now < 150 and rng.random() < 0.4:
            conjunction_of.append((rng.choice("ab"), rng.choice([0, 100, 200])))
            desk.arrive(*conjunction_of[-1])
        turns += desk.begin()
        if not turns:
            continue
        turn, event = rng.choice(turns), rng.choice(["linger", "early", "fault", "timeout", "end"])
        if event == "linger":
            turn.is_slow = True
        elif event == "early":
            published += desk.answer(turn, rng.randrange(3))
        elif not (event == "fault" and desk.retry(turn, desk.now)):
            published += desk.answer(turn)
            while event == "timeout" and desk.take_overdue(turn):
                published += desk.answer(turn)
            desk.end(turn)
            turns.remove(turn)
        assert desk.commit == min(set(range(desk.now + 1)) - set(published))
    assert sorted(published) == list(range(150))
    for conjunction in set(conjunction_of):
        own = [offset for offset in published if conjunction_of[offset] == conjunction]
        assert own == sorted(own)
