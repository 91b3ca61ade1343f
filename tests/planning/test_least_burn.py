"""Each planned burn, flown by another integrator, and a search for a smaller one."""

from datetime import timedelta

import numpy as np
import pytest

import safemargin
from benchmarks.plans import week_of_passes
from benchmarks.rig import burns, reference
from benchmarks.rig.burns import EPOCH, passing
from benchmarks.rig.cdms import kvn
from safemargin.assessment import Policy
from safemargin.cdm.message import EARTH_ROTATION_RAD_S
from safemargin.planning import BurnSettings, Planner, scenarios_of
from safemargin.planning.schedule import Schedule, spread
from safemargin.planning.search import Effort, Fan, Search

AHEAD = EPOCH - timedelta(seconds=8_700)


def planned(*flats, **arguments):
    (plan,) = safemargin.plan(kvn(*flats), **arguments)
    return plan


def assert_least(text, plan, tries=150):
    cdms = burns.read(text)
    assert plan.options, plan.summary
    for option in plan.options:
        trials = np.vstack([option.delta_v_rtn_m_s, burns.smaller_burns(option, tries)])
        own, *smaller = burns.clears(cdms, plan.object, option.burn_time, trials)
        assert own
        assert not any(smaller)
        assert [after.level for after in option.after] == ["clear"] * len(cdms)


@pytest.mark.slow
def test_each_burn_for_nasas_fast_concerns_clears_and_none_5_percent_smaller_does():
    concerns = [
        message
        for message in reference.messages("cara")
        for found in safemargin.assess(message)
        if found.level == "concern" and found.relative_speed_m_s > 20
    ]
    assert len(concerns) >= 38
    for message in concerns:
        (plan,) = safemargin.plan(message)
        assert len(plan.options) == 3
        assert_least(message, plan, tries=100)


def test_the_report_after_a_burn_is_that_of_the_flown_pass():
    flat = passing(COLLISION_PROBABILITY=0.01, late_m=150, angle_deg=40)
    (option,) = planned(flat, burn_at=AHEAD).options
    (cdm,), (after,) = burns.read(kvn(flat)), option.after
    (report,) = burns.reports_after(cdm, "1001", AHEAD, option.delta_v_rtn_m_s)
    expected = report.as_model()
    assert (option.burn_time, after.pc_stated, after.message_id) == (AHEAD, None, "M-2002")
    assert abs(after.tca - expected.tca) < timedelta(milliseconds=1) < abs(after.tca - EPOCH)
    assert after.miss_distance_m == pytest.approx(expected.miss_distance_m, abs=0.01)
    assert after.pc == pytest.approx(expected.pc, rel=1e-3)
    assert after.margins[2].encounter_m == pytest.approx(expected.margins[2].encounter_m, abs=0.01)
    assert option.delta_v_m_s == pytest.approx(np.linalg.norm(option.delta_v_rtn_m_s))


@pytest.mark.slow
def test_one_burn_clears_three_passes_where_the_best_for_the_first_ruins_the_second():
    first = passing(above_m=40)
    (alone,) = planned(first, burn_at=AHEAD).options
    start = burns.fly(burns.LOW_ORBIT, -8_700)
    kick = np.append(np.zeros(3), alone.delta_v_rtn_m_s @ burns.rtn(start))
    nominal, moved = burns.fly(np.array([start, start + kick]), 8_700 + 5_900)
    above_m, ahead_m, _ = burns.rtn(nominal) @ (moved - nominal)[:3]
    tight = {"sigmas1": (10, 30, 10), "sigmas2": (10, 30, 10), "other": "3003"}
    second = passing(5_900, above_m, ahead_m / np.sqrt(2), **tight)  # just where that burn leads
    third = passing(21_000, above_m=-60, angle_deg=150, other="4004")
    text = kvn(first, second, third)
    levels = [found.level for found in safemargin.assess(text)]
    (ruined,) = burns.reports_after(burns.read(text)[1], "1001", AHEAD, alone.delta_v_rtn_m_s)
    assert (levels, ruined.level) == (["concern", "clear", "concern"], "concern")

    for times in (AHEAD, ()):
        assert_least(text, safemargin.plan(text, burn_at=times)[0], tries=600)
    assert_least(kvn(first, second), planned(first, second, burn_at=AHEAD), tries=600)


@pytest.mark.parametrize(
    "orbit",
    [
        [6.9e6, 0, 0, 0, 4_500, 8_900],
        [42_164e3, 0, 0, 0, 3_074.7, 0],
        [4e6, 0, 5.7e6, 0, -7600, 30],
    ],
    ids=["eccentric", "geostationary", "retrograde"],
)
@pytest.mark.slow
def test_other_orbits(orbit):
    flat = passing(orbit=np.array(orbit, float), angle_deg=25, late_m=80)
    assert_least(kvn(flat), planned(flat))


def test_object2_can_be_the_one_that_burns():
    plan = planned(passing(), object="002002")
    assert plan.object == "2002"
    assert_least(kvn(passing()), plan)
    assert plan.best.delta_v_rtn_m_s[1] > 0 > planned(passing()).best.delta_v_rtn_m_s[1]


def test_itrf_and_inertial_copies_of_a_cdm_get_the_same_burn():
    inertial = passing(after_s=700, late_m=100)
    fixed = dict(inertial)
    for body in ("SAT1_", "SAT2_"):
        x, y, vx, vy = (float(inertial[body + key]) for key in ("X", "Y", "X_DOT", "Y_DOT"))
        position = complex(x, y) * np.exp(2j)  # by any angle of the Earth's
        velocity = complex(vx, vy) * np.exp(2j) - 1j * EARTH_ROTATION_RAD_S * position
        fixed |= {body + "X": position.real, body + "Y": position.imag, body + "REF_FRAME": "ITRF"}
        fixed |= {body + "X_DOT": velocity.real, body + "Y_DOT": velocity.imag}
    (option,), (other,) = (planned(flat, burn_at=AHEAD).options for flat in (fixed, inertial))
    assert option.delta_v_m_s == pytest.approx(other.delta_v_m_s, rel=0.005)
    assert burns.clears(burns.read(kvn(inertial)), "1001", AHEAD, option.delta_v_rtn_m_s).all()


def test_an_along_track_burn_is_the_least_on_its_line_and_has_its_allowance():
    time, cdms = EPOCH - timedelta(minutes=20), burns.read(kvn(passing()))
    (option,) = planned(passing(), burn_at=time, along_track=True).options
    radial, along, normal = option.delta_v_rtn_m_s
    assert (radial, normal) == (0, 0)
    assert planned(passing(), burn_at=time).best.delta_v_m_s < 0.9 * abs(along)
    shares = [0.9901, 1, 1.01, *np.linspace(-0.98, 0.98, 99)]
    is_clear = burns.clears(cdms, "1001", time, np.outer(shares, option.delta_v_rtn_m_s))
    assert is_clear.tolist() == [True] * 3 + [False] * 99


def test_the_burns_own_error_widens_the_covariance_as_sampled_errors_do():
    (exact,) = planned(passing(), burn_at=AHEAD).options
    plan = planned(passing(), burn_at=AHEAD, burn_error=0.08)
    (option,) = plan.options
    assert option.delta_v_m_s > 1.02 * exact.delta_v_m_s
    assert "taken as 8%" in " ".join(plan.notes)

    start = burns.fly(burns.LOW_ORBIT, -8_700)
    errors = np.random.default_rng(1).normal(0, 0.08 * option.delta_v_m_s, (4_000, 3))
    places = burns.fly(start + np.hstack([0 * errors, errors]), 8_700)[:, :3]
    bodies = burns.read(kvn(passing()))[0].objects
    track = np.subtract(bodies[1].inertial_velocity_m_s, bodies[0].inertial_velocity_m_s)
    sampled_m2 = places.var(axis=0).sum() - (places @ track).var() / (track @ track)
    xx, _, yy = np.subtract(
        *(one.after[0].encounter_plane.covariance1_m2 for one in (option, exact))
    )
    assert xx + yy == pytest.approx(sampled_m2, rel=0.08)


@pytest.mark.parametrize(
    ("is_good", "least"),
    [
        (lambda y: (y > 1) | (y < -2) | ((y > 0.4) & (y < 0.45)), 0.4),
        (lambda y: (y > 0.03) & (y < 0.07), 0.03),
    ],
    ids=["a gap between two sets", "large burns refused too"],
)
def test_the_search_finds_good_burns_that_bisection_steps_over(is_good, least):
    normal, planes = np.array([0.6, 0.8, 0]), np.eye(3)[None, None, :2]
    effort = Effort(Fan(8, 0), Fan(64, 32), scan=32, patience=2)
    search = Search(lambda _, trials: is_good(trials @ normal), planes, effort, 10.0, np.arange(1))
    search.estimate()
    search.refine()
    assert least < np.linalg.norm(search.best(0)) < 1.02 * least


@pytest.mark.slow
def test_among_200_passes_the_best_time_is_not_lost():
    policy, settings, now = Policy(), BurnSettings(), EPOCH - timedelta(days=1)
    cdms = [cdm.pack() for cdm in burns.read(kvn(*week_of_passes(200)))]
    (scenario,) = scenarios_of(cdms, None, policy, settings, now)
    schedule = Schedule(now, skips_clear_passes=True)
    planner = Planner(scenario, policy, settings, schedule)
    # Judged by only the first 16 passes, the best of these times loses to an earlier one.
    rivals = planner.plan(spread(*schedule.window(scenario.passes), 48)[14:17])
    assert planner.plan().best.delta_v_m_s < 1.05 * rivals.best.delta_v_m_s


def test_a_slow_pass_is_cleared_at_its_new_tca_and_at_the_one_that_its_covariances_are_for():
    message = min(
        reference.messages("cara"), key=lambda one: safemargin.assess(one)[0].relative_speed_m_s
    )
    (cdm,) = burns.read(message)
    early, during = cdm.tca - timedelta(minutes=50), cdm.tca - timedelta(minutes=30)
    (plan,) = safemargin.plan(message, burn_at=[early, during], along_track=True)
    (option,) = plan.options
    assert (option.burn_time, option.after[0].curved.method) == (early, "scan")
    assert abs(option.after[0].tca - cdm.tca) > timedelta(seconds=30)
    for turns in (0, 200):
        (report,) = burns.reports_after(cdm, plan.object, early, option.delta_v_rtn_m_s, turns)
        assert report.level == "clear"
