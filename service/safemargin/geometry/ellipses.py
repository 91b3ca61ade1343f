"""The distance between two uncertainty ellipses in the encounter plane.

The plane's x axis lies along the miss. The distance is found by a search for the best separating
direction n = (1, t). An ellipse's sigma along n is a hyperbola in t, and a sharp one if the ellipse
is long and thin.
"""

import math
from typing import NamedTuple

from safemargin.compiled import inlined
from safemargin.geometry.algebra import TINY, Mat, dot, norm, scale, sub


class Ellipse(NamedTuple):
    """A 2×2 covariance, held so that σ(n)² = (along_y·t + along_x)² + across² for n = (1, t)."""

    along_x: float
    along_y: float
    across: float


class EllipseSeparation(NamedTuple):
    """Two ellipses that are `distance` apart along n = (1, t) when both are grown to `sigma`.

    The sigma and the distance are lower bounds, whether or not the search converged.
    """

    t: float
    sigma: float
    distance: float
    is_converged: bool


@inlined
def ellipse_of(root: Mat) -> Ellipse:
    """Return the ellipse of a covariance root whose first two rows are the x and y axes."""
    along_y = norm(root[1])
    axis = scale(1.0 / max(along_y, TINY), root[1])
    along_x = dot(root[0], axis)
    return Ellipse(along_x, along_y, norm(sub(root[0], scale(along_x, axis))))


@inlined
def combined(first: Ellipse, second: Ellipse) -> Ellipse:
    """Return the ellipse of the summed covariance Σ₁ + Σ₂."""
    along_y = math.sqrt(first.along_y**2 + second.along_y**2)
    if along_y > TINY:
        cos, sin = first.along_y / along_y, second.along_y / along_y
    else:
        cos, sin = 1.0, 0.0
    skew = cos * second.along_x - sin * first.along_x
    across = math.sqrt(first.across**2 + second.across**2 + skew**2)
    return Ellipse(cos * first.along_x + sin * second.along_x, along_y, across)


@inlined
def sigma_and_sine(ellipse: Ellipse, t: float) -> tuple[float, float]:
    """Return σ(n) for n = (1, t), and its slope in t as a share of the steepest slope.

    An ellipse that is only a line is given a little width, so that the slope exists.
    """
    along = ellipse.along_y * t + ellipse.along_x
    sigma = math.sqrt(along * along + max(ellipse.across, 1e-13 * abs(ellipse.along_x), TINY) ** 2)
    return sigma, along / sigma


@inlined
def _next_dual(sine: float, bend: float, step: float) -> float:
    """Advance the estimate of one term's slope by a Newton step, and keep it within ±1."""
    return min(max(sine + bend * step, -1.0), 1.0)


@inlined
def grow_ellipses(
    miss: float, first: Ellipse, second: Ellipse, gap: float, limit: float
) -> EllipseSeparation:
    """Grow both ellipses until they are only `gap` apart, but to no more than `limit` sigmas.

    For the current sigma k and distance m, the best t minimizes k(σ₁ + σ₂) + m|n|. Newton's method
    overshoots on such a sum of norms. Its primal-dual form does not (Chan, Golub and Mulet, 1999),
    because it treats each term's slope as a further unknown.
    """
    if miss <= gap:
        return EllipseSeparation(0.0, 0.0, miss, True)
    high = math.sqrt((miss / max(gap, 1e-15 * miss)) ** 2 - 1.0)
    low, y1, y2 = -high, first.along_y, second.along_y
    t = -(y1 * first.along_x + y2 * second.along_x) / max(y1 * y1 + y2 * y2, TINY)
    t = min(max(t, 0.9 * low), 0.9 * high)
    dual0 = dual1 = dual2 = k = distance = 0.0
    for turn in range(120):
        (sigma1, sine1), (sigma2, sine2) = sigma_and_sine(first, t), sigma_and_sine(second, t)
        length = math.sqrt(1.0 + t * t)
        k = min((miss - gap * length) / (sigma1 + sigma2), limit)
        distance = gap if k < limit else (miss - k * (sigma1 + sigma2)) / length
        sine0 = t / length
        slope = distance * sine0 + k * (y1 * sine1 + y2 * sine2)
        if abs(slope) <= 1e-7 * (distance + k * (y1 + y2)):
            return EllipseSeparation(t, k, distance, True)
        low, high = (low, t) if slope > 0.0 else (t, high)
        bend0 = (1.0 - dual0 * sine0) / length
        bend1, bend2 = y1 * (1.0 - dual1 * sine1) / sigma1, y2 * (1.0 - dual2 * sine2) / sigma2
        step = -slope / (distance * bend0 + k * (y1 * bend1 + y2 * bend2))
        if min(abs(step), high - low) <= 1e-15 * abs(t):
            return EllipseSeparation(t, k, distance, True)
        if turn > 30 or not low < t + step < high:
            step = math.sinh(0.5 * (math.asinh(low) + math.asinh(high))) - t
        dual0, dual1 = _next_dual(sine0, bend0, step), _next_dual(sine1, bend1, step)
        dual2 = _next_dual(sine2, bend2, step)
        t += step
    return EllipseSeparation(t, k, distance, False)
