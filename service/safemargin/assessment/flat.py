"""Computes the "flat" results, which take both objects to move in straight lines.

They are the margins, the 2D Pc and the critical sigma, with the flags that those numbers raise.
"""

from typing import NamedTuple

import numpy as np

from safemargin.assessment import flags, validity
from safemargin.assessment.drag import correlated_pc
from safemargin.assessment.encounters import (
    AT_REST_M_S,
    Encounters,
    lacks_covariance,
    miss_of,
    position_of,
    problems_of,
    relative_velocity_of,
    velocity_of,
)
from safemargin.assessment.policy import Policy
from safemargin.cdm.message import Row, Rows
from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    Floats,
    Mat,
    Vec,
    apply_transposed,
    dot,
    mat_at,
    norm,
    product,
    scale_mat,
)
from safemargin.geometry.pc_max import maximum_pc
from safemargin.geometry.probability import collision_probability, critical_sigma
from safemargin.geometry.solvers import solve
from safemargin.orbits.frames import rtn_axes

PLANE = np.dtype(
    [
        ("miss_m", "f8"),
        ("covariance1_m2", "f8", 3),  # xx, xy, yy
        ("covariance2_m2", "f8", 3),
        ("closest1_m", "f8", 2),
        ("closest2_m", "f8", 2),
    ],
    align=True,
)
SUMMARY = np.dtype(
    [
        ("miss_distance_m", "f8"),
        ("miss_rtn_m", "f8", 3),
        ("relative_speed_m_s", "f8"),
        ("flags", "i8"),
        ("critical_sigma", "f8"),
        ("pc", "f8"),
        ("pc_max", "f8"),
        ("pc_correlated", "f8"),
        ("plane", PLANE),
    ],
    align=True,
)
MARGINS = np.dtype([("tca_m", "f8"), ("encounter_m", "f8"), ("gap_m", "f8")], align=True)


class FlatResults(NamedTuple):
    """The straight-line results of N CDMs, as arrays."""

    summaries: Rows  # (N,) of SUMMARY
    margins: Rows  # (N, sigma levels) of MARGINS
    steps: Floats  # the solver's steps for each problem


def flat_results(encounters: Encounters, policy: Policy) -> FlatResults:
    """Solve each encounter at each of the policy's sigma levels."""
    count, sigmas = len(encounters.rows), np.array(policy.solved_sigmas)
    solutions = solve(problems_of(encounters, sigmas), policy.solver)
    flat = FlatResults(
        np.empty(count, SUMMARY), np.empty((count, len(sigmas)), MARGINS), solutions["steps"]
    )
    _summarize(encounters, flat.summaries)
    _read_solutions(solutions.reshape(count, len(sigmas), 2), policy.decision_level, flat)
    _doubt_straight_lines(
        encounters, policy.decision_level, validity.tail_sigma(policy.pc_watch), flat
    )
    return flat


@inlined
def _covariance_flags(body: Row) -> int:
    """Return the flag for an object's missing or placeholder covariance, or 0 if it has neither."""
    terms = body.covariance_rtn_m2
    if lacks_covariance(body):
        return flags.MISSING_COVARIANCE
    rr, tt, nn = terms[0], terms[2], terms[5]
    return flags.DEFAULT_COVARIANCE if max(rr, tt, nn) >= validity.DEFAULT_VARIANCE_M2 else 0


@inlined
def _put_covariance(terms: Floats, root: Mat) -> None:
    """Write the xx, xy and yy terms of the covariance that has this root."""
    x, y, _ = root
    terms[0], terms[1], terms[2] = dot(x, x), dot(x, y), dot(y, y)


@kernel
def _summarize(encounters: Encounters, summaries: Rows) -> None:
    """Fill in the results that need no solver: the miss, Pc, the critical sigma and flags."""
    rows, roots, repaired, planes = encounters
    for i in range(len(rows)):
        row, plane, out = rows[i], mat_at(planes, i), summaries[i]
        d, radius = miss_of(row), row.hard_body_radius_m
        miss, speed, apart = norm(d), norm(relative_velocity_of(row)), dot(plane[0], d)
        out.miss_distance_m, out.plane.miss_m = np.rint(miss * 1e6) / 1e6, apart
        out.relative_speed_m_s = np.rint(speed * 1e9) / 1e9
        miss_rtn = apply_transposed(rtn_axes(position_of(row.first), velocity_of(row.first)), d)
        for axis in range(3):
            out.miss_rtn_m[axis] = np.rint(miss_rtn[axis] * 1e3) / 1e3 + 0.0  # −0 becomes 0

        out.flags = _covariance_flags(row.first) | _covariance_flags(row.second)
        if validity.contradicts(row.miss_distance_stated_m, miss, apart, speed):
            out.flags |= flags.INCONSISTENT_MISS_DISTANCE
        if repaired[2 * i] or repaired[2 * i + 1]:
            out.flags |= flags.REPAIRED_COVARIANCE
        if speed <= AT_REST_M_S:
            out.flags |= flags.NO_ENCOUNTER_PLANE

        root1, root2 = (
            product(plane, mat_at(roots, 2 * i)),
            product(plane, mat_at(roots, 2 * i + 1)),
        )
        out.pc = collision_probability(apart, root1, root2, radius)
        out.pc_max = max(maximum_pc(apart, root1, root2, radius, False), out.pc)
        out.pc_correlated = correlated_pc(row, plane, root1, root2)
        out.critical_sigma = np.floor(critical_sigma(apart, root1, root2, radius) * 1e6) / 1e6
        _put_covariance(out.plane.covariance1_m2, root1)
        _put_covariance(out.plane.covariance2_m2, root2)


@kernel
def pc_max_of_unusable(encounters: Encounters, i: int, is_default: tuple[bool, bool]) -> float:
    """Return the largest Pc that CDM i's missing or placeholder covariances could hide."""
    row, plane = encounters.rows[i], mat_at(encounters.planes, i)
    known1 = not (is_default[0] or _covariance_flags(row.first))
    known2 = not (is_default[1] or _covariance_flags(row.second))
    root1 = scale_mat(1.0 * known1, product(plane, mat_at(encounters.roots, 2 * i)))
    root2 = scale_mat(1.0 * known2, product(plane, mat_at(encounters.roots, 2 * i + 1)))
    return maximum_pc(dot(plane[0], miss_of(row)), root1, root2, row.hard_body_radius_m, True)


@kernel
def rounded_margins(lower1: float, upper1: float, lower2: float, upper2: float) -> Vec:
    """Return the TCA margin, the encounter margin and their gap, rounded outwards to 1 µm.

    The first two arguments are the bounds at TCA, and the others those in the encounter plane. The
    encounter margin is never above the TCA margin, so its lower bound serves for both. The extra
    micrometre covers the rounding of the states themselves.
    """
    tca, encounter = np.floor(max(lower1, lower2) * 1e6), np.floor(lower2 * 1e6)
    gap = np.ceil(max(upper1 * 1e6 - tca, min(upper1, upper2) * 1e6 - encounter, 0.0)) + 1.0
    return tca / 1e6, encounter / 1e6, gap / 1e6


@kernel
def _read_solutions(solutions: Rows, decision_level: int, flat: FlatResults) -> None:
    """Fill in the margins, and the closest points at the decision sigma, from the solutions."""
    for i in range(len(solutions)):
        out = flat.summaries[i]
        for level in range(solutions.shape[1]):
            at_tca, in_plane = solutions[i, level, 0], solutions[i, level, 1]
            margins = flat.margins[i, level]
            margins.tca_m, margins.encounter_m, margins.gap_m = rounded_margins(
                at_tca.lower, at_tca.upper, in_plane.lower, in_plane.upper
            )
            if not (at_tca.is_converged and in_plane.is_converged):
                out.flags |= flags.UNCONVERGED
        deciding = solutions[i, decision_level, 1]
        for axis in range(2):
            out.plane.closest1_m[axis] = deciding.offset1[axis]
            out.plane.closest2_m[axis] = deciding.offset2[axis]
        out.plane.closest2_m[0] += out.plane.miss_m


@kernel
def _doubt_straight_lines(
    encounters: Encounters, decision_level: int, tail: float, flat: FlatResults
) -> None:
    """Flag each pass that is too slow, or too long in its uncertainty, for straight lines."""
    for i in range(len(encounters.rows)):
        row, out = encounters.rows[i], flat.summaries[i]
        position1, position2 = position_of(row.first), position_of(row.second)
        root1, root2 = mat_at(encounters.roots, 2 * i), mat_at(encounters.roots, 2 * i + 1)
        velocity, radius = relative_velocity_of(row), row.hard_body_radius_m
        depth = validity.depth_m(root1, tail, velocity) + validity.depth_m(root2, tail, velocity)
        if validity.is_slow(position1, norm(miss_of(row)) + radius + depth, norm(velocity)):
            out.flags |= flags.SLOW_ENCOUNTER
        sag = validity.sag_m(position1, root1, tail) + validity.sag_m(position2, root2, tail)
        if 0.0 <= flat.margins[i, decision_level].encounter_m - radius <= sag:
            out.flags |= flags.CURVED_UNCERTAINTY
