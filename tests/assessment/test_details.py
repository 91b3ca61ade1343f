"""What an assessment tells besides its margins: the miss in RTN, and facts about each object."""

import json
import os
import re
import subprocess
import sys

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing, kvn
from benchmarks.rig.operators import Operators
from safemargin.assessment import Policy, assess_all
from safemargin.cdm import read_bytes
from tests.assessment.test_drag import drag
from tests.support.sessions import Session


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


FACTS = {
    "SAT1_OBJECT_TYPE": "PAYLOAD",
    "SAT1_MANEUVERABLE": "YES",
    "SAT1_TIME_LASTOB_END": "2031-02-28T22:10:00.500",
    "SAT1_OBS_USED": 412,
    "SAT1_ACTUAL_OD_SPAN": 3.5,
    "SAT1_RESIDUALS_ACCEPTED": 99.3,
    "SAT1_WEIGHTED_RMS": 1.2,
    "SAT1_OPERATOR_EMAIL": "duty@example.com",
}


def report_on(flat):
    (report,) = assess_all(read_bytes(kvn(flat).encode(), "test"), Policy())
    return report


def test_the_details_are_passed_on_and_change_nothing_else():
    report = report_on(crossing(**FACTS))
    event = json.loads(report.as_json())
    assert event == json.loads(report.as_model().model_dump_json())
    first, second = event.pop("object_details")
    assert second == {}
    assert first == {
        "object_type": "PAYLOAD",
        "is_maneuverable": True,
        "last_observation": "2031-02-28T22:10:00.500000Z",
        "observations_used": 412,
        "fit_span_days": 3.5,
        "residuals_accepted_percent": 99.3,
        "weighted_rms": 1.2,
    }
    assert event.pop("contacts") == [{"email": "duty@example.com"}, None]
    assert event == json.loads(report_on(crossing()).as_json())


@pytest.mark.parametrize("value", ["nan", "inf", "-3", "1e400", "9" * 30, "0001-01-01T00:00:00"])
def test_an_absurd_detail_costs_no_assessment_and_sets_no_level(value):
    result = report_on(crossing(**dict.fromkeys(FACTS, value))).as_model()
    assert (result.level, result.flags) == ("clear", [])


def test_a_contact_is_not_in_str_or_repr_and_can_be_stripped():
    report = report_on(crossing(**FACTS))
    result = report.as_model()
    assert result.contacts[0].email == "duty@example.com"
    assert "duty@" not in f"{report} {result} {result!r} {result.contacts} {result.contacts[0]}"
    assert "duty@" not in result.without_contacts().model_dump_json()


def test_a_private_result_has_none_of_the_public_details(tmp_path):
    public = crossing(80, **FACTS, **drag(1, 8), **drag(2, 15))
    assert assessed(public).pc_correlated > 0
    result = Session(Operators(tmp_path), public=[public]).run().assert_true_margins()
    assert result.pc_correlated is result.miss_rtn_m is result.drag_errors_rtn_m is None
    assert result.object_details is result.contacts is None


@pytest.mark.parametrize("release", ["release_0_1", "release_0_2"])
def test_an_earlier_release_reads_an_event_with_every_new_field(release, request):
    flats = [crossing(130, **FACTS, **drag(1, 9), **drag(2, -19)), crossing(sigmas2=None)]
    code = """if True:
        import sys
        from safemargin import Assessment
        print(*(Assessment.model_validate_json(line).level for line in sys.stdin))
        assert "pc_correlated" not in Assessment.model_fields
    """
    said = subprocess.check_output(
        [sys.executable, "-P", "-c", code],
        input=b"\n".join(report_on(flat).as_json() for flat in flats),
        env=os.environ | request.getfixturevalue(release).env,
    )
    assert said.split() == [b"watch", b"unknown"]
