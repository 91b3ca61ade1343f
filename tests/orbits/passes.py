"""Passes with a collision planted in them, at known sigmas from the means."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import safemargin
from benchmarks.rig.cdms import STATE, kvn
from tests.orbits import oracle
from tests.orbits.oracle import GM, Orbit

EARTH_ROTATION_RAD_S = 7.292115e-5
_AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
TERMS = [f"C{row}_{column}" for i, row in enumerate(_AXES) for column in _AXES[: i + 1]]


class Pass(NamedTuple):
    states: np.ndarray  # (2, 6) at TCA
    roots_rtn: np.ndarray  # (2, 6, 6)
    radius_m: float
    planted: np.ndarray  # the 12 sigmas at which they collide
    planted_s: float  # from TCA

    @property
    def orbits(self):
        return [Orbit.through(*body) for body in zip(self.states, self.roots_rtn, strict=True)]

    @property
    def terms(self):
        return (self.roots_rtn @ self.roots_rtn.mT)[:, *np.tril_indices(6)]

    def kvn(self, frame="EME2000", digits=17, **changes):
        flat = {"CCSDS_CDM_VERS": "1.0", "TCA": "2031-03-03T12:30:15"}
        flat["COMMENT"] = f"HBR = {self.radius_m} [m]"
        for number, state, terms in zip((1, 2), self.states, self.terms, strict=True):
            if frame == "ITRF":
                state = state - np.r_[0, 0, 0, np.cross((0, 0, EARTH_ROTATION_RAD_S), state[:3])]
                state = Rotation.from_euler("z", 2.0).apply(state.reshape(2, 3)).ravel()
            own = {"OBJECT": f"OBJECT{number}", "OBJECT_DESIGNATOR": number, "REF_FRAME": frame}
            own |= dict(zip(STATE, (state / 1e3).tolist(), strict=True))
            own |= {key: f"{term:.{digits - 1}e}" for key, term in zip(TERMS, terms, strict=True)}
            flat |= {f"SAT{number}_{key}": value for key, value in own.items()}
        return kvn({key: value for key, value in (flat | changes).items() if value is not None})

    def assessed(self, frame="EME2000", digits=17, **changes):
        """Write the pass as a CDM, and assess it."""
        (result,) = safemargin.assess(self.kvn(frame, digits, **changes))
        assert isinstance(result, safemargin.Assessment), result
        return result


def root_rtn(rng, state, sigmas_m):
    """Make a covariance's root from an error in time and six smaller errors mixed at random."""
    radial_m, along_m, normal_m = sigmas_m
    r, speed = np.linalg.norm(state[:3]), np.linalg.norm(state[3:])
    in_time = np.r_[oracle.rtn(state) @ state[3:], -GM / r**2, 0, 0] * along_m / speed
    scales = np.outer((1, speed / r), (radial_m, radial_m, normal_m)).reshape(6, 1)
    causes = np.column_stack([in_time, scales * (np.eye(6) + 0.3 * rng.standard_normal((6, 6)))])
    causes[0, 0] += rng.uniform(-1, 1) * radial_m
    return np.linalg.qr(causes.T, mode="r").T


def planted(rng, r_m, first, second, sigmas_m, out=(1.5, 1.5), radius_m=20.0, tilt_deg=None):
    """Two objects that meet at `r_m` from the Earth's centre.

    `first` and `second` are their velocities there, as (up, ahead, aside) in circular speeds.
    Each mean is `out` sigmas from the truth.
    """
    tilt = Rotation.from_euler("x", tilt_deg or 0, degrees=True)
    turn = Rotation.random(rng=rng) if tilt_deg is None else tilt
    orbits, sigmas = [], []
    for velocity, own_m, length in zip((first, second), sigmas_m, out, strict=True):
        state = turn.apply([(r_m, 0, 0), math.sqrt(GM / r_m) * np.array(velocity)]).ravel()
        orbit = Orbit.through(state, root_rtn(rng, state, own_m))
        u = rng.standard_normal(6) * (1.5, 1.5, 1, 0.5, 0.5, 0.5)
        sigmas.append(u * length / np.linalg.norm(u))
        orbits.append(orbit._replace(mean=orbit.mean - orbit.root @ sigmas[-1]))

    # TCA is at the foot of the slope in the means' distance that the collision is on.
    tca_s, most_s = 0.0, 0.1 / orbits[0].mean[0]
    for _ in range(25):
        d, v = oracle.relative(orbits, np.zeros(12), tca_s)
        step_s = float(np.clip(-(d @ v) / (v @ v), -most_s, most_s))
        tca_s += step_s
        if abs(step_s) < 1e-4:
            break
    states, roots = zip(*(orbit.as_in_a_cdm(tca_s) for orbit in orbits), strict=True)
    return Pass(np.array(states), np.array(roots), radius_m, np.concatenate(sigmas), -tca_s)


def nasty(rng):
    """Make a pass that is long, thin, slow, grazing, head-on or eccentric, or several of these."""

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def small(low, high):
        return rng.choice((-1, 1)) * between(low, high)

    first = np.array([small(1e-5, 0.2), 1 + small(1e-5, 0.2), 0.0])
    kind = rng.integers(4)
    if kind == 0:  # drifting, or overtaking
        second = first + between(1e-5, 3e-2) * np.array([small(1e-2, 1) for _ in range(3)])
    elif kind == 1:  # on tracks that all but touch
        second = first * rng.choice((-1, 1)) * (1 + small(1e-3, 0.1))
        second += small(1e-6, 1e-2), 0, small(1e-6, 1e-2)
    else:
        angle = rng.uniform(0, math.pi)
        second = (1 + small(1e-4, 0.3)) * np.array([small(1e-4, 0.2), np.cos(angle), np.sin(angle)])
    sigmas_m = [(between(0.3, 300), between(20, 2e5), between(0.3, 100)) for _ in range(2)]
    out, r_m = rng.uniform(0, 5, 2), rng.choice((7e6, 7e6, 2.6e7, 4.2e7))
    return planted(rng, r_m, first, second, sigmas_m, out, between(1, 40))


def rows_of(passes):
    """Return the passes in the form that `follow_curves` takes."""
    states, terms = np.array([p.states for p in passes]), np.array([p.terms for p in passes])
    first, second = (
        {
            "position_m": states[:, i, :3],
            "inertial_velocity_m_s": states[:, i, 3:],
            "covariance_rtn_m2": terms[:, i, :6],
            "velocity_covariance_rtn": terms[:, i, 6:],
        }
        for i in range(2)
    )
    return {"first": first, "second": second, "hard_body_radius_m": [p.radius_m for p in passes]}
