"""Solves a fast pass along the curved orbits, by repeating the straight-line solution.

Each iteration linearizes both orbits, and projects their Gaussians on the plane normal to the
relative velocity. It solves the problem in that plane. It then moves both objects to the solution,
and the time to their closest approach.
"""

import math

from safemargin.compiled import inlined
from safemargin.geometry.algebra import (
    TINY,
    Record,
    Records,
    Vec,
    add,
    dot,
    norm,
    scale,
    sub,
    vec_of,
)
from safemargin.geometry.ellipses import Ellipse, combined, grow_ellipses, sigma_and_sine
from safemargin.geometry.probability import mass_in_disc
from safemargin.orbits.elements import linearize, move_towards, sigma_limit
from safemargin.orbits.frames import encounter_axes

# The goal of a search is the likeliest collision, the critical sigma or the margin.
LIKELIEST, CRITICAL, MARGIN = range(3)

_MOST_ITERATIONS = 40  # for the three searches together
_FURTHEST_RAD = 1.0  # a meeting further along the orbit from TCA is another pass


@inlined
def allowed_error_m(sigma_m: float) -> float:
    """Return the error of linearization at which a search may stop, for a sigma of this size."""
    return min(max(1e-4 * sigma_m, 1e-6), 5e-3)


@inlined
def aim_m(radius_m: float, thinnest_m: float) -> float:
    """Return how near to the hard body's centre the search for the likeliest collision aims.

    It aims at the centre, unless the covariance is so thin that it may never reach it.
    """
    return max(radius_m - 5.0 * thinnest_m, 0.0)


@inlined
def _project(orbit: Record, x: Vec, y: Vec) -> Ellipse:
    """Project the orbit's linearized covariance on the plane with axes x and y."""
    xy = yy = across = 0.0
    for j in range(6):
        column = vec_of(orbit.jacobian_m[j])
        xy += dot(column, x) * dot(column, y)
        yy += dot(column, y) ** 2
    share = xy / max(yy, TINY)
    for j in range(6):
        across += dot(vec_of(orbit.jacobian_m[j]), sub(x, scale(share, y))) ** 2
    return Ellipse(share * math.sqrt(yy), math.sqrt(yy), math.sqrt(across))


@inlined
def follow_in_plane(
    orbits: Records, radius_m: float, decision_sigma: float, result: Record
) -> bool:
    """Fill in the result's Pc, offset, critical sigma and margin. Return False if unsettled.

    Each of the three searches starts from the linearization at which the one before it ended.
    """
    orbit1, orbit2 = orbits[0], orbits[1]
    limit, goal, time_s = sigma_limit(orbit1, orbit2), LIKELIEST, 0.0
    for _ in range(_MOST_ITERATIONS):
        for body in range(2):
            linearize(orbits[body], time_s)
        d = sub(vec_of(orbit2.centre_m), vec_of(orbit1.centre_m))
        velocity = sub(vec_of(orbit2.velocity_m_s), vec_of(orbit1.velocity_m_s))
        x, y = encounter_axes(d, velocity)
        miss, ellipse1, ellipse2 = dot(d, x), _project(orbit1, x, y), _project(orbit2, x, y)
        r = norm(vec_of(orbit1.centre_m))
        rate = norm(vec_of(orbit1.velocity_m_s)) / r
        if not (miss < math.inf and rate * abs(time_s) < _FURTHEST_RAD):
            return False

        turned_rad = 0.0  # since the orbits were linearized
        while True:
            first, second, gap, most = ellipse1, ellipse2, radius_m, limit
            if goal == LIKELIEST:
                first, second = combined(ellipse1, ellipse2), Ellipse(0.0, 0.0, 0.0)
                longest = math.sqrt(first.along_x**2 + first.along_y**2 + first.across**2)
                gap = aim_m(radius_m, first.along_y * first.across / max(longest, TINY))
            elif goal == MARGIN:
                gap, most = 0.0, decision_sigma
            t, k, distance, is_converged = grow_ellipses(miss, first, second, gap, most)

            sigma1 = sigma_and_sine(first, t)[0]
            sigma2 = sigma1 if goal == LIKELIEST else sigma_and_sine(second, t)[0]
            n = add(x, scale(t, y))
            position1, turn1 = move_towards(orbit1, scale(k / sigma1, n), 1.0)
            position2, turn2 = move_towards(orbit2, scale(-k / sigma2, n), 1.0)
            wait_s = -dot(sub(position2, position1), velocity) / dot(velocity, velocity)
            turned_rad += max(turn1, turn2)
            error_m = 0.5 * r * (turned_rad + rate * abs(wait_s)) ** 2
            if not (is_converged and error_m <= allowed_error_m((sigma1 + sigma2) / norm(n))):
                break

            if goal == LIKELIEST:
                result.pc, result.offset_s = mass_in_disc(miss, first, radius_m), time_s + wait_s
                if gap == 0.0 and k < min(decision_sigma, limit):
                    result.margin_m = 0.0  # they collide within the decision sigma
            elif goal == CRITICAL:
                # Past the limit, go on along the tangent.
                result.critical_sigma = k + max(distance - gap, 0.0) * norm(n) / (sigma1 + sigma2)
            else:
                result.margin_m = distance
            goal += 1
            if goal >= MARGIN and not math.isnan(result.margin_m):
                return True
        time_s += wait_s
    return False
