"""`pc_correlated`, the Pc with the drag error that both objects share."""

import math

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing, kvn
from benchmarks.rig.cluster import run
from benchmarks.rig.ephemerides import Orbit, oem
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.states import cdm_from, states_of
from safemargin.cdm import read_bytes
from tests.support.sessions import cdms


def drag(number, radial_m, uncertainty=0.2):
    """Return the comments that give an object this drag error, all of it radial."""
    return {
        f"SAT{number}_COMMENT_1": f"DCP Density Forecast Uncertainty = {uncertainty}",
        f"SAT{number}_COMMENT_2": f"DCP Sensitivity Vector RTN Pos = {5 * radial_m} 0 0 [m]",
    }


@pytest.mark.parametrize(
    ("folder", "name", "hbr", "plain", "correlated"),
    [
        ("formats", "DensityDecorrelationTestCaseCDM01", 6, 8.196e-6, 8.164e-6),
        ("cara", "000027424_conj_000031201", None, 3.71e-5, 1.02e-4),
        ("cara", "000020580_conj_000022015", None, 6.11e-4, 5.96e-5),
    ],
)
def test_it_matches_values_computed_independently(folder, name, hbr, plain, correlated):
    """The CDMs are NASA CARA's, read in place. A separate prototype gave the expected values."""
    (path,) = reference.folder(folder).glob(f"{name}*")
    (result,) = safemargin.assess(path.read_bytes(), hbr=hbr)
    assert (result.pc, result.pc_correlated) == pytest.approx((plain, correlated), rel=0.005)


def test_it_moves_37_of_nasas_53_by_a_tenth_and_lifts_two_over_the_threshold():
    results = safemargin.assess(b"\n".join(reference.messages("cara")))
    pairs = [(one.pc, one.pc_correlated) for one in results if one.pc_correlated is not None]
    assert sum(abs(correlated - pc) > 0.1 * pc for pc, correlated in pairs) == 37
    assert sum(pc < 1e-4 <= correlated for pc, correlated in pairs) == 2


def test_radial_errors_give_the_pc_of_the_changed_variance_and_the_same_margins():
    result = assessed(crossing(80, **drag(1, 8), **drag(2, -15)))
    widened = crossing(80, sigmas1=(math.sqrt(10**2 + 2 * 8 * 15), 200, 10))
    assert result.pc_correlated == pytest.approx(assessed(widened).pc, rel=1e-9)
    plain = assessed(crossing(80))
    assert (result.margins, result.pc) == (plain.margins, plain.pc)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        drag(1, 8),
        drag(1, 8) | drag(2, 15, uncertainty="N/A"),
        drag(1, 80) | drag(2, 150),  # more than the covariances hold, so C is not definite
        drag(1, 8) | drag(2, 15) | {"sigmas2": None},
        drag(1, 8) | drag(2, 15) | {"SAT1_COVARIANCE_METHOD": "DEFAULT"},
        drag(1, 8) | drag(2, 15) | {"angle_deg": 0},
    ],
)
def test_it_is_null_without_sound_terms_covariances_and_an_encounter_plane(changes):
    assert assessed(crossing(**changes)).pc_correlated is None


def test_it_can_raise_a_level_and_never_lowers_one():
    raised = assessed(crossing(130, **drag(1, 9), **drag(2, -19)))
    assert assessed(crossing(130)).level == "clear"
    assert (raised.level, raised.reasons) == ("watch", ["correlated_pc"])
    plain, narrowed = (assessed(crossing(105, **more)) for more in ({}, drag(1, 9) | drag(2, 19)))
    assert narrowed.pc_correlated < 1e-7 < narrowed.pc
    assert (narrowed.level, narrowed.reasons) == (plain.level, plain.reasons)


def test_a_cdm_rebuilt_from_its_alert_keeps_the_drag_terms():
    cdm = next(read_bytes(reference.messages("cara")[0], "test")).outcome
    result = assess_batch([cdm], Policy()).reports[0].as_model()
    (again,) = assess_batch([cdm_from(result, states_of(cdm)).pack()], Policy()).reports
    assert result.pc_correlated is not None
    assert again.as_model() == result.model_copy(update={"object_details": None})


@pytest.mark.slow
def test_it_is_not_carried_into_a_result_from_an_own_ephemeris(tmp_path):
    (own,) = cdms(crossing(80, SAT1_X=6999.99))
    (path := tmp_path / "own.oem").write_text(oem(Orbit.through(own)))
    public = crossing(80, **drag(1, 8), **drag(2, -15))
    done = run("assess", "--json", "--ephemeris", path, "-", stdin=kvn(public))
    result = safemargin.Assessment.model_validate_json(done.stdout)
    assert assessed(public).pc_correlated > 0
    assert result.objects[0].ephemeris_name == "own.oem"
    assert result.pc_correlated is result.drag_errors_rtn_m is result.miss_rtn_m is None
