"""Which CDMs and times count, and what a plan says when there is no burn to give."""

from datetime import timedelta

import pytest

import safemargin
from benchmarks.rig import burns
from benchmarks.rig.burns import EPOCH, passing
from benchmarks.rig.cdms import kvn
from safemargin.assessment import Policy
from safemargin.cdm import read_bytes
from safemargin.planning import BurnSettings, Planner, scenarios_of

HOUR = timedelta(hours=1)
NEWER = {"CREATION_DATE": "2031-03-02T06:00:00", "MESSAGE_ID": "newer"}
CLEAR, UNKNOWN = {"above_m": 900}, {"above_m": 950, "sigmas2": None}
INSIDE_UNKNOWN = {"above_m": 5, "sigmas2": None}


def planned(*flats, now=EPOCH - 24 * HOUR, at=(), **settings):
    outcomes = [reading.outcome for reading in read_bytes(kvn(*flats).encode(), "test")]
    policy, settings = Policy(), BurnSettings(**settings)
    (scenario,) = scenarios_of(outcomes, "1001", policy, settings, now)
    return Planner(scenario, policy, settings, now).plan(at)


def ids(plan):
    return [before.message_id for before in plan.before]


def said(plan):
    return " ".join([plan.summary, *plan.notes])


def test_by_default_each_of_the_last_three_orbits_has_an_option_and_the_caveats_are_given():
    plan = planned(passing())
    assert [int(plan.lead_of(option) / timedelta(seconds=5_845)) for option in plan.options] == [
        2,
        1,
        0,
    ]
    assert plan.outcome == "burn"
    assert "own error is left out" in said(plan)
    assert "screened again" in said(plan)


@pytest.mark.parametrize(
    ("changes", "settings", "outcome", "words"),
    [
        (CLEAR, {}, "not_needed", "No burn is needed"),
        ({}, {"max_delta_v": 0.002}, "over_cap", "up to 0.002 m/s"),
        ({"sigmas2": (20, 200e3, 15)}, {"max_delta_v": 1}, "over_cap", "cannot be followed"),
        (UNKNOWN, {}, "unknown", "a covariance is missing"),
        (UNKNOWN | {"COLLISION_PROBABILITY": 0.01}, {}, "unknown", "a covariance is missing"),
        ({"MISS_DISTANCE": 5_000}, {}, "unknown", "contradict the stated miss"),
        (CLEAR | {"COLLISION_PROBABILITY": 0.01}, {}, "stated_pc_only", "a Pc of 1.0e-02"),
        ({"correlation": 1.01}, {}, "never_clear", "negative eigenvalue"),
        ({"angle_deg": 0.01}, {}, "never_clear", "too slow"),
        ({"orbit": burns.LOW_ORBIT * [1, 1, 1, 2, 2, 2]}, {}, "unknown", "not in orbit"),
        ({"orbit": burns.LOW_ORBIT * [1, 1, 1, 1, 1, 0.5]}, {}, "unknown", "not in orbit"),
        ({}, {"now": EPOCH - timedelta(seconds=90)}, "too_late", "No burn can be made before"),
        ({}, {"at": [EPOCH + HOUR]}, "too_late", "it is too late for the pass with TWO"),
        ({}, {"at": [EPOCH - 25 * HOUR]}, "too_late", "that time is over"),
        ({}, {"at": [EPOCH - 999 * HOUR], "now": EPOCH + HOUR}, "too_late", "over 10 days"),
    ],
)
def test_where_there_is_no_burn_the_plan_says_why(changes, settings, outcome, words):
    plan = planned(passing(**changes), **settings)
    assert (plan.outcome, plan.options, plan.best) == (outcome, [], None)
    assert words in said(plan)


def test_a_watch_gets_a_burn_too():
    plan = planned(passing(above_m=104))
    assert (plan.before[0].level, plan.best.after[0].level) == ("watch", "clear")


def test_no_time_that_is_over_is_offered_while_the_pass_is_ahead():
    now = EPOCH - timedelta(minutes=40)
    times = [option.burn_time for option in planned(passing(), now=now).options]
    assert len(times) == 3
    assert now + timedelta(minutes=1) < times[0] < times[1] < times[2] < EPOCH


def test_passes_that_are_over_are_studied_only_if_none_is_ahead():
    flats = passing(), passing(40_000, other="3003")
    between, later = (
        planned(*flats, now=EPOCH + hours * HOUR, along_track=True) for hours in (1, 99)
    )
    assert (ids(between), ids(later)) == (["M-3003"], ["M-2002", "M-3003"])
    assert between.options[0].burn_time > EPOCH + HOUR
    assert "1 pass already over" in said(between)
    assert "could have been done" in said(later)


def test_a_clear_pass_before_the_burn_stays_as_it_was():
    flats = passing(**CLEAR, COLLISION_PROBABILITY=1e-9), passing(40_000, other="3003")
    for plan in (planned(*flats, at=[EPOCH + HOUR]), planned(*flats, now=EPOCH - HOUR / 6)):
        assert plan.options[0].burn_time > EPOCH
        assert plan.best.after[0] == plan.before[0]
        assert plan.best.after[1].level == "clear"
    assert planned(*flats).options[-1].burn_time < EPOCH


def test_of_the_times_given_only_those_that_can_work_are_offered():
    times = [EPOCH + HOUR, EPOCH - HOUR, EPOCH - timedelta(seconds=3), EPOCH - 2 * HOUR]
    plan = planned(passing(), at=times)
    assert [option.burn_time for option in plan.options] == [EPOCH - 2 * HOUR, EPOCH - HOUR]
    assert "offered at 2031-03-03 13:30:15" in said(plan)
    assert "found to clear at 2031-03-03 12:30:12" in said(plan)


@pytest.mark.parametrize(
    ("older", "newer", "counted", "outcome"),
    [
        ({}, CLEAR, ["newer"], "not_needed"),
        (CLEAR, {}, ["newer"], "burn"),
        ({}, UNKNOWN, ["M-2002"], "burn"),
        (CLEAR, UNKNOWN, ["M-2002", "newer"], "unknown"),
        (UNKNOWN, CLEAR, ["newer"], "not_needed"),
        (UNKNOWN, CLEAR | {"ORIGINATOR": "OTHER"}, ["M-2002", "newer"], "unknown"),
        ({"SAT1_EPHEMERIS_NAME": "N/A"}, CLEAR, ["newer"], "not_needed"),
        ({}, CLEAR | {"SAT1_EPHEMERIS_NAME": "plan_special.oem"}, ["M-2002"], "burn"),
        (CLEAR, {"SAT2_EPHEMERIS_NAME": "hypothetical-7"}, ["M-2002"], "not_needed"),
        ({"CREATION_DATE": None}, CLEAR, ["M-2002", "newer"], "burn"),
        ({}, CLEAR | {"CREATION_DATE": "2031-03-02T23:00:00"}, ["M-2002", "newer"], "burn"),
        ({}, CLEAR | {"ORIGINATOR": "OTHER"}, ["M-2002", "newer"], "burn"),
        ({"SAT1_EPHEMERIS_NAME": "monday"}, CLEAR, ["M-2002", "newer"], "burn"),
        ({}, CLEAR | {"ORIGINATOR": "test"}, ["newer"], "not_needed"),
        (CLEAR, {"ORIGINATOR": "OTHER"}, ["M-2002", "newer"], "burn"),
        ({"above_m": 104}, CLEAR | {"ORIGINATOR": "OTHER"}, ["M-2002", "newer"], "burn"),
        (INSIDE_UNKNOWN, CLEAR | {"ORIGINATOR": "OTHER"}, ["M-2002", "newer"], "unknown"),
        (INSIDE_UNKNOWN, CLEAR, ["newer"], "not_needed"),
    ],
)
def test_which_of_two_cdms_for_one_pass_counts(older, newer, counted, outcome):
    flats = passing(**older), passing(2, **NEWER | newer)
    for plan in (planned(*flats), planned(*reversed(flats), *flats)):
        assert (ids(plan), plan.outcome) == (counted, outcome)


def test_a_concern_that_a_newer_cdm_cannot_end_is_explained():
    plan = planned(passing(), passing(**NEWER | CLEAR, ORIGINATOR="OTHER"))
    assert "The concern from TEST" in said(plan)
    assert "so the concern counts" in said(planned(passing(), passing(**NEWER | UNKNOWN)))


def test_two_unidentified_objects_are_two_passes():
    first, later = passing(other="UNKNOWN"), passing(600, other="UNKNOWN", **NEWER | CLEAR)
    plan = planned(first, later)
    assert (ids(plan), plan.outcome) == (["M-UNKNOWN", "newer"], "burn")
    assert planned(first, passing(2, other="UNKNOWN", **NEWER | CLEAR)).outcome == "not_needed"


def test_a_what_if_alone_is_planned_for_and_called_one():
    plan = planned(passing(SAT1_EPHEMERIS_NAME="what-if"))
    assert plan.outcome == "burn"
    assert "the plan is a what-if too" in said(plan)


def test_a_concern_from_screening_a_what_if_is_left_out_but_not_in_silence():
    found = {"other": "3003", "SAT1_EPHEMERIS_NAME": "special"}
    assert "Not clear: 1 CDM" in said(planned(passing(), passing(9_000, **found)))
    assert "Not clear" not in said(planned(passing(), passing(9_000, **found | CLEAR)))


def test_another_objects_what_if_counts_while_its_pass_has_no_real_cdm():
    plan = planned(passing(SAT2_EPHEMERIS_NAME="special"), passing(9_000, other="3003", **CLEAR))
    assert (ids(plan), plan.outcome) == (["M-2002", "M-3003"], "burn")
    assert "another object's what-if" in said(plan)


def test_a_summary_without_states_is_not_taken_for_good_news():
    summary = "CCSDS_CDM_VERS = 1.0\nMIN_RNG = 5\nPC = 0.01\nSAT_1_ID = 1001\n"
    plan, rejection = safemargin.plan(kvn(passing(**CLEAR)) + summary)
    assert (plan.outcome, rejection.cause) == ("unknown", "not_a_cdm")


def test_a_message_that_cannot_be_read_is_never_taken_for_good_news():
    cut = passing(**NEWER, SAT2_Z_DOT=None)
    assert planned(passing(), cut).outcome == "burn"
    assert "1 message could not be read" in said(planned(passing(), cut))
    assert planned(passing(**CLEAR), cut).outcome == "unknown"
    anothers = cut | {"SAT1_OBJECT_DESIGNATOR": "7"}
    assert planned(passing(**CLEAR), anothers).outcome == "not_needed"


def test_passes_months_apart_are_not_planned_for_together():
    plan = planned(passing(), passing(epoch=EPOCH + 2_000 * HOUR, other="3003"))
    assert ids(plan) == ["M-2002"]
    assert "1 pass (1 not clear) over 10 days" in said(plan)


def test_best_effort_does_what_a_burn_can_and_claims_no_more():
    flats = passing(correlation=1.01), passing(9_000, **UNKNOWN, other="3003")
    assert "--best-effort" in said(planned(*flats))
    plan = planned(*flats, best_effort=True)
    assert [(after.level, after.reasons) for after in plan.best.after] == [
        ("watch", ["repaired_covariance"]),
        ("unknown", ["missing_covariance"]),
    ]
    assert "clears" not in plan.summary


def test_each_object1_gets_a_plan_that_has_the_cdms_where_it_is_object2_too():
    first, second = passing(), passing(9_000, other="3003")
    swap = {"SAT1": "SAT2", "SAT2": "SAT1"}
    swapped = {swap.get(key[:4], key[:4]) + key[4:]: value for key, value in second.items()}
    swapped |= {"SAT1_OBJECT": "OBJECT1", "SAT2_OBJECT": "OBJECT2"}
    ours, theirs, rejection = safemargin.plan(
        kvn(first, passing(SAT1_X="?"), swapped), along_track=True
    )
    assert (ours.object, ids(ours)) == ("1001", ["M-2002", "M-3003"])
    assert (theirs.object, ids(theirs)) == ("3003", ["M-3003"])
    assert isinstance(ours, safemargin.Plan)
    assert isinstance(rejection, safemargin.Rejection)
    best = ours.best
    assert burns.clears(
        burns.read(kvn(first, second)), "1001", best.burn_time, best.delta_v_rtn_m_s
    )


def test_the_policy_is_that_of_assess():
    def least(**arguments):
        return safemargin.plan(kvn(passing()), **arguments)[0].best

    assert least(radii={"2002": 60}).after[0].hard_body_radius_m > 60
    for stricter in ({"hbr": 60}, {"decision_sigma": 6}, {"pc_watch": 1e-12}):
        assert least(**stricter).delta_v_m_s > 1.1 * least().delta_v_m_s


@pytest.mark.parametrize(
    "arguments",
    [{"object": "9"}, {"burn_at": "soon"}, {"burn_at": [5]}, {"max_delta_v": 0}, {"burn_error": 2}],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        safemargin.plan(kvn(passing()), **arguments)
