"""What an assessment tells besides its margins: the miss in RTN, and facts about each object."""

import re

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing
from safemargin.assessment.model import Contact


def test_the_miss_in_rtn_is_the_one_that_nasa_states():
    for message in reference.messages("cara"):
        stated_m = re.findall(rb"RELATIVE_POSITION_[RTN] *= *(\S+)", message)
        (result,) = safemargin.assess(message)
        assert result.miss_rtn_m == pytest.approx([float(m) for m in stated_m], abs=0.06)


@pytest.mark.parametrize(
    ("changes", "missing"),
    [
        ({}, None),
        ({"SAT1_COVARIANCE_METHOD": "DEFAULT"}, None),
        ({"sigmas1": None}, (True, False)),
        ({"sigmas2": None}, (False, True)),
        ({"sigmas1": None, "sigmas2": None}, (True, True)),
    ],
)
def test_an_assessment_says_whose_covariance_is_missing(changes, missing):
    result = assessed(crossing(**changes))
    assert result.covariance_missing == missing
    assert ("covariance_missing" in result.model_dump_json()) == bool(missing)


def test_the_largest_pc_counts_each_kind_but_not_pc_max():
    result = assessed(crossing(80))
    assert result.largest_pc == max(result.pc, result.curved.pc, result.pc_stated or 0)
    for name in ("pc", "pc_correlated", "pc_stated"):
        assert result.model_copy(update={name: 0.9, "pc_max": 1.0}).largest_pc == 0.9
    assert assessed(crossing(sigmas1=None, COLLISION_PROBABILITY=None)).largest_pc is None


def test_a_contact_is_in_the_json_but_not_in_str_or_repr_and_can_be_stripped():
    contact = Contact(email="duty@example.com")
    result = assessed(crossing()).model_copy(update={"contacts": (contact, None)})
    assert "duty@" in result.model_dump_json()
    assert "duty@" not in f"{result} {result!r} {contact} {contact!r}"
    assert "contacts" not in result.without_contacts().model_dump_json()
