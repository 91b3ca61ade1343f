"""Changes states and covariances from one reference frame to another, using ERFA.

The change to and from ITRF follows IAU 2006/2000A. TOD and MOD follow IAU 1976/1980, as in the
tools that still write them.
"""

from typing import TypeGuard, get_args

import erfa
import numpy as np

from safemargin.cdm.message import EARTH_ROTATION_RAD_S
from safemargin.ephemeris.earth import TOLERANCE_RAD, EarthOrientation, Orientation
from safemargin.ephemeris.model import CovarianceFrame, LocalFrame, StateFrame
from safemargin.ephemeris.times import SECOND_NS, TT_MINUS_TAI_NS, julian_date
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2
from safemargin.orbits.propagation import rtn_rows

_EME2000_FROM_GCRF: Floats = erfa.bp06(erfa.DJ00, 0.0)[0]  # the frame bias: 0.8 m in low orbit
_CROSS_Z = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])  # takes r to ẑ × r
_SPIN = EARTH_ROTATION_RAD_S * _CROSS_Z
_NO_ORIENTATION = Orientation(0.0, 0.0, 0.0, 0.0)
_STATE_FRAMES = get_args(StateFrame)


def is_state_frame(frame: CovarianceFrame) -> TypeGuard[StateFrame]:
    """Return True for a frame about the Earth's centre, and False for an object's own axes."""
    return frame in _STATE_FRAMES


def transform(
    source: StateFrame, target: StateFrame, tai_ns: int, earth: EarthOrientation
) -> tuple[Floats, bool]:
    """Return the 6×6 matrix that takes a state from `source` to `target`, and its certainty.

    The resulting velocity is inertial, even along ITRF's axes, as a `CdmObject` holds it. The
    second value is False if the Earth's orientation is not known well enough for this change.
    """
    matrix: Floats = np.eye(6)
    is_sure = True
    if source != target:
        needs_table = bool({source, target} & {"ITRF", "TEME"})
        orientation = earth.at(tai_ns) if needs_table else _NO_ORIENTATION
        to, fro = (_to_gcrf(frame, tai_ns, orientation) for frame in (source, target))
        matrix = np.linalg.inv(fro) @ to
        # Between two inertial frames, an error in the Earth's angle cancels.
        is_sure = "ITRF" not in (source, target) or orientation.error_rad <= TOLERANCE_RAD
        if not is_sure:
            earth.warn_of_lapse()
    if target == "ITRF":
        matrix[3:] += _SPIN @ matrix[:3]
    return matrix, is_sure


def _to_gcrf(frame: StateFrame, tai_ns: int, orientation: Orientation) -> Floats:
    """Return the 6×6 matrix that takes a state from `frame` to GCRF."""
    if frame in ("GCRF", "EME2000"):
        return both_halves(np.eye(3) if frame == "GCRF" else _EME2000_FROM_GCRF.T)
    tt = julian_date(tai_ns + TT_MINUS_TAI_NS)
    if frame in ("TOD", "MOD"):
        from_eme2000 = erfa.pnm80(*tt) if frame == "TOD" else erfa.pmat76(*tt)
        return both_halves((from_eme2000 @ _EME2000_FROM_GCRF).T)
    ut1 = julian_date(tai_ns + round(orientation.ut1_minus_tai_s * SECOND_NS))
    # TIRS is fixed to the Earth like ITRF, but its z is the true axis of rotation.
    from_tirs = erfa.rz(erfa.era00(*ut1), erfa.c2i06a(*tt)).T
    if frame == "TEME":
        return both_halves(from_tirs @ erfa.rz(erfa.gmst82(*ut1), np.eye(3)))
    to_tirs = erfa.pom00(orientation.pole_x_rad, orientation.pole_y_rad, erfa.sp00(*tt)).T
    matrix = both_halves(from_tirs @ to_tirs)
    matrix[3:, :3] = from_tirs @ _SPIN @ to_tirs
    return matrix


def both_halves(rotation: Floats) -> Floats:
    """Return the 6×6 matrix that rotates a position and a velocity alike."""
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = matrix[3:, 3:] = rotation
    return matrix


def to_rtn(inertial_state: Floats) -> Floats:
    """Return the 6×6 matrix that takes an inertial vector to the RTN axes of this state.

    Velocities stay inertial, as in a CDM's covariance.
    """
    return both_halves(rtn_rows(inertial_state.reshape(1, 2, 3))[0])


def local_to_rtn(frame: LocalFrame, inertial_state: Floats) -> Floats:
    """Return the 6×6 matrix that takes a vector from other axes of this state to its RTN axes."""
    radius_m = np.linalg.norm(inertial_state[:3])
    velocity = (to_rtn(inertial_state) @ inertial_state)[3:]
    speed_m_s = np.linalg.norm(velocity)
    along, normal = velocity / speed_m_s, np.array([0.0, 0, 1])
    outward = np.cross(along, normal)
    axes = {
        "RTN": np.eye(3),
        "TNW": np.array([along, -outward, normal]),
        "NTW": np.array([outward, along, normal]),
        "VNC": np.array([along, normal, outward]),
    }[frame[:3]]
    matrix = both_halves(axes.T)
    if frame.endswith("ROTATING"):
        rate_rad_s = velocity[1] / radius_m  # RTN turns with the position
        if frame != "RTN_ROTATING":  # the others turn with the velocity, which gravity bends
            rate_rad_s *= EARTH_GM_M3_S2 / (radius_m * speed_m_s**2)
        matrix[3:, :3] = rate_rad_s * _CROSS_Z @ axes.T
    return matrix
