"""The curved results on passes of our own, beside Monte Carlo and a general optimizer."""

import math

import numpy as np
import pytest

import safemargin
from safemargin.orbits import scan as scanning
from safemargin.orbits.curved import CurveStatus, follow_curves
from tests.orbits import oracle
from tests.orbits.passes import TERMS, nasty, planted, rows_of

LOW_M, HIGH_M = 7.0e6, 42.164e6
CIRCULAR = 0, 1, 0
LONG = (15, 2e3, 10), (40, 40e3, 25)
SHORT = (8, 150, 6), (12, 400, 8)
NO_VELOCITY = {f"SAT{number}_{term}": None for number in (1, 2) for term in TERMS[6:]}

# Where they meet, each one's velocity there, their sigmas, the first one's tilt, and the frame.
FAST = {
    "low": (LOW_M, CIRCULAR, (0.01, 0.3, 0.96), LONG, 53, "EME2000"),
    "overtaking": (
        LOW_M,
        CIRCULAR,
        (0.001, 1.003, 0.007),
        ((9, 400, 4), (30, 5e3, 25)),
        98,
        "GCRF",
    ),
    "high": (HIGH_M, CIRCULAR, (0.01, 0.98, 0.2), LONG, 0, "EME2000"),
    "eccentric": (LOW_M, CIRCULAR, (0.25, 0.9, 0.9), LONG, 28, "EME2000"),
    "apogee": (HIGH_M, CIRCULAR, (0.1, 0.5, 0.1), LONG, 0, "EME2000"),
    "retrograde": (LOW_M, CIRCULAR, (0.01, -0.99, 0.1), LONG, 180, "EME2000"),
    "head-on in one plane": (LOW_M, CIRCULAR, (0, -1.1, 0), LONG, 180, "EME2000"),
    "ITRF": (LOW_M, (0.02, 1, 0), (0, 0.9, 0.45), LONG, 70, "ITRF"),
}
SLOW = {
    "low": (LOW_M, CIRCULAR, (5e-5, 1.00001, 8e-5), SHORT, 98, "EME2000"),
    "high": (HIGH_M, CIRCULAR, (2e-6, 1.000001, 3e-6), SHORT, 0, "ITRF"),
    "eccentric": (9e6, (0.3, 1.1, 0), (0.30001, 1.1, 2e-5), SHORT, 63, "EME2000"),
    "retrograde": (LOW_M, CIRCULAR, (2e-5, 1, 1e-5), SHORT, 180, "ITRF"),
}


def case(setting, out, radius_m, seed=1):
    *orbits, tilt_deg, frame = setting
    made = planted(np.random.default_rng(seed), *orbits, out, radius_m, tilt_deg)
    return made, made.assessed(frame).curved


@pytest.mark.parametrize("name", FAST)
def test_the_pc_of_a_fast_pass_agrees_with_monte_carlo(name):
    made, curved = case(FAST[name], (1.5, 2.0), 50.0)
    collision = made.planted, made.planted_s
    pc, error = oracle.pc_of_a_fast_pass(made.orbits, made.radius_m, collision)
    assert error < 0.03 * pc
    assert curved.pc == pytest.approx(pc, abs=3.5 * error)


@pytest.mark.parametrize("name", SLOW)
def test_the_pc_of_a_slow_pass_agrees_with_monte_carlo(name):
    made, curved = case(SLOW[name], (1.0, 1.2), 30.0)
    entries, error = oracle.entries_in_a_slow_pass(made.orbits, made.radius_m)
    assert curved.method == "scan"
    assert error < 0.06 * entries
    assert curved.pc == pytest.approx(entries, abs=3.5 * error)


@pytest.mark.parametrize(
    "setting", [*FAST.values(), *SLOW.values()], ids=[*FAST, *map("slow {}".format, SLOW)]
)
def test_the_margin_and_the_critical_sigma_agree_with_a_general_optimizer(setting):
    made, curved = next(
        found for seed in range(20) if (found := case(setting, (7, 7), 10.0, seed))[1].margin_m > 10
    )
    orbits, starts_s = made.orbits, {0.0, round(curved.offset_s, -2)}

    def least_m(sigma):
        return min(oracle.least_distance_m(orbits, sigma, start_s) for start_s in starts_s)

    metres_per_sigma = (curved.margin_m - made.radius_m) / (curved.critical_sigma - 3)
    assert least_m(3) == pytest.approx(curved.margin_m, abs=0.1)
    assert abs(least_m(curved.critical_sigma) - made.radius_m) < 0.002 * metres_per_sigma


@pytest.fixture(scope="module")
def nasty_passes():
    return [nasty(np.random.default_rng(seed)) for seed in range(300)]


def planted_sigma(made):
    return np.linalg.norm(made.planted.reshape(2, 6), axis=1).max()


def test_a_settled_result_never_overlooks_a_planted_collision(nasty_passes):
    results = follow_curves(rows_of(nasty_passes), 3, 5.68)
    settled = results["status"] == CurveStatus.SETTLED
    assert settled.mean() > 0.97
    assert 0.2 < results["method"].mean() < 0.8
    for i in np.flatnonzero(settled):
        sigma = planted_sigma(nasty_passes[i])
        assert results[i]["critical_sigma"] < sigma + 0.01, i
        assert sigma > 3 or results[i]["margin_m"] < 0.1, i


@pytest.mark.parametrize("damage", [NO_VELOCITY, {"digits": 6}], ids=["no velocity", "6 digits"])
def test_a_collision_within_3_sigmas_is_not_clear_with_poorer_data(nasty_passes, damage):
    near = [made for made in nasty_passes if planted_sigma(made) < 3]
    results = safemargin.assess("".join(made.kvn(**damage) for made in near))
    assert len(results) == len(near) > 80
    assert "clear" not in {result.level for result in results}


def status_of(made):
    (result,) = follow_curves(rows_of([made]), 3, 5.68)
    assert math.isnan(result["pc"]) == (result["status"] != CurveStatus.SETTLED)
    return result["status"]


def test_an_orbit_that_is_not_bound_has_no_result():
    made, _ = case(FAST["low"], (1, 1), 10.0)
    made.states[1, 3:] *= 1.5
    assert status_of(made) == CurveStatus.UNBOUND


def test_a_covariance_that_wraps_around_the_earth_has_no_result():
    made, _ = case(FAST["low"], (1, 1), 10.0)
    assert status_of(made._replace(roots_rtn=50 * made.roots_rtn)) == CurveStatus.UNSETTLED
    assert status_of(made._replace(roots_rtn=0 * made.roots_rtn)) == CurveStatus.NO_COVARIANCE


def test_without_a_velocity_covariance_only_a_short_and_fast_pass_has_a_result():
    short, whole = case((*FAST["low"][:3], ((15, 2e3, 10), (40, 20e3, 25)), 53, "GCRF"), (1, 1), 10)
    assert short.assessed(**NO_VELOCITY).curved.pc == pytest.approx(whole.pc, rel=0.07)
    for setting in (FAST["low"], SLOW["low"]):
        assert case(setting, (1, 1), 10.0)[0].assessed(**NO_VELOCITY).curved is None


@pytest.mark.parametrize(
    "fault", [dict.fromkeys(NO_VELOCITY, 0), {"SAT2_CRDOT_T": 1e9}, {"SAT2_CNDOT_NDOT": -1}]
)
def test_an_impossible_velocity_covariance_counts_as_none(fault):
    made, _ = case(FAST["low"], (1, 1), 10.0)
    result = made.assessed(**fault)
    assert (result.curved, result.pc) == (None, made.assessed().pc)


def test_a_velocity_covariance_that_printing_made_indefinite_still_counts():
    made, exact = case(FAST["low"], (1, 1), 10.0)
    assert made.assessed(digits=5).curved.pc == pytest.approx(exact.pc, rel=0.02)


def test_a_pair_with_no_relative_velocity_is_scanned():
    made, _ = case(SLOW["high"], (1, 1), 30.0)
    made.states[1, 3:] = made.states[0, 3:]
    entries, error = oracle.entries_in_a_slow_pass(made.orbits, made.radius_m)
    result = made.assessed()
    assert result.pc is None
    assert result.curved.pc == pytest.approx(entries, abs=3.5 * error)


@pytest.mark.parametrize("anomaly_deg", range(-160, 180, 40))
def test_more_first_samples_change_nothing_on_an_eccentric_orbit(anomaly_deg, monkeypatch):
    eccentricity, anomaly = 0.74, math.radians(anomaly_deg)
    closeness = 1 + eccentricity * math.cos(anomaly)
    first = np.array([eccentricity * math.sin(anomaly), closeness, 0]) / math.sqrt(closeness)
    r_m = LOW_M * (1 + eccentricity) / closeness
    setting = r_m, first, first + np.array([2e-5, 1e-5, 3e-5]), SHORT, 63, "EME2000"
    made, curved = case(setting, (2, 2), 10.0)
    times_s = np.linspace(-1, 1, 401) * math.pi / made.orbits[0].mean[0]
    monkeypatch.setattr(scanning, "_first_times_s", lambda orbits: times_s)
    finer = made.assessed().curved
    assert curved.method == "scan"
    assert curved.pc == pytest.approx(finer.pc, rel=0.01)
    assert curved.critical_sigma == pytest.approx(finer.critical_sigma, abs=0.01)


def test_the_scan_agrees_with_the_plane_on_a_covariance_far_thinner_than_the_hard_body():
    thin = LOW_M, CIRCULAR, (0, 0.5, 0.87), ((0.3, 50, 0.3), (0.3, 80, 0.3)), 53, "EME2000"
    made, _ = case(thin, (1, 1), 20.0)
    # A tail this long leaves the plane no room, so the scan takes the pass.
    plane, scan = (follow_curves(rows_of([made]), 3, tail)[0] for tail in (5.68, 1e7))
    assert (plane["method"], scan["method"]) == (0, 1)
    assert scan["pc"] == pytest.approx(plane["pc"], rel=0.01)
    assert scan["critical_sigma"] == pytest.approx(plane["critical_sigma"], abs=0.01)
