"""The largest Pc that a vague or missing covariance could hide, beside a brute-force search."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from safemargin.geometry.pc_max import maximum_pc
from safemargin.geometry.probability import collision_probability
from tests.geometry.test_probability import NONE, ellipse


def highest(pc_at, low, high):
    """By a fine grid over a logarithm, and then Brent's method."""
    grid = np.linspace(low, high, 200)
    best = int(np.argmax([pc_at(math.exp(x)) for x in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, 199)]
    found = optimize.minimize_scalar(lambda x: -pc_at(math.exp(x)), bounds=bounds)
    return max(-found.fun, pc_at(math.exp(grid[best])))


def encounters(count):
    rng = np.random.default_rng(4)
    for _ in range(count):
        minor, tilt = 10 ** rng.uniform(0, 3), rng.choice((1, 0.01)) * rng.uniform(-1.6, 1.6)
        yield 10 + 10 ** rng.uniform(-0.5, 4), minor * 10 ** rng.uniform(0, 3), minor, tilt


def test_the_largest_pc_over_a_common_scale():
    diluted = 0
    for miss, major, minor, tilt in encounters(150):

        def pc_at(s, miss=miss, major=major, minor=minor, tilt=tilt):
            return collision_probability(miss, ellipse(s * major, s * minor, tilt), NONE, 10.0)

        half = ellipse(major / 2**0.5, minor / 2**0.5, tilt)
        found = maximum_pc(miss, half, half, 10.0, False)
        assert found == pytest.approx(highest(pc_at, -16, 0), rel=1e-4, abs=1e-280)
        diluted += found > 1.01 * pc_at(1.0)
    assert 30 < diluted < 120


def test_the_largest_pc_over_a_line_along_the_miss():
    for miss, *shape in encounters(100):

        def pc_at(length, miss=miss, shape=shape):
            return collision_probability(miss, ellipse(*shape), ellipse(length, 0.0), 10.0)

        found = maximum_pc(miss, ellipse(*shape), NONE, 10.0, True)
        assert found == pytest.approx(highest(pc_at, -6, 12), rel=1e-4)


def test_with_no_covariance_at_all_it_is_the_mass_of_the_worst_line():
    true = highest(lambda s: stats.norm.cdf(510 / s) - stats.norm.cdf(490 / s), 5, 7)
    assert maximum_pc(500.0, NONE, NONE, 10.0, True) == pytest.approx(true, rel=1e-5)


def test_a_miss_inside_the_hard_body_could_be_a_certain_collision():
    assert maximum_pc(9.0, ellipse(900.0, 50.0), ellipse(90.0, 5.0), 10.0, False) == 1
