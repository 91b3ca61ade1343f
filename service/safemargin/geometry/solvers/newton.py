"""The default solver: Newton's method on the dual, over several problems at once.

With the two multipliers written as μp and μq, where q = 1 − p,

    w = (μI + Σ₁/p + Σ₂/q)⁻¹ d,    u₁ = L₁ᵀw/p,    u₂ = L₂ᵀw/q.

The margin is μ|w| once |u₁| = |u₂| = k. The ellipsoids overlap if both are within k at μ = 0.
Each step also gives a lower bound (from the direction w) and an upper one (from u₁ and u₂), so no
answer rests on the steps being good. What they leave open goes to `bisection`.
"""

import math

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    Floats,
    Mat,
    Record,
    Records,
    Vec,
    add,
    apply,
    apply_transposed,
    blend,
    dot,
    gram,
    ldl,
    mat_at,
    norm,
    scale,
    solve_ldl,
    sub,
    vec_at,
)
from safemargin.geometry.problems import put_solution, target_gap
from safemargin.geometry.solvers.lanes import LANES, lane_mat, lane_vec, set_lane_mat, set_lane_vec

GAP_M = 1e-5
MAX_STEPS = 24

# A stage of a step is a loop over the lanes. The stages are short, so that the processor can work
# on several turns of a loop while each waits for its divisions. Those and the square roots set
# the pace, so the matrix is scaled by pq, and the upper bound is kept as its square.
_NUMBERS = "k", "gap", "mu", "p", "rho1", "rho2", "length", "safe_mu", "safe_p"
_VECTORS = "d", "multipliers", "pivots", "v", "reach1", "reach2"
_LANES = np.dtype(
    [
        *((name, "f8", (3, 3, LANES)) for name in ("root1", "root2")),
        *((name, "f8", (3, LANES)) for name in (*_VECTORS, "offset1", "offset2")),
        *((name, "f8", LANES) for name in (*_NUMBERS, "lower", "upper_squared", "steps")),
        *((name, "u8", LANES) for name in ("problem", "is_due", "due")),
    ]
)


@inlined
def _factor(lanes: Record, j: int) -> None:
    """Factor M = μpq·I + qΣ₁ + pΣ₂ as L D Lᵀ."""
    p, root1, root2 = lanes.p[j], lane_mat(lanes.root1, j), lane_mat(lanes.root2, j)
    q = 1.0 - p
    multipliers, pivots = ldl(blend(lanes.mu[j] * p * q, q, gram(root1), p, gram(root2)))
    set_lane_vec(lanes.multipliers, j, multipliers)
    set_lane_vec(lanes.pivots, j, pivots)


@inlined
def _reach(lanes: Record, j: int) -> None:
    """Compute v = M⁻¹d = w/pq, and for each ellipsoid ρ = |u| and its point's offset L u."""
    p, root1, root2 = lanes.p[j], lane_mat(lanes.root1, j), lane_mat(lanes.root2, j)
    v = solve_ldl((lane_vec(lanes.multipliers, j), lane_vec(lanes.pivots, j)), lane_vec(lanes.d, j))
    u1, u2 = scale(1.0 - p, apply_transposed(root1, v)), scale(p, apply_transposed(root2, v))
    lanes.rho1[j], lanes.rho2[j], lanes.length[j] = norm(u1), norm(u2), norm(v)
    set_lane_vec(lanes.v, j, v)
    set_lane_vec(lanes.reach1, j, apply(root1, u1))
    set_lane_vec(lanes.reach2, j, apply(root2, u2))


@inlined
def _bound(lanes: Record, j: int) -> None:
    """Keep the best bounds so far, prepare the safe step, and mark the lane if it is done."""
    d, k, p, rho1, rho2 = lane_vec(lanes.d, j), lanes.k[j], lanes.p[j], lanes.rho1[j], lanes.rho2[j]
    both, spread = p * (1.0 - p), p * rho1 + (1.0 - p) * rho2
    over_w = 1.0 / (both * lanes.length[j])
    lower = (both * dot(lane_vec(lanes.v, j), d) - k * spread) * over_w
    # Once apart, the closest points are on the surfaces. Until then they may be inside.
    least = 0.0 if lanes.mu[j] > 0.0 else k
    size1, size2 = max(rho1, least), max(rho2, least)
    over_all = 1.0 / (size1 * size2 * spread)
    y1 = scale(k * size2 * spread * over_all, lane_vec(lanes.reach1, j))
    y2 = scale(-k * size1 * spread * over_all, lane_vec(lanes.reach2, j))
    between = sub(add(d, y2), y1)
    squared = dot(between, between)
    lanes.safe_mu[j] = max(lower, 0.0) * over_w
    lanes.safe_p[j] = p * rho1 * size1 * size2 * over_all

    # A singular matrix can make a step overflow. NaN and infinity fail these tests.
    is_higher = (lower > lanes.lower[j]) & (lower < np.inf)
    is_nearer = squared < lanes.upper_squared[j]
    old1, old2 = lane_vec(lanes.offset1, j), lane_vec(lanes.offset2, j)
    lanes.lower[j] = lower if is_higher else lanes.lower[j]
    lanes.upper_squared[j] = squared if is_nearer else lanes.upper_squared[j]
    set_lane_vec(lanes.offset1, j, y1 if is_nearer else old1)
    set_lane_vec(lanes.offset2, j, y2 if is_nearer else old2)
    lanes.steps[j] += 1.0
    lanes.is_due[j] = _is_closed(lanes, j) | (lanes.steps[j] >= MAX_STEPS)


@inlined
def _step(lanes: Record, j: int) -> None:
    """Update μ and p by Newton's method on 1/ρᵢ = 1/k, which is nearly linear in μ.

    The step solves aᵢ·dμ + bᵢ·dp = cᵢ/k for both ellipsoids i.
    """
    k, p, rho1, rho2 = lanes.k[j], lanes.p[j], lanes.rho1[j], lanes.rho2[j]
    q, y1, y2 = 1.0 - p, lane_vec(lanes.reach1, j), lane_vec(lanes.reach2, j)
    factors = lane_vec(lanes.multipliers, j), lane_vec(lanes.pivots, j)
    by_mu = solve_ldl(factors, scale((p * q) ** 2, lane_vec(lanes.v, j)))
    by_p = solve_ldl(factors, sub(scale(q, y1), scale(p, y2)))
    a1, b1 = -dot(y1, by_mu), dot(y1, by_p) - rho1 * rho1
    a2, b2 = -dot(y2, by_mu), dot(y2, by_p) + rho2 * rho2
    c1, c2 = p * rho1 * rho1 * (k - rho1), q * rho2 * rho2 * (k - rho2)
    over_det = 1.0 / (k * (a1 * b2 - a2 * b1))
    next_mu = lanes.mu[j] + (c1 * b2 - c2 * b1) * over_det
    next_p = p + (a1 * c2 - a2 * c1) * over_det

    # A step that leaves the domain is replaced by a safe one, which only balances the two shapes.
    # The safe step is also the better one from the first guess.
    is_sound = (next_mu > 0.0) & (next_p > 0.0) & (next_p < 1.0) & (lanes.steps[j] > 1.0)
    lanes.p[j] = next_p if is_sound else lanes.safe_p[j]
    lanes.mu[j] = next_mu if is_sound else lanes.safe_mu[j]


@inlined
def _is_closed(lanes: Record, j: int) -> bool:
    """Return True if the lane's bounds are within its target gap."""
    return bool(lanes.upper_squared[j] <= (lanes.lower[j] + lanes.gap[j]) ** 2)


@inlined
def _set_gap(lanes: Record, j: int) -> None:
    root1, root2 = lane_mat(lanes.root1, j), lane_mat(lanes.root2, j)
    lanes.gap[j] = target_gap(GAP_M, lane_vec(lanes.d, j), root1, root2, lanes.k[j])


@inlined
def _load(lanes: Record, j: int, d: Vec, roots: tuple[Mat, Mat], k: float) -> None:
    """Start a new problem in lane j."""
    set_lane_vec(lanes.d, j, d)
    set_lane_mat(lanes.root1, j, roots[0])
    set_lane_mat(lanes.root2, j, roots[1])
    lanes.k[j], lanes.mu[j], lanes.p[j] = k, 0.0, 0.5
    lanes.lower[j], lanes.upper_squared[j], lanes.steps[j] = 0.0, np.inf, 0.0


@kernel
def newton(d: Floats, root1: Floats, root2: Floats, sigma: Floats, solutions: Records) -> int:
    """Solve the problems, and return how many have not converged.

    All lanes take each step together, and a lane that is done takes the next problem.
    """
    lanes, count = np.zeros(1, _LANES)[0], np.uint64(len(d))
    width = 8 * min(LANES // 8, (len(d) + 7) // 8)
    for j in range(LANES):
        lanes.problem[j], lanes.due[j] = count, j  # the count marks an idle lane
    due_count, loaded, busy, left_open = width, 0, 0, 0
    while True:
        for at in range(due_count):
            lane = lanes.due[at]
            if lanes.problem[lane] < count:
                solution, is_closed = solutions[lanes.problem[lane]], _is_closed(lanes, lane)
                y1, y2 = lane_vec(lanes.offset1, lane), lane_vec(lanes.offset2, lane)
                upper = math.sqrt(lanes.upper_squared[lane])
                put_solution(solution, lanes.lower[lane], upper, y1, y2)
                solution.steps, solution.is_converged = lanes.steps[lane], is_closed
                busy, left_open = busy - 1, left_open + (not is_closed)
            lanes.problem[lane] = loaded
            i = lanes.problem[lane]  # unsigned, so no index is checked for being negative
            if i < count:
                _load(lanes, lane, vec_at(d, i), (mat_at(root1, i), mat_at(root2, i)), sigma[i])
                loaded, busy = loaded + 1, busy + 1
        if not busy:
            return left_open
        for j in range(width):
            _factor(lanes, j)
            _set_gap(lanes, j)
        for j in range(width):
            _reach(lanes, j)
        for j in range(width):
            _bound(lanes, j)
        for j in range(width):
            _step(lanes, j)
        due_count = 0
        for j in range(width):
            lanes.due[np.uint64(due_count)] = j
            due_count += np.int64(lanes.is_due[j]) & (lanes.problem[j] < count)
