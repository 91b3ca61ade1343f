"""Random orders of good and bad updates, from seeds."""

import random
from datetime import timedelta

import pytest

from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.state import rows, tracked
from tests.support.updates import (
    Offline,
    at,
    of_first_release,
    owed,
    private,
    rejected,
    sent,
    update,
)

LEVELS = ["concern", "concern", "watch", "clear", "clear", "unknown"]
SOURCES = [("A", "NONE"), ("a", "NONE"), ("A", "own"), ("B", "NONE")]
YEAR = 8766


def public(level, hour, source, name=None):
    """A copy is much quicker than an assessment."""
    made, (originator, ephemeris) = update(level, 0), source
    first = made.objects[0].model_copy(update={"ephemeris_name": name or ephemeris})
    return made.model_copy(
        update={
            "message_id": f"{originator}-{ephemeris}-{level}@{hour}",
            "created": None if hour is None else at(hour),
            "originator": originator,
            "objects": (first, made.objects[1]),
        }
    )


def good_cdms(draw, count):
    """In order of date."""
    hours = sorted(draw.sample(range(10, 29), count))
    return [public(draw.choice(LEVELS), hour, draw.choice(SOURCES)) for hour in hours]


def bad_updates(draw, earlier, last):
    """Of one bad kind, after the CDM `last` and everything in `earlier`."""
    level, source = draw.choice(LEVELS), draw.choice(SOURCES)
    own_source = last.originator, last.objects[0].ephemeris_name
    copied = ("margins", "pc", "critical_sigma", "curved", "level", "reasons", "flags")
    cut = last.model_copy(update={name: getattr(update("unknown", 0), name) for name in copied})
    what_if = public(level, 29, source, "special")
    return draw.choice(
        [
            [public("clear", 9 - len(earlier) / 10, own_source)],  # stale
            [public(level, draw.choice([31, 36, 50]), source)],  # dated ahead
            [public(level, None, source)],
            [cut],
            [public("watch", 29, own_source).model_copy(update={"flags": ["faulty_field"]})],
            [cut, private("clear", cut)] if cut != last else [cut],
            [draw.choice(earlier)],  # repeated
            [what_if, private("clear", what_if)],
            [sent(public("clear", 29.5, own_source), is_hypothetical=True)],
            [private("clear", last, draw.choice(["stale_record", "public_state"]), hour=29)],
            [private("unknown", last, hour=29)],
            [rejected(29, ORIGINATOR=last.originator)],
        ]
    )


@pytest.mark.parametrize("is_old_service", [False, True])
@pytest.mark.slow
def test_no_bad_update_ever_lowers_the_level(is_old_service):
    for seed in range(50):
        draw, tracker, earlier = random.Random(seed), Offline(), []

        def send(item, tracker=tracker, earlier=earlier):
            is_marked = getattr(item, "origin", None) and item.origin.is_hypothetical
            earlier.append(item)
            tracker.send(of_first_release(item) if is_old_service and not is_marked else item)
            return urgency(tracker.only.level)

        goods = good_cdms(draw, 5)
        for good in draw.sample(goods, len(goods)):
            level = send(owed(good))
            for hour in range(draw.randrange(1, 3)):
                level = send(private(draw.choice(LEVELS), good, hour=hour))
            for _ in range(draw.randrange(4)):
                for bad in bad_updates(draw, earlier, good):
                    before, level = level, send(bad)
                    assert level >= before, (seed, bad)


def level_by_hand(cdms):
    """The worst of each source's last CDM and its last usable one."""
    last = {}
    for cdm in cdms:
        levels = last.setdefault((cdm.originator.upper(), cdm.objects[0].ephemeris_name), [])
        levels[:] = [*levels, cdm.level] if cdm.level == "unknown" else [cdm.level]
    return max((level for levels in last.values() for level in levels), key=urgency)


@pytest.mark.parametrize("hour", [30, -5 * YEAR], ids=["today", "dated years ahead"])
@pytest.mark.slow
def test_the_order_of_soundly_dated_updates_does_not_matter(hour):
    for seed in range(40):
        draw = random.Random(seed)
        goods = good_cdms(draw, 6)
        answers = [private(draw.choice(LEVELS), cdm) for cdm in draw.sample(goods, seed % 3)]
        what_if = public(draw.choice(LEVELS), 29, SOURCES[0], "special")
        items, outcomes = [*goods, *answers, what_if, *draw.sample(goods, 2)], set()
        for _ in range(3):
            status = Offline(hour).send(*draw.sample(items, len(items))).only
            outcomes.add((status.level, status.message_id, status.mode, status.note))
        assert len(outcomes) == 1, seed
        assert answers or status.level == level_by_hand(goods), seed


@pytest.mark.slow
def test_reading_the_alerts_again_changes_nothing_and_posts_nothing():
    for seed in range(8):
        draw, tracker, items = random.Random(seed), Offline(), []
        for good in good_cdms(draw, 12):
            answers = [private(draw.choice(LEVELS), good, hour=hour) for hour in range(3)]
            items += [good, *(answers if seed % 2 else map(of_first_release, answers))]
        before = tracker.send(*items).only
        assert before.updates > len(before.history)  # so some are known only by their offsets
        tracker.now += timedelta(hours=1)
        tracker.read(*tracker.log[draw.randrange(10) :])
        assert tracker.only == before


@pytest.mark.parametrize("hour", [30, -5 * YEAR], ids=["today", "dated years ahead"])
@pytest.mark.slow
def test_deciding_without_the_settled_updates_gives_the_same_status(hour, monkeypatch):
    def play(items):
        tracker, seen = Offline(hour), []
        for item in items:
            seen.append(tracker.send(item).listed())
        return seen, tracker.only.unsent, tracker.only.history

    for seed in range(15):
        draw, items = random.Random(seed), []
        for good in good_cdms(draw, 9):
            items.append(draw.choice([owed, sent])(good))
            if draw.random() < 0.6:
                items.append(private(draw.choice(LEVELS), draw.choice([good, items[0].body])))
            if draw.random() < 0.2:
                items += bad_updates(draw, items, good)
            if draw.random() < 0.1:
                items.append(sent(good, is_withdrawn=True))
        with_settling = play(items)
        with monkeypatch.context() as patch:
            patch.setattr(tracked, "settled_labels", lambda decision: set())
            assert play(items) == with_settling, seed


def test_a_routine_update_and_its_private_result_read_no_settled_update(monkeypatch):
    monkeypatch.delattr(rows, "load_settled")
    tracker = Offline()
    for number in range(40):
        made = public("concern", number / 2, SOURCES[number % 4])
        tracker.send(owed(made), private("clear", made))
    assert (tracker.only.updates, len(tracker.only.history)) == (80, 32)
