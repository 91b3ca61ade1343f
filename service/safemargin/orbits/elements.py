"""An uncertain orbit, which is Gaussian in equinoctial elements and follows two-body motion.

The elements are taken in the object's own RTN axes at TCA, where no inclination is singular. They
are `nominal + root @ u` for a standard normal u, so the position is a curved function r(u, t).
Linearizing it at any (u, t), with J = ∂r/∂u, gives a Gaussian position with centre r − Ju and
covariance J Jᵀ.
"""

import math

import numpy as np

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Record, Vec, add, dot, norm, scale, sub, vec_of
from safemargin.orbits.frames import EARTH_GM_M3_S2, rtn_axes

# The elements are the mean motion, the eccentricity vector, the plane's tilt and the longitude.
N, K, H, P, Q, LONGITUDE = range(6)
NEGLIGIBLE_SIGMAS = 12.0  # from here on, Pc is below 1e-32

ORBIT = np.dtype(
    [
        ("axes", "f8", (3, 3)),  # rows: R, T and N at TCA
        ("state_root", "f8", (6, 6)),  # lower triangular, of the state's covariance in those axes
        ("nominal", "f8", 6),
        ("root", "f8", (6, 6)),
        ("anomaly_lead_rad", "f8"),  # eccentric less mean anomaly, where it was last solved for
        ("spread_rad", "f8"),  # the most that one sigma can turn the object about the Earth
        # The point u about which the position is linearized, and the Gaussian that results.
        ("u", "f8", 6),
        ("elements", "f8", 6),
        ("centre_m", "f8", 3),
        ("velocity_m_s", "f8", 3),
        ("jacobian_m", "f8", (6, 3)),  # Jᵀ
    ]
)


@inlined
def _mix(s: float, a: Vec, t: float, b: Vec) -> Vec:
    """Return s·a + t·b."""
    return add(scale(s, a), scale(t, b))


@inlined
def _solve_kepler(orbit: Record, longitude: float, k: float, h: float) -> tuple[float, float]:
    """Solve Kepler's equation F − k sin F + h cos F = longitude, and return cos F and sin F.

    Newton's method starts from the orbit's last solution, which is usually close. The result is NaN
    if it does not converge.
    """
    lead = orbit.anomaly_lead_rad
    for _ in range(60):
        cos, sin = math.cos(longitude + lead), math.sin(longitude + lead)
        wanted, over_slope = k * sin - h * cos, 1.0 / (1.0 - k * cos - h * sin)
        step = (wanted - lead) * over_slope
        if abs(step * over_slope) < 2e-5:  # the rest is of third order
            step -= 0.5 * wanted * over_slope * step * step
            orbit.anomaly_lead_rad, keep = lead + step, 1.0 - 0.5 * step * step
            return keep * cos - step * sin, keep * sin + step * cos
        lead += min(max(step, -0.4), 0.4)
    return math.nan, math.nan


@inlined
def relative_radius(orbit: Record, time_s: float) -> float:
    """Return the mean orbit's radius at this time, as a share of its semi-major axis."""
    mean = orbit.nominal
    cos, sin = _solve_kepler(orbit, mean[LONGITUDE] + mean[N] * time_s, mean[K], mean[H])
    return float(1.0 - mean[K] * cos - mean[H] * sin)


@inlined
def _ellipse_partials(k: float, h: float, cos: float, sin: float) -> tuple[Vec, Vec, float, float]:
    """Return the state in the orbit's plane, for a semi-major axis and a mean motion of 1.

    The result is (x, ∂x/∂k, ∂x/∂h), the same for y, and the two parts of the velocity. `cos` and
    `sin` are those of the eccentric longitude F.
    """
    minor = math.sqrt(1.0 - k * k - h * h)
    beta, lead, over_r = 1.0 / (1.0 + minor), k * sin - h * cos, 1.0 / (1.0 - k * cos - h * sin)
    bow, bow_rate = beta * lead, beta * (k * cos + h * sin)
    bow_k, bow_h = beta * (bow * k / minor + sin), beta * (bow * h / minor - cos)
    vx, vy = (h * bow_rate - sin) * over_r, (cos - k * bow_rate) * over_r
    x = cos - k + h * bow, h * bow_k - 1.0 + vx * sin, bow + h * bow_h - vx * cos
    y = sin - h - k * bow, vy * sin - bow - k * bow_k, -1.0 - k * bow_h - vy * cos
    return x, y, vx, vy


@inlined
def linearize(orbit: Record, time_s: float) -> None:
    """Set the orbit's centre, velocity and Jacobian by linearizing at (orbit.u, time_s).

    They are NaN if the orbit at that u is not bound.
    """
    for i in range(6):
        element = orbit.nominal[i]
        for j in range(6):
            element += orbit.root[i, j] * orbit.u[j]
        orbit.elements[i] = element
    at = orbit.elements
    n, k, h, p, q = at[N], at[K], at[H], at[P], at[Q]
    cos, sin = _solve_kepler(orbit, at[LONGITUDE] + n * time_s, k, h)
    (x, x_k, x_h), (y, y_k, y_h), vx, vy = _ellipse_partials(k, h, cos, sin)

    # The tilted plane's axes f and g, as long as the semi-major axis.
    over = 1.0 / (1.0 + p * p + q * q)
    size = over * (EARTH_GM_M3_S2 / (n * n)) ** (1.0 / 3.0)
    radial, transverse = scale(size, vec_of(orbit.axes[0])), scale(size, vec_of(orbit.axes[1]))
    normal = scale(2.0 * size, vec_of(orbit.axes[2]))
    f = sub(_mix(1.0 - p * p + q * q, radial, 2.0 * p * q, transverse), scale(p, normal))
    g = add(_mix(2.0 * p * q, radial, 1.0 + p * p - q * q, transverse), scale(q, normal))

    position, by_longitude = _mix(x, f, y, g), _mix(vx, f, vy, g)
    across, along = 2.0 * (q * y - p * x), 2.0 * (q * x + p * y)
    partials = (
        _mix(-2.0 / (3.0 * n), position, time_s, by_longitude),
        _mix(x_k, f, y_k, g),
        _mix(x_h, f, y_h, g),
        add(_mix(across, radial, along, transverse), _mix(-x, normal, -2.0 * p * over, position)),
        add(_mix(along, radial, -across, transverse), _mix(y, normal, -2.0 * q * over, position)),
        by_longitude,
    )
    centre = position
    for j in range(6):
        column = 0.0, 0.0, 0.0
        for i in range(6):
            column = add(column, scale(orbit.root[i, j], partials[i]))
        orbit.jacobian_m[j, 0], orbit.jacobian_m[j, 1], orbit.jacobian_m[j, 2] = column
        centre = sub(centre, scale(orbit.u[j], column))
    for axis in range(3):
        orbit.centre_m[axis], orbit.velocity_m_s[axis] = centre[axis], n * by_longitude[axis]


@inlined
def move_towards(orbit: Record, dual: Vec, share: float) -> tuple[Vec, float]:
    """Move `orbit.u` a share of the way to Jᵀ·dual, the solution of the linearized problem.

    Return the linearized position at that solution, and a bound on the angle in radians by which
    the whole move turns the object about the Earth.
    """
    position, moved = vec_of(orbit.centre_m), 0.0
    for j in range(6):
        column = vec_of(orbit.jacobian_m[j])
        u = dot(column, dual)
        moved += (u - orbit.u[j]) ** 2
        orbit.u[j] += share * (u - orbit.u[j])
        position = add(position, scale(u, column))
    return position, math.sqrt(moved) * orbit.spread_rad


@inlined
def set_axes(orbit: Record, position_m: Vec, velocity_m_s: Vec) -> None:
    """Set the orbit's RTN axes from its state at TCA."""
    axes = rtn_axes(position_m, velocity_m_s)
    for i in range(3):
        orbit.axes[0, i], orbit.axes[1, i], orbit.axes[2, i] = axes[i]


@inlined
def set_elements(orbit: Record, position_m: Vec, velocity_m_s: Vec) -> bool:
    """Set the mean elements and the root of their covariance. Return False if not bound.

    The orbit's `axes` and `state_root` must be set already.
    """
    r, mu = norm(position_m), EARTH_GM_M3_S2
    vr, vt = dot(vec_of(orbit.axes[0]), velocity_m_s), dot(vec_of(orbit.axes[1]), velocity_m_s)
    over_a, momentum = 2.0 / r - (vr * vr + vt * vt) / mu, r * vt
    k, h = vt * momentum / mu - 1.0, -vr * momentum / mu
    if not (over_a > 0.0 and k * k + h * h < 1.0):
        return False
    n = math.sqrt(mu * over_a) * over_a
    lead = r * vr * math.sqrt(over_a / mu)
    bow = lead / (1.0 + math.sqrt(1.0 - k * k - h * h))
    cos, sin = r * over_a + k - h * bow, h + k * bow  # puts the object on the R axis
    mean = orbit.nominal
    mean[N], mean[K], mean[H], mean[P], mean[Q] = n, k, h, 0.0, 0.0
    mean[LONGITUDE], orbit.anomaly_lead_rad = math.atan2(sin, cos) - lead, lead

    _, (_, y_k, y_h), _, vy = _ellipse_partials(k, h, cos, sin)
    over_r, over_vt, over_vy, over_mu = 1.0 / r, 1.0 / vt, 1.0 / vy, 1.0 / mu
    state, root, spread = orbit.state_root, orbit.root, 0.0
    for j in range(6):
        dr, dt, dn = state[0, j], state[1, j], state[2, j]
        dvr, dvt, dvn = state[3, j], state[4, j], state[5, j]
        d_momentum = dr * vt - dt * vr + r * dvt
        d_log_n = -3.0 / over_a * (dr * over_r * over_r + (vr * dvr + vt * dvt) * over_mu)
        dk = (dvt * momentum + vt * d_momentum) * over_mu
        dh = -(dvr * momentum + vr * d_momentum) * over_mu - dt * over_r
        dp, dq = -0.5 * dn * over_r, 0.5 * (dvn - vr * dn * over_r) * over_vt
        d_longitude = (dt * over_a - y_k * dk - y_h * dh) * over_vy
        root[N, j], root[K, j], root[H, j], root[P, j], root[Q, j] = n * d_log_n, dk, dh, dp, dq
        root[LONGITUDE, j], orbit.u[j] = d_longitude, 0.0
        spread += max(d_longitude**2, (dt * over_r) ** 2) + d_log_n**2
        spread += 4.0 * (dk * dk + dh * dh + dp * dp + dq * dq)
    orbit.spread_rad = math.sqrt(spread)
    return True


@inlined
def sigma_limit(orbit1: Record, orbit2: Record) -> float:
    """Return how many sigmas out a search may go.

    Pc is negligible there, and much further out the elements no longer describe a sensible orbit.
    """
    return max(NEGLIGIBLE_SIGMAS, 0.2 / max(orbit1.spread_rad, orbit2.spread_rad, 1e-12))
