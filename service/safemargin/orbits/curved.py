"""Computes Pc, the critical sigma and the margin along the curved orbits.

A fast pass is solved in its encounter plane (`plane.py`), and a slow one by a scan over time
(`scan.py`). `regime.py` chooses between them, and docs/curved.md describes the method.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import Record, Records, vec_of
from safemargin.orbits.covariance import NO_PART, POSITION_ONLY, set_state_root
from safemargin.orbits.elements import ORBIT, set_axes, set_elements
from safemargin.orbits.plane import follow_in_plane
from safemargin.orbits.regime import regime_of
from safemargin.orbits.scan import scan

# Up to this sigma, an error in time can stand in for a missing velocity covariance.
LONGEST_WITHOUT_VELOCITY_M = 30e3
_WIDEST_RAD = 0.1  # a wider sigma wraps its tails around the Earth


class CurveStatus(IntEnum):
    """Says whether a pass has a result along the curved orbits, or why it has none."""

    SETTLED = 0
    UNSETTLED = 1
    UNBOUND = 2
    NO_VELOCITY_COVARIANCE = 3  # for an object that is long, or in a pass that needs the scan
    NO_COVARIANCE = 4  # a position covariance is absent, or has a negative eigenvalue


METHODS = ("plane", "scan")
PLANE, SCAN = range(2)

# The numbers are NaN unless the status is SETTLED.
CURVED = np.dtype(
    [
        ("pc", "f8"),
        ("critical_sigma", "f8"),
        ("margin_m", "f8"),  # at the decision sigma
        ("offset_s", "f8"),  # from TCA to the likeliest collision
        ("method", "i4"),  # an index into METHODS
        ("status", "i4"),
    ]
)
_PASS = np.dtype(
    [
        ("position_m", "f8", (2, 3)),
        ("velocity_m_s", "f8", (2, 3)),
        ("covariance_rtn", "f8", (2, 21)),
        ("radius_m", "f8"),
    ]
)


def follow_curves(rows: Any, decision_sigma: float, tail: float) -> Records:
    """Return a row of CURVED for each pass. Collisions matter out to `tail` sigmas.

    `rows` is a structured array, or a mapping to arrays, with `hard_body_radius_m`, `first` and
    `second`. Each object has `position_m`, `inertial_velocity_m_s`, and a CDM's covariance terms in
    their order: 6 in `covariance_rtn_m2`, and 15 in `velocity_covariance_rtn`, NaN if absent.
    """
    passes = np.empty(len(rows["hard_body_radius_m"]), _PASS)
    passes["radius_m"] = rows["hard_body_radius_m"]
    for i, body in enumerate((rows["first"], rows["second"])):
        passes["position_m"][:, i] = body["position_m"]
        passes["velocity_m_s"][:, i] = body["inertial_velocity_m_s"]
        passes["covariance_rtn"][:, i, :6] = body["covariance_rtn_m2"]
        passes["covariance_rtn"][:, i, 6:] = body["velocity_covariance_rtn"]
    results, orbits = np.empty(len(passes), CURVED), np.empty(2, ORBIT)
    sigma, tail, done = float(decision_sigma), float(max(tail, decision_sigma)), 0
    while done < len(passes):
        done += _follow_fast(passes[done:], sigma, tail, orbits, results[done:])
        if done < len(passes):
            if found := scan(orbits, passes[done]["radius_m"], sigma):
                results[done] = (*found, SCAN, CurveStatus.SETTLED)
            done += 1
    return results


@inlined
def _set_orbits(given: Record, orbits: Records) -> tuple[CurveStatus, bool]:
    """Set up both orbits. Return the status, and whether both have a velocity covariance."""
    status, is_whole = CurveStatus.SETTLED, True
    for body in range(2):
        orbit, terms = orbits[body], given.covariance_rtn[body]
        position_m, velocity_m_s = vec_of(given.position_m[body]), vec_of(given.velocity_m_s[body])
        set_axes(orbit, position_m, velocity_m_s)
        part = set_state_root(orbit, terms, position_m, velocity_m_s)
        if part == NO_PART:
            return CurveStatus.NO_COVARIANCE, False
        if not set_elements(orbit, position_m, velocity_m_s):
            return CurveStatus.UNBOUND, False
        if part == POSITION_ONLY:
            is_whole = False
            if max(terms[0], terms[2], terms[5]) > LONGEST_WITHOUT_VELOCITY_M**2:
                status = CurveStatus.NO_VELOCITY_COVARIANCE
        if status == CurveStatus.SETTLED and not orbit.spread_rad < _WIDEST_RAD:
            status = CurveStatus.UNSETTLED
    return status, is_whole


@inlined
def _clear(result: Record) -> None:
    result.pc = result.critical_sigma = result.margin_m = result.offset_s = math.nan


@kernel
def _follow_fast(
    passes: Records, sigma: float, tail: float, orbits: Records, results: Records
) -> int:
    """Solve passes in the plane until one needs the scan, and return that one's index.

    `orbits` is left set up for that pass. If no pass needs the scan, return their number.
    """
    for i in range(len(passes)):
        given, result = passes[i], results[i]
        _clear(result)
        status, is_whole = _set_orbits(given, orbits)
        if status == CurveStatus.SETTLED:
            is_slow, is_drifting, meets_once = regime_of(given, orbits[0], orbits[1], tail)
            if not meets_once or (is_drifting if is_whole else is_slow):
                status = CurveStatus.NO_VELOCITY_COVARIANCE
            elif not follow_in_plane(orbits, given.radius_m, sigma, result):
                status = CurveStatus.UNSETTLED
                _clear(result)
            if is_whole and status != CurveStatus.SETTLED:
                result.method, result.status = SCAN, CurveStatus.UNSETTLED.value
                return i
        result.method, result.status = PLANE, status.value
    return len(passes)
