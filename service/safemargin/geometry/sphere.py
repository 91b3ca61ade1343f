"""The rate at which probability enters the hard body's sphere, and how much is inside it.

The rate is the integral over the sphere of the position's density times the mean inward speed. The
nodes lie on rings about the Gaussian's thinnest axis, and only where it has any mass. So a
covariance far thinner than the sphere takes few more nodes than a wide one.
"""

import math
from typing import NamedTuple

import numpy as np

from safemargin.compiled import inlined, kernel, mul_add
from safemargin.geometry.algebra import (
    TINY,
    Floats,
    Record,
    add,
    apply,
    dot,
    mat_of,
    scale,
    sub,
    times,
    vec_of,
)

# The Gaussian of the relative state, in its position's principal axes with the thinnest first.
RELATIVE_STATE = np.dtype(
    [
        ("mean_m", "f8", 3),
        ("sigma_m", "f8", 3),
        ("velocity_m_s", "f8", 3),  # at the mean
        ("shear_m_s", "f8", (3, 3)),  # the velocity that each sigma of position adds
        ("scatter_m2_s2", "f8", (3, 3)),  # the velocity's covariance at a given position
    ]
)
TAIL_SQUARED = 26.0  # when the squared sigmas rise by this, the density falls by e⁻¹³
_FEWEST_NODES = 12
# A Gaussian's tail over its density, as a polynomial (Abramowitz and Stegun, 26.2.17).
_TAIL_TERMS = np.array([1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530])
_ROOT_2, _ROOT_2_PI = math.sqrt(2.0), math.sqrt(2.0 * math.pi)


class _Arc(NamedTuple):
    """Evenly spaced angles. Each is held as e^(iθ), so that the next is one product away."""

    first: complex
    turn: complex  # from each angle to the next
    step_rad: float
    nodes: int


@inlined
def _arc(radius: float, mean: float, sigma: float, beside: float, tail: float) -> _Arc:
    """Place nodes on the arc where radius·cos θ is within `tail` sigmas of the mean.

    `beside` is the least sigma along the other axes, which the steps must resolve too.
    """
    high, low = min((mean + tail * sigma) / radius, 1.0), max((mean - tail * sigma) / radius, -1.0)
    if not high > low:
        return _Arc(0j, 0j, 0.0, 0)
    span_rad = math.acos(low) - math.acos(high)
    steepest = 1.0 if low < 0.0 < high else math.sqrt(1.0 - min(low * low, high * high))
    sigmas = radius * span_rad * max(steepest / sigma, max(high, -low) / beside)
    nodes = _FEWEST_NODES + math.floor(sigmas)
    half = complex(math.cos(0.5 * span_rad / nodes), math.sin(0.5 * span_rad / nodes))
    start = complex(high, math.sqrt(1.0 - high * high))
    return _Arc(start * half, half * half, span_rad / nodes, nodes)


@inlined
def _bell(squared: float) -> float:
    """Return exp(−squared/2), to 1 part in 10⁶ while that is above 1e-7.

    It is a Taylor series that is squared six times. A loop that calls it can be vectorized, which
    one that calls `math.exp` cannot.
    """
    x, value = min(squared, 128.0) * (-1.0 / 128.0), 1.0
    for n in range(6, 0, -1):
        value = mul_add(value, x * (1.0 / n), 1.0)
    for _ in range(6):
        value *= value
    return value


@inlined
def _mean_above_zero(mean: float, variance: float) -> float:
    """Return the mean of max(x, 0) for a Gaussian x, to within a millionth of its sigma."""
    sigma = math.sqrt(max(variance, TINY))
    z = abs(mean) / sigma
    t, tail_ratio = sigma / (sigma + 0.2316419 * abs(mean)), 0.0
    for n in range(5):
        tail_ratio = mul_add(t, tail_ratio, t * _TAIL_TERMS[n])
    excess = sigma * _bell(z * z) * (1.0 - z * tail_ratio) * (1.0 / _ROOT_2_PI)
    return max(mean, 0.0) + (excess if z < 5.0 else 0.0)


@kernel
def _nodes(state: Record, radius_m: float, most_squared: float) -> Floats:
    """Place nodes on the half of the sphere with z > 0, wherever the Gaussian has any mass.

    Return four rows, with the unit normals' x, y and z and each node's area.
    """
    mean, sigma = vec_of(state.mean_m), vec_of(state.sigma_m)
    rings = _arc(radius_m, mean[0], sigma[0], sigma[1], math.sqrt(most_squared))
    arcs, count, polar = [], 0, rings.first
    for _ in range(rings.nodes):
        x, girth = polar.real, polar.imag
        tail = math.sqrt(max(most_squared - ((radius_m * x - mean[0]) / sigma[0]) ** 2, 0.0))
        ring = _arc(radius_m * girth + TINY, mean[1], sigma[1], sigma[2], tail)
        arcs.append((x, girth, ring))
        count, polar = count + ring.nodes, polar * rings.turn
    nodes, start = np.empty((4, count)), 0
    for x, girth, ring in arcs:
        around, area = girth * ring.first, radius_m**2 * girth * rings.step_rad * ring.step_rad
        own, start = nodes[:, start : start + ring.nodes], start + ring.nodes
        for i in range(ring.nodes):
            own[0, i], own[1, i], own[2, i], own[3, i] = x, around.real, around.imag, area
            around *= ring.turn
    return nodes


@inlined
def _peak_density(state: Record) -> float:
    return float(1.0 / (_ROOT_2_PI**3 * state.sigma_m[0] * state.sigma_m[1] * state.sigma_m[2]))


@kernel
def entry_rate_per_s(state: Record, radius_m: float, most_squared: float) -> float:
    """Return the probability that enters the sphere each second.

    Points beyond `most_squared` squared sigmas are left out. That must be at most TAIL_SQUARED
    above the squared sigmas of the sphere's nearest point.
    """
    nodes = _nodes(state, radius_m, most_squared)
    mean, velocity = vec_of(state.mean_m), vec_of(state.velocity_m_s)
    shear, scatter = mat_of(state.shear_m_s), mat_of(state.scatter_m2_s2)
    per_m = 1.0 / state.sigma_m[0], 1.0 / state.sigma_m[1], 1.0 / state.sigma_m[2]
    least_squared = most_squared - TAIL_SQUARED  # densities are relative to the one there
    rates = np.zeros(nodes.shape[1])
    for side in (1.0, -1.0):
        for i in range(len(rates)):
            normal = nodes[0, i], nodes[1, i], side * nodes[2, i]
            off = times(per_m, sub(scale(radius_m, normal), mean))
            inward = -dot(normal, add(velocity, apply(shear, off)))
            speed = _mean_above_zero(inward, dot(normal, apply(scatter, normal)))
            rates[i] += nodes[3, i] * speed * _bell(dot(off, off) - least_squared)
    return float(rates.sum()) * math.exp(-0.5 * least_squared) * _peak_density(state)


@kernel
def mass_inside(state: Record, radius_m: float, most_squared: float) -> float:
    """Return the probability inside the sphere, as a sum of chords along the longest axis."""
    nodes = _nodes(state, radius_m, most_squared)
    mean, sigma, total = vec_of(state.mean_m), vec_of(state.sigma_m), 0.0
    for i in range(nodes.shape[1]):
        x, y, z = scale(radius_m, (nodes[0, i], nodes[1, i], nodes[2, i]))
        off_x, off_y = (x - mean[0]) / sigma[0], (y - mean[1]) / sigma[1]
        near, far = (abs(mean[2]) - z) / sigma[2], (abs(mean[2]) + z) / sigma[2]
        chord = 0.5 * _ROOT_2_PI * sigma[2] * (math.erfc(near / _ROOT_2) - math.erfc(far / _ROOT_2))
        total += nodes[3, i] * nodes[2, i] * chord * math.exp(-0.5 * (off_x**2 + off_y**2))
    return total * _peak_density(state)
