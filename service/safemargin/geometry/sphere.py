"""The rate at which probability enters the hard body's sphere, and how much is inside it.

The rate is the integral over the sphere of the position's density times the mean inward speed. The
nodes lie on rings about the Gaussian's thinnest axis, and only where it has any mass. So a
covariance far thinner than the sphere takes few more nodes than a wide one.
"""

import math

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    TINY,
    Floats,
    Record,
    Records,
    Vec,
    apply,
    dot,
    mat_of,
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
        ("sigmas_outside", "f8"),  # from the mean to the nearest point of the ball
    ]
)
TAIL_SQUARED = 26.0  # when the squared sigmas rise by this, the density falls by e⁻¹³
_FEWEST_NODES = 12
_ROOT_2, _ROOT_2_PI = math.sqrt(2.0), math.sqrt(2.0 * math.pi)


@inlined
def _arc(radius: float, mean: float, sigma: float, beside: float, tail: float) -> Vec:
    """Place nodes on the arc where radius·cos θ is within `tail` sigmas of the mean.

    Return the first θ, the step and the number of steps. `beside` is the least sigma along the
    other axes, which the steps must resolve too.
    """
    high, low = min((mean + tail * sigma) / radius, 1.0), max((mean - tail * sigma) / radius, -1.0)
    if high <= low:
        return 0.0, 0.0, 0.0
    first, last = math.acos(high), math.acos(low)
    steepest = 1.0 if low < 0.0 < high else math.sqrt(1.0 - min(low * low, high * high))
    sigmas = radius * (last - first) * max(steepest / sigma, max(high, -low) / beside)
    count = _FEWEST_NODES + math.floor(sigmas)
    return first, (last - first) / count, count


@inlined
def _mean_above_zero(mean: float, variance: float) -> float:
    """Return the mean of max(x, 0) for a Gaussian x."""
    if mean * mean >= 64.0 * variance:
        return max(mean, 0.0)
    sigma = math.sqrt(variance)
    z = mean / sigma
    return sigma * math.exp(-0.5 * z * z) / _ROOT_2_PI + 0.5 * mean * math.erfc(-z / _ROOT_2)


@inlined
def _integrate(state: Record, radius_m: float, wants_inside: bool) -> float:
    mean, sigma, velocity = vec_of(state.mean_m), vec_of(state.sigma_m), vec_of(state.velocity_m_s)
    shear, scatter = mat_of(state.shear_m_s), mat_of(state.scatter_m2_s2)
    most_squared, total = state.sigmas_outside**2 + TAIL_SQUARED, 0.0
    polar, polar_step, rings = _arc(radius_m, mean[0], sigma[0], sigma[1], math.sqrt(most_squared))
    for ring in range(int(rings)):
        theta = polar + (ring + 0.5) * polar_step
        x, girth = math.cos(theta), math.sin(theta)
        off_x = (radius_m * x - mean[0]) / sigma[0]
        tail = math.sqrt(max(most_squared - off_x**2, 0.0))
        first, step, count = _arc(radius_m * girth + TINY, mean[1], sigma[1], sigma[2], tail)
        area = radius_m**2 * girth * polar_step * step
        for node in range(int(count)):
            phi = first + (node + 0.5) * step
            y, z = girth * math.cos(phi), girth * math.sin(phi)
            off_y = (radius_m * y - mean[1]) / sigma[1]
            if wants_inside:  # the whole chord along the longest axis
                near = (abs(mean[2]) - radius_m * z) / (_ROOT_2 * sigma[2])
                far = (abs(mean[2]) + radius_m * z) / (_ROOT_2 * sigma[2])
                chord = 0.5 * _ROOT_2_PI * sigma[2] * (math.erfc(near) - math.erfc(far))
                total += area * z * chord * math.exp(-0.5 * (off_x**2 + off_y**2))
                continue
            for normal in ((x, y, z), (x, y, -z)):
                off = off_x, off_y, (radius_m * normal[2] - mean[2]) / sigma[2]
                if dot(off, off) < most_squared:
                    inward = -dot(normal, velocity) - dot(normal, apply(shear, off))
                    speed = _mean_above_zero(inward, dot(normal, apply(scatter, normal)))
                    total += area * speed * math.exp(-0.5 * dot(off, off))
    return total / (_ROOT_2_PI**3 * sigma[0] * sigma[1] * sigma[2])


@kernel
def integrate_sphere(states: Records, radius_m: float, wants_inside: bool) -> Floats:
    """Return the probability that enters each second, or that is inside if `wants_inside`."""
    totals = np.empty(len(states))
    for i in range(len(states)):
        totals[i] = _integrate(states[i], radius_m, wants_inside)
    return totals
