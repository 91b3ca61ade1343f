"""Solves a slow pass in three dimensions at single instants, for the scan in `scan.py`.

At each sampled time, both orbits are linearized and moved to the solution of the linear problem,
until they no longer move. The goal says what is sought: the likeliest collision, the critical sigma
or the margin.
"""

import math

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    TINY,
    Floats,
    Mat,
    Record,
    Records,
    Vec,
    apply,
    dot,
    norm,
    put_vec,
    scale,
    sub,
    vec_at,
    vec_of,
)
from safemargin.geometry.ellipsoid_distance import (
    Shape,
    covariance_weights,
    grow_ellipsoid,
    grow_ellipsoids,
    shape_of,
)
from safemargin.geometry.sphere import RELATIVE_STATE
from safemargin.orbits.elements import NEGLIGIBLE_SIGMAS, linearize, move_towards, sigma_limit
from safemargin.orbits.plane import CRITICAL, LIKELIEST, MARGIN, aim_m, allowed_error_m

SAMPLE = np.dtype(
    [
        ("time_s", "f8"),
        ("value", "f8"),  # the margin in metres, or else the sigmas to a collision
        ("rate_per_s", "f8"),  # of the value; for LIKELIEST, the most that it could be
        ("is_far", "?"),  # the objects are so far apart that the sample need not settle
        ("state", RELATIVE_STATE),  # for LIKELIEST only
    ],
    align=True,
)

_MOST_ITERATIONS = 60
_WHOLE_STEPS, _HALF_STEPS = 8, 24  # after so many iterations, shorter steps break a cycle
_FAR = 0.25  # objects are far apart at this share of the orbit's radius
_THINNEST = 0.01  # a sigma below this share of the hard body would need too many samples


@inlined
def _square_root(orbit: Record) -> Mat:
    """Return a lower triangular root of the covariance J Jᵀ, by modified Gram-Schmidt on J."""
    columns = orbit.jacobian_m
    xx = xy = xz = yy = yz = zz = 0.0
    for j in range(6):
        x, y, z = vec_at(columns, j)
        xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
    y_on_x, z_on_x = xy / max(xx, TINY), xz / max(xx, TINY)
    for j in range(6):
        x, y, z = vec_at(columns, j)
        yy, yz = yy + (y - y_on_x * x) ** 2, yz + (y - y_on_x * x) * (z - z_on_x * x)
    z_on_y = yz / max(yy, TINY)
    for j in range(6):
        x, y, z = vec_at(columns, j)
        zz += (z - z_on_x * x - z_on_y * (y - y_on_x * x)) ** 2
    x, y, z = math.sqrt(xx), math.sqrt(yy), math.sqrt(zz)
    return (x, 0.0, 0.0), (y_on_x * x, y, 0.0), (z_on_x * x, z_on_y * y, z)


@kernel
def _linearize_both(orbits: Records, time_s: float) -> None:
    for body in range(2):
        linearize(orbits[body], time_s)


@inlined
def _relative_motion(orbits: Records) -> tuple[Vec, Vec]:
    """Return the second orbit's centre and velocity relative to the first's, as last linearized."""
    d = sub(vec_of(orbits[1].centre_m), vec_of(orbits[0].centre_m))
    return d, sub(vec_of(orbits[1].velocity_m_s), vec_of(orbits[0].velocity_m_s))


@kernel
def solve_sample(
    orbits: Records, goal: int, radius_m: float, sigma: float, time_s: float, sample: Record
) -> bool:
    """Fill in a SAMPLE for this goal and time. Return False if it does not settle."""
    orbit1, orbit2 = orbits[0], orbits[1]
    for j in range(6):
        orbit1.u[j] = orbit2.u[j] = 0.0
    gap, limit = (0.0, sigma) if goal == MARGIN else (radius_m, sigma_limit(orbit1, orbit2))
    sample.time_s, log_odds = time_s, 0.0
    for iteration in range(_MOST_ITERATIONS):
        _linearize_both(orbits, time_s)
        d, velocity = _relative_motion(orbits)
        roots = _square_root(orbit1), _square_root(orbit2)
        if goal == LIKELIEST:
            shape, weight1, weight2 = shape_of(*roots), 1.0, 1.0
            found = grow_ellipsoid(d, shape, aim_m(radius_m, shape.sigmas[0]), limit)
        else:
            found, log_odds = grow_ellipsoids(d, roots, gap, limit, log_odds)
            weight1, weight2 = covariance_weights(log_odds)
        dual, k, distance = found
        if math.isnan(distance):
            return False
        sigmas_per_m, r = norm(dual) / max(k, TINY), norm(vec_of(orbit1.centre_m))
        allowed_m = allowed_error_m(1.0 / sigmas_per_m) + 1e-6 * distance
        if goal != MARGIN:  # where Pc is negligible, a few digits are enough
            allowed_m += 1e-3 * max(distance - radius_m, 0.0)
            allowed_m += 1e-4 * max(k - NEGLIGIBLE_SIGMAS, 0.0) / sigmas_per_m
        dual1, dual2 = scale(weight1, dual), scale(-weight2, dual)
        turn_rad = max(move_towards(orbit1, dual1, 0.0)[1], move_towards(orbit2, dual2, 0.0)[1])
        sample.is_far = distance > _FAR * r
        if sample.is_far or 0.5 * r * turn_rad**2 <= allowed_m:
            break
        share = 1.0 if iteration < _WHOLE_STEPS else 0.5 if iteration < _HALF_STEPS else 0.2
        move_towards(orbit1, dual1, share)
        move_towards(orbit2, dual2, share)
    else:
        return False

    closing_m_s = dot(dual, velocity) / max(norm(dual), TINY)
    if goal == LIKELIEST:
        _set_relative_state(orbits, shape, radius_m, sample, np.empty((2, 12, 3)))
    elif goal == CRITICAL:  # past the limit, go on along the tangent
        sample.value = k + max(distance - gap, 0.0) * sigmas_per_m if k > 1e-9 else 0.0
        sample.rate_per_s = closing_m_s * sigmas_per_m
    else:
        sample.value, sample.rate_per_s = distance, closing_m_s
    return not math.isnan(sample.value)


@inlined
def _copy_jacobians(orbits: Records, columns: Floats) -> None:
    """Copy the 12 columns of the relative position's Jacobian, as last linearized."""
    for j in range(6):
        put_vec(columns, j, scale(-1.0, vec_at(orbits[0].jacobian_m, j)))
        put_vec(columns, j + 6, vec_at(orbits[1].jacobian_m, j))


@inlined
def _set_relative_state(
    orbits: Records, shape: Shape, radius_m: float, sample: Record, columns: Floats
) -> None:
    """Fill in the Gaussian of the relative state, from the orbits as they were last linearized.

    `shape` is that of the relative position's covariance, and `columns` is room to work in.
    """
    d, velocity = _relative_motion(orbits)
    rate = norm(vec_of(orbits[0].velocity_m_s)) / norm(vec_of(orbits[0].centre_m))
    # Part 0 of `columns` gets the position's Jacobian, and part 1 that of a moment later. Their
    # difference gives the velocity's Jacobian.
    step_s, state = 1e-7 / rate, sample.state
    _copy_jacobians(orbits, columns[0])
    _linearize_both(orbits, sample.time_s + step_s)
    _copy_jacobians(orbits, columns[1])
    axes, (s0, s1, s2) = shape
    least_m = _THINNEST * radius_m
    sigmas = max(s0, least_m), max(s1, least_m), max(s2, least_m)
    velocity, mean = apply(axes, velocity), apply(axes, d)
    for j in range(12):  # into the principal axes: the position in sigmas, then the velocity
        change = scale(1.0 / step_s, apply(axes, sub(vec_of(columns[1, j]), vec_of(columns[0, j]))))
        velocity = sub(velocity, scale(orbits[j // 6].u[j % 6], change))
        place = apply(axes, vec_of(columns[0, j]))
        for axis in range(3):
            columns[0, j, axis], columns[1, j, axis] = place[axis] / sigmas[axis], change[axis]

    dual, outside, _ = grow_ellipsoid(d, Shape(axes, sigmas), radius_m, 1e30)
    dual, pace_squared = apply(axes, dual), 0.0
    for a in range(3):
        state.mean_m[a], state.sigma_m[a], state.velocity_m_s[a] = mean[a], sigmas[a], velocity[a]
        at_ball_m_s = velocity[a]
        for b in range(3):
            state.shear_m_s[a, b] = _sum_of_products(columns, 1, a, 0, b)
            at_ball_m_s -= state.shear_m_s[a, b] * sigmas[b] * dual[b]
        for j in range(12):  # what the position does not explain
            columns[1, j, a] -= dot(vec_of(state.shear_m_s[a]), vec_of(columns[0, j]))
        for b in range(a + 1):
            scatter = _sum_of_products(columns, 1, a, 1, b)
            state.scatter_m2_s2[a, b] = state.scatter_m2_s2[b, a] = scatter
        pace_squared += (at_ball_m_s**2 + state.scatter_m2_s2[a, a]) / sigmas[a] ** 2
    sample.value = outside
    sample.rate_per_s = math.sqrt(pace_squared)


@inlined
def _sum_of_products(columns: Floats, part1: int, axis1: int, part2: int, axis2: int) -> float:
    total = 0.0
    for j in range(12):
        total += columns[part1, j, axis1] * columns[part2, j, axis2]
    return total
