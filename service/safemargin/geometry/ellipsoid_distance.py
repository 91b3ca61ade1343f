"""The distance between two ellipsoids that grow together, for the scan of a slow pass.

This is the three-dimensional counterpart of `ellipses.py`. Let d lead from one centre to the other,
Σ = Σ₁/p + Σ₂/(1 − p) and w = (Σ + μI)⁻¹d. Then the ellipsoids come within μ|w| of each other at
√(wᵀΣw) sigmas. Any p gives lower bounds. They are exact at the p for which both ellipsoids reach
the same sigma.
"""

import math
from typing import NamedTuple

from safemargin.compiled import inlined
from safemargin.geometry.algebra import (
    TINY,
    Mat,
    Vec,
    apply,
    apply_transposed,
    norm,
    scale,
    scale_mat,
)
from safemargin.geometry.ellipsoid import projection_multiplier, sigma_along
from safemargin.geometry.principal_axes import inner, principal_rows

_LOG_ODDS = 30.0  # the search keeps log(p/(1 − p)) within plus or minus this


class Shape(NamedTuple):
    """A covariance as its principal axes and their sigmas, with the thinnest axis first."""

    axes: Mat
    sigmas: Vec


class Separation(NamedTuple):
    """The distance that is left between two shapes when they are grown to `sigma`."""

    dual: Vec  # w, which is normal to the ellipsoids at their closest points
    sigma: float
    distance: float


@inlined
def shape_of(root1: Mat, root2: Mat) -> Shape:
    """Return the principal axes of Σ₁ + Σ₂. A flat shape is given a little thickness."""
    x, y, z = principal_rows(root1, root2)
    if inner(x, x) > inner(y, y):
        x, y = y, x
    if inner(y, y) > inner(z, z):
        y, z = z, y
    if inner(x, x) > inner(y, y):
        x, y = y, x
    longest = math.sqrt(inner(z, z)) + 1e-9
    sigmas = (
        max(math.sqrt(inner(x, x)), 1e-9 * longest),
        max(math.sqrt(inner(y, y)), 1e-9 * longest),
    )
    return Shape((x[2], y[2], z[2]), (sigmas[0], sigmas[1], longest))


@inlined
def grow_ellipsoid(d: Vec, shape: Shape, gap: float, limit: float) -> Separation:
    """Grow one ellipsoid until it is `gap` from the point d, but to no more than `limit` sigmas."""
    (s0, s1, s2), (d0, d1, d2) = shape.sigmas, apply(shape.axes, d)
    whitened = d0 / s0, d1 / s1, d2 / s2
    mu = projection_multiplier(shape.sigmas, scale(1.0 / limit, (d0, d1, d2)))
    if gap > 0.0:  # the ball is an ellipsoid too, once the covariance is a unit sphere
        ball = 1.0 / s0, 1.0 / s1, 1.0 / s2
        mu = max(mu, 1.0 / projection_multiplier(ball, scale(1.0 / gap, whitened)))
    w = d0 / (s0 * s0 + mu), d1 / (s1 * s1 + mu), d2 / (s2 * s2 + mu)
    sigma = norm((s0 * w[0], s1 * w[1], s2 * w[2]))
    return Separation(apply_transposed(shape.axes, w), sigma, norm(scale(mu, w)))


@inlined
def covariance_weights(log_odds: float) -> tuple[float, float]:
    """Return 1/p and 1/(1 − p), given log(p/(1 − p))."""
    return 1.0 + math.exp(-log_odds), 1.0 + math.exp(log_odds)


@inlined
def grow_ellipsoids(
    d: Vec, roots: tuple[Mat, Mat], gap: float, limit: float, log_odds: float
) -> tuple[Separation, float]:
    """Grow two ellipsoids alike until they are `gap` apart, to no more than `limit` sigmas.

    The search for p is a safeguarded secant method. `log_odds` is a first guess of log(p/(1 − p)),
    and the value found is returned with the result.
    """
    low, high, last, last_excess = -_LOG_ODDS, _LOG_ODDS, math.nan, math.nan
    while True:
        weight1, weight2 = covariance_weights(log_odds)
        stretched1 = scale_mat(math.sqrt(weight1), roots[0])
        found = grow_ellipsoid(
            d, shape_of(stretched1, scale_mat(math.sqrt(weight2), roots[1])), gap, limit
        )
        out1 = weight1 * sigma_along(roots[0], found.dual)
        out2 = weight2 * sigma_along(roots[1], found.dual)
        excess = math.log((out1 + TINY) / (out2 + TINY))  # falls as the odds rise, by at most 1
        if not (abs(excess) > 1e-6 and high - low > 1e-9 and found.sigma > 1e-9):
            return found, log_odds
        low, high = (log_odds, high) if excess > 0.0 else (low, log_odds)
        fall = (last_excess - excess) / (log_odds - last)
        step = excess if math.isnan(fall) else excess / max(fall, 1e-9)
        is_stuck = abs(excess) > 0.5 * abs(last_excess) and high - low < 8.0
        last, last_excess = log_odds, excess
        log_odds += min(max(step, -4.0), 4.0)
        if is_stuck or not low < log_odds < high:
            log_odds = 0.5 * (low + high)
