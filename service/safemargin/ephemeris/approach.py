"""Finds how an operator's own state changes the encounter that a public CDM describes.

The own state moves the time of closest approach (TCA), and it tilts the encounter plane.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from safemargin.cdm import Cdm, CdmObject
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, Frame
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.interpolation import Doubt, point_at
from safemargin.ephemeris.model import Ephemeris
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2
from safemargin.orbits.propagation import propagate

Track = Callable[[datetime], CdmObject | None]  # gives an object at a time, or None

# The forces that `coasted` leaves out reach 2e-4 m/s² in low orbit: 0.4 m in this time.
LONGEST_SHIFT_S = 60.0
# Farther from the public state, a wrong file or time system is likelier than a burn.
FARTHEST_M, _FARTHEST_S = 100e3, 15.0  # GPS is 18 s from UTC
_MOST_TILT_M_S = 20.0  # TEME is over 0.3° from EME2000, which is up to 45 m/s in low orbit
_STEP_S, _MOST_STEPS = 30.0, 8


def object_at(
    ephemeris: Ephemeris, time: datetime, cdm: Cdm, side: int, earth: EarthOrientation
) -> tuple[CdmObject | None, tuple[Doubt, ...]]:
    """Return a CDM's object as the ephemeris has it at this time, if it does, and any doubts."""
    if (point := point_at(ephemeris, time, cdm.frame, earth)) is None:
        return None, ()
    terms = () if point.covariance_rtn is None else tuple(point.covariance_rtn.tolist())
    changes = {
        "position_m": tuple(point.position_m.tolist()),
        "inertial_velocity_m_s": tuple(point.inertial_velocity_m_s.tolist()),
        "covariance_rtn_m2": terms[:6] or None,
        "velocity_covariance_rtn": terms[6:] if any(terms[6:]) else None,
        "covariance_is_default": False,
        "drag_error_rtn_m": None,  # It describes the provider's covariance.
    }
    return cdm.objects[side].model_copy(update=changes), point.doubts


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
    return propagate(state.reshape(1, 2, 3), np.array([dt_s]), _STEP_S).ravel()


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
    one, two = np.array(first.position_m), np.array(second.position_m)
    miss = two - one
    velocity = np.subtract(second.inertial_velocity_m_s, first.inertial_velocity_m_s)
    acceleration = EARTH_GM_M3_S2 * (one / (one @ one) ** 1.5 - two / (two @ two) ** 1.5)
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
