"""The Earth's constants, an object's RTN axes and the axes of the encounter plane."""

import math

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Mat, Vec, cross, dot, norm, transposed, unit

EARTH_GM_M3_S2 = 3.986004418e14  # WGS 84
EARTH_RADIUS_M = 6_378_137.0  # WGS 84, at the equator


@inlined
def rtn_axes(position_m: Vec, inertial_velocity_m_s: Vec) -> Mat:
    """Return the rotation from an object's radial, transverse and normal axes to its frame."""
    radial, normal = unit(position_m), unit(cross(position_m, inertial_velocity_m_s))
    return transposed((radial, cross(normal, radial), normal))


@inlined
def encounter_axes(d: Vec, relative_velocity: Vec) -> tuple[Vec, Vec]:
    """Return unit vectors x and y normal to the relative velocity, with x along the miss d."""
    along = unit(relative_velocity)
    y = cross(along, d)
    if dot(y, y) <= 1e-24 * dot(d, d):  # dead centre: any direction will do
        y = cross(along, (1.0, 0.0, 0.0) if abs(along[0]) < 0.6 else (0.0, 1.0, 0.0))
    x = unit(cross(y, along))
    return x, cross(along, x)


@inlined
def orbital_rate_rad_s(position_m: Vec) -> float:
    """Return the angular rate of a circular orbit through this position."""
    return math.sqrt(EARTH_GM_M3_S2 / norm(position_m) ** 3)
