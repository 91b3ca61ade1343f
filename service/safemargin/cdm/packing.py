"""Checks a message's numbers, and packs them into the row that an assessment computes on."""

import math
from typing import Any

import numpy as np
from numpy.lib.recfunctions import assign_fields_by_name

from safemargin.cdm.bytescan import Floats
from safemargin.cdm.decimals import read_plain_numbers
from safemargin.cdm.keys import BOUNDS, GIVEN, NUMBERS
from safemargin.cdm.limits import MAGNITUDE
from safemargin.cdm.message import EARTH_ROTATION_RAD_S, ROW, Row
from safemargin.cdm.radius import put_radii
from safemargin.compiled import inlined, short_kernel

# This gives, for each number of a ROW, the given number with the same field name, or else −1.
_SOURCES = np.full(ROW.itemsize // 8, -1.0)
assign_fields_by_name(_SOURCES.view(ROW), np.arange(float(NUMBERS)).view(GIVEN), False)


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
def _finish_body(given: Row, body: Row, is_itrf: bool) -> tuple[bool, tuple[float, ...]]:
    """Derive the drag error and inertial velocity. Return whether it is usable, and its fit."""
    s, g = given.density_uncertainty, given.sensitivity_m
    if s >= 0.0 and s * (abs(g[0]) + abs(g[1]) + abs(g[2])) < MAGNITUDE:
        for axis in range(3):
            body.drag_error_rtn_m[axis] = s * g[axis]
    r, v = body.position_m, body.inertial_velocity_m_s
    if is_itrf:  # add ω × r
        v[0] -= EARTH_ROTATION_RAD_S * r[1]
        v[1] += EARTH_ROTATION_RAD_S * r[0]
    _is_whole_or_absent(body.velocity_covariance_rtn)
    # An RTN frame needs a position and a velocity that span a plane. A NaN fails this test too.
    radius2, speed2 = r[0] ** 2 + r[1] ** 2 + r[2] ** 2, v[0] ** 2 + v[1] ** 2 + v[2] ** 2
    hx, hy, hz = r[1] * v[2] - r[2] * v[1], r[2] * v[0] - r[0] * v[2], r[0] * v[1] - r[1] * v[0]
    has_frame = radius2 >= 1.0 and hx**2 + hy**2 + hz**2 > 1e-18 * radius2 * max(speed2, 1.0)
    is_usable = _is_whole_or_absent(body.covariance_rtn_m2) and has_frame
    return is_usable, (given.observations, given.span_days, given.accepted_percent, given.rms)


@short_kernel
def pack(numbers: Floats, is_itrf: bool, out: Floats) -> tuple[Any, ...]:
    """Fill every number of one ROW.

    Return the sources of the radii, the stated Pc, and what `_finish_body` says of each object.
    """
    for i in range(len(out)):
        out[i] = numbers[int(_SOURCES[i])] if _SOURCES[i] >= 0 else math.nan
    given, row = numbers.view(GIVEN)[0], out.view(ROW)[0]
    first = _finish_body(given.first, row.first, is_itrf)
    second = _finish_body(given.second, row.second, is_itrf)
    return put_radii(given, row), given.pc, first, second


@short_kernel
def parse_and_pack(lines: bytes, scales: Floats, is_itrf: bool, out: Floats) -> Any:
    """Parse the numbers and `pack` them in one call, or return None unless all are plain."""
    numbers = np.empty(NUMBERS)
    are_plain = read_plain_numbers(lines, scales, BOUNDS, numbers)
    return pack(numbers, is_itrf, out) if are_plain else None
