"""Decides whether a pass can be solved in its encounter plane, or needs the scan over time.

The plane method finds one local minimum. That is the only one if every possible meeting lies on a
stretch of the tracks so short that both tubes of uncertainty are straight along it. docs/curved.md
lists the criteria.
"""

import math
from typing import NamedTuple

from safemargin.compiled import inlined
from safemargin.geometry.algebra import TINY, Record, Vec, cross, dot, norm, sub, unit, vec_of
from safemargin.orbits.elements import H, K, Q
from safemargin.orbits.frames import EARTH_GM_M3_S2, orbital_rate_rad_s

SLOW_TURN_RAD = 0.1  # a pass is slow if the orbit turns by this much during it
DRIFTING_M_S = 20.0  # below this, a pair may stay together for much of an orbit


class Regime(NamedTuple):
    """The facts about a pass that choose its method."""

    is_slow: bool  # the orbit turns noticeably during the straight-line pass
    is_drifting: bool  # they may still be within each other's reach after such a turn
    meets_once: bool  # they can meet in only one place, and that is near TCA


class _Tube(NamedTuple):
    """One object's track near TCA, with its uncertainty at one sigma."""

    climb: float  # metres up for each metre along
    curl_per_m: float  # how much more than a circle it curves
    radial_m: float  # at a given place along the track
    along_m: float
    normal_m: float
    climb_sigma: float
    veer_sigma: float  # of the heading, out of the orbit's plane
    depth_m: float  # along the relative velocity


@inlined
def _tube(orbit: Record, r: float, velocity_m_s: Vec, heading: Vec) -> _Tube:
    """Describe an orbit's track at radius r. `heading` is the unit relative velocity."""
    radial, transverse, normal = vec_of(orbit.axes[0]), vec_of(orbit.axes[1]), vec_of(orbit.axes[2])
    vr, vt, root = dot(radial, velocity_m_s), dot(transverse, velocity_m_s), orbit.state_root
    heading_rtn = dot(radial, heading), dot(transverse, heading), dot(normal, heading)
    depth = climb = veer = 0.0
    for j in range(6):
        depth += dot(heading_rtn, (root[0, j], root[1, j], root[2, j])) ** 2
        climb += orbit.root[K, j] ** 2 + orbit.root[H, j] ** 2
        veer += 4.0 * orbit.root[Q, j] ** 2
    along_m = norm(vec_of(root[1]))
    return _Tube(
        vr / vt,
        EARTH_GM_M3_S2 / (r * vt) ** 2 - 1.0 / r,
        root[0, 0] * root[1, 1] / max(along_m, TINY),
        along_m,
        norm(vec_of(root[2])),
        math.sqrt(climb),
        math.sqrt(veer),
        math.sqrt(depth),
    )


@inlined
def regime_of(given: Record, orbit1: Record, orbit2: Record, tail: float) -> Regime:
    """Classify the pass `given`, counting the meetings that lie within `tail` sigmas."""
    position, radius = vec_of(given.position_m[0]), given.radius_m
    velocity1, velocity2 = vec_of(given.velocity_m_s[0]), vec_of(given.velocity_m_s[1])
    d, velocity = sub(vec_of(given.position_m[1]), position), sub(velocity2, velocity1)
    r, miss, speed, rate = norm(position), norm(d), norm(velocity), orbital_rate_rad_s(position)
    one = _tube(orbit1, r, velocity1, unit(velocity))
    two = _tube(orbit2, r, velocity2, unit(velocity))
    duration_s = (miss + radius + tail * (one.depth_m + two.depth_m)) / speed
    reach_m = miss + radius + tail * r * (orbit1.spread_rad + orbit2.spread_rad)
    is_slow = not rate * duration_s < SLOW_TURN_RAD
    is_drifting = speed < DRIFTING_M_S and rate * reach_m >= SLOW_TURN_RAD * speed

    # The stretch of track on which they can meet is limited by the pass's duration, by the
    # difference in their climb, and by the angle between their planes.
    stretch_m = duration_s * max(norm(velocity1), norm(velocity2))
    stretch_m += tail * min(one.along_m, two.along_m)
    furthest_m = stretch_m
    radial_m, normal_m = one.radial_m + two.radial_m, one.normal_m + two.normal_m
    climb_sigma, veer_sigma = one.climb_sigma + two.climb_sigma, one.veer_sigma + two.veer_sigma
    pole1, pole2 = vec_of(orbit1.axes[2]), vec_of(orbit2.axes[2])
    curl = abs(one.curl_per_m - two.curl_per_m)
    climb = abs(one.climb - math.copysign(1.0, dot(pole1, pole2)) * two.climb)
    climb -= tail * climb_sigma + 2.0 * curl * stretch_m
    if climb > 0.0:
        height_m = tail * (orbit1.state_root[0, 0] + orbit2.state_root[0, 0])
        stretch_m = min(stretch_m, (radius + height_m) / climb)
        furthest_m = min(furthest_m, (miss + radius + height_m) / climb)
    veer = norm(cross(pole1, pole2)) - tail * veer_sigma
    if veer > 0.0:
        stretch_m = min(stretch_m, (radius + tail * normal_m) / veer)
        aside_m = max(abs(dot(pole1, d)), abs(dot(pole2, d)))
        furthest_m = min(furthest_m, (aside_m + radius + tail * normal_m) / veer)

    bend_m = (0.5 * curl * stretch_m + climb_sigma) * stretch_m
    is_straight = bend_m <= 0.25 * (radial_m + radius)
    is_straight &= veer_sigma * stretch_m <= 0.25 * (normal_m + radius)
    is_nearby = not is_slow or furthest_m < SLOW_TURN_RAD * r
    return Regime(is_slow, is_drifting, is_straight and is_nearby)
