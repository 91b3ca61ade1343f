"""Anything may raise a level, and only better evidence may lower it. It is now hour 30."""

from itertools import permutations

import pytest

from safemargin.tracking.evidence.history import HISTORY
from safemargin.tracking.evidence.precedence import decide
from tests.support.updates import (
    Offline,
    at,
    of_first_release,
    private,
    rejected,
    sent,
    tracked,
    update,
)

CONCERN, CLEAR = update("concern", 1), update("clear", 1)
OWN = {"SAT1_EPHEMERIS_NAME": "MEME_1001_ONE_0601200_operational_unclassified"}
NEXT_OWN = {"SAT1_EPHEMERIS_NAME": "MEME_1001_ONE_0602000_operational_unclassified"}
SPECIAL = {"SAT1_EPHEMERIS_NAME": "MEME_1001_ONE_0601200_special_unclassified"}
TRACKED = {"SAT1_EPHEMERIS_NAME": "NONE"}
YEAR = 8766


def plan_source(conjunction):
    """Return the deciding CDM's public assessment and its states, if it has them."""
    public = decide(conjunction.history).deciding.version.public
    return (public.assessment, public.states) if public.states else None


IN_ANY_ORDER = {
    "a newer clear": ([CONCERN, update("clear", 3), update("concern", 2)], "clear@3", None),
    "equally new": ([CONCERN, CLEAR], "concern@1", None),
    "a newer watch": ([CONCERN, private("clear", CONCERN), update("watch", 2)], "watch@2", None),
    "a failed session": ([CONCERN, private("unknown", CONCERN)], "concern@1", None),
    "newer unknowns": (
        [CONCERN, update("unknown", 2), update("unknown", 3)],
        "concern@1",
        "could not be assessed",
    ),
    "unknown after clear": ([CONCERN, update("clear", 2), update("unknown", 3)], "unknown@3", None),
    "another originator": (
        [CONCERN, update("clear", 2, ORIGINATOR="B")],
        "concern@1",
        "another originator's concern stands",
    ),
    "its own originator": (
        [CONCERN, update("clear", 2, ORIGINATOR="B"), update("watch", 3)],
        "watch@3",
        None,
    ),
    "one originator in two spellings": (
        [update("concern", 1, ORIGINATOR="CSpOC"), update("clear", 2, ORIGINATOR="CSPOC")],
        "clear@2",
        None,
    ),
    "ephemeris, then tracking": (
        [update("concern", 1, **OWN), update("clear", 2, **TRACKED)],
        "concern@1",
        "the concern from the ephemeris of 1001 stands",
    ),
    "tracking, then ephemeris": (
        [update("concern", 1, **TRACKED), update("clear", 2, **OWN)],
        "concern@1",
        "the concern from its own tracking stands",
    ),
    "the other object's ephemeris": (
        [update("concern", 1, **OWN), update("clear", 2, SAT2_EPHEMERIS_NAME="x")],
        "concern@1",
        "stands",
    ),
    "a newer ephemeris": (
        [update("concern", 1, **OWN), update("clear", 2, **NEXT_OWN)],
        "clear@2",
        None,
    ),
    "no name is tracking": ([CONCERN, update("clear", 2, **TRACKED)], "clear@2", None),
    "dated hours ahead": ([CONCERN, update("clear", 35)], "concern@1", "dated ahead"),
    "dated years ahead": ([CONCERN, update("clear", 9 * YEAR)], "concern@1", "dated ahead"),
    "both dated ahead": ([update("concern", 32), update("clear", 35)], "concern@32", "dated ahead"),
    "undated": ([CONCERN, update("clear", None)], "concern@1", "has no date"),
    "a concern with no date": ([CLEAR, update("concern", None)], "concern@None", "has no date"),
    "a field left out": (
        [CONCERN, update("clear", 2, COLLISION_PROBABILITY="1.5")],
        "concern@1",
        "has a faulty field",
    ),
    "a clear what-if": (
        [update("concern", 1, **OWN), update("clear", 2, **SPECIAL)],
        "concern@1",
        "what-if is clear",
    ),
    "a what-if by the feed's mark": (
        [CONCERN, sent(update("clear", 2), is_hypothetical=True)],
        "concern@1",
        "what-if is clear",
    ),
    "a concern what-if": (
        [CLEAR, update("concern", 2, **SPECIAL)],
        "clear@1",
        "what-if is concern",
    ),
    "only what-ifs": (
        [update("concern", 1, **SPECIAL), update("clear", 2, **SPECIAL)],
        "concern@1",
        "This is a what-if",
    ),
    "rejected after a clear": ([CLEAR, rejected(2, MESSAGE_ID="unknown@2")], "unknown@2", None),
    "rejected after a concern": ([CONCERN, rejected(2)], "concern@1", "OBJECT2 X is 'far'"),
    "rejected before a clear": (
        [rejected(1, MESSAGE_ID="bad"), update("clear", 2)],
        "clear@2",
        None,
    ),
    "rejected, from no known source": (
        [rejected(1, ORIGINATOR=None), update("clear", 2, **OWN)],
        "clear@2",
        None,
    ),
}


@pytest.mark.parametrize("case", IN_ANY_ORDER)
def test_the_level_does_not_depend_on_the_order_of_arrival(case):
    updates, message_id, note = IN_ANY_ORDER[case]
    for order in permutations(updates):
        conjunction = tracked(*order, order[0])
        assert (conjunction.level, conjunction.message_id) == (message_id.split("@")[0], message_id)
        assert note in conjunction.note if note else conjunction.note is None
        assert len(conjunction.history) == conjunction.updates == len(updates)


@pytest.mark.parametrize("hour", [-5 * YEAR, 5 * YEAR], ids=["years ahead", "years behind"])
def test_among_replayed_cdms_a_newer_clear_ends_a_concern(hour):
    for order in permutations([CONCERN, update("clear", 3), update("concern", 2)]):
        assert Offline(hour).send(*order).only.level == "clear"
    assert Offline(hour).send(CONCERN, update("clear", None)).only.level == "concern"


def test_a_backlog_does_not_make_a_date_that_was_ahead_look_sound():
    behind = Offline(hour=50).send(update("clear", 8), published=at(2))
    assert behind.send(update("concern", 3), published=at(4)).only.level == "concern"
    after_an_outage = sent(update("clear", 8), time=at(2)), sent(update("concern", 3), time=at(4))
    assert tracked(*after_an_outage).level == "concern"


def test_a_clock_that_is_a_little_fast_does_not_hide_a_later_concern():
    tracker = Offline().send(update("clear", 30.1)).wait(minutes=2)
    assert tracker.send(update("concern", 30.02)).only.level == "concern"


@pytest.mark.parametrize("hour", [None, 50])
def test_a_misdated_concern_is_ended_by_a_cdm_made_after_its_arrival(hour):
    tracker = Offline().send(update("concern", hour)).wait(hours=2)
    assert tracker.send(update("clear", 29)).only.level == "concern"
    assert tracker.send(update("clear", 31)).only.level == "clear"


def test_a_rejection_shows_its_error_until_the_cdm_is_sent_whole():
    tracker = Offline().send(CLEAR, rejected(2))
    status = tracker.only
    assert (status.level, status.margin.encounter_m, status.objects) == (
        "unknown",
        None,
        CLEAR.objects,
    )
    assert "OBJECT2 X is 'far'" in status.error
    assert status.error in status.why
    assert tracker.send(update("clear", 2)).only.level == "clear"
    assert tracker.send(rejected(None), update("clear", 0)).only.level == "unknown"
    assert tracker.send(update("clear", 3)).only.level == "unknown"  # made before that one came
    assert tracker.wait(hours=2).send(update("clear", 31)).only.level == "clear"
    assert tracker.send(rejected(None)).only.level == "unknown"


def test_an_undated_rejection_is_ended_by_the_same_cdm_whole():
    tracker = Offline().send(CLEAR, rejected(None, MESSAGE_ID="again"))
    assert tracker.send(update("clear", 2, MESSAGE_ID="again")).only.level == "clear"


def test_the_year_1970_is_no_date():
    undated = update("concern", 2, CREATION_DATE="1970-01-01T00:00:00")
    assert tracked(CLEAR, undated).level == "concern"


@pytest.mark.parametrize("name", ["N/A", "null", "UNKNOWN", "-", '"NONE"', "Not available"])
def test_no_word_for_none_speaks_for_an_ephemeris(name):
    own = update("concern", 1, SAT1_EPHEMERIS_NAME="monday")
    assert tracked(own, update("clear", 2, SAT1_EPHEMERIS_NAME=name)).level == "concern"


def test_special_perturbations_are_no_what_if():
    real = update("concern", 2, SAT1_EPHEMERIS_NAME="Special Perturbations catalog")
    assert tracked(CLEAR, real).level == "concern"


def test_the_pattern_of_a_what_if_is_a_setting():
    trial = update("clear", 2, SAT1_EPHEMERIS_NAME="trial-7")
    updates = update("concern", 1, **OWN), trial
    assert tracked(*updates).level == "clear"
    assert Offline(what_if_pattern="^trial").send(*updates).only.level == "concern"


def test_the_history_is_bounded_but_keeps_what_stands():
    flood = [update("clear", 2 + i / 4, ORIGINATOR="B") for i in range(40)]
    conjunction = tracked(sent(CONCERN, states="s"), *flood)
    assert (conjunction.level, len(conjunction.history), conjunction.updates) == (
        "concern",
        HISTORY,
        41,
    )
    assert plan_source(conjunction) == (CONCERN, "s")

    renewals = [private(("clear", "watch")[i % 2], CONCERN, hour=i) for i in range(40)]
    assert tracked(CONCERN, *renewals, *flood).level == "watch"

    tracker = Offline().send(*(update("concern", 1, ORIGINATOR=f"O{i}") for i in range(40)))
    for i in reversed(range(40)):
        assert tracker.only.level == "concern"
        tracker.send(update("clear", 2, ORIGINATOR=f"O{i}"))
    assert tracker.only.level == "clear"


def test_states_are_kept_only_for_a_cdm_that_stands():
    later = update("concern", 2)
    conjunction = tracked(sent(CONCERN, states="old"), sent(later, states="new"))
    assert [entry.states for entry in conjunction.history] == [None, "new"]
    assert plan_source(tracked(of_first_release(CONCERN))) is None


@pytest.mark.parametrize("hour", [1, None])
def test_a_flood_of_equally_new_clears_does_not_grow_the_history(hour):
    flood = (update("clear", hour).model_copy(update={"message_id": str(i)}) for i in range(40))
    assert len(tracked(*flood).history) == HISTORY
