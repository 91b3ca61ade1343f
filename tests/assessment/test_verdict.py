"""The level, the reasons and the flags that made-up CDMs are given."""

import json

import numpy as np
import pytest

import safemargin
from benchmarks.rig.cdms import COVARIANCE, assessed, crossing, kvn
from safemargin.assessment import Policy, assess_all
from safemargin.assessment.wording import explain
from safemargin.cdm import read_bytes
from safemargin.local.generator import generate

EARTH_ROTATION_RAD_S = 7.292115e-5


def test_a_safe_crossing_is_clear_with_the_margins_of_its_geometry():
    result = assessed(crossing(400))
    assert (result.level, result.reasons, result.flags) == ("clear", [], [])
    for margins, true_m in zip(result.margins, (370, 340, 310), strict=True):
        assert margins.encounter_m <= margins.tca_m <= true_m <= margins.encounter_m + margins.gap_m
        assert margins.gap_m < 1e-4
    assert result.critical_sigma == pytest.approx((400 - 12) / 30, abs=1e-5)
    assert [body.designator for body in result.objects] == ["1001", "2002"]
    assert '"tca":"2031-03-03T12:30:15.250Z"' in result.model_dump_json()


def test_fast_crossings_kilometres_apart_in_height_are_all_clear():
    rng = np.random.default_rng(1)
    flats = [crossing(2000, (40, 2000, 40), (40, 2000, 40), angle) for angle in (3, 90, 179.9)]
    for _ in range(500):
        sigmas = [tuple(rng.uniform((1, 10, 1), (40, 2000, 40))) for _ in range(2)]
        height_m = rng.uniform(2000, 9000) * rng.choice((-1, 1))
        flats.append(crossing(height_m, *sigmas, rng.uniform(3, 179), rng.uniform(-0.9, 0.9)))
    assert {result.level for result in safemargin.assess(kvn(*flats))} == {"clear"}


def test_needles_that_are_apart_at_tca_but_sweep_through_each_other_are_a_concern():
    offset = {"SAT2_Y": 0.5, "SAT2_Z": 0.5, "MISS_DISTANCE": 707}
    result = assessed(crossing(0, (10, 20, 10), (10, 2000, 10), **offset))
    assert result.margins[2].tca_m > 300
    assert (result.level, result.reasons[0]) == ("concern", "encounter_margin")


@pytest.mark.parametrize(
    ("flat", "level", "reasons"),
    [
        (crossing(101.9), "concern", ["tca_margin", "encounter_margin"]),
        (crossing(5), "concern", ["tca_margin", "encounter_margin", "pc"]),
        (crossing(5, sigmas1=None), "concern", ["miss_distance"]),
        (crossing(5, SAT2_COVARIANCE_METHOD="DEFAULT"), "concern", ["miss_distance"]),
        (crossing(5, MISS_DISTANCE=900), "concern", ["miss_distance"]),
        (crossing(104), "watch", ["pc"]),
        (crossing(COLLISION_PROBABILITY=1e-4), "concern", ["pc"]),
        (crossing(COLLISION_PROBABILITY=1e-7), "watch", ["pc"]),
        (crossing(COLLISION_PROBABILITY=9e-8), "clear", []),
        (crossing(sigmas2=None, COLLISION_PROBABILITY=1e-3), "concern", ["pc"]),
        (crossing(angle_deg=0.02), "watch", ["slow_encounter", "no_velocity_covariance"]),
        (
            crossing(sigmas2=(20, 30_000, 15)),
            "clear",
            [],
        ),  # the curve is followed, and is no danger
        (
            crossing(sigmas2=(20, 31_000, 15)),
            "watch",
            ["curved_uncertainty", "no_velocity_covariance"],
        ),
        (
            crossing(sigmas2=(20, 30_000, 15), SAT2_Z_DOT=12),
            "watch",
            ["curved_uncertainty", "orbit_unbound"],
        ),
        (crossing(SAT2_CT_R=10_001), "watch", ["repaired_covariance"]),
        (crossing(SAT2_CN_N=-1e-3), "watch", ["repaired_covariance"]),
        (crossing(SAT2_CN_N=-1e-12), "watch", ["repaired_covariance"]),
        (crossing(correlation=1), "clear", []),
        (crossing(sigmas2=(20, 500, 0)), "clear", []),
        (crossing(400.99), "clear", []),
        (crossing(MISS_DISTANCE=None), "clear", []),
    ],
)
def test_levels_and_their_reasons(flat, level, reasons):
    result = assessed(flat)
    assert (result.level, result.reasons) == (level, reasons)
    assert "_" not in explain(result)


@pytest.mark.parametrize(
    ("flat", "flags"),
    [
        (crossing(sigmas1=None), ["missing_covariance"]),
        (crossing(sigmas2=(0, 0, 0)), ["missing_covariance"]),
        (crossing(sigmas2=None, SAT2_CX_X=4), ["missing_covariance", "unsupported_covariance"]),
        (crossing(SAT2_COVARIANCE_METHOD="DEFAULT"), ["default_covariance"]),
        (crossing(sigmas2=(20, 6.378e7, 15)), ["default_covariance"]),
        (crossing(MISS_DISTANCE=410), ["inconsistent_miss_distance"]),
        (crossing(MISS_DISTANCE=0), ["inconsistent_miss_distance"]),
    ],
)
def test_bad_data_is_unknown_and_has_no_numbers(flat, flags):
    result = assessed(flat)
    assert (result.level, result.reasons, result.flags) == ("unknown", flags, flags)
    assert (result.pc, result.critical_sigma, result.encounter_plane) == (None, None, None)
    assert [(m.tca_m, m.encounter_m, m.gap_m) for m in result.margins] == [(None,) * 3] * 3


def test_with_no_relative_velocity_no_plane_is_invented():
    result = assessed(crossing(angle_deg=0))
    assert (result.level, result.flags) == ("watch", ["no_encounter_plane", "slow_encounter"])
    assert result.margins[2].tca_m == pytest.approx(310, abs=1e-4)
    assert (result.margins[2].encounter_m, result.pc, result.critical_sigma) == (None, None, None)


def test_a_dead_centre_hit_is_a_concern():
    result = assessed(crossing(0))
    assert (result.level, result.critical_sigma, result.margins[0].tca_m) == ("concern", 0, 0)
    assert result.pc > 1e-3


def test_itrf_and_inertial_copies_of_a_cdm_have_the_same_margin():
    inertial = crossing(correlation=0.5, SAT2_Y=0.8, SAT2_Z=0.8, MISS_DISTANCE=None)
    fixed = dict(inertial)
    for sat in ("SAT1_", "SAT2_"):
        x, y, vx, vy = (float(inertial[sat + key]) for key in ("X", "Y", "X_DOT", "Y_DOT"))
        fixed[sat + "X_DOT"] = repr(vx + EARTH_ROTATION_RAD_S * y)
        fixed[sat + "Y_DOT"] = repr(vy - EARTH_ROTATION_RAD_S * x)
        fixed[sat + "REF_FRAME"] = "ITRF"
    for a, b in zip(assessed(inertial).margins, assessed(fixed).margins, strict=True):
        assert (a.tca_m, a.encounter_m) == pytest.approx((b.tca_m, b.encounter_m), abs=1e-4)


def test_the_encounter_margin_is_never_above_the_tca_margin():
    results = safemargin.assess("".join(message.kvn() for message in generate(400, seed=3)))
    margins = [m for result in results for m in result.margins if m.tca_m is not None]
    assert all(m.encounter_m <= m.tca_m for m in margins)
    assert any(m.encounter_m < m.tca_m - 10 for m in margins)


def test_the_decision_sigma_decides_even_if_it_is_not_published():
    result = assessed(crossing(100), sigma=[1])
    assert ([m.sigma for m in result.margins], result.level) == ([1], "concern")
    assert assessed(crossing(100), decision_sigma=2, pc_watch=1e-4).level == "clear"
    assert assessed(crossing(102.1), pc_concern=1e-7).level == "concern"


def test_frank_wolfe_at_its_cap_is_flagged_and_not_clear():
    offset = {"SAT2_Y": 0.2, "SAT2_Z": 2, "MISS_DISTANCE": None}
    flat = crossing(300, (0.1, 3000, 0.1), (0.1, 3000, 0.1), **offset)
    assert assessed(flat).level == "clear"
    result = assessed(flat, solver="frank-wolfe")
    assert result.level != "clear"
    assert "unconverged" in result.flags


OPERATOR, EXCLUSION = "Operator Hard Body Radius = {} [m]", "Exclusion Volume Radius = {} [m]"


@pytest.mark.parametrize(
    ("changes", "radius_m", "is_assumed"),
    [
        ({"COMMENT": "HBR = 7", "SAT1_HBR": 5}, 7, False),
        ({"COMMENT": "HBR = 7", "SAT1_COMMENT": EXCLUSION.format(50)}, 7, False),
        ({"COMMENT": "HBR = 7", "SAT1_HBR": 50}, 60, True),  # it cannot hold that one object
        ({"SAT1_HBR": 55, "SAT2_COMMENT": "HBR = 0.5"}, 55.5, False),
        ({"SAT2_COMMENT": OPERATOR.format(55), "SAT1_COMMENT": "HBR = 0.5"}, 55.5, False),
        ({"SAT2_COMMENT": "HBR = 0.5"}, 10.5, True),
        ({"SAT1_HBR": 55, "SAT1_COMMENT": "HBR = 0.5", "SAT2_HBR": 1}, 56, False),
        ({"SAT1_AREA_PC": 2500 * np.pi, "SAT2_AREA_PC": 3}, 60, True),
        ({"SAT1_AREA_PC": 2500 * np.pi, "SAT1_HBR": 4, "SAT2_HBR": 1}, 5, False),
        ({"COMMENT": "EFFECTIVE_HBR = 0.008 [km]"}, 8, False),
        ({"COMMENT": "HBR = 0", "SAT1_HBR": 2, "SAT2_HBR": 3}, 5, False),
        ({"SAT1_COMMENT": "HBR = 4", "SAT2_COMMENT": "HBR = 5"}, 9, False),
        ({"SAT1_HBR": 2, "SAT1_COMMENT": OPERATOR.format(6)}, 12, True),
        (
            {
                "SAT1_COMMENT": OPERATOR.format(6),
                "SAT1_COMMENT_2": EXCLUSION.format(50),
                "SAT2_COMMENT": OPERATOR.format(0),
                "SAT2_COMMENT_2": EXCLUSION.format(1),
            },
            7,
            False,
        ),
        ({}, 20, True),
    ],
)
def test_the_hard_body_radius_is_the_first_that_applies(changes, radius_m, is_assumed):
    flat = crossing(**{"COMMENT": None} | changes)
    result = assessed(flat)
    assert (result.hard_body_radius_m, "assumed_radius" in result.flags) == (radius_m, is_assumed)
    result = assessed(flat, hbr=33)
    assert (result.hard_body_radius_m, result.flags) == (33, [])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("data", 5),
        ("sigma", [1, np.nan]),
        ("sigma", []),
        ("hbr", -1),
        ("hbr", np.inf),
        ("solver", "x"),
    ],
)
def test_a_bad_argument_of_assess_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        safemargin.assess(**{"data": kvn(crossing())} | {name: value})


def test_the_library_does_not_depend_on_the_environment(monkeypatch):
    monkeypatch.setenv("SAFEMARGIN_HBR", "500")
    assert assessed(crossing()).hard_body_radius_m == 12


def test_a_streamed_report_is_exactly_the_models_json():
    flats = (
        crossing(),
        crossing(5),
        crossing(sigmas1=None),
        crossing(angle_deg=0, CREATION_DATE=None),
    )
    for report in assess_all(read_bytes(kvn(*flats).encode(), "test"), Policy()):
        model = report.as_model()
        streamed = json.loads(report.as_json())
        assert json.dumps(json.loads(model.model_dump_json())) == json.dumps(streamed)


def test_a_partial_covariance_is_refused_rather_than_filled_in():
    for key in COVARIANCE:
        (result,) = safemargin.assess(kvn(crossing(**{f"SAT1_{key}": None})))
        assert f"OBJECT1 {key} is missing" in result.error
