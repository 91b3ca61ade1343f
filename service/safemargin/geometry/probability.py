"""The 2D probability of collision (Pc) and the critical sigma, in the encounter plane.

The miss lies along the plane's x axis. A root L of a covariance has L Lᵀ = Σ, and its last row is
zero.
"""

import math
from typing import NamedTuple

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import TINY, Mat
from safemargin.geometry.ellipses import Ellipse, combined, ellipse_of, grow_ellipses

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_REACH = 38.0  # beyond this many sigmas, a Gaussian is zero in float64
# If the series' terms peak later than this one they overflow, and quadrature is as quick.
_LATEST_PEAK = 120.0


class _Gaussian(NamedTuple):
    """A 2D Gaussian in its principal axes, with x the minor axis and the hard body at (0, 0)."""

    x0: float
    sigma_x: float
    y0: float
    sigma_y: float


@inlined
def _in_own_axes(miss: float, ellipse: Ellipse, least_sigma: float) -> _Gaussian:
    """Rotate the miss and the ellipse to principal axes, with no sigma below `least_sigma`."""
    along_x, along_y, across = ellipse
    xx, xy, yy = along_x**2 + across**2, along_x * along_y, along_y**2
    half = 0.5 * (xx - yy)
    split = math.sqrt(half * half + xy * xy)
    major = math.sqrt(0.5 * (xx + yy) + split)
    minor = along_y * across / max(major, TINY)
    cos, sin = (split + half + TINY, abs(xy)) if half >= 0.0 else (abs(xy), split - half)
    share = miss / math.sqrt(cos * cos + sin * sin)
    return _Gaussian(share * sin, max(minor, least_sigma), share * cos, max(major, least_sigma))


@inlined
def _sum_series(disc: float, off_x: float, off_y: float, ratio: float) -> float:
    """Return the mass in the disc by Ruben's (1962) mixture of chi-square distributions.

    All of its terms are positive, so a tiny Pc keeps its accuracy. The arguments are R²/2σx²,
    x₀²/2σx², y₀²/2σy² and σx/σy. The mixture's weights are the coefficients of (1 − gz)^−½
    exp(off_x·z + off_y·(1 − g)z/(1 − gz)), where g = 1 − ratio².
    """
    gamma, pull = 1.0 - ratio * ratio, off_y * ratio * ratio
    weight = weights = 1.0
    poisson = total = disc
    faded = twice_faded = 0.0
    for k in range(1, 400):
        faded = weight + gamma * faded
        twice_faded = faded + gamma * twice_faded
        weight = (off_x * weight + 0.5 * gamma * faded + pull * twice_faded) * (1.0 / k)
        weights += weight
        poisson *= disc / (k + 1.0)
        total += poisson * weights
        if poisson * weights <= 1e-13 * total:
            break
    root = math.exp(-0.5 * (disc + off_x + off_y))  # its square may underflow
    return total * root * ratio * root


@inlined
def _integrate(start: float, end: float, radius: float, gaussian: _Gaussian) -> float:
    """Return the mass in the disc's chords at x = ±R cos θ, for θ from `start` to `end`."""
    if end <= start:
        return 0.0
    x0, sigma_x, y0, sigma_y = gaussian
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


@inlined
def _by_quadrature(gaussian: _Gaussian, radius: float) -> float:
    """Return the mass in the disc, by an error function along y and Gauss-Legendre along x.

    Only the chords that hold any mass are visited.
    """
    x0, sigma_x, y0, sigma_y = gaussian
    start = max(
        math.acos(min((x0 + _REACH * sigma_x) / radius, 1.0)),
        math.asin(max((y0 - _REACH * sigma_y) / radius, 0.0)),
    )
    end = math.acos(max((x0 - _REACH * sigma_x) / radius, 0.0))
    # From here on a chord holds all the mass along y.
    saturated = min(max(math.asin(min((y0 + _REACH * sigma_y) / radius, 1.0)), start), end)
    cuts, mass = (start, saturated, end), 0.0
    for part in range(2):
        mass += _integrate(cuts[part], cuts[part + 1], radius, gaussian)
    return mass


@kernel
def mass_in_disc(miss: float, ellipse: Ellipse, radius: float) -> float:
    """Return the mass of a Gaussian within `radius` of a point `miss` from its centre."""
    x0, sigma_x, y0, sigma_y = gaussian = _in_own_axes(miss, ellipse, 1e-9 * radius)
    if not (x0 - _REACH * sigma_x < radius and y0 - _REACH * sigma_y < radius):
        return 0.0
    disc = 0.5 * (radius / sigma_x) ** 2
    off_x, off_y = 0.5 * (x0 / sigma_x) ** 2, 0.5 * (y0 / sigma_y) ** 2
    if disc * (disc + off_x + off_y) <= _LATEST_PEAK**2:
        return min(_sum_series(disc, off_x, off_y, sigma_x / sigma_y), 1.0)
    return min(_by_quadrature(gaussian, radius), 1.0)


@kernel
def collision_probability(miss: float, root1: Mat, root2: Mat, radius: float) -> float:
    """Return the 2D Pc: the mass of N(miss, Σ₁ + Σ₂) within the hard-body radius."""
    return mass_in_disc(miss, combined(ellipse_of(root1), ellipse_of(root2)), radius)


@kernel
def critical_sigma(miss: float, root1: Mat, root2: Mat, radius: float) -> float:
    """Return the sigma level at which the encounter margin falls to the hard-body radius.

    It is the maximum over n of (n·d − R|n|)/(σ₁(n) + σ₂(n)), so every trial is a lower bound. It is
    infinite if the ellipses are lines that never come so close.
    """
    first, second = ellipse_of(root1), ellipse_of(root2)
    found = grow_ellipses(miss, first, second, radius, math.inf)
    # Lines that never reach the hard body would do so only by the width that they are given.
    width = 1e-13 * (abs(first.along_x) + abs(second.along_x)) + TINY
    return math.inf if found.sigma * width > 1e-2 * (miss - radius) > 0.0 else found.sigma
