"""The Frank-Wolfe solver of the margin, with an exact line search.

This is Algorithm 2 of Ferreira, Guimarães and Soares (arXiv 2410.24092).
"""

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    TINY,
    ZERO,
    Floats,
    Mat,
    Records,
    Vec,
    add,
    apply,
    apply_transposed,
    dot,
    mat_at,
    norm,
    scale,
    sub,
    unit,
    vec_at,
)
from safemargin.geometry.problems import put_solution, target_gap

GAP_M = 1e-2
MAX_STEPS = 100_000


@inlined
def _farthest_along(root: Mat, k: float, n: Vec) -> Vec:
    """Return kΣn/σ(n), the offset of the ellipsoid's farthest point along n."""
    return scale(k, apply(root, unit(apply_transposed(root, n))))


@inlined
def step(d: Vec, root1: Mat, root2: Mat, k: float, y1: Vec, y2: Vec) -> tuple[float, Vec, Vec]:
    """Take one step from the offsets y₁ and y₂. Return a lower bound and the next offsets."""
    r = sub(add(d, y2), y1)
    s1, s2 = _farthest_along(root1, k, r), _farthest_along(root2, -k, r)
    r_at_vertex = sub(add(d, s2), s1)
    change = sub(r, r_at_vertex)
    alpha = min(max(dot(r, change) / max(dot(change, change), TINY), 0.0), 1.0)
    lower = dot(unit(r), r_at_vertex)
    return lower, add(y1, scale(alpha, sub(s1, y1))), add(y2, scale(alpha, sub(s2, y2)))


@kernel
def frank_wolfe(
    d: Floats,
    root1: Floats,
    root2: Floats,
    sigma: Floats,
    solutions: Records,
    gap_m: float = GAP_M,
    max_steps: int = MAX_STEPS,
) -> None:
    """Solve each problem until its bounds are within `gap_m` of each other.

    The paper stops on a short step instead, which says little about the error.
    """
    for i in range(len(d)):
        miss, first, second, k = vec_at(d, i), mat_at(root1, i), mat_at(root2, i), sigma[i]
        gap = target_gap(gap_m, miss, first, second, k)
        lower, upper, y1, y2, steps = 0.0, norm(miss), ZERO, ZERO, 0
        while upper - lower > gap and steps < max_steps:
            bound, y1, y2 = step(miss, first, second, k, y1, y2)
            lower, upper = max(lower, bound), norm(sub(add(miss, y2), y1))
            steps += 1
        put_solution(solutions[i], lower, upper, y1, y2)
        solutions[i].steps, solutions[i].is_converged = steps, upper - lower <= gap
