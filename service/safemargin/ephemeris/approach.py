"""Finds how an operator's own state changes the encounter that a public CDM describes.

The own state moves the time of closest approach (TCA), and it tilts the encounter plane.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from safemargin.cdm import Cdm, CdmObject
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, Frame
from safemargin.ephemeris.frames import to_rtn
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2, EARTH_RADIUS_M

Track = Callable[[datetime], CdmObject | None]  # gives an object at a time, or None

EARTH_J2 = 1.08263e-3  # EGM96
# The forces that `coasted` leaves out reach 2e-4 m/s² in low orbit: 0.4 m in this time.
LONGEST_SHIFT_S = 60.0
# Farther from the public state, a wrong file or time system is likelier than a burn.
FARTHEST_M, _FARTHEST_S = 100e3, 15.0  # GPS is 18 s from UTC
_MOST_TILT_M_S = 20.0  # TEME is over 0.3° from EME2000, which is up to 45 m/s in low orbit
_REACH_SIGMA = 6.0
_STEP_S, _MOST_STEPS = 10.0, 8


def coasted(body: CdmObject, frame: Frame, dt_s: float) -> CdmObject:
    """Propagate an object by a few seconds under gravity with J2, keeping its RTN covariance."""
    if not dt_s:
        return body
    state = np.array(body.position_m + body.inertial_velocity_m_s)
    steps = math.ceil(abs(dt_s) / _STEP_S)
    h = dt_s / steps
    for _ in range(steps):  # the classic fourth-order Runge-Kutta method
        k1 = _rate(state)
        k2 = _rate(state + h / 2 * k1)
        k3 = _rate(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + _rate(state + h * k3))
    angle = EARTH_ROTATION_RAD_S * dt_s if frame == "ITRF" else 0.0  # ITRF turns meanwhile
    cos, sin = math.cos(angle), math.sin(angle)
    position, velocity = (state.reshape(2, 3) @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]).tolist()
    return body.model_copy(
        update={"position_m": tuple(position), "inertial_velocity_m_s": tuple(velocity)}
    )


def _rate(state: Floats) -> Floats:
    """Return the velocity and the acceleration of a state, under gravity with J2."""
    x, y, z, *velocity = state.tolist()
    r2 = x * x + y * y + z * z
    pull, j2 = -EARTH_GM_M3_S2 / r2**1.5, 1.5 * EARTH_J2 * EARTH_RADIUS_M**2 / r2
    level = pull * (1 + j2 * (1 - 5 * z * z / r2))
    return np.array([*velocity, level * x, level * y, (level + 2 * pull * j2) * z])


def is_implausible(own: CdmObject, public: CdmObject) -> bool:
    """Return True if a mistake explains the two states' difference better than a burn does."""
    speed_m_s = math.hypot(*public.inertial_velocity_m_s)
    normals = [np.cross(body.position_m, body.inertial_velocity_m_s) for body in (own, public)]
    tilt_rad = math.dist(*(normal / (np.linalg.norm(normal) or 1.0) for normal in normals))
    is_far = math.dist(own.position_m, public.position_m) > min(FARTHEST_M, _FARTHEST_S * speed_m_s)
    return is_far or tilt_rad * speed_m_s > _MOST_TILT_M_S


def coasting(body: CdmObject, cdm: Cdm) -> Track:
    """Return the track of an object that is known only at this CDM's TCA."""
    return lambda time: coasted(body, cdm.frame, (time - cdm.tca).total_seconds())


def time_to_closest_s(first: CdmObject, second: CdmObject) -> float:
    """Estimate the time to the closest approach, by one step of Newton's method on d·ḋ = 0.

    Here d is the relative position. Only for a slow pass does the estimate differ from that of
    two straight lines.
    """
    one, two = (np.array(body.position_m + body.inertial_velocity_m_s) for body in (first, second))
    miss, (velocity, acceleration) = (two - one)[:3], (_rate(two) - _rate(one)).reshape(2, 3)
    return -float(miss @ velocity) / max(float(velocity @ velocity + miss @ acceleration), 1e-12)


def at_closest_approach(cdm: Cdm, first: Track, second: Track) -> Cdm | None:
    """Move a CDM to the closest approach of two tracks, to a millisecond as in any CDM.

    `cdm` must have the tracks' states at its own TCA. Return None if there is no closest
    approach nearby that both tracks cover.
    """
    bodies, shift_ms = cdm.objects, 0
    for _ in range(_MOST_STEPS):
        step_ms = 1e3 * time_to_closest_s(*bodies)
        if abs(step_ms) < 0.55:  # over a half, so that rounding cannot make it oscillate
            tca = cdm.tca + timedelta(milliseconds=shift_ms)
            return cdm.model_copy(update={"tca": tca, "objects": bodies})
        shift_ms += round(step_ms)
        if abs(shift_ms) > 1e3 * LONGEST_SHIFT_S:
            return None
        time = cdm.tca + timedelta(milliseconds=shift_ms)
        one, two = first(time), second(time)
        if one is None or two is None:
            return None
        bodies = one, two
    return None


def drift_m(own: CdmObject, public: CdmObject, other: CdmObject) -> float:
    """Estimate how far the public encounter plane may misplace our own object.

    Two agents must keep the public plane, since neither knows the other's own state.
    The objects can meet during a time T about the public TCA, with the other taken to be as far
    off as we are. Meanwhile the difference δv from our public velocity carries us δv·T across
    the plane. Over the shift t of the TCA, our axes turn by n·t, and our path bends away.
    """
    velocity = np.subtract(other.inertial_velocity_m_s, public.inertial_velocity_m_s)
    speed_m_s = max(math.hypot(*velocity), 1e-3)
    along = velocity / speed_m_s
    offset = np.subtract(own.position_m, public.position_m)
    change = np.subtract(own.inertial_velocity_m_s, public.inertial_velocity_m_s)
    shift_s = 2 * abs(offset @ along) / speed_m_s
    depth_m = _reach_m(own, along)
    window_s = shift_s + (depth_m + max(depth_m, _reach_m(other, along))) / speed_m_s
    turn_rad = shift_s * math.sqrt(EARTH_GM_M3_S2 / math.hypot(*own.position_m) ** 3)
    across_m_s = math.hypot(*(change - (change @ along) * along))
    size_m = _REACH_SIGMA * math.sqrt(max(float(np.trace(_covariance(own))), 0.0))
    drift = across_m_s * window_s + turn_rad * size_m + turn_rad**2 * math.hypot(*offset)
    return min(float(drift), FARTHEST_M**2)


def _covariance(body: CdmObject) -> Floats:
    """Return the 3×3 position covariance in RTN, or zeros if the CDM has no real one."""
    if body.covariance_rtn_m2 is None or body.covariance_is_default:
        return np.zeros((3, 3))
    rr, tr, tt, nr, nt, nn = body.covariance_rtn_m2
    return np.array([[rr, tr, nr], [tr, tt, nt], [nr, nt, nn]])


def _reach_m(body: CdmObject, direction: Floats) -> float:
    """Return how far the object's six-sigma ellipsoid extends along a unit vector."""
    in_rtn = to_rtn(np.array(body.position_m + body.inertial_velocity_m_s))[:3, :3] @ direction
    return _REACH_SIGMA * math.sqrt(max(float(in_rtn @ _covariance(body) @ in_rtn), 0.0))
