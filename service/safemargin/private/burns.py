"""Judges whether the burns that an ephemeris declares can explain how it differs from a CDM.

A declared burn lifts the check that an own state agrees with the public one. These two tests keep
a wrong clock or another satellite's file from hiding behind a burn that did not move the object.
"""

import math
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from safemargin.cdm import CdmObject
from safemargin.ephemeris.approach import LONGEST_SHIFT_S, coasted_state
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.frames import to_rtn, transform
from safemargin.ephemeris.interpolation import state_at
from safemargin.ephemeris.model import Ephemeris, Segment
from safemargin.ephemeris.times import SECOND_NS, utc_of
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2

_SAME_TIME = timedelta(milliseconds=1)
_STEP_S = 30.0  # The forces on each side of a join are measured over this time.
_LONGEST_GAP_S = 300.0  # A longer gap between two segments could hide a burn.
_LEAST_JUMP_M, _LEAST_JUMP_M_S = 1.0, 5e-4
# These are shares of the local gravity. The uneven Earth changes the forces at a join by less.
_LEAST_THRUST, _GAP_ERROR = 1e-5, 5e-6

_DRIFT_ALLOWANCE = 1.25  # covers J2 and drag, which Kepler's third law leaves out
_SWING = 6.0  # A burn of Δv also swings an object along its track, by up to 4Δv/n.
_J2_DRIFT = 0.02  # Through J2, a burn across the orbit gives a drift of under this share of Δv.


def is_smooth_join(ephemeris: Ephemeris, time: datetime, earth: EarthOrientation) -> bool:
    """Return True if a segment starts at this time, and only continues the orbit before it.

    Many tools start a new segment each day, or at an eclipse. That declares no burn.
    """
    return any(
        abs(utc_of(after.usable_ns[0]) - time) < _SAME_TIME and _continues(before, after, earth)
        for before, after in pairwise(ephemeris.segments)
    )


def unexplained_lead_m(own: CdmObject, public: CdmObject, since_burn_s: float) -> float:
    """Return how much of the own position's lead along the track a past burn cannot explain.

    A burn moves an object along its track by changing its period, and by a swing of bounded size.
    Both show in how the two orbits differ at one place. A wrong clock gives a lead and neither.
    """
    state = np.array(own.position_m + own.inertial_velocity_m_s)
    velocity_m_s = np.array(public.inertial_velocity_m_s)
    speed_m_s = max(math.hypot(*velocity_m_s), 1.0)
    lead_m = float((state[:3] - public.position_m) @ velocity_m_s) / speed_m_s
    if math.dist(own.position_m, public.position_m) > LONGEST_SHIFT_S * speed_m_s:
        return math.inf
    other = coasted_state(np.r_[public.position_m, velocity_m_s], lead_m / speed_m_s)
    own_energy, energy = _energy_m2_s2(state), _energy_m2_s2(other)
    if energy >= 0:
        return 0.0  # An orbit that is not closed has no period to judge by.
    drift_m = _DRIFT_ALLOWANCE * 1.5 * (own_energy / energy - 1) * speed_m_s * since_burn_s

    rate_rad_s = (-2 * energy) ** 1.5 / EARTH_GM_M3_S2
    offset_m, change_m_s = np.abs(to_rtn(other) @ (state - other)).reshape(2, 3)
    in_plane_m_s = math.hypot(*change_m_s[:2]) + rate_rad_s * offset_m[0]
    across_m_s = change_m_s[2] + rate_rad_s * offset_m[2]
    swing_m = _SWING * in_plane_m_s / rate_rad_s + _J2_DRIFT * across_m_s * since_burn_s
    # A finite burn starts at its declared time, so it gives anything up to the whole drift.
    return float(max(lead_m - max(drift_m, 0), min(drift_m, 0) - lead_m, swing_m) - swing_m)


def _energy_m2_s2(state: Floats) -> float:
    """Return the two-body energy of a state, for each kilogram."""
    return float(state[3:] @ state[3:]) / 2 - EARTH_GM_M3_S2 / max(math.hypot(*state[:3]), 1.0)


def _continues(before: Segment, after: Segment, earth: EarthOrientation) -> bool:
    """Return True if the state does not jump between two segments, and no thrust starts or ends."""
    step_ns, start_ns = round(_STEP_S * SECOND_NS), after.usable_ns[0]
    end_ns = min(before.usable_ns[1], start_ns)
    gap_s = (start_ns - end_ns) / SECOND_NS
    has_room = before.covers(end_ns - step_ns) and after.covers(start_ns + step_ns)
    if gap_s > _LONGEST_GAP_S or not has_room:
        return False
    earlier, last = (_inertial_state(before, ns, earth) for ns in (end_ns - step_ns, end_ns))
    first, later = (_inertial_state(after, ns, earth) for ns in (start_ns, start_ns + step_ns))
    # These are the accelerations that coasting leaves out, on each side of the join.
    before_m_s2 = (last - coasted_state(earlier, _STEP_S))[3:] / _STEP_S
    after_m_s2 = (later - coasted_state(first, _STEP_S))[3:] / _STEP_S
    gained_m_s = gap_s * (before_m_s2 + after_m_s2) / 2
    jump = first - coasted_state(last, gap_s) - np.r_[gained_m_s * gap_s / 2, gained_m_s]
    gravity_m_s2 = EARTH_GM_M3_S2 / float(last[:3] @ last[:3])
    least_thrust_m_s2 = _LEAST_THRUST * gravity_m_s2 * (1 + gap_s / (2 * _STEP_S))
    return (
        math.hypot(*jump[:3]) < _LEAST_JUMP_M
        and math.hypot(*jump[3:]) < _LEAST_JUMP_M_S + _GAP_ERROR * gravity_m_s2 * gap_s
        and math.dist(before_m_s2, after_m_s2) < least_thrust_m_s2
    )


def _inertial_state(segment: Segment, tai_ns: int, earth: EarthOrientation) -> Floats:
    matrix, _ = transform(segment.frame, "EME2000", tai_ns, earth)
    return matrix @ state_at(segment, tai_ns)[0]
