"""Tests for when a CDM's data, or the straight-line model, cannot support a `clear` verdict.

docs/verdict.md derives these criteria.
"""

import math

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Mat, Vec, norm, unit
from safemargin.geometry.ellipsoid import sigma_along
from safemargin.geometry.problems import size_of
from safemargin.orbits.frames import EARTH_RADIUS_M, orbital_rate_rad_s
from safemargin.orbits.regime import SLOW_TURN_RAD

DEFAULT_VARIANCE_M2 = (9.9 * EARTH_RADIUS_M) ** 2  # providers write 10 Earth radii for "unknown"


def tail_sigma(pc_watch: float) -> float:
    """Return the sigma level whose ellipse leaves out a probability of only `pc_watch`."""
    return math.sqrt(-2.0 * math.log(pc_watch))


@inlined
def contradicts(stated_m: float, miss_m: float, plane_miss_m: float, speed_m_s: float) -> bool:
    """Return True if truncation and a TCA rounded to 1 ms cannot explain the stated miss."""
    least_m = math.sqrt(max(plane_miss_m**2, miss_m**2 - (1e-3 * speed_m_s) ** 2))
    slack_m = 2.0 + 1e-3 * miss_m
    return stated_m < least_m - slack_m or stated_m > miss_m + slack_m


@inlined
def depth_m(root: Mat, tail: float, relative_velocity_m_s: Vec) -> float:
    """Return how far an object's uncertainty reaches along the relative track, at `tail` sigmas."""
    return tail * sigma_along(root, unit(relative_velocity_m_s))


@inlined
def is_slow(position_m: Vec, length_m: float, speed_m_s: float) -> bool:
    """Return True if the orbit turns noticeably while the objects cover this length of a pass."""
    return orbital_rate_rad_s(position_m) * length_m >= SLOW_TURN_RAD * speed_m_s


@inlined
def sag_m(position_m: Vec, root: Mat, tail: float) -> float:
    """Return how far the orbit falls away from the tip of a straight ellipsoid of `tail` sigmas."""
    return (tail * size_of(root)) ** 2 / (2.0 * norm(position_m))
