"""The paper's baseline methods, which the benchmarks compare ours with."""

import numpy as np
import pytest

import safemargin
from benchmarks.paper import baselines
from tests.geometry.test_geometry import random_problems

CENTER1, COV1, CENTER2, COV2 = random_problems(21, 40)
D, TRUE = CENTER2 - CENTER1, safemargin.margin(CENTER1, COV1, CENTER2, COV2)


def test_cvxpy_agrees_with_newton():
    found = [baselines.by_cvxpy(*problem, 3) for problem in zip(D, COV1, COV2, strict=True)]
    np.testing.assert_allclose(found, TRUE.lower, atol=1e-3)


def test_each_stage_of_rimon_boyd_meets_its_definition():
    for i in np.flatnonzero(TRUE.lower > 1):
        shape1, shape2 = 9 * COV1[i], 9 * COV2[i]
        x, y = baselines.rimon_boyd_points(D[i], shape1, shape2)
        # At y the two surfaces touch: y is on the second, and their normals are opposed.
        swelling, second = np.linalg.solve(shape1, y), np.linalg.solve(shape2, y - D[i])
        assert second @ (y - D[i]) == pytest.approx(1, abs=1e-4)
        assert swelling @ second / np.linalg.norm(swelling) / np.linalg.norm(
            second
        ) == pytest.approx(-1)
        nearest = safemargin.margin(np.zeros(3), COV1[i], y, np.zeros((3, 3)))
        assert np.linalg.norm(y - x) == pytest.approx(nearest.lower, abs=1e-3)


def test_rimon_boyd_is_exact_for_balls_and_otherwise_overstates():
    assert baselines.by_rimon_boyd(
        np.array([0, 20.0, 0]), np.eye(3), 4 * np.eye(3), 3
    ) == pytest.approx(11)
    excess = [baselines.by_rimon_boyd(*p, 3) for p in zip(D, COV1, COV2, strict=True)] - TRUE.lower
    assert excess.min() > -1e-2
    assert excess.max() > 1


def test_the_papers_stopping_rule_errs_upwards_and_fista_downwards():
    problems = D, np.linalg.cholesky(COV1), np.linalg.cholesky(COV2), np.full(len(D), 3.0)
    excess = baselines.by_frank_wolfe_until_short_step(*problems, 1e-3) - TRUE.lower
    shortfall = TRUE.upper - baselines.by_fista(*problems, 0.01)
    assert -1e-9 <= excess.min() <= np.median(excess) < 0.1
    assert -1e-9 <= shortfall.min() <= shortfall.max() < 0.0101
