"""Searching, sorting, expiry and the way back from the topic, on both databases."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import SimpleNamespace

import pytest
from sqlalchemy import func, select

from safemargin.assessment.model import LEVELS
from safemargin.tracking.database import tables
from safemargin.tracking.filters import matches
from safemargin.tracking.priority import PRIORITIES
from safemargin.tracking.state import queries, timers
from safemargin.tracking.state.records import RecordImporter, records_of
from tests.support.updates import Offline, at, rejected, update

CONCERN = update("concern", 1)
KEEP_NONE_LONGER = {"keep_handled_days": 1e-6}
NAMES = ["STARLINK-12", "Starlink-123", "COSMOS 2251 DEB", "100%_sure/", "ÉTOILE", "a\0b", None]


def between(first, second, level="concern", hour=1, **changes):
    """Return an assessment of two objects, each given as a designator and a name."""
    made = update(level, hour)
    objects = tuple(
        body.model_copy(update={"designator": designator, "name": name})
        for body, (designator, name) in zip(made.objects, (first, second), strict=True)
    )
    return made.model_copy(update={"objects": objects, **changes})


@pytest.mark.parametrize("few_matches", [0, 4000], ids=["in the board's order", "by index"])
@pytest.mark.slow
def test_each_filter_and_limit_agrees_with_a_search_by_hand(database, few_matches, monkeypatch):
    monkeypatch.setattr(queries, "FEW_MATCHES", few_matches)
    draw, tracker = random.Random(1), Offline(database=database, webhook=None, **KEEP_NONE_LONGER)
    tcas = [at(20 + 20 * draw.random()) for _ in range(120)]
    for hour in (1, 2):  # The second round changes the levels and the names.
        made = [
            between(
                *((name, draw.choice(NAMES)) for name in (str(n % 7), f"X{n}")),
                *(draw.choice(LEVELS), hour),
                tca=tca,
            )
            for n, tca in enumerate(tcas)
        ]
        tracker.read(*map(tracker.record_of, made))
    tracker.write(timers.remove_expired, tracker.policy, timedelta(hours=5), at(42))

    now = tracker.now = at(38.5)
    statuses = [tracker.ask(queries.get, status["id"]) for status in tracker.listed()]
    ranks = [(*PRIORITIES, None).index(s.priority) if s.tca >= now else 9 for s in statuses]
    order = [
        (rank, LEVELS.index(s.level), abs(s.tca - now))
        for rank, s in zip(ranks, statuses, strict=True)
    ]
    assert len(order) == sum(tca >= at(37) for tca in tcas) > 10
    assert order == sorted(order)
    for levels in ((), ("watch", "concern")):
        for query in ("", " star", "LINK-123", "003", "x9", "%_", "e/", "_", "étoile", "\0", "12"):
            wanted = [status.id for status in statuses if matches(status, levels, query)]
            for limit in (None, 0, 3, 500):
                found = tracker.ask(queries.listing, now, levels, query, limit)
                assert [json.loads(s)["id"] for s in found.statuses_json] == wanted[:limit], query
                assert found.total == len(wanted), query
    for query in ("", "star", "3"):
        urgent = [s for s in statuses if s.tca > now and s.priority in ("act", "monitor")]
        wanted = [status.id for status in urgent if matches(status, (), query)]
        found = tracker.ask(queries.listing, now, (), query, None, ("monitor", "act"))
        assert ([json.loads(s)["id"] for s in found.statuses_json], found.total) == (
            wanted,
            len(wanted),
        )
    in_time = sorted((s for s in statuses if s.objects[0].designator == "3"), key=lambda s: s.tca)
    assert [s["id"] for s in tracker.listed((), "3", by_tca=True)] == [s.id for s in in_time]
    ahead = [s for s in statuses if s.objects[0].designator == "3" and s.tca > now]
    assert tracker.ask(queries.conjunctions_ahead, "3", now) == sorted(ahead, key=lambda s: s.tca)


def test_a_conjunction_expires_after_the_later_of_its_tca_and_its_last_update(database):
    week, tracker = timedelta(days=7), Offline(database=database, webhook=None, **KEEP_NONE_LONGER)
    for last_update in (at(30), at(90_000)):
        tracker.now = last_update
        tracker.send(CONCERN, update("clear", 2), update("clear", 3))
        for share, count in ((0.99, 1), (1.01, 0)):
            now = max(CONCERN.tca, last_update) + share * week
            tracker.write(timers.remove_expired, tracker.policy, week, now)
            assert len(tracker.listed()) == count
    for table in (tables.settled_updates, tables.tallies):
        assert tracker.ask(lambda c, t=table: c.scalar(select(func.count()).select_from(t))) == 0


@pytest.mark.slow
def test_trackers_that_race_for_the_same_conjunctions_lose_no_update(database):
    def work(number):
        tracker = Offline(database=database)
        for hour in range(5):
            order = random.Random(number + hour).sample(range(8), 8)
            made = (update("concern", hour, ORIGINATOR=f"O{number}") for _ in order)
            changed = (
                between(("1", "A"), (str(100 + n), f"B{n}"), hour=hour, originator=each.originator)
                for n, each in zip(order, made, strict=True)
            )
            records = [tracker.record_of(each)._replace(partition=number) for each in changed]
            tracker.read(*records)
        tracker.send(rejected(9, SAT1_OBJECT_DESIGNATOR=1, SAT2_OBJECT_DESIGNATOR=100 + number))

    reader = Offline(database=database)
    for number in range(4):  # The assessments are made here, so that the threads only race.
        for hour in range(5):
            update("concern", hour), update("concern", hour, ORIGINATOR=f"O{number}")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert sorted(status["updates"] for status in reader.listed()) == [20] * 4 + [21] * 4
    assert reader.ask(queries.counts, reader.now).levels["concern"] == 8
    for status in reader.listed():
        kinds = [change.kind for change in reader.ask(queries.get, status["id"]).unsent]
        assert kinds == ["level"] + ["new_concern"] * 3


def published(tracker):
    """Return the record that the topic would have for the tracker's only conjunction."""
    ((key, value),) = tracker.ask(records_of, [tracker.only.id]).items()
    stamp_ms = int(1000 * tracker.now.timestamp())
    place = {"topic": "conjunctions", "partition": 0, "offset": 0, "timestamp": stamp_ms}
    return SimpleNamespace(key=key.encode(), value=value, **place)


def catch_up(tracker, *records):
    importer = RecordImporter(tracker.policy)
    importer.collect(records)
    tracker.write(importer.save, tracker.now)


@pytest.mark.slow
def test_a_record_replaces_only_an_earlier_revision(database):
    source, copy, records = Offline(), Offline(database=database), []
    for hour, level in enumerate(["concern", "clear", "watch"] * 13):
        records.append(published(source.send(update(level, hour / 2))))
    catch_up(copy, records[3], records[0])
    assert copy.only.updates == 4
    catch_up(copy, records[-1])
    catch_up(copy, records[5], SimpleNamespace(**vars(records[5]) | {"value": b"junk"}))
    assert copy.only == source.only
    assert (len(copy.only.history), len(copy.only.unsent)) == (32, 20)

    for record, count in ((records[5], 1), (records[-1], 0)):
        catch_up(copy, SimpleNamespace(**vars(record) | {"value": None}))
        assert len(copy.listed()) == count


def test_a_record_of_release_0_2_with_two_concerns_is_not_posted_again(database):
    source = Offline().send(CONCERN, update("concern", 2, ORIGINATOR="B"))
    record = published(source)
    old = json.loads(record.value) | {"unsent": []}
    del old["revision"], old["unsent_to"], old["told"]["concerns"]
    record.value = json.dumps(old).encode()
    upgraded = Offline(database=database)
    catch_up(upgraded, record)
    assert upgraded.wait(hours=1).send(update("concern", 3)).posts == []


def test_conjunctions_that_a_drifting_tca_joins_keep_their_histories_and_posts(database):
    def at_minute(level, hour, minute):
        return update(level, hour).model_copy(update={"tca": at(60 + minute / 60)})

    tracker = Offline(database=database)
    tracker.send(*(at_minute("concern", hour, 0) for hour in (1, 2, 3)))
    (first,) = tracker.listed()
    tracker.send(at_minute("concern", 4, 28), at_minute("clear", 5, 28))
    joined = tracker.send(at_minute("concern", 6, 14)).only
    assert (joined.id, joined.updates, len(joined.history)) == (first["id"], 6, 6)
    assert tracker.posts[:3] == ["concern", "concern", "clear"]


def test_a_removed_conjunction_does_not_come_back_when_the_offsets_expire():
    assert not Offline(hour=20 * 24).send(CONCERN, published=at(2)).listed()


def test_a_topic_that_is_made_anew_is_read_although_its_offsets_are_low():
    tracker = Offline().send(update("clear", 0), update("watch", 0.5))
    tracker.log.clear()
    assert tracker.send(CONCERN).only.level == "concern"
    assert tracker.send(update("clear", 2)).only.level == "clear"
