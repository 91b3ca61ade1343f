"""Defines the demo's made-up operators, whose satellites fly the same orbits for every seed.

Each BETA and GAMMA has the period of the ALPHA with its number, and passes it on every orbit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safemargin.orbits.frames import EARTH_GM_M3_S2

Floats = NDArray[np.float64]

# Each operator's satellites by designator.
FLEETS = {
    "alpha": {str(90001 + i): f"ALPHA-{i + 1}" for i in range(8)},
    "beta": {str(90101 + i): f"BETA-{i + 1}" for i in range(8)},
    "gamma": {str(90301 + i): f"GAMMA-{i + 1}" for i in range(2)},
}
SEALED = frozenset({"gamma"})  # These operators' sessions are sealed.

_OWN_SIGMAS_RTN_M = 2.0, 25.0, 2.0
_CLOSE_M = 90.0  # too close for public data to clear, but not for the operators' own


class _Orbit(NamedTuple):
    """A nearly circular orbit. At `start_s` the satellite is along `radial`, at its highest."""

    period_s: float
    start_s: float  # Unix time
    radial: Floats
    track: Floats
    height_m: float  # above the circle


def _orbits() -> dict[str, _Orbit]:
    orbits = {}
    for i, designator in enumerate(FLEETS["alpha"]):
        node, tilt = 0.8 * i, math.radians(53.0 + 6.0 * i)
        radial = np.array([math.cos(node), math.sin(node), 0.0])
        track = math.cos(tilt) * np.cross((0.0, 0.0, 1.0), radial) + (0.0, 0.0, math.sin(tilt))
        orbits[designator] = _Orbit(5700.0 + 40.0 * i, 700.0 * i, radial, track, 0.0)
    alphas = list(orbits.values())
    for operator, share, crossing_deg in (("beta", 0.125, 60.0), ("gamma", 0.375, 110.0)):
        for i, (designator, alpha) in enumerate(zip(FLEETS[operator], alphas, strict=False)):
            phase, crossing = 2.0 * math.pi * share, math.radians(crossing_deg)
            radial = math.cos(phase) * alpha.radial + math.sin(phase) * alpha.track
            normal = np.cross(alpha.radial, alpha.track)
            track = math.cos(crossing) * np.cross(normal, radial) + math.sin(crossing) * normal
            start_s = alpha.start_s + share * alpha.period_s
            orbits[designator] = _Orbit(
                alpha.period_s, start_s, radial, track, _CLOSE_M + 160.0 * i
            )
    return orbits


_ORBITS = _orbits()


def orbit_of(designator: str, times_unix_s: ArrayLike) -> tuple[Floats, Floats]:
    """Return a satellite's true positions (N, 3) in m and velocities in m/s, in EME2000."""
    period_s, start_s, radial, track, height_m = _ORBITS[designator]
    rate = 2.0 * math.pi / period_s
    axis_m = (EARTH_GM_M3_S2 / rate**2) ** (1 / 3)
    phase = rate * ((np.asarray(times_unix_s, float)[..., None] - start_s) % period_s)
    cos, sin = np.cos(phase), np.sin(phase)
    up, ahead = cos * radial + sin * track, cos * track - sin * radial
    # An ellipse, to first order in its eccentricity.
    position_m = (axis_m + height_m * cos) * up - 2.0 * height_m * sin * ahead
    return position_m, rate * ((axis_m - height_m * cos) * ahead + height_m * sin * up)


def next_meeting_unix_s(designator: str, after_unix_s: float) -> float:
    """Return the time at which a BETA or a GAMMA next passes over its ALPHA."""
    orbit = _ORBITS[designator]
    return after_unix_s + (orbit.start_s - after_unix_s) % orbit.period_s


def own_covariance_rtn(designator: str) -> Floats:
    """Return the 6×6 covariance, in m and m/s, with which an operator knows its satellite."""
    root = covariance_root_rtn(_OWN_SIGMAS_RTN_M, 2.0 * math.pi / _ORBITS[designator].period_s)
    return root @ root.T


def covariance_root_rtn(sigmas_rtn_m: ArrayLike, rate_rad_s: float) -> Floats:
    """Return a root of a 6×6 RTN covariance, shaped as orbit determination leaves it.

    In such a covariance, an along-track error is mostly an error in time.
    """
    r, t, n = np.asarray(sigmas_rtn_m, float)
    causes = np.array(
        [
            [-0.3 * r, t, 0, -t, 0.15 * r, 0],  # drag: a lower orbit has run ahead
            [0.3 * r, 0, 0, 0, -0.15 * r, 0],  # the orbit's size
            [0.9 * r, 0, 0, 0, -0.9 * r, 0],  # its eccentricity, in two parts
            [0, 1.8 * r, 0, -0.9 * r, 0, 0],
            [0, 0, n, 0, 0, 0],  # its plane, in two parts
            [0, 0, 0, 0, 0, n],
        ]
    )
    return np.asarray((causes * np.repeat((1.0, rate_rad_s), 3)).T)
