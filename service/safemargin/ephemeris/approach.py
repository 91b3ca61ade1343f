"""Finds how an operator's own state changes the encounter that a public CDM describes.

The own state moves the time of closest approach (TCA), and it tilts the encounter plane.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from safemargin.cdm import Cdm, CdmObject
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, Frame
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2, EARTH_RADIUS_M

Track = Callable[[datetime], CdmObject | None]  # gives an object at a time, or None

EARTH_J2 = 1.08263e-3  # EGM96
# The forces that `coasted` leaves out reach 2e-4 m/s² in low orbit: 0.4 m in this time.
LONGEST_SHIFT_S = 60.0
# Farther from the public state, a wrong file or time system is likelier than a burn.
FARTHEST_M, _FARTHEST_S = 100e3, 15.0  # GPS is 18 s from UTC
_MOST_TILT_M_S = 20.0  # TEME is over 0.3° from EME2000, which is up to 45 m/s in low orbit
_STEP_S, _MOST_STEPS = 10.0, 8


def coasted(body: CdmObject, frame: Frame, dt_s: float) -> CdmObject:
    """Propagate an object by a few seconds under gravity with J2, keeping its RTN covariance."""
    if not dt_s:
        return body
    state = coasted_state(np.array(body.position_m + body.inertial_velocity_m_s), dt_s)
    angle = EARTH_ROTATION_RAD_S * dt_s if frame == "ITRF" else 0.0  # ITRF turns meanwhile
    cos, sin = math.cos(angle), math.sin(angle)
    position, velocity = (state.reshape(2, 3) @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]).tolist()
    return body.model_copy(
        update={"position_m": tuple(position), "inertial_velocity_m_s": tuple(velocity)}
    )


def coasted_state(state: Floats, dt_s: float) -> Floats:
    """Propagate an inertial state by a few seconds or minutes, under gravity with J2."""
    steps = math.ceil(abs(dt_s) / _STEP_S)
    for _ in range(steps):  # the classic fourth-order Runge-Kutta method
        h = dt_s / steps
        k1 = _rate(state)
        k2 = _rate(state + h / 2 * k1)
        k3 = _rate(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + _rate(state + h * k3))
    return state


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
