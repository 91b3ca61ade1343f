"""Counts false alarms of two agents whose states have moved, in CDMs with no covariances.

The truth is the result of one agent that has both operators' ephemerides.
"""

import tempfile
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import Orbit, flown, oem, rtn_axes, state_of
from benchmarks.rig.operators import Operators
from safemargin.cdm import Cdm
from tests.support.orbits import private_results, with_states
from tests.support.sessions import cdms

GM_M3_S2 = 3.986004418e14


class MovedPass(NamedTuple):
    """A pass as it truly is, and as the provider's CDM has it."""

    true: Cdm
    public: Cdm


def between(rng, low, high):
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def true_pass(rng, number, angle_deg, r_m=7e6, eccentricity=0.003, most_m=(30, 1000, 30)):
    """Make two objects that collide at the TCA, each with a needle of uncertainty."""
    (cdm,) = cdms(crossing(0, (1, 1, 1), (1, 1, 1), MISS_DISTANCE=None))
    turn, bodies = Rotation.random(rng=rng), []
    for side, heading in enumerate((0, np.radians(angle_deg))):
        up, faster = rng.uniform(-eccentricity, eccentricity, 2) * (1, 0.5)
        velocity = np.array([up, *((1 + faster) * np.array([np.cos(heading), np.sin(heading)]))])
        state = turn.apply([(r_m, 0, 0), np.sqrt(GM_M3_S2 / r_m) * velocity])
        root = np.diag([between(rng, *ends) for ends in zip((1, 20, 1), most_m, strict=True)])
        root[0, 1] = up * root[1, 1]  # The needle lies along the velocity.
        changes = {
            "designator": str(10_000 * (side + 1) + number),
            "position_m": tuple(state[0].tolist()),
            "inertial_velocity_m_s": tuple(state[1].tolist()),
            "covariance_rtn_m2": tuple((root @ root.T)[np.tril_indices(3)].tolist()),
        }
        bodies.append(cdm.objects[side].model_copy(update=changes))
    return cdm.model_copy(update={"objects": tuple(bodies)})


def parted(cdm, miss_m, bearing_rad):
    """Move the second object within the encounter plane. A bearing of 0 is upwards."""
    first, second = map(state_of, cdm.objects)
    along = (second - first)[3:] / np.linalg.norm((second - first)[3:])
    aside = np.cross(along, first[:3])
    aside /= np.linalg.norm(aside)
    direction = np.cos(bearing_rad) * np.cross(aside, along) + np.sin(bearing_rad) * aside
    return with_states(cdm, first, second + np.r_[miss_m * direction, 0, 0, 0])


def without_burn(rng, state, lead_m, burn_m_s):
    """Return where an object would be without a burn that has put it `lead_m` ahead."""
    (state,) = flown(state, [-lead_m / np.linalg.norm(state[3:])])
    rate_rad_s = np.sqrt(GM_M3_S2 / np.linalg.norm(state[:3]) ** 3)
    change = burn_m_s * rng.standard_normal((2, 3)) * [[1 / rate_rad_s], [1]]
    return state + (change @ rtn_axes(state)).ravel()


def as_published(true, states):
    """Return the CDM of a provider that has these states at the true TCA, and no covariances."""
    shift_s = 0.0
    for _ in range(3):
        first, second = (flown(state, [shift_s])[0] for state in states)
        miss, velocity = (second - first).reshape(2, 3)
        shift_s = round(shift_s - miss @ velocity / (velocity @ velocity), 3)
    public = with_states(true, *(flown(state, [shift_s])[0] for state in states))
    bodies = tuple(body.model_copy(update={"covariance_rtn_m2": None}) for body in public.objects)
    tca = true.tca + timedelta(seconds=shift_s)
    return public.model_copy(update={"objects": bodies, "tca": tca})


def moved_passes(count, seed=29):
    """Make low passes at 10° to 175°, which miss by 30 m to 1 km.

    One object or both have burned, and are 0.3 to 50 km along the track from their public states.
    """
    rng, passes = np.random.default_rng(seed), []
    for number in range(count):
        true = true_pass(rng, number, rng.uniform(10, 175))
        true = parted(true, between(rng, 30, 1000), rng.uniform(0, 2 * np.pi))
        states = [state_of(body) for body in true.objects]
        for side in [(0,), (1,), (0, 1)][number % 3]:
            lead_m = rng.choice((-1, 1)) * between(rng, 300, 50e3)
            burn_m_s = abs(lead_m) / (3 * rng.uniform(6, 48) * 3600)
            states[side] = without_burn(rng, states[side], lead_m, burn_m_s)
        passes.append(MovedPass(true, as_published(true, states)))
    return passes


def operators_of(folder, passes, is_one_operator=False):
    """Give alpha each first object's ephemeris, and beta, or alpha too, each second one's."""
    folder.mkdir()
    firsts, seconds = ([one.true.objects[side].designator for one in passes] for side in (0, 1))
    operators = Operators(
        folder, *((firsts + seconds, ()) if is_one_operator else (firsts, seconds))
    )
    for true, _ in passes:
        for side, name in enumerate(("alpha", "alpha" if is_one_operator else "beta")):
            burns = (true.tca - timedelta(hours=6),)
            orbit = Orbit.through(true, side, range(-105, 120, 30), burns=burns)
            (folder / name / f"{orbit.object_id}.oem").write_text(oem(orbit))
    return operators


def results_of(folder, passes):
    """Return the results of a lone agent, of a plain session and of a sealed one."""
    public, both = [one.public for one in passes], ("alpha", "beta")
    pair = operators_of(folder / "pair", passes)
    return (
        private_results(operators_of(folder / "alone", passes, is_one_operator=True), public),
        private_results(pair, public, both),
        private_results(pair, public, both, sealed=True),
    )


def moved_state_rows(count=250):
    with tempfile.TemporaryDirectory() as scratch:
        alone, *sessions = results_of(Path(scratch), moved_passes(count))
    for kind, results in zip(("plain", "sealed"), sessions, strict=True):
        for truth in ("clear", "watch", "concern"):
            pairs = zip(alone, results, strict=True)
            levels = Counter(result.level for lone, result in pairs if lone.level == truth)
            measure = f"{kind} sessions, of {levels.total()} passes that are {truth} alone"
            yield measure, ", ".join(f"{n} {level}" for level, n in levels.most_common())
