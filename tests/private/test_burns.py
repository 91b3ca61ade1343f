"""A declared burn excuses the difference that it makes, and no mistake that hides behind it."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.moved_states import between, parted, true_pass
from benchmarks.rig import reference
from benchmarks.rig.ephemerides import Orbit, flown, oem, rtn_axes, state_of
from benchmarks.rig.operators import Operators
from safemargin.assessment import Policy
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.reader import read_ephemeris
from safemargin.ephemeris.times import utc_of
from safemargin.private.agent.records import RecordSettings
from safemargin.private.burns import is_smooth_join, unexplained_lead_m
from safemargin.private.offline import OwnOrbits
from tests.private.test_checks import shifted
from tests.support.orbits import private_results, with_states

HOUR = timedelta(hours=1)
_PASS = parted(true_pass(np.random.default_rng(4), 1, 100, most_m=(5, 60, 5)), 3, 0)
COLLISION = _PASS.model_copy(update={"created": _PASS.tca - 6 * HOUR})


@pytest.fixture(scope="module")
def coasting():
    """Return the first object's orbit from five hours before the collision, in a newer file."""
    seconds = range(-18_017, 600, 60)
    return Orbit.through(COLLISION, seconds=seconds, created=COLLISION.created + HOUR / 2)


def part(orbit, start, stop):
    names = "times", "states", "covariances"
    return replace(orbit, **{name: getattr(orbit, name)[start:stop] for name in names})


def levels(tmp_path, *segments, public=COLLISION, after_burn=False):
    """Return the set of levels that `assess --ephemeris` and an agent give."""
    operators = Operators(tmp_path, [public.objects[0].designator])
    (tmp_path / "alpha" / "own.oem").write_text(oem(*segments))
    orbits = OwnOrbits([tmp_path / "alpha"], RecordSettings(), after_burn)
    (offline,) = orbits.results([public.pack()], Policy())
    by_agent = [] if after_burn else private_results(operators, [public])
    return {result.level for result in (offline.report, *by_agent)}


def burned(orbit, hours_before, along_m_s=0.05):
    return orbit.with_burn(COLLISION.tca - hours_before * HOUR, (0, along_m_s, 0))


def split(orbit, gap):
    return [part(orbit, 0, 101 - gap), part(orbit, 100, 201 - gap), part(orbit, 200, None)]


MISTAKES = {
    "segments that share an epoch": lambda o: split(o, 0),
    "segments a step apart": lambda o: split(o, 1),
    "a burn long past": lambda o: [
        replace(o, burns=(o.created - 72 * HOUR, o.created - 48 * HOUR))
    ],
    "yesterday's burn": lambda o: [replace(o, burns=(o.created - 12 * HOUR,))],
    "a small burn in the file": lambda o: [burned(o, 3, 0.002)],
}


@pytest.mark.parametrize("clock_s", [1, -4])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_clock_cannot_hide_behind_a_burn(tmp_path, coasting, mistake, clock_s):
    segments = [shifted(orbit, clock_s) for orbit in MISTAKES[mistake](coasting)]
    assert levels(tmp_path, *segments) == {"concern"}


def by_segments(orbit, gap):
    after = replace(
        orbit.with_burn(orbit.times[100] - timedelta(microseconds=1), (0, 0.05, 0)), burns=()
    )
    return [part(orbit, 0, 101 - gap), part(after, 100, None)]


HONEST = {
    "one burn": lambda o: [burned(o, 3)],
    "a second segment": lambda o: by_segments(o, 0),
    "a second segment after a gap": lambda o: by_segments(o, 1),
    "a burn and its return": lambda o: [burned(burned(o, 4.5, 0.2), 4.5 - 1.619, -0.2)],
}


@pytest.mark.parametrize("plan", HONEST)
def test_an_honest_burn_ends_the_concern(tmp_path, coasting, plan):
    assert levels(tmp_path, *HONEST[plan](coasting)) == {"clear"}


def test_after_burn_is_believed_whatever_the_burns_were(tmp_path, coasting):
    (orbit,) = HONEST["a burn and its return"](coasting)
    assert levels(tmp_path, replace(orbit, burns=()), after_burn=True) == {"clear"}


def test_a_burn_may_be_moved_to_another_time_than_the_cdms_ephemeris_has(tmp_path, coasting):
    first = COLLISION.objects[0].model_copy(update={"ephemeris_name": "monday"})
    public = COLLISION.model_copy(update={"objects": (first, COLLISION.objects[1])})
    moved = replace(shifted(coasting, 0.5), burns=(COLLISION.tca - 3 * HOUR,))
    assert levels(tmp_path, moved, public=public) == {"clear"}


@pytest.mark.slow
def test_any_single_burn_explains_its_own_lead():
    rng, leads_m = np.random.default_rng(6), []
    for number in range(120):
        r_m, eccentricity = [(6.8e6, 2e-3), (4.2e7, 1e-3), (2e7, 0.5)][number % 3]
        cdm = true_pass(rng, number, 90, r_m, eccentricity)
        since_s, public = between(rng, 300, 1e5), state_of(cdm.objects[0])
        (state,) = flown(public, [-since_s])
        direction = np.eye(3)[rng.integers(3)] if number % 2 else rng.standard_normal(3)
        state[3:] += rtn_axes(state).T @ direction * between(rng, 1e-3, 1) * min(1, 2e4 / since_s)
        bodies = with_states(cdm, flown(state, [since_s])[0], public).objects
        assert unexplained_lead_m(*bodies, since_s) == 0, number
        leads_m.append(np.linalg.norm(np.subtract(*(body.position_m for body in bodies))))
    assert max(leads_m) > 20e3


@pytest.mark.parametrize("gap", [0, 1])
def test_a_real_orbit_that_is_cut_into_segments_declares_no_burn(gap):
    (path,) = reference.folder("ephemerides").glob("MEME*")
    ephemeris, earth, smooth = read_ephemeris(str(path)), EarthOrientation(), []
    (whole,) = ephemeris.segments
    for cut in range(20, 1400, 23):
        parts = (
            replace(
                whole, epochs_ns=ns, states=whole.states[rows], usable_ns=(int(ns[0]), int(ns[-1]))
            )
            for rows in (slice(cut + 1 - gap), slice(cut, None))
            for ns in [whole.epochs_ns[rows]]
        )
        time = utc_of(int(whole.epochs_ns[cut]))
        smooth.append(is_smooth_join(replace(ephemeris, segments=tuple(parts)), time, earth))
    assert np.mean(smooth) > 0.9
