"""Checks a message's numbers, and packs them into the row that an assessment computes on."""

import math

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm.keys import GIVEN, NUMBERS
from safemargin.cdm.limits import MAGNITUDE
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, ROW, Row
from safemargin.cdm.radius import put_radii
from safemargin.compiled import inlined, short_kernel


def _sources() -> NDArray[np.intp]:
    """Return, for each number of a ROW, the given number with the same field name, or else −1."""
    sources = np.full(ROW.itemsize // 8, -1.0)
    row, given = sources.view(ROW)[0], np.arange(float(NUMBERS)).view(GIVEN)[0]
    for target, source in ((row, given), *((row[s], given[s]) for s in ("first", "second"))):
        for name in {*target.dtype.names} & {*source.dtype.names} - {"first", "second"}:
            target[name] = source[name]
    return sources.astype(np.intp)


_SOURCES = _sources()


@inlined
def _is_whole_or_absent(terms: Row) -> bool:
    """Return False if only some terms are given. Blank a covariance that is partial or all zero."""
    absent = zeros = 0
    for i in range(len(terms)):
        absent += math.isnan(terms[i])
        zeros += terms[i] == 0.0
    for i in range(len(terms) if absent or zeros == len(terms) else 0):
        terms[i] = math.nan
    return absent == 0 or absent == len(terms)


@inlined
def _has_rtn_frame(r: Row, v: Row) -> bool:
    """Return True if a position and a velocity span a plane. A NaN in them gives False."""
    x, y, z, vx, vy, vz = r[0], r[1], r[2], v[0], v[1], v[2]
    radius2, speed2 = x * x + y * y + z * z, vx * vx + vy * vy + vz * vz
    hx, hy, hz = y * vz - z * vy, z * vx - x * vz, x * vy - y * vx
    momentum2 = hx * hx + hy * hy + hz * hz
    return bool(radius2 >= 1.0 and momentum2 > 1e-18 * radius2 * max(speed2, 1.0))


@inlined
def _finish_body(given: Row, body: Row, is_itrf: bool) -> bool:
    """Derive the drag error and the inertial velocity. Return True if the object is usable."""
    s, g = given.density_uncertainty, given.sensitivity_m
    if s >= 0.0 and s * (abs(g[0]) + abs(g[1]) + abs(g[2])) < MAGNITUDE:
        for axis in range(3):
            body.drag_error_rtn_m[axis] = s * g[axis]
    r, v = body.position_m, body.inertial_velocity_m_s
    if is_itrf:  # add ω × r
        v[0] -= EARTH_ROTATION_RAD_S * r[1]
        v[1] += EARTH_ROTATION_RAD_S * r[0]
    _is_whole_or_absent(body.velocity_covariance_rtn)
    return _is_whole_or_absent(body.covariance_rtn_m2) and _has_rtn_frame(r, v)


@short_kernel
def pack(
    numbers: NDArray[np.float64], is_itrf: bool, out: NDArray[np.float64]
) -> tuple[int, tuple[int, int, int], float]:
    """Fill every number of one ROW.

    Return the number of an unusable object or else 0, the sources of the radii and the stated Pc.
    """
    for i in range(len(out)):
        out[i] = numbers[_SOURCES[i]] if _SOURCES[i] >= 0 else math.nan
    given, row = numbers.view(GIVEN)[0], out.view(ROW)[0]
    is_first_sound = _finish_body(given.first, row.first, is_itrf)
    is_second_sound = _finish_body(given.second, row.second, is_itrf)
    return 2 * (not is_second_sound) if is_first_sound else 1, put_radii(given, row), given.pc
