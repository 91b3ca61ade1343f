"""The 2D collision probability and the critical sigma, in the encounter plane.

Both take the miss along the plane's x axis, and roots whose last row is zero.
"""

import math

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import TINY, Mat, Vec, add, dot, norm, scale

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_REACH = 38.0  # sigmas beyond which a Gaussian is zero in float64


@inlined
def _combined_sigma(root1: Mat, root2: Mat, x: float, y: float) -> float:
    a = add(scale(x, root1[0]), scale(y, root1[1]))
    b = add(scale(x, root2[0]), scale(y, root2[1]))
    return math.sqrt(dot(a, a) + dot(b, b))


@kernel
def _integrate(
    start: float, end: float, radius: float, x0: float, sigma_x: float, y0: float, sigma_y: float
) -> float:
    """The mass in the disc's chords at x = ±R cos θ, for θ from start to end."""
    if end <= start:
        return 0.0
    span_x = radius * (math.cos(start) - math.cos(end)) / sigma_x
    span_y = min(radius * (math.sin(end) - math.sin(start)) / sigma_y, 2.0 * _REACH)
    panels = 1 + int((span_x + span_y) / 1.5)  # so that none spans more than a few sigmas
    half, total = (end - start) / (2.0 * panels), 0.0
    for panel in range(panels):
        for node in range(len(_NODES)):
            theta = start + half * (2.0 * panel + 1.0 + _NODES[node])
            x, h = radius * math.cos(theta), radius * math.sin(theta)
            density = math.exp(-0.5 * ((x - x0) / sigma_x) ** 2)
            density += math.exp(-0.5 * ((x + x0) / sigma_x) ** 2)
            near, far = (y0 - h) / sigma_y, (y0 + h) / sigma_y
            chord = math.erfc(near / math.sqrt(2.0)) - math.erfc(far / math.sqrt(2.0))
            total += _WEIGHTS[node] * density * chord * h
    return total * half / (2.0 * sigma_x * math.sqrt(2.0 * math.pi))


@kernel
def collision_probability(miss: float, root1: Mat, root2: Mat, radius: float) -> float:
    """The mass of N(miss, Σ₁ + Σ₂) within the hard body.

    Along the major axis y the integral is an error function. Along the minor axis x it is
    Gauss-Legendre quadrature, over only the part of the disc where there is any mass.
    """
    xx = dot(root1[0], root1[0]) + dot(root2[0], root2[0])
    xy = dot(root1[0], root1[1]) + dot(root2[0], root2[1])
    yy = dot(root1[1], root1[1]) + dot(root2[1], root2[1])
    tilt = 0.5 * math.atan2(2.0 * xy, xx - yy)
    cos, sin = math.cos(tilt), math.sin(tilt)
    sigma_y = max(_combined_sigma(root1, root2, cos, sin), 1e-9 * radius)
    sigma_x = max(_combined_sigma(root1, root2, -sin, cos), 1e-9 * radius)
    x0, y0 = abs(miss * sin), abs(miss * cos)
    if x0 - _REACH * sigma_x >= radius or y0 - _REACH * sigma_y >= radius:
        return 0.0
    start = max(
        math.acos(min((x0 + _REACH * sigma_x) / radius, 1.0)),
        math.asin(max((y0 - _REACH * sigma_y) / radius, 0.0)),
    )
    end = math.acos(max((x0 - _REACH * sigma_x) / radius, 0.0))
    # From here on a chord holds all the mass along y.
    saturated = min(max(math.asin(min((y0 + _REACH * sigma_y) / radius, 1.0)), start), end)
    mass = _integrate(start, saturated, radius, x0, sigma_x, y0, sigma_y)
    return min(mass + _integrate(saturated, end, radius, x0, sigma_x, y0, sigma_y), 1.0)


@inlined
def _sigma_and_slope(root: Mat, t: float) -> tuple[float, float]:
    """σ(n) for n = (1, t), and its derivative in t."""
    reach: Vec = add(root[0], scale(t, root[1]))
    sigma = norm(reach)
    return sigma, dot(reach, root[1]) / max(sigma, TINY)


@kernel
def critical_sigma(miss: float, root1: Mat, root2: Mat, radius: float) -> float:
    """The sigma level at which the encounter margin falls to the hard-body radius.

    It is the maximum over n = (1, t) of (n·d − R|n|)/(σ₁(n) + σ₂(n)). A concave function over a
    convex one has a single peak, so bisection finds it, and every trial is a lower bound.
    """
    if miss <= radius:
        return 0.0
    high = math.sqrt((miss / radius) ** 2 - 1.0)
    low, best = -high, 0.0
    for _ in range(100):
        t = (low + high) / 2.0
        length = math.sqrt(1.0 + t * t)
        (sigma1, slope1), (sigma2, slope2) = _sigma_and_slope(root1, t), _sigma_and_slope(root2, t)
        room, spread = miss - radius * length, sigma1 + sigma2
        best = max(best, room / spread)
        rise = -radius * t * spread - room * (slope1 + slope2) * length
        if abs(rise) * (high - low) <= 1e-7 * spread * spread * length:
            break
        low, high = (t, high) if rise > 0.0 else (low, t)
    return best
