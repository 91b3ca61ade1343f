"""The public functions `margin` and `overlap`, which check their arguments and call a solver."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    Floats,
    Mat,
    Records,
    add,
    dot,
    mat_at,
    put_mat,
    set_vec,
    sub,
    vec_at,
    vec_of,
)
from safemargin.geometry.ellipsoid import cholesky, roots_of
from safemargin.geometry.problems import SOLUTION, Problems
from safemargin.geometry.separation import ellipsoids_overlap
from safemargin.geometry.solvers import Solver, solve
from safemargin.geometry.solvers.lanes import LANES, lane_mat, set_lane_mat

Pair = tuple[Floats, Floats]

_TILE = np.dtype([("matrices", "f8", (3, 3, LANES))])  # a record has a fixed shape
_CHUNK = 4096  # so many problems fit in the processor's cache
_THREAD_SHARE = 20_000  # so many problems make a thread worth starting
_CORES = os.cpu_count() or 1
_LARGEST = 1e50  # keeps every product in the kernels finite
_SLACK = 1e-6  # relative asymmetry or negativity that a covariance may owe to rounding


@dataclass(frozen=True)
class Margin:
    """The distance between two ellipsoids, which lies in [lower, upper] in the centres' unit.

    For a stack of N problems, each field has a leading axis of N.
    """

    lower: Any
    upper: Any
    point1: Floats  # in the first ellipsoid, at the distance `upper` from point2
    point2: Floats
    converged: Any  # False if the solver stopped at its cap; the bounds still hold


def margin(
    center1: ArrayLike,
    cov1: ArrayLike,
    center2: ArrayLike,
    cov2: ArrayLike,
    sigma: float = 3,
    *,
    solver: Solver = "newton",
) -> Margin:
    """Return the least distance between two ellipsoids {p : (p − c)ᵀ Σ⁻¹ (p − c) ≤ sigma²}.

    Centres have shape (3,) or (N, 3), and covariances (3, 3) or (N, 3, 3). A single one is paired
    with every entry of a stack. Raises a ValueError that names a bad argument.
    """
    k = _checked_sigma(sigma)
    stacks, is_stack = _stacked(center1=center1, cov1=cov1, center2=center2, cov2=cov2)
    solutions = np.empty(len(stacks["center1"]), SOLUTION)

    def fill(first: int, end: int, chunk: int) -> None:
        for at in range(first, end, chunk):
            rows = slice(at, min(at + chunk, end))
            solve(_problems_of(stacks, k, rows), solver, solutions[rows])
        _place_points(
            stacks["center1"][first:end], stacks["center2"][first:end], solutions[first:end]
        )

    threads = min(_CORES, len(solutions) // _THREAD_SHARE)
    if threads > 1:
        cuts = np.linspace(0, len(solutions), threads + 1, dtype=int).tolist()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, cuts, cuts[1:], repeat(2 * _CHUNK)))
    else:
        fill(0, max(len(solutions), 1), _CHUNK)
    lower, upper, converged = solutions["lower"], solutions["upper"], solutions["is_converged"]
    point1, point2 = solutions["offset1"], solutions["offset2"]
    if is_stack:
        return Margin(lower, upper, point1, point2, converged)
    return Margin(float(lower[0]), float(upper[0]), point1[0], point2[0], bool(converged[0]))


def overlap(
    center1: ArrayLike, cov1: ArrayLike, center2: ArrayLike, cov2: ArrayLike, sigma: float = 3
) -> Any:
    """Return whether two ellipsoids share a point, as a bool or as an array of N of them.

    The arguments are those of `margin`.
    """
    stacks, is_stack = _stacked(center1=center1, cov1=cov1, center2=center2, cov2=cov2)
    problems = _problems_of(stacks, _checked_sigma(sigma), slice(0, None))
    answers = [ellipsoids_overlap(*problem) for problem in zip(*problems, strict=True)]
    return np.array(answers, np.bool_) if is_stack else answers[0]


def _checked_sigma(sigma: float) -> float:
    k = _array("sigma", sigma)
    if k.ndim or not 0 < float(k) < _LARGEST:
        raise ValueError(f"sigma is {sigma!r}; expected one finite number above 0")
    return float(k)


def _problems_of(stacks: dict[str, Floats], k: float, rows: slice) -> Problems:
    """Turn some rows of the arguments into a solver's input, or raise for a bad entry."""
    center1, cov1, center2, cov2 = parts = [stack[rows] for stack in stacks.values()]
    d, root1, root2 = np.empty(center1.shape), np.empty(cov1.shape), np.empty(cov2.shape)

    if not _prepare((center1, center2), (cov1, cov2), d, (root1, root2)):
        first = rows.start if len(stacks["cov1"]) > 1 else None
        for name, part in zip(stacks, parts, strict=True):
            _require(
                name, first, np.abs(part) < _LARGEST, "holds NaN, infinity or a number over 1e50"
            )
        root1, root2 = _checked_roots("cov1", first, cov1), _checked_roots("cov2", first, cov2)
    return Problems(d, root1, root2, np.full(len(d), k))


def _array(name: str, value: ArrayLike) -> Floats:
    """Convert an argument to an array of float64, or raise a ValueError that names it."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiuO":
            # Every array gets the same memory layout, so that the kernels compile once.
            return array.astype(np.float64, order="C", copy=not array.flags.writeable)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must hold real numbers, in a regular shape")


def _stacked(**arguments: ArrayLike) -> tuple[dict[str, Floats], bool]:
    """Return each argument as a stack of a common length, and whether any came as a stack."""
    stacks, singles, count = {}, [], None
    for name, value in arguments.items():
        array = stacks[name] = _array(name, value)
        shape = (3, 3) if name.startswith("cov") else (3,)
        if array.shape == shape:
            singles.append(name)
        elif array.shape[1:] == shape and count in (None, len(array)):
            count = len(array)
        else:
            stack = ", ".join(map(str, ("N" if count is None else count, *shape)))
            raise ValueError(f"{name} has shape {array.shape}; expected {shape} or ({stack})")
    for name in singles:
        stacks[name] = np.repeat(stacks[name][None], 1 if count is None else count, axis=0)
    return stacks, count is not None


def _require(name: str, first: int | None, holds: Any, otherwise: str) -> None:
    """Raise a ValueError that names the first entry for which a condition does not hold.

    `first` is the index of these rows in the caller's stack, or None if there is only one problem.
    """
    if not holds.all():
        where = "" if first is None else f"[{first + np.argwhere(~holds)[0, 0]}]"
        raise ValueError(f"{name}{where} {otherwise}")


def _checked_roots(name: str, first: int | None, covs: Floats) -> Floats:
    """Return roots of covariances that may be singular, or raise if one is not a covariance."""
    slack = _SLACK * np.abs(covs).max(axis=(1, 2), keepdims=True)
    _require(name, first, np.abs(covs - covs.mT) <= slack, "is not symmetric")
    roots, _ = roots_of(covs)
    restored = np.abs(roots @ roots.mT - covs) <= 2 * slack
    _require(name, first, restored, "has a negative eigenvalue, so it is no covariance")
    return roots


@inlined
def _is_ordinary(cov: Mat, root: Mat) -> bool:
    """Return True if a covariance is finite, symmetric and positive definite."""
    trace = cov[0][0] + cov[1][1] + cov[2][2]
    skew = abs(cov[0][1] - cov[1][0]) + abs(cov[0][2] - cov[2][0]) + abs(cov[1][2] - cov[2][1])
    return (root[2][2] > 0.0) & (trace < _LARGEST) & (skew <= _SLACK / 3.0 * trace)


@inlined
def _factor_all(covs: Floats, roots: Floats, tile: Floats) -> bool:
    """Fill in the Cholesky roots, and return True if every covariance is ordinary.

    The matrices are copied through `tile`, where several are factored at once by vector
    instructions.
    """
    ordinary = True
    for first in range(0, len(covs), LANES):
        some_covs, some_roots = covs[first : first + LANES], roots[first : first + LANES]
        for j in range(len(some_covs)):
            set_lane_mat(tile, j, mat_at(some_covs, j))
        for j in range(LANES):
            cov = lane_mat(tile, j)
            root = cholesky(cov)
            set_lane_mat(tile, j, root)
            ordinary &= _is_ordinary(cov, root) | (j >= len(some_covs))
        for j in range(len(some_covs)):
            put_mat(some_roots, j, lane_mat(tile, j))
    return ordinary


@kernel
def _prepare(centers: Pair, covs: Pair, d: Floats, roots: Pair) -> bool:
    """Fill in the offsets d and the roots. Return False if any input needs a closer check."""
    ordinary, tile = True, np.zeros(1, _TILE)[0].matrices
    for body in range(2):
        ordinary &= _factor_all(covs[body], roots[body], tile)
    center1, center2, apart = centers[0].ravel(), centers[1].ravel(), d.ravel()
    for i in range(len(apart)):
        apart[i] = center2[i] - center1[i]
        ordinary &= (abs(center1[i]) < _LARGEST) & (abs(center2[i]) < _LARGEST)
    return ordinary


@kernel
def _place_points(center1: Floats, center2: Floats, solutions: Records) -> None:
    """Replace each solution's offsets from the centres by the closest points themselves."""
    for i in range(len(solutions)):
        solution, c1, c2 = solutions[i], vec_at(center1, i), vec_at(center2, i)
        point1, point2 = add(c1, vec_of(solution.offset1)), add(c2, vec_of(solution.offset2))
        d = sub(c2, c1)
        if solution.upper**2 <= 1e-22 * dot(d, d):  # the points differ only by rounding
            solution.lower = solution.upper = 0.0
            point2 = point1
        set_vec(solution.offset1, point1)
        set_vec(solution.offset2, point2)
