"""The input and the output that all solvers of the margin share."""

import math
from typing import NamedTuple

import numpy as np

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Floats, Mat, Record, Vec, dot, norm, set_vec


class Problems(NamedTuple):
    """N pairs of ellipsoids. For ellipses, the last row of d and of both roots is zero."""

    d: Floats  # (N, 3) from centre 1 to centre 2
    root1: Floats  # (N, 3, 3), a matrix L with L Lᵀ = Σ
    root2: Floats
    sigma: Floats  # (N,)


# A solver fills in one solution for each problem. The margin lies between `lower` and `upper`,
# and the offsets lead from each centre to its closest point.
SOLUTION = np.dtype(
    [
        ("lower", "f8"),
        ("upper", "f8"),
        ("offset1", "f8", 3),
        ("offset2", "f8", 3),
        ("steps", "f8"),
        ("is_converged", "?"),
    ],
    align=True,
)


@inlined
def put_solution(solution: Record, lower: float, upper: float, y1: Vec, y2: Vec) -> None:
    """Store the bounds and the offsets y₁ and y₂ of the closest points in a solution."""
    solution.lower, solution.upper = min(lower, upper), upper
    set_vec(solution.offset1, y1)
    set_vec(solution.offset2, y2)


@inlined
def _trace(root: Mat) -> float:
    return dot(root[0], root[0]) + dot(root[1], root[1]) + dot(root[2], root[2])


@inlined
def size_of(root: Mat) -> float:
    """Return √trace(Σ), which is between 1 and √3 times the longest 1-sigma semi-axis."""
    return math.sqrt(_trace(root))


@inlined
def target_gap(wanted: float, d: Vec, root1: Mat, root2: Mat, k: float) -> float:
    """Return the gap between the bounds at which a solver may stop.

    It is tighter than `wanted` for a small miss, and never below what float64 can resolve.
    """
    miss = norm(d)
    size = math.sqrt(_trace(root1) + _trace(root2))
    return wanted * min(1.0, 0.1 * miss) + 1e-13 * (miss + 1.5 * k * size)
