"""Which of an operator's own CDMs an agent uses, and when that may not lower a level."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.rig.cdms import assessed, crossing
from benchmarks.rig.operators import PRECISE, own_record
from safemargin.private.agent.cases import moved
from tests.support.sessions import BOTH, Session, cdms

NOW = datetime.now(UTC).replace(microsecond=0)
DEBRIS = PRECISE["beta"]


def dated(hours):
    when = None if hours is None else f"{NOW + timedelta(hours=hours):%Y-%m-%dT%H:%M:%S}"
    return {"CREATION_DATE": when}


def result_of(operators, *betas, public=None):
    """For a public 5 m miss of an hour ago, with alpha's record as fresh."""
    data = {"alpha": [own_record("alpha", **dated(-1))], "beta": betas}
    (result,) = Session(operators, data, [public or crossing(5, **dated(-1))]).run().results()
    return result


@pytest.mark.parametrize(
    ("hours", "level", "flags"),
    [
        (0, "clear", []),
        (-24.9, "clear", []),
        (-25.1, "concern", ["stale_record"]),
        (-6 * 24, "concern", ["stale_record"]),
        (None, "concern", ["stale_record"]),
        (3, "concern", ["stale_record"]),
    ],
)
def test_only_a_fresh_and_soundly_dated_record_ends_a_public_concern(
    operators, hours, level, flags
):
    result = result_of(operators, own_record("beta", 150, **dated(hours)))
    assert (result.level, result.flags) == (level, flags)


def test_a_stale_record_may_still_raise_a_level_and_is_never_clear(operators):
    public = crossing(900, **dated(-1))
    assert assessed(public).level == "clear"
    for height_m, level in {5: "concern", 900: "watch"}.items():
        record = own_record("beta", height_m, **dated(-100))
        assert result_of(operators, record, public=public).level == level


@pytest.mark.parametrize("hours", [None, 5000])
def test_an_unsoundly_dated_record_hides_no_concern_and_may_be_the_newer(operators, hours):
    def level(*records):
        made = (own_record("beta", height_m, **dated(when)) for height_m, when in records)
        return result_of(operators, *made, public=crossing(900, **dated(-1))).level

    assert level((5, -2), (900, hours)) == "concern"
    assert level((900, -2), (5, hours)) == "watch"
    assert level((5, hours), (900, -2)) == "clear"


def test_a_what_if_and_a_real_record_never_stand_in_for_each_other(operators):
    name = {"SAT2_EPHEMERIS_NAME": "MEME_2002_TWO_0011200_special_burn1"}
    real, what_if = own_record("beta", 5, **dated(-2)), own_record("beta", 150, **dated(0), **name)
    assert result_of(operators, real, what_if).level == "concern"
    assert result_of(operators, what_if).reasons == ["no_matching_record"]
    public = crossing(5, **dated(-1), **name)
    assert result_of(operators, real, what_if, public=public).level == "clear"
    assert result_of(operators, real, public=public).reasons == ["no_matching_record"]


def test_the_newest_record_wins_in_either_order_of_the_objects(operators):
    record = own_record("beta", 95, CREATION_DATE="2031-03-02T00:00:00")
    flipped = {
        {"SAT1": "SAT2", "SAT2": "SAT1"}.get(k[:4], k[:4]) + k[4:]: v for k, v in record.items()
    }
    flipped |= {"SAT1_OBJECT": "OBJECT1", "SAT2_OBJECT": "OBJECT2"}
    Session(
        operators, BOTH | {"beta": [flipped, own_record("beta", 60)]}
    ).run().assert_true_margins(95)


@pytest.mark.parametrize(
    "changes",
    [{"TCA": "2031-03-03T12:40:00"}, {"SAT1_REF_FRAME": "GCRF", "SAT2_REF_FRAME": "GCRF"}],
)
def test_a_state_that_cannot_be_used_takes_its_covariance_with_it(operators, changes):
    def result(public):
        data = {"alpha": [own_record("alpha", **changes)]}
        return Session(operators, data, [public]).run().results()[0]

    for height_m, level in {80: "concern", 900: "watch"}.items():
        private, public = result(crossing(height_m)), assessed(crossing(height_m))
        assert (private.level, private.flags) == (level, ["public_state"])
        assert private.margins[0].tca_m == pytest.approx(public.margins[0].tca_m, abs=0.01)
    # With no public covariance, ours is good for a warning and no more.
    assert [result(crossing(m, None)).level for m in (30, 900)] == ["concern", "unknown"]


def test_the_others_covariance_from_our_record_clears_only_with_its_own_state(operators):
    for recorded_m, level, flags in ((80, "clear", []), (300, "unknown", ["public_state"])):
        data = {"alpha": [crossing(recorded_m, PRECISE["alpha"], DEBRIS)]}
        result = Session(operators, data, [crossing(80, None, None)]).run().assert_true_margins()
        assert (result.level, result.flags) == (level, flags)


@pytest.mark.parametrize("frame", ["EME2000", "ITRF"])
def test_a_state_is_moved_to_within_a_centimetre(frame):
    frames = {"SAT1_REF_FRAME": frame, "SAT2_REF_FRAME": frame}
    record, public = cdms(crossing(**frames), crossing(TCA="2031-03-03T12:30:15.750", **frames))
    spin = np.array([0, 0, 7.292115e-5 * (frame == "ITRF")])

    def motion(_, state):  # in the CDM's own axes, with the Earth's flattening
        r, v = state[:3], state[3:]
        length = np.linalg.norm(r)
        j2 = (
            1.5
            * 1.08263e-3
            * (6378137 / length) ** 2
            * (np.array([1, 1, 3]) - 5 * (r[2] / length) ** 2)
        )
        gravity = -3.986004418e14 * r / length**3 * (1 + j2)
        return [*v, *(gravity - 2 * np.cross(spin, v) - np.cross(spin, np.cross(spin, r)))]

    start = [7000.4e3, 0, 0, 0, 0, 7500]
    true = solve_ivp(motion, (0, 0.5), start, rtol=1e-13, atol=1e-9).y[:3, -1]
    assert np.linalg.norm(moved(record.objects[1], record, public).position_m - true) < 0.01
