"""A stated Pc or radius is used or flagged, whatever its name and place."""

import json

import pytest

from benchmarks.rig.cdms import WRITERS, assessed, crossing, table
from tests.cdm.forms import nested, only, respelled

CLEAN = assessed(crossing())
FLAT_WRITERS = [table, json.dumps]


def with_policy_radius(**changes):
    return crossing(COMMENT=None, SAT2_HBR=2, **changes)


@pytest.mark.parametrize("write", FLAT_WRITERS)
@pytest.mark.parametrize(
    "key",
    ["PoC", "probability", "Collision Probability (Foster)", "Pc [FOSTER-1992]", "pc_chan"],
)
def test_other_names_of_the_probability(write, key):
    result = only(write(crossing() | {key: "1e-3"}))
    assert (result.pc_stated, result.level, result.flags) == (1e-3, "concern", CLEAN.flags)


def test_a_scale_is_not_taken_for_a_method():
    assert "faulty_field" in only(table(crossing() | {"Pc (ppm)": "0.5"})).flags
    assert only(table(crossing() | {"Pc (%)": "0.5"})).pc_stated == 0.005


@pytest.mark.parametrize("write", FLAT_WRITERS)
def test_only_an_empty_value_yields_to_a_looser_name(write):
    loose = {"PoC": "0.5", "PoC_UNIT": "%"}
    assert only(write(crossing(COLLISION_PROBABILITY="") | loose)).pc_stated == 0.005
    assert only(write(crossing(COLLISION_PROBABILITY="1e-9") | loose)).pc_stated == 1e-9


@pytest.mark.parametrize("key", ["relativeMetadataData", "risk"])
@pytest.mark.parametrize("stated", [[1e-3], [1e-9, 1e-3]])
def test_a_probability_in_a_list_of_objects(key, stated):
    entries = [{"collision_probability": pc} for pc in stated]
    assert only(json.dumps(nested(crossing()) | {key: entries})).pc_stated == 1e-3


def test_a_section_of_the_header_may_be_a_list_of_one():
    cdm = nested(crossing())
    assert only(json.dumps(cdm | {"relative_metadata": [cdm["relative_metadata"]]})) == CLEAN


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("stated", ["1e-9,1e-3", "1E-03,1e-9", "0.001,0", "1.0e-9,1e-3,"])
def test_a_list_of_probabilities_with_bare_commas(write, stated):
    assert only(write(crossing(COLLISION_PROBABILITY=stated))).pc_stated == 1e-3


@pytest.mark.parametrize("write", FLAT_WRITERS)
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("SAT1_HBR_METERS", 60),
        ("sat1HbrMetres", 60),
        ("SAT1_HBR_CM", 6000),
        ("Sat1 hard body radius in km", 0.06),
        ("SAT1_RADIUS", 60),
        ("SAT1_RADIUS_M", 60),
        ("primary_object_radius", 60),
        ("combined_radius", 62),
    ],
)
def test_other_names_of_a_radius(write, key, value):
    result = only(write(with_policy_radius() | {key: value}))
    assert (result.hard_body_radius_m, result.flags) == (62, CLEAN.flags)


@pytest.mark.parametrize("write", FLAT_WRITERS)
@pytest.mark.parametrize(
    "stated", [{"SAT1_RADIUS": 7000}, {"SAT1_RADIUS_KM": 7000}, {"SAT1_HBR_FT": 9}]
)
def test_a_radius_that_cannot_be_used_is_flagged(write, stated):
    result = only(write(with_policy_radius() | stated))
    assert (result.hard_body_radius_m, result.level) == (12, "watch")
    assert "faulty_field" in result.flags


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("radius", [1.1, 60, 7000])
def test_a_bare_radius_yields_to_a_hard_body_radius(write, radius):
    assert only(write(with_policy_radius(SAT1_HBR=5, SAT1_RADIUS=radius))) == assessed(
        with_policy_radius(SAT1_HBR=5)
    )


@pytest.mark.parametrize("write", WRITERS)
def test_a_bare_radius_never_makes_an_object_smaller(write):
    assert only(write(with_policy_radius(SAT1_RADIUS=1.1))) == assessed(with_policy_radius())


@pytest.mark.parametrize("write", FLAT_WRITERS)
@pytest.mark.parametrize("names", [("OBJECT_A_", "OBJECT_B_"), ("O1_", "O2_"), ("pri_", "sec_")])
def test_short_prefixes(write, names):
    assert only(write(respelled(crossing(), lambda n, key: ("", *names)[n] + key))) == CLEAN


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("space", ["\u00a0", "\u2009", "\u202f", "\u200b"])
def test_a_radius_in_a_comment_may_be_typed_with_any_space(write, space):
    assert only(write(crossing(COMMENT=f"{space}HBR{space}= 70 [m]"))).hard_body_radius_m == 70
