"""The fallback solver of the margin, which is slower than Newton's method but cannot stall.

For each p in (0, 1), the ellipsoid with covariance Σ₁/p + Σ₂/(1−p) holds every difference between a
point of ellipsoid 1 and a point of ellipsoid 2. The margin is the greatest distance from the miss
vector d to one of these ellipsoids. That distance has one peak in p, so bisection finds it.
"""

import math

from safemargin.compiled import kernel
from safemargin.geometry.algebra import (
    TINY,
    ZERO,
    Mat,
    Records,
    Vec,
    add,
    apply,
    apply_transposed,
    mat_at,
    norm,
    scale,
    scale_mat,
    sub,
    vec_at,
)
from safemargin.geometry.ellipsoid import lower_bound, point_within, projection_multiplier
from safemargin.geometry.principal_axes import inner, principal_rows
from safemargin.geometry.problems import Problems, put_solution, target_gap

_LOG_ODDS = 34.0  # p within e⁻³⁴ of 0 or 1 is as good as 0 or 1 in float64
_HALVINGS = 60


@kernel
def bisect(
    d: Vec, root1: Mat, root2: Mat, k: float, gap: float
) -> tuple[float, float, Vec, Vec, int]:
    """Solve one problem. Return both bounds, the offsets of the closest points and the steps."""
    lower, upper, best1, best2 = 0.0, norm(d), ZERO, ZERO
    low, high, halvings = -_LOG_ODDS, _LOG_ODDS, 0
    while upper - lower > gap and halvings < _HALVINGS:
        halvings += 1
        log_odds = (low + high) / 2.0
        stretch1 = k * math.sqrt(1.0 + math.exp(-log_odds))  # k/√p
        stretch2 = k * math.sqrt(1.0 + math.exp(log_odds))
        x, y, z = principal_rows(scale_mat(stretch1, root1), scale_mat(stretch2, root2))
        axes, squares = (x[2], y[2], z[2]), (inner(x, x), inner(y, y), inner(z, z))
        along = apply(axes, d)
        semi_axes = math.sqrt(squares[0]), math.sqrt(squares[1]), math.sqrt(squares[2])
        mu = projection_multiplier(semi_axes, along)
        w = along[0] / (squares[0] + mu), along[1] / (squares[1] + mu), along[2] / (squares[2] + mu)

        u1 = scale(stretch1, apply_transposed((x[0], y[0], z[0]), w))
        u2 = scale(stretch2, apply_transposed((x[1], y[1], z[1]), w))
        y1, y2 = point_within(root1, k, u1), scale(-1.0, point_within(root2, k, u2))
        distance = norm(sub(add(d, y2), y1))
        if distance < upper:
            upper, best1, best2 = distance, y1, y2
        n = apply_transposed(axes, scale(1.0 / (abs(w[0]) + abs(w[1]) + abs(w[2]) + TINY), w))
        lower = max(lower, lower_bound(d, root1, root2, k, n))

        if norm(u1) > norm(u2):
            low = log_odds
        else:
            high = log_odds
    return lower, upper, best1, best2, halvings


@kernel
def bisect_open(problems: Problems, wanted_gap: float, solutions: Records) -> None:
    """Solve again the problems whose solutions have not converged."""
    for i in range(len(solutions)):
        solution = solutions[i]
        if not solution.is_converged:
            d, k = vec_at(problems.d, i), problems.sigma[i]
            root1, root2 = mat_at(problems.root1, i), mat_at(problems.root2, i)
            gap = target_gap(wanted_gap, d, root1, root2, k)
            lower, upper, y1, y2, halvings = bisect(d, root1, root2, k, gap)
            put_solution(solution, lower, upper, y1, y2)
            solution.steps += halvings
            solution.is_converged = upper - lower <= 10.0 * gap
