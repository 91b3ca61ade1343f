"""The 2D Pc and the critical sigma in the encounter plane."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from safemargin.geometry.probability import collision_probability, critical_sigma

NONE = ((0.0,) * 3,) * 3


def ellipse(major, minor, tilt=0.0):
    cos, sin = math.cos(tilt), math.sin(tilt)
    return (major * cos, -minor * sin, 0.0), (major * sin, minor * cos, 0.0), (0.0, 0.0, 0.0)


@pytest.mark.parametrize("sigma", [1e-3, 0.05, 1, 10, 1e3, 1e6])
@pytest.mark.parametrize("sigmas_outside", [-20, -2, 0, 1, 5, 8])
def test_pc_of_a_circular_covariance_is_a_noncentral_chi_square(sigma, sigmas_outside):
    radius = 10.0
    miss = max(radius + sigmas_outside * sigma, 0.0)
    true = stats.ncx2.cdf((radius / sigma) ** 2, 2, (miss / sigma) ** 2)
    assert collision_probability(miss, ellipse(sigma, sigma), NONE, radius) == pytest.approx(
        true, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("minor", [0.0, 1e-4])
def test_pc_of_a_needle_is_the_mass_on_its_chord(minor):
    miss, radius, major, tilt = 100.0, 10.0, 300.0, 0.05
    along, half = miss * math.cos(tilt), math.sqrt(radius**2 - (miss * math.sin(tilt)) ** 2)
    true = stats.norm.cdf(along + half, scale=major) - stats.norm.cdf(along - half, scale=major)
    found = collision_probability(miss, ellipse(major, minor, tilt), NONE, radius)
    assert found == pytest.approx(true, rel=1e-5)


def test_pc_agrees_with_adaptive_quadrature_along_the_other_axis():
    rng, radius, compared = np.random.default_rng(1), 10.0, 0
    for _ in range(150):
        minor = 10 ** rng.uniform(-1.5, 2)
        major, angle = minor * 10 ** rng.uniform(0, 3), rng.uniform(0, math.pi / 2)
        x0 = radius * math.cos(angle) + major * rng.uniform(0, 5)
        y0 = radius * math.sin(angle) + minor * rng.uniform(0, 5)

        def strip(theta, x0=x0, y0=y0, major=major, minor=minor):
            x, h = radius * math.cos(theta), radius * math.sin(theta)
            chord = math.erfc((y0 - h) / minor / 2**0.5) - math.erfc((y0 + h) / minor / 2**0.5)
            return (
                h
                * chord
                * math.exp(-0.5 * ((x - x0) / major) ** 2)
                / (major * (8 * math.pi) ** 0.5)
            )

        cuts = np.linspace(0, math.pi, 200)[1:-1]
        true = integrate.quad(strip, 0, math.pi, points=cuts, limit=2000, epsabs=0, epsrel=1e-8)[0]
        if true >= 1e-20:
            compared += 1
            shape = ellipse(major, minor, -math.atan2(y0, x0))
            found = collision_probability(math.hypot(x0, y0), NONE, shape, radius)
            assert found == pytest.approx(true, rel=1e-5, abs=0)
    assert compared > 100


def test_the_critical_sigma_of_two_circles():
    assert critical_sigma(100.0, ellipse(5, 5), ellipse(10, 10), 10.0) == pytest.approx(6)
    assert critical_sigma(9.0, ellipse(5, 5), ellipse(10, 10), 10.0) == 0
