"""One provider sends an operator's states without a covariance, and another assesses them."""

import random

import pytest

from benchmarks.rig.cdms import kvn
from safemargin.assessment import Policy
from safemargin.cdm import read_bytes
from safemargin.planning import BurnSettings, scenarios_of
from safemargin.tracking.state import tracked
from tests.support.updates import Offline, at, cdm, sent, update

OTHER = {"ORIGINATOR": "OTHER"}
SAME = {"height_m": 400}  # These are the states of a `clear`.
CASES = {
    "the same states, later": (40, OTHER, "clear"),
    "the same states, within a day before": (7, OTHER, "clear"),
    "the same source, within a day before": (7, {}, "clear"),
    "the same states, over a day before": (5, OTHER, "unknown"),
    "states within 1%": (40, OTHER | {"height_m": 403}, "clear"),
    "states 2% apart": (40, OTHER | {"height_m": 408}, "unknown"),
    "the same miss on the other side": (40, OTHER | {"height_m": -400}, "unknown"),
    "no date": (None, OTHER, "unknown"),
    "a what-if": (40, OTHER | {"SAT1_EPHEMERIS_NAME": "special"}, "unknown"),
    "the objects swapped": (
        40,
        OTHER | {"height_m": -400, "SAT1_OBJECT_DESIGNATOR": 2002, "SAT2_OBJECT_DESIGNATOR": 1001},
        "clear",
    ),
}


@pytest.mark.parametrize(("hour", "changes", "level"), CASES.values(), ids=CASES)
def test_the_board_and_the_planner_let_it_yield_to_the_same_states(hour, changes, level):
    both = update("unknown", 30, **SAME), update("clear", hour, **changes)
    assert [Offline(45).send(*order).only.level for order in (both, both[::-1])] == [level] * 2

    text = kvn(cdm("unknown", 30, **SAME), cdm("clear", hour, **changes)).encode()
    outcomes = [reading.outcome for reading in read_bytes(text, "test")]
    (scenario,) = scenarios_of(outcomes, "1001", Policy(), BurnSettings(), at(45))
    assert any(one.is_unknown for one in scenario.passes) == (level == "unknown")


def test_it_does_not_yield_to_a_withdrawn_cdm_or_to_one_that_its_radius_would_not_clear():
    clear = update("clear", 2, **OTHER)
    withdrawn = Offline().send(update("unknown", 1, **SAME), clear, sent(clear, is_withdrawn=True))
    large = Offline().send(update("unknown", 1, **SAME, COMMENT="HBR = 350 [m]"), clear)
    assert (withdrawn.only.level, large.only.level) == ("unknown", "unknown")


def test_it_does_not_end_its_own_sources_concern():
    items = update("concern", 1), update("unknown", 2, **SAME), update("clear", 3, **OTHER)
    assert Offline().send(*items).only.level == "concern"


def test_it_yields_to_a_cdm_that_has_been_replaced_since():
    moved = update("clear", 2, height_m=500, **OTHER)
    assert (
        Offline().send(update("clear", 1, **OTHER), moved, update("unknown", 3, **SAME)).only.level
        == "clear"
    )


@pytest.mark.slow
def test_setting_replaced_cdms_aside_does_not_change_what_yields(monkeypatch):
    def play(items):
        tracker = Offline(59)
        return [tracker.send(item).listed() for item in items]

    for seed in range(10):
        draw, items = random.Random(seed), []
        for hour in sorted(draw.sample(range(58), 14)):
            level, source = draw.choice([("unknown", {}), ("clear", OTHER), ("clear", OTHER)])
            made = update(level, 0, height_m=draw.choice([400, 500, 600]), **source)
            items.append(made.model_copy(update={"created": at(hour), "message_id": str(hour)}))
        with_settling = play(items)
        with monkeypatch.context() as patch:
            patch.setattr(tracked, "settled_labels", lambda decision: set())
            assert play(items) == with_settling, seed
