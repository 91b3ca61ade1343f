"""The curved model again, from the textbook and by brute force. It shares no code with ours.

Jacobians are finite differences, Pc is a count of collisions, and a margin comes from SLSQP.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

GM = 3.986004418e14


def rtn(state):
    radial, normal = state[:3], np.cross(state[:3], state[3:])
    axes = np.array([radial, np.cross(normal, radial), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def state_of(elements, time_s):
    """Convert elements n, k, h, p, q and longitude to a state (Broucke and Cefola, 1972)."""
    n, k, h, p, q, longitude = np.moveaxis(elements, -1, 0)
    mean = longitude + n * time_s
    anomaly = mean + 0.85 * np.hypot(k, h) * np.sign(k * np.sin(mean) - h * np.cos(mean))
    for _ in range(30):
        cos, sin = np.cos(anomaly), np.sin(anomaly)
        step = (mean - anomaly + k * sin - h * cos) / (1 - k * cos - h * sin)
        if np.abs(step).max() < 1e-14:
            break
        anomaly = anomaly + step
    a, b = np.cbrt(GM / n**2), 1 / (1 + np.sqrt(1 - h * h - k * k))
    x = a * ((1 - h * h * b) * cos + h * k * b * sin - k)
    y = a * ((1 - k * k * b) * sin + h * k * b * cos - h)
    speed = n * a / (1 - k * cos - h * sin)
    vx = speed * (h * k * b * cos - (1 - h * h * b) * sin)
    vy = speed * ((1 - k * k * b) * cos - h * k * b * sin)
    f = np.array([1 - p * p + q * q, 2 * p * q, -2 * p]) / (1 + p * p + q * q)
    g = np.array([2 * p * q, 1 + p * p - q * q, 2 * q]) / (1 + p * p + q * q)
    pairs = [(one, two, i) for one, two in ((x, y), (vx, vy)) for i in range(3)]
    return np.stack([one * f[i] + two * g[i] for one, two, i in pairs], axis=-1)


def jacobian(elements, time_s):
    steps = 2e-6 * np.array([elements[0], 1, 1, 1, 1, 1])
    moved = state_of(elements + np.multiply.outer((1, -1), np.diag(steps)), time_s)
    return (moved[0] - moved[1]).T / (2 * steps)


class Orbit(NamedTuple):
    """An orbit whose equinoctial elements, in the axes `frame`, are Gaussian."""

    frame: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def through(cls, state, root_rtn):
        frame = rtn(state)
        r, v = frame @ state[:3], frame @ state[3:]
        a = 1 / (2 / r[0] - v @ v / GM)
        k, h, _ = np.cross(v, np.cross(r, v)) / GM - (1, 0, 0)
        eccentric = math.atan2(r @ v / math.sqrt(GM * a), 1 - r[0] / a)
        longitude = math.atan2(h, k) + eccentric - math.hypot(k, h) * math.sin(eccentric)
        mean = np.array([math.sqrt(GM / a**3), k, h, 0, 0, longitude])
        if math.hypot(k, h) < 1e-6:  # too round to have a perigee
            mean[5] = 2 * h
        return cls(frame, mean, np.linalg.solve(jacobian(mean, 0.0), root_rtn))

    def at(self, u, time_s):
        local = state_of(self.mean + u @ self.root.T, time_s)
        return np.concatenate([local[..., :3] @ self.frame, local[..., 3:] @ self.frame], axis=-1)

    def as_in_a_cdm(self, time_s):
        """Return the mean state, and a root of its covariance in RTN."""
        turn = np.kron(np.eye(2), rtn(state_of(self.mean, time_s)))
        return self.at(np.zeros(6), time_s), turn @ jacobian(self.mean, time_s) @ self.root


def relative(orbits, u, time_s):
    """Return the relative position and velocity, given both objects' 12 errors u in sigmas."""
    state = orbits[1].at(u[..., 6:], time_s) - orbits[0].at(u[..., :6], time_s)
    return state[..., :3], state[..., 3:]


def closest_approach_m(orbits, u, time_s, turns=3):
    """Find the closest approach of a fast pass."""
    for _ in range(turns):
        d, v = relative(orbits, u, time_s)
        wait_s = -(d * v).sum(-1) / (v * v).sum(-1)
        time_s = time_s + wait_s
    return np.linalg.norm(d + wait_s[..., None] * v, axis=-1)


def estimate(values):
    return values.mean(), values.std() / math.sqrt(len(values))


def pc_of_a_fast_pass(orbits, radius_m, collision, count=20_000):
    """Estimate Pc and its standard error by importance sampling about a known collision."""
    u, time_s = collision
    _, v = relative(orbits, u, time_s)
    slopes = (
        relative(orbits, u + 1e-3 * np.eye(12), time_s)[0] - relative(orbits, u, time_s)[0]
    ) / 1e-3
    axes, sigmas_m, _ = np.linalg.svd(np.cross(slopes, v / np.linalg.norm(v)))
    # Only two mixtures of the 12 sigmas move the miss. Draw those near their values at u.
    widths = np.append(np.minimum(2 * radius_m / sigmas_m[:2], 1), np.ones(10))
    z = np.random.default_rng(2).standard_normal((count, 12))
    drawn = np.append((u @ axes)[:2], np.zeros(10)) + widths * z
    weights = widths.prod() * np.exp((np.vecdot(z, z) - np.vecdot(drawn, drawn)) / 2)
    return estimate(weights * (closest_approach_m(orbits, drawn @ axes.T, time_s) < radius_m))


def entries_in_a_slow_pass(orbits, radius_m, count=12_000, steps=30):
    """Estimate the mean number of entries in half an orbit each way, and its standard error."""
    u = np.random.default_rng(2).standard_normal((count, 12))
    half_s = math.pi / max(orbit.mean[0] for orbit in orbits)
    times_s = np.linspace(-half_s, half_s, steps + 1)
    d, v = np.stack([relative(orbits, u, time_s) for time_s in times_s], axis=1)
    step_s, entries = times_s[1] - times_s[0], (np.linalg.norm(d[0], axis=-1) < radius_m) * 1.0
    s = np.linspace(0, 1, 20)[:, None]
    late = s * s * (3 - 2 * s)
    hermite = np.hstack([1 - late, s * (1 - s) ** 2, late, s * s * (s - 1)])
    for i in range(steps):
        reach_m = radius_m + 1.5 * step_s * np.linalg.norm(v[i : i + 2], axis=-1).max(0)
        near = np.flatnonzero(np.linalg.norm(d[i : i + 2], axis=-1).sum(0) < radius_m + reach_m)
        ends = np.array([d[i, near], step_s * v[i, near], d[i + 1, near], step_s * v[i + 1, near]])
        path = np.tensordot(hermite, ends, 1)
        start, chord = path[:-1], np.diff(path, axis=0)
        share = np.clip(-np.vecdot(start, chord) / np.vecdot(chord, chord), 0, 1)
        nearest = start + share[..., None] * chord
        was_outside = np.vecdot(start, start) >= radius_m**2
        entries[near] += (was_outside & (np.vecdot(nearest, nearest) < radius_m**2)).sum(0)
    return estimate(entries)


def least_distance_m(orbits, sigma, start_s):
    """Minimize the distance over all 12 errors and the time, from the means at `start_s`."""
    d, v = relative(orbits, np.zeros(12), start_s)
    unit_m = np.linalg.norm(d)
    unit_s = min(unit_m / np.linalg.norm(v), 0.1 / orbits[0].mean[0])
    steps = np.vstack([np.zeros(13), 1e-4 * np.eye(13), -1e-4 * np.eye(13)])

    def distance(x):
        trials = x + steps
        d, _ = relative(orbits, trials[:, :12], start_s + unit_s * trials[:, 12])
        length = np.linalg.norm(d[0])
        return length / unit_m, (d[1:14] - d[14:]) @ d[0] / (2e-4 * length * unit_m)

    parts = np.hstack([np.kron(np.eye(2), np.ones(6)), np.zeros((2, 1))])
    within = {
        "type": "ineq",
        "fun": lambda x: sigma**2 - parts @ x**2,
        "jac": lambda x: -2 * parts * x,
    }
    options = {"ftol": 1e-8, "maxiter": 200}
    found = optimize.minimize(
        distance, np.zeros(13), jac=True, method="SLSQP", constraints=within, options=options
    )
    assert within["fun"](found.x).min() > -1e-5
    return found.fun * unit_m
