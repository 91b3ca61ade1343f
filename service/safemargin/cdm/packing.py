"""Checks a message's numbers, and packs them into the row that an assessment computes on."""

import math

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm import keys
from safemargin.cdm.message import COVARIANCE, EARTH_ROTATION_RAD_S, OBJECT, RADIUS, STATED_MISS
from safemargin.compiled import inlined, short_kernel

Floats = NDArray[np.float64]

ASSUMED_RADIUS_M = 10.0
SOUND, MISSING, NO_RTN_FRAME, NEGATIVE_RADIUS, NO_PROBABILITY = range(5)

_OWN_SOURCES = (*keys.RADII, "assumed")
RADIUS_SOURCES = (
    "COMMENT HBR",
    "EFFECTIVE_HBR",
    *(f"{first} + {second}" for first in _OWN_SOURCES for second in _OWN_SOURCES),
)


def _at(name: str, *sections: int) -> tuple[int, ...]:
    return tuple(keys.slot(section, name) - keys.FIRST_NUMBER for section in sections)


# Where things are among the given numbers. A state is followed by its covariance and its radii.
_STATES, _RADII, _COMMENT_HBR = _at("X", 1, 2), _at("HBR", 1, 2), _at("COMMENT HBR", 0, 1, 2)
_MISS, _PC, _EFFECTIVE_HBR = (
    _at(name, 0)[0] for name in ("MISS_DISTANCE", "COLLISION_PROBABILITY", "EFFECTIVE_HBR")
)
_ALL_RADII = (_EFFECTIVE_HBR, *_COMMENT_HBR, *(at + i for at in _RADII for i in range(3)))


@inlined
def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


@inlined
def _first_missing(given: Floats, state: int) -> int:
    """A state must be whole. A covariance must be whole or absent."""
    absent = 0
    for i in range(state + COVARIANCE, state + OBJECT):
        absent += math.isnan(given[i])
    for i in range(state, state + (COVARIANCE if absent == 6 else OBJECT)):
        if math.isnan(given[i]):
            return i
    return -1


@inlined
def _has_rtn_frame(row: Floats, at: int) -> bool:
    x, y, z, vx, vy, vz = row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], row[at + 5]
    radius2, speed2 = x * x + y * y + z * z, vx * vx + vy * vy + vz * vz
    momentum2 = (y * vz - z * vy) ** 2 + (z * vx - x * vz) ** 2 + (x * vy - y * vx) ** 2
    return bool(radius2 >= 1.0 and momentum2 > 1e-18 * radius2 * max(speed2, 1.0))


@inlined
def _own_radius(given: Floats, at: int) -> tuple[float, int]:
    for source in range(3):
        if given[at + source] > 0.0:
            return given[at + source], source
    return ASSUMED_RADIUS_M, 3


@inlined
def _hard_body_radius(given: Floats) -> tuple[float, int]:
    """The combined radius, and the number of its source. A zero means "not given"."""
    # One in each object's block can only be meant as that object's own, so they add up.
    in_objects_m = _or_zero(given[_COMMENT_HBR[1]]) + _or_zero(given[_COMMENT_HBR[2]])
    comment_m = max(_or_zero(given[_COMMENT_HBR[0]]), in_objects_m)
    if given[_EFFECTIVE_HBR] > comment_m:
        return given[_EFFECTIVE_HBR], 1
    if comment_m:
        return comment_m, 0
    (first_m, first), (second_m, second) = (
        _own_radius(given, _RADII[0]),
        _own_radius(given, _RADII[1]),
    )
    return first_m + second_m, 2 + 4 * first + second


@short_kernel
def pack(given: Floats, is_itrf: bool, row: Floats) -> tuple[int, int, float]:
    """`given` has NaN for what is absent.

    Returns a fault and the index of the number at fault; or SOUND, the number of the radius's
    source and the stated Pc.
    """
    for body in range(2):
        state, at = _STATES[body], body * OBJECT
        missing = _first_missing(given, state)
        if missing >= 0:
            return MISSING, missing, 0.0
        for i in range(OBJECT):
            row[at + i] = _or_zero(given[state + i])
        if is_itrf:  # add ω × r
            row[at + 3] -= EARTH_ROTATION_RAD_S * row[at + 1]
            row[at + 4] += EARTH_ROTATION_RAD_S * row[at]
        if not _has_rtn_frame(row, at):
            return NO_RTN_FRAME, state, 0.0
    for i in _ALL_RADII:
        if given[i] < 0.0:
            return NEGATIVE_RADIUS, i, 0.0
    if given[_PC] < 0.0 or given[_PC] > 1.0:
        return NO_PROBABILITY, _PC, 0.0
    row[RADIUS], source = _hard_body_radius(given)
    row[STATED_MISS] = given[_MISS]
    return SOUND, source, given[_PC]
