"""Solves a slow pass along the curved orbits, by a scan over half a period each way from TCA.

Pc is the integral of the rate at which probability enters the hard body, plus what starts inside.
The margin and the critical sigma are the least of their values over time. The samples start evenly
spaced, and a step is split wherever something could hide within it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from safemargin.geometry.algebra import Floats, Records
from safemargin.geometry.sphere import TAIL_SQUARED, integrate_sphere
from safemargin.orbits.elements import H, K, N
from safemargin.orbits.plane import CRITICAL, LIKELIEST, MARGIN
from safemargin.orbits.samples import SAMPLE, solve_samples

_FIRST_STEPS = 48  # each way, on a circular orbit
_MOST_SAMPLES = 1500  # bounds the cost of a pass
_MOST_PIECES = 8
_STEP_SIGMAS = 0.6  # the furthest that the Gaussian may move between samples that count for Pc
_ZERO_SIGMAS = 39.0  # from here on, Pc is zero in float64
_TOLERANCE = 1e-3  # in metres or sigmas

Counts = NDArray[np.int64]


class _Unsettled(Exception):
    """Raised when a search does not converge, or needs too many samples."""


def scan(
    orbits: Records, radius_m: float, decision_sigma: float
) -> tuple[float, float, float, float] | None:
    """Return Pc, the critical sigma, the margin and the offset, or None if they do not settle."""
    search = partial(_search, orbits, float(radius_m), decision_sigma)
    times_s = _first_times_s(orbits)
    try:
        likeliest = search(LIKELIEST, times_s, _pieces_for_pc)
        times_s = np.union1d(times_s, _dips_s(likeliest))
        critical = _least(search(CRITICAL, times_s, _pieces_for_least))
        margin = _least(search(MARGIN, np.array([critical["time_s"]]), _pieces_for_least))
        if margin["value"] > _TOLERANCE:
            times_s = np.union1d(times_s, critical["time_s"])
            margin = _least(search(MARGIN, times_s, _pieces_for_least))
    except _Unsettled:
        return None
    pc, peak_s = _probability(likeliest, float(radius_m))
    margin_m = max(float(margin["value"]) - _TOLERANCE, 0.0)
    found = pc, float(critical["value"]), margin_m, peak_s if pc else float(critical["time_s"])
    return None if any(map(math.isnan, found)) else found


def _first_times_s(orbits: Records) -> Floats:
    """Return evenly spaced times. An eccentric orbit gets more, for its quick turn at perigee."""
    mean = orbits["nominal"]
    eccentricity = min(float(np.hypot(mean[:, K], mean[:, H]).max()), 0.75)
    steps = round(_FIRST_STEPS / (1.0 - eccentricity))
    step_s = math.pi / float(mean[:, N].max()) / steps
    return step_s * np.arange(-steps, steps + 1, dtype=np.float64)


def _search(
    orbits: Records,
    radius_m: float,
    decision_sigma: float,
    goal: int,
    times_s: Floats,
    pieces_for: Callable[[Records], Counts],
) -> Records:
    """Sample a goal at these times, and split steps until `pieces_for` asks for no more."""
    samples = np.empty(0, SAMPLE)
    while len(times_s):
        count = len(samples) + len(times_s)
        if count > _MOST_SAMPLES:
            raise _Unsettled
        old, samples = samples, np.empty(count, SAMPLE)
        new = samples[len(old) :]
        samples[: len(old)], new["time_s"] = old, times_s
        solve_samples(orbits, goal, radius_m, decision_sigma, new)
        if not (new["is_settled"] | new["is_far"]).all() or np.isnan(new["value"]).any():
            raise _Unsettled
        samples = samples.take(samples["time_s"].argsort())
        times_s = _cuts_s(samples["time_s"], pieces_for(samples))
    if _least(samples)["is_far"]:
        raise _Unsettled
    return samples


def _cuts_s(times_s: Floats, pieces: Counts) -> Floats:
    """Return the times that cut each step into its number of equal pieces."""
    step, cut = np.nonzero(np.arange(1, _MOST_PIECES) < pieces[:, None])
    return times_s[step] + (times_s[step + 1] - times_s[step]) * (cut + 1) / pieces[step]


def _pieces_for_pc(samples: Records) -> Counts:
    """Split a step in which the Gaussian moves far, unless it stays deep in its tail."""
    sigmas, pace = samples["value"], samples["rate_per_s"]
    moved = np.diff(samples["time_s"]) * np.maximum(pace[:-1], pace[1:])
    # The nearest that a straight path, half as long again, comes between the two ends.
    start, end, length = sigmas[:-1] ** 2, sigmas[1:] ** 2, 1.5 * moved + 1e-30
    foot = np.clip((start - end) / (2.0 * length) + length / 2.0, 0.0, length)
    nearest = np.minimum(start - foot**2, end)
    counts = nearest < min(sigmas.min(), _ZERO_SIGMAS) ** 2 + TAIL_SQUARED
    return np.where(counts, np.minimum(np.ceil(moved / _STEP_SIGMAS), _MOST_PIECES), 1).astype(int)


def _pieces_for_least(samples: Records) -> Counts:
    """Split a step that holds a minimum, unless its tangents keep it above the least so far."""
    value, rate, step_s = samples["value"], samples["rate_per_s"], np.diff(samples["time_s"])
    floor = np.maximum(value[:-1] + 2.0 * rate[:-1] * step_s, value[1:] - 2.0 * rate[1:] * step_s)
    could_be_less = np.maximum(floor, 0.0) < value.min() * (1.0 - 1e-7) - _TOLERANCE
    return np.where((rate[:-1] < 0.0) & (rate[1:] > 0.0) & could_be_less, _MOST_PIECES, 1)


def _dips_s(samples: Records) -> Floats:
    """Return the times at which a collision is likelier than just before and just after."""
    value = samples["value"]
    is_dip = (value[1:-1] < value[:-2]) & (value[1:-1] <= value[2:])
    return np.asarray(samples["time_s"][1:-1][is_dip])


def _least(samples: Records) -> np.void:
    return samples[samples["value"].argmin()]  # type: ignore[no-any-return]


def _probability(samples: Records, radius_m: float) -> tuple[float, float]:
    """Return Pc, and the time at which it grows fastest."""
    sigmas, times_s = samples["value"], samples["time_s"]
    counts = sigmas**2 < min(sigmas.min(), _ZERO_SIGMAS) ** 2 + TAIL_SQUARED
    states, rates_per_s = samples["state"][counts], np.zeros(len(samples))
    rates_per_s[counts] = integrate_sphere(states, radius_m, False)
    inside = integrate_sphere(states[:1], radius_m, True)[0] if counts[0] else 0.0
    entered = np.trapezoid(rates_per_s, times_s)
    peak = rates_per_s.argmax() if entered >= inside else sigmas.argmin()
    return min(float(inside + entered), 1.0), float(times_s[peak])
