"""`margin`, `overlap` and the solvers behind them, on ordinary and on extreme shapes."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import safemargin
from safemargin.geometry.problems import Problems
from safemargin.geometry.solvers import solve
from safemargin.geometry.solvers.bisection import bisect

GAP_M = {"newton": 1e-4, "frank-wolfe": 1.01e-2}
ORIGIN, BALL, POINT = np.zeros(3), np.eye(3), np.zeros((3, 3))


@pytest.fixture(params=GAP_M)
def solver(request):
    return request.param


def random_roots(rng, count, decades, flat_share=0.0):
    spans = 10 ** rng.uniform(*decades, (count, 1, 3)) * (rng.random((count, 1, 3)) >= flat_share)
    return Rotation.random(count, rng).as_matrix() * spans


def random_problems(seed, count=300):
    rng = np.random.default_rng(seed)
    root1, root2 = (random_roots(rng, count, (0, 2)) for _ in range(2))
    center1 = rng.normal(size=(count, 3)) * 1e3
    d = rng.normal(size=(count, 3)) * 10 ** rng.uniform(1, 3.5, (count, 1))
    return center1, root1 @ root1.mT, center1 + d, root2 @ root2.mT


def assert_same_margin(a, b):
    assert np.all(a.lower <= b.upper + 1e-6)
    assert np.all(b.lower <= a.upper + 1e-6)


@pytest.mark.parametrize(
    ("cov1", "center2", "cov2", "true_m"),
    [
        pytest.param(BALL, (10, 0, 0), 4 * BALL, 1, id="apart"),
        pytest.param(BALL, (9, 0, 0), 4 * BALL, 0, id="touching"),
        pytest.param(BALL, (5, 1, 0), 4 * BALL, 0, id="overlapping"),
        pytest.param(BALL, (0, 0, 0), 4 * BALL, 0, id="concentric"),
        pytest.param(POINT, (3, 4, 0), POINT, 5, id="two points"),
        pytest.param(POINT, (0, 0, 0), POINT, 0, id="one point twice"),
        pytest.param(POINT, (3, 4, 0), BALL, 2, id="point and ball"),
        pytest.param(BALL, (1, 1, 1), POINT, 0, id="point inside"),
        pytest.param(np.diag([9, 9, 0]), (1, 2, 7), np.diag([4, 1, 0]), 7, id="parallel discs"),
        pytest.param(np.diag([9, 0, 0]), (1, 2, 7), np.diag([0, 4, 0]), 7, id="skew segments"),
        pytest.param(np.diag([1, 0, 0]), (10, 0, 0), np.diag([1, 0, 0]), 4, id="segments in line"),
        pytest.param(np.diag([1e10, 1, 1]), (0, 0, 9), np.diag([1, 1e10, 1]), 3, id="needles"),
    ],
)
def test_shapes_with_a_known_margin(solver, cov1, center2, cov2, true_m):
    found = safemargin.margin(ORIGIN, cov1, center2, cov2, solver=solver)
    assert found.converged
    assert found.lower - 1e-9 <= true_m <= found.upper + 1e-9
    assert found.upper - found.lower <= GAP_M[solver]


def test_the_bounds_are_ordered_and_the_points_attain_the_upper_one(solver):
    center1, cov1, center2, cov2 = random_problems(1)
    found = safemargin.margin(center1, cov1, center2, cov2, solver=solver)
    assert np.all((found.lower >= 0) & (found.lower <= found.upper))
    assert np.all((found.upper - found.lower <= GAP_M[solver])[found.converged])
    assert found.converged.mean() > 0.95
    assert 0.05 < (found.lower == 0).mean() < 0.95
    distance = np.linalg.norm(found.point2 - found.point1, axis=1)
    np.testing.assert_allclose(distance, found.upper, atol=1e-7)
    for offset, cov in ((found.point1 - center1, cov1), (found.point2 - center2, cov2)):
        assert np.einsum("ni,nij,nj->n", offset, np.linalg.inv(cov), offset).max() <= 9 + 1e-6


def test_the_margin_is_symmetric_in_the_two_objects(solver):
    center1, cov1, center2, cov2 = random_problems(2)
    assert_same_margin(
        safemargin.margin(center1, cov1, center2, cov2, solver=solver),
        safemargin.margin(center2, cov2, center1, cov1, solver=solver),
    )


def test_the_margin_does_not_change_under_rotation_and_shift(solver):
    center1, cov1, center2, cov2 = random_problems(3)
    turn, shift = Rotation.from_rotvec([0.3, -1.1, 2.0]).as_matrix(), np.array([7e6, -1e6, 3e5])
    moved = (
        center1 @ turn.T + shift,
        turn @ cov1 @ turn.T,
        center2 @ turn.T + shift,
        turn @ cov2 @ turn.T,
    )
    assert_same_margin(
        safemargin.margin(center1, cov1, center2, cov2, solver=solver),
        safemargin.margin(*moved, solver=solver),
    )


def test_the_margin_never_grows_with_sigma(solver):
    problems = random_problems(4)
    found = [safemargin.margin(*problems, sigma, solver=solver) for sigma in (0.5, 1, 2, 3, 6)]
    for smaller, larger in pairwise(found):
        assert np.all(larger.lower <= smaller.upper + 1e-9)


def test_an_answer_does_not_depend_on_the_rest_of_its_batch():
    problems = random_problems(5, 100)
    alone = [safemargin.margin(*(part[i] for part in problems)).lower for i in range(100)]
    assert safemargin.margin(*problems).lower.tolist() == alone


def test_a_batch_large_enough_for_threads_gives_the_same_answers_and_errors():
    problems = random_problems(9, 500)
    large = [np.concatenate([part] * 90) for part in problems]
    assert np.array_equal(
        safemargin.margin(*large).point2, np.tile(safemargin.margin(*problems).point2, (90, 1))
    )
    large[3][44_321, 1, 1] = np.nan
    with pytest.raises(ValueError, match=r"cov2\[44321\]"):
        safemargin.margin(*large)


@pytest.mark.parametrize("flat_share", [0, 0.35])
def test_newton_closes_the_gap_on_extreme_and_flat_shapes(flat_share):
    rng, count = np.random.default_rng(6), 20_000
    d = rng.normal(size=(count, 3)) * 10 ** rng.uniform(-1, 5, (count, 1))
    roots = (random_roots(rng, count, (-2, 5.5), flat_share) for _ in range(2))
    solutions = solve(Problems(d, *roots, np.full(count, 3.0)))
    assert solutions["is_converged"].all()
    assert (solutions["upper"] - solutions["lower"]).max() < 1e-4


def test_the_fallback_alone_agrees_with_newton():
    center1, cov1, center2, cov2 = random_problems(7, 100)
    newton = safemargin.margin(center1, cov1, center2, cov2)
    for i, d in enumerate(center2 - center1):
        roots = (tuple(map(tuple, np.linalg.cholesky(cov[i]))) for cov in (cov1, cov2))
        lower, upper, *_ = bisect(tuple(d), *roots, 3.0, 1e-5)
        assert (lower, upper) == pytest.approx((newton.lower[i],) * 2, abs=3e-5)


def test_the_overlap_test_agrees_with_the_margin():
    problems = random_problems(8)
    assert (
        safemargin.overlap(*problems).tolist() == (safemargin.margin(*problems).lower == 0).tolist()
    )


def test_the_overlap_test_takes_flat_shapes():
    disc = np.diag([4.0, 4.0, 0.0])
    assert safemargin.overlap(ORIGIN, disc, (11, 0, 0), disc) is True
    assert safemargin.overlap(ORIGIN, disc, (13, 0, 0), disc) is False
    assert safemargin.overlap(ORIGIN, disc, (1, 0, 0.01), disc) is False
    assert safemargin.overlap(ORIGIN, POINT, ORIGIN, POINT) is True
    assert safemargin.overlap(ORIGIN, POINT, (2.9, 0, 0), BALL) is True


def test_one_object_pairs_with_a_stack_and_a_stack_may_be_empty():
    found = safemargin.margin(ORIGIN, BALL, [[10, 0, 0], [0, 20, 0]], BALL, sigma=1)
    np.testing.assert_allclose(found.lower, [8, 18], atol=1e-4)
    assert safemargin.margin(np.empty((0, 3)), BALL, ORIGIN, BALL).point1.shape == (0, 3)


@pytest.mark.parametrize("function", [safemargin.margin, safemargin.overlap])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("center1", [1, 2]),
        ("center1", [1, np.nan, 3]),
        ("center1", "abc"),
        ("center2", [[1, 2, 3], [4, 5]]),
        ("center2", [np.inf, 0, 0]),
        ("center2", [1j, 0, 0]),
        ("center2", None),
        ("cov1", np.eye(2)),
        ("cov1", [[1, np.nan, 0], [0, 1, 0], [0, 0, 1]]),
        ("cov1", [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]),
        ("cov2", np.diag([1, 1, np.inf])),
        ("cov2", np.diag([1, 1, -1])),
        ("sigma", 0),
        ("sigma", np.nan),
        ("sigma", [1, 2]),
    ],
)
def test_a_bad_argument_is_named(function, name, value):
    good = {"center1": ORIGIN, "cov1": BALL, "center2": (9, 0, 0), "cov2": BALL}
    with pytest.raises(ValueError, match=name):
        function(**good | {name: value})


def test_stacks_of_different_lengths_and_unknown_solvers_are_named():
    with pytest.raises(ValueError, match="center2"):
        safemargin.margin(np.zeros((2, 3)), BALL, np.ones((3, 3)), BALL)
    with pytest.raises(ValueError, match="solver"):
        safemargin.margin(ORIGIN, BALL, ORIGIN, BALL, solver="simplex")
