from itertools import permutations

import pytest

from tests.support.updates import Offline, update


def at_minute(level, hour, minute, second=0, **changes):
    return update(level, hour, TCA=f"2031-03-03T12:{minute:02}:{second:02}", **changes)


def levels(*updates):
    return [status["level"] for status in Offline().send(*updates).listed()]


def test_a_conjunction_is_one_pair_in_either_order_within_15_minutes():
    swapped = {"SAT1_OBJECT_DESIGNATOR": 2002, "SAT2_OBJECT_DESIGNATOR": 1001}
    updates = [
        at_minute("concern", 1, 10, SAT1_EPHEMERIS_NAME="own"),
        at_minute("clear", 2, 25, SAT2_EPHEMERIS_NAME="own", **swapped),
        at_minute("watch", 3, 41),
        update("clear", 1, SAT2_OBJECT_DESIGNATOR=3),
    ]
    assert levels(*updates) == ["watch", "clear", "clear"]
    together = Offline()
    together.read(*map(together.record_of, updates))
    assert [status["updates"] for status in together.listed()] == [1, 2, 1]


@pytest.mark.parametrize(
    "name",
    [
        "UNKNOWN",
        "Unknown object",
        "TBD",
        "N/A",
        "000000000",
        "99999",
        "-1",
        "NOT AVAILABLE",
        "UNCATALOGED",
        "XXXXX",
        "TBA - TO BE ASSIGNED",
    ],
)
@pytest.mark.slow
def test_two_objects_with_no_name_of_their_own_are_two_conjunctions(name):
    unnamed = {"SAT2_OBJECT_DESIGNATOR": name}
    concern = at_minute("concern", 1, 10, SAT2_INTERNATIONAL_DESIGNATOR="2029-001A", **unnamed)
    others = [
        at_minute("clear", 2, 20, **unnamed),
        at_minute("clear", 2, 10, angle_deg=60, **unnamed),
        at_minute("clear", 2, 10, SAT2_INTERNATIONAL_DESIGNATOR="1999-025C", **unnamed),
    ]
    for other in others:
        assert levels(concern, other) == ["concern", "clear"]
    assert levels(concern, at_minute("clear", 2, 10, 2, **unnamed)) == ["clear"]


def test_a_tca_that_drifts_gives_one_conjunction_in_any_order():
    drift = at_minute("concern", 1, 0), at_minute("concern", 2, 12), at_minute("clear", 3, 24)
    for order in permutations(drift):
        conjunction = Offline().send(*order).only
        assert (conjunction.level, conjunction.updates) == ("clear", 3)


def test_a_cdm_between_two_passes_does_not_let_one_clear_the_other():
    concern, other_pass = at_minute("concern", 2, 0), at_minute("clear", 3, 24)
    assert levels(concern, other_pass, at_minute("clear", 1, 12)) == ["concern"]
    what_if = at_minute("clear", 4, 12, SAT1_EPHEMERIS_NAME="special")
    assert levels(concern, what_if, other_pass) == ["concern", "clear"]
