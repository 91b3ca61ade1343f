"""What every solver takes and returns."""

import math
from typing import NamedTuple

import numpy as np

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Floats, Mat, Vec, dot, norm


class Problems(NamedTuple):
    """N pairs of ellipsoids. For ellipses, the last row of d and of both roots is zero."""

    d: Floats  # (N, 3) from centre 1 to centre 2
    root1: Floats  # (N, 3, 3)
    root2: Floats
    sigma: Floats  # (N,)


# A solver fills one row for each problem. The offsets lead from each centre to its closest point.
LOWER, UPPER, OFFSET1, OFFSET2, STEPS, CONVERGED, COLUMNS = 0, 1, 2, 5, 8, 9, 10


def empty_solutions(count: int) -> Floats:
    return np.empty((count, COLUMNS))


@inlined
def put_solution(
    solutions: Floats, i: int, lower: float, upper: float, y1: Vec, y2: Vec, steps: float, ok: bool
) -> None:
    solutions[i, LOWER], solutions[i, UPPER] = min(lower, upper), upper
    solutions[i, OFFSET1], solutions[i, OFFSET1 + 1], solutions[i, OFFSET1 + 2] = y1
    solutions[i, OFFSET2], solutions[i, OFFSET2 + 1], solutions[i, OFFSET2 + 2] = y2
    solutions[i, STEPS], solutions[i, CONVERGED] = steps, ok


@inlined
def _trace(root: Mat) -> float:
    return dot(root[0], root[0]) + dot(root[1], root[1]) + dot(root[2], root[2])


@inlined
def size_of(root: Mat) -> float:
    """At least the longest 1-sigma semi-axis, and at most √3 times it."""
    return math.sqrt(_trace(root))


@inlined
def target_gap(wanted: float, d: Vec, root1: Mat, root2: Mat, k: float) -> float:
    """The gap to stop at: tighter for a small problem, and never below what float64 resolves."""
    miss = norm(d)
    size = math.sqrt(_trace(root1) + _trace(root2))
    return wanted * min(1.0, 0.1 * miss) + 1e-13 * (miss + 1.5 * k * size)
