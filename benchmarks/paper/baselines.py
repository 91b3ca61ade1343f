"""The paper's baselines. They are for comparison, and never decide an alert."""

import cvxpy as cp
import numba
import numpy as np

import safemargin
from safemargin.geometry.algebra import ZERO, add, mat_at, norm, sub, vec_at
from safemargin.geometry.solvers.fista import Fista
from safemargin.geometry.solvers.frank_wolfe import step


def by_cvxpy(d, cov1, cov2, sigma):
    u1, u2 = cp.Variable(3), cp.Variable(3)
    between = d + np.linalg.cholesky(cov2) @ u2 - np.linalg.cholesky(cov1) @ u1
    problem = cp.Problem(
        cp.Minimize(cp.norm(between)), [cp.norm(u1) <= sigma, cp.norm(u2) <= sigma]
    )
    return problem.solve(solver=cp.CLARABEL)


def _power(matrix, exponent):
    values, axes = np.linalg.eigh(matrix)
    return axes * values**exponent @ axes.T


def nearest_to_origin(center, shape):
    """Return the point of an ellipsoid nearest to the origin, by Rimon and Boyd's eigenvalue.

    The ellipsoid is (p − center)ᵀ shape⁻¹ (p − center) ≤ 1.
    """
    scaled = _power(shape, 0.5) @ center
    matrix = np.block([[shape, -np.eye(3)], [-np.outer(scaled, scaled), shape]])
    least = np.linalg.eigvals(matrix).real.min()
    return least * np.linalg.solve(least * np.eye(3) - shape, center)


def rimon_boyd_points(d, shape1, shape2):
    """Return Rimon and Boyd's two points x and y.

    y is where ellipsoid 1 first touches ellipsoid 2 as it swells, and x is the point of ellipsoid 1
    nearest to y. The paper prints the second stage with y as the origin, so centre 1 is shifted by
    −y here.
    """
    whiten = _power(shape1, -0.5)
    y = _power(shape1, 0.5) @ nearest_to_origin(whiten @ d, whiten @ shape2 @ whiten)
    return y + nearest_to_origin(-y, shape1), y


def by_rimon_boyd(d, cov1, cov2, sigma):
    """Estimate the margin. It is inexact, since y is nearest in ellipsoid 1's own metric."""
    if safemargin.overlap(np.zeros(3), cov1, d, cov2, sigma):
        return 0.0
    x, y = rimon_boyd_points(d, sigma**2 * cov1, sigma**2 * cov2)
    return float(np.linalg.norm(y - x))


@numba.njit
def by_frank_wolfe_until_short_step(d, root1, root2, sigma, shortest_m):
    """Run Frank-Wolfe with the paper's stopping rule, and return its upper bounds."""
    margins = np.empty(len(d))
    for i in range(len(d)):
        y1 = y2 = ZERO
        for _ in range(5_000_000):
            _, next1, next2 = step(
                vec_at(d, i), mat_at(root1, i), mat_at(root2, i), sigma[i], y1, y2
            )
            moved_m = np.hypot(norm(sub(next1, y1)), norm(sub(next2, y2)))
            y1, y2 = next1, next2
            if moved_m <= shortest_m:
                break
        margins[i] = norm(sub(add(vec_at(d, i), y2), y1))
    return margins


def by_fista(d, root1, root2, sigma, gap_m, max_rounds=2000):
    """Run both sides of FISTA in one process, and return the lower bounds."""
    stop = np.full(len(d), np.nan), gap_m, max_rounds
    first, second = (
        Fista(0, np.zeros_like(d), root1, sigma, *stop),
        Fista(1, d, root2, sigma, *stop),
    )
    while not first.is_done:
        sent = first.outgoing
        first.absorb(second.outgoing)
        second.absorb(sent)
    return first.lower
