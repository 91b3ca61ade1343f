"""A fault costs the message only if the margin needs the field, and it never gives a `clear`."""

import json
from datetime import UTC, datetime

import pytest

from benchmarks.rig.cdms import WRITERS, assessed, crossing, json_lines, kvn, table, xml
from safemargin.cdm import Cdm, keys, read_bytes
from tests.cdm.forms import only

CLEAN = assessed(crossing())
VELOCITY_TERMS = {
    f"SAT{n}_{key}{part}": value
    for n in (1, 2)
    for key in keys.VELOCITY_COVARIANCE
    for part, value in (
        ("", "1.5e-06" if key[1:5] == key[6:] else "0.0"),
        ("_UNIT", "m**2/s**2" if key.endswith("DOT") else "m**2/s"),
    )
}


def cdm_in(text):
    (reading,) = read_bytes(text.encode(), "test")
    return Cdm.unpack(reading.outcome)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"COLLISION_PROBABILITY": "1.5"}, "COLLISION_PROBABILITY"),
        ({"COLLISION_PROBABILITY": "-1e-9"}, "COLLISION_PROBABILITY"),
        ({"COLLISION_PROBABILITY": "high"}, "COLLISION_PROBABILITY"),
        ({"COLLISION_PROBABILITY": "1e-9 #REF!"}, "COLLISION_PROBABILITY"),
        ({"MISS_DISTANCE": "close"}, "MISS_DISTANCE"),
        ({"MISS_DISTANCE_UNIT": "ft"}, "MISS_DISTANCE"),
        ({"CREATION_DATE": "03/04/2031 06:00:00"}, "CREATION_DATE"),
        ({"COMMENT": "HBR = 30 [ft]"}, "COMMENT HBR"),
        ({"COMMENT": "HBR = -3"}, "COMMENT HBR"),
        ({"SAT1_HBR": "NaN"}, "OBJECT1 HBR"),
        ({"COMMENT": None, "SAT2_AREA_PC": "large"}, "OBJECT2 AREA_PC"),
        ({"SAT1_EPHEMERIS_NAME": "A", "SAT1_ephemeris_name": "B"}, "OBJECT1 EPHEMERIS_NAME"),
        ({"message_id": "another"}, "MESSAGE_ID"),
    ],
)
def test_a_fault_in_a_spare_field_keeps_the_margins_and_forbids_clear(write, changes, field):
    text = write(crossing(**changes))
    result = only(text)
    assert (CLEAN.level, result.level, result.margins) == ("clear", "watch", CLEAN.margins)
    assert "faulty_field" in result.flags
    assert cdm_in(text).faulty_fields == (field,)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("changes", "level"),
    [
        ({"COLLISION_PROBABILITY": "1e-9", "collision_probability": "1e-3"}, "concern"),
        ({"COLLISION_PROBABILITY": "1e-3 7"}, "concern"),
        ({"SAT1_HBR": "1", "SAT1_hbr": "390"}, "concern"),
        ({"SAT1_covariance_method": "DEFAULT"}, "unknown"),
    ],
)
def test_of_a_contradictory_field_the_more_alarming_value_is_kept(write, changes, level):
    result = only(write(crossing(**changes)))
    assert (result.level, "faulty_field" in result.flags) == (level, True)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "stated",
    ["2e-6 4.0E-04 3e-5", "2.0e-6, 3.0e-5, 4.0e-4", "2.0e-6,4.0e-4", "[2e-6, 4e-4]", "0;0.0004"],
)
def test_the_largest_of_a_list_of_probabilities_is_the_stated_one(write, stated):
    result = only(write(crossing(COLLISION_PROBABILITY=stated)))
    assert (result.pc_stated, result.level, result.flags) == (4e-4, "concern", CLEAN.flags)


def test_a_list_of_probabilities_may_be_an_array_or_have_decimal_commas():
    assert only(json.dumps(crossing() | {"COLLISION_PROBABILITY": [4e-4, 1e-9]})).pc_stated == 4e-4
    stated = crossing(COLLISION_PROBABILITY="1,5e-9 0,0004")
    assert only(table(stated, delimiter=";")).pc_stated == 4e-4


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "changes",
    [
        {"SAT2_CTDOT_T": "NaN"},
        {"SAT2_CTDOT_T": None},
        {"SAT2_CTDOT_T_UNIT": "m**2"},
        {"SAT2_ctdot_t": "5"},
        {"SAT2_CNDOT_NDOT": "1e99"},
    ],
)
def test_a_faulty_velocity_covariance_costs_only_itself(write, changes):
    cdm = cdm_in(write(crossing(**VELOCITY_TERMS | changes)))
    first, second = (body.velocity_covariance_rtn for body in cdm.objects)
    assert (first[-1], second, cdm.faulty_fields) == (1.5e-6, None, ())


def test_kvn_cut_in_its_last_velocity_term_has_no_velocity_covariance():
    text = kvn(crossing(**VELOCITY_TERMS))
    for end in range(text.rindex("CNDOT_NDOT"), len(text) - 1):
        assert cdm_in(text[:end]).objects[1].velocity_covariance_rtn is None, text[end - 30 : end]


def test_a_faulty_area_does_not_matter_beside_a_stated_radius():
    assert only(kvn(crossing(SAT2_AREA_PC="large"))) == CLEAN


@pytest.mark.parametrize("write", [kvn, xml, json_lines, table])
def test_a_rejection_names_its_pair_and_tca_wherever_they_are_whole(write):
    flat = crossing(SAT2_OBJECT_DESIGNATOR="987654")
    text, pair = write(flat), ("1001", "987654")
    for end in range(text.index("987654"), text.index("987654") + 60):
        rejection = only(text[:end])
        assert rejection.designators in (None, pair), text[:end]
    for rejection in (only(text[:end]), only(write(flat | {"SAT1_X": "oops"}))):
        assert (rejection.designators, rejection.originator) == (pair, "TEST")
        assert rejection.tca == datetime(2031, 3, 3, 12, 30, 15, 250000, UTC)


def test_the_last_line_of_kvn_counts_without_a_line_end_even_beside_a_repeated_key():
    text = kvn(crossing(SAT2_COVARIANCE_METHOD=None, SAT1_object_name="ONE"))
    assert only(text + "COVARIANCE_METHOD = DEFAULT").level == "unknown"
