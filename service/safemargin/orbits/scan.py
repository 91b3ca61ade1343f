"""Solves a slow pass along the curved orbits, by a scan over half a period each way from TCA.

Pc is the integral of the rate at which probability enters the hard body, plus what starts inside.
The margin and the critical sigma are the least of their values over time. The first samples are
spread along the orbits, and a step is split wherever something could hide within it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import Floats, Record, Records
from safemargin.geometry.sphere import TAIL_SQUARED, entry_rate_per_s, mass_inside
from safemargin.orbits.elements import N, relative_radius
from safemargin.orbits.plane import CRITICAL, LIKELIEST, MARGIN
from safemargin.orbits.samples import SAMPLE, solve_sample

_FIRST_STEPS = 48  # each way, on a circular orbit
_SHORTEST_STEP = 0.25  # of the first steps, as a share of that on a circular orbit
_MOST_SAMPLES = 1500  # bounds the cost of a pass
_MOST_PIECES = 8
_STEP_SIGMAS = 0.6  # the furthest that the Gaussian may move between samples that count for Pc
_ZERO_SIGMAS = 39.0  # from here on, Pc is zero in float64
_SPARE_SIGMAS = 2.0  # allows for the error of linearizing, when times are ruled out
_TOLERANCE = 1e-3  # in metres or sigmas


class _Unsettled(Exception):
    """Raised when a search does not converge, or needs too many samples."""


def scan(
    orbits: Records, radius_m: float, decision_sigma: float
) -> tuple[float, float, float, float] | None:
    """Return Pc, the critical sigma, the margin and the offset, or None if they do not settle."""
    radius_m = float(radius_m)

    def search(goal: int, times_s: Floats) -> Records:
        samples = _search(orbits, goal, radius_m, decision_sigma, times_s)
        if not len(samples):
            raise _Unsettled
        return samples

    def least(goal: int, times_s: Floats, guess_s: float) -> tuple[float, float]:
        """Return the goal's least value and its time, starting with a guess of that time."""
        samples = search(goal, np.array([guess_s]))
        if (value := samples["value"][0]) > _TOLERANCE:
            # A better time has a collision within the guess's sigmas. For a margin below the
            # radius, it has one within the decision sigma. Nothing bounds a wider margin.
            sigma = value if goal == CRITICAL else decision_sigma if value < radius_m else math.inf
            samples = search(goal, _times_to_try(likeliest, times_s, guess_s, sigma))
        return _least(samples)

    times_s = _first_times_s(orbits)
    try:
        likeliest = search(LIKELIEST, times_s)
        critical_sigma, critical_s = least(CRITICAL, times_s, _least(likeliest)[1])
        margin_m, _ = least(MARGIN, times_s, critical_s)
    except _Unsettled:
        return None
    pc, peak_s = _probability(likeliest, radius_m)
    found = pc, critical_sigma, max(margin_m - _TOLERANCE, 0.0), peak_s if pc else critical_s
    return None if any(map(math.isnan, found)) else found


@kernel
def _first_times_s(orbits: Records) -> Floats:
    """Return the times of the first samples, which are closer together where an orbit turns fast.

    The steps are even on a circular orbit. Towards either orbit's perigee they shrink with its
    radius, so no step turns an orbit further than the one at its perigee.
    """
    reach_s = math.pi / max(orbits[0].nominal[N], orbits[1].nominal[N])
    times_s = [0.0]
    for side in (-1.0, 1.0):
        times_s.reverse()  # the times before TCA are found backwards
        while side * times_s[-1] < reach_s:
            share = 1.0
            for body in range(2):
                radius = relative_radius(orbits[body], times_s[-1])
                share = min(share, radius if radius > _SHORTEST_STEP else _SHORTEST_STEP)
            times_s.append(side * min(side * times_s[-1] + share * reach_s / _FIRST_STEPS, reach_s))
    return np.array(times_s)


def _least(samples: Records) -> tuple[float, float]:
    """Return the least value among the samples, and its time."""
    at = samples["value"].argmin()
    return float(samples["value"][at]), float(samples["time_s"][at])


@inlined
def _index_of_least(samples: Records) -> int:
    at = 0
    for i in range(len(samples)):
        at = i if samples[i].value < samples[at].value else at
    return at


@inlined
def _tail_squared(least_sigmas: float) -> float:
    """Return the squared sigmas beyond which a time adds nothing to Pc."""
    return min(least_sigmas, _ZERO_SIGMAS) ** 2 + TAIL_SQUARED


@inlined
def _path_between(start: Record, end: Record) -> tuple[float, float]:
    """Return how far the Gaussian moves between two LIKELIEST samples, and how near it comes.

    The first is in sigmas. The second is the least squared sigmas to the hard body along a straight
    path that is half as long again.
    """
    moved = (end.time_s - start.time_s) * max(start.rate_per_s, end.rate_per_s)
    length = 1.5 * moved + 1e-30
    foot = min(max((start.value**2 - end.value**2) / (2.0 * length) + length / 2.0, 0.0), length)
    return moved, min(start.value**2 - foot**2, end.value**2)


@inlined
def _pieces(goal: int, start: Record, end: Record, least: float) -> int:
    """Return into how many pieces to split a step, given the least value found so far."""
    if goal == LIKELIEST:  # split where the Gaussian moves far, unless it stays deep in its tail
        moved, nearest_squared = _path_between(start, end)
        if not (moved > _STEP_SIGMAS and nearest_squared < _tail_squared(least)):
            return 1
        return math.ceil(min(moved / _STEP_SIGMAS, _MOST_PIECES))
    # Split a step that holds a minimum, unless its tangents keep it above the least so far.
    twice_s = 2.0 * (end.time_s - start.time_s)
    floor = max(start.value + start.rate_per_s * twice_s, end.value - end.rate_per_s * twice_s, 0.0)
    could_be_less = floor < least * (1.0 - 1e-7) - _TOLERANCE
    return _MOST_PIECES if start.rate_per_s < 0.0 < end.rate_per_s and could_be_less else 1


@kernel
def _search(orbits: Records, goal: int, radius_m: float, sigma: float, times_s: Floats) -> Records:
    """Sample a goal at these times, and split steps until none needs it.

    Return the samples in order of time, or none at all if the search does not settle.
    """
    samples, count = np.empty(max(len(times_s), _MOST_SAMPLES), SAMPLE), len(times_s)
    pieces = np.empty(len(samples), np.int64)  # of the step that ends at each sample
    for i in range(count):
        if not solve_sample(orbits, goal, radius_m, sigma, times_s[i], samples[i]):
            return samples[:0]
        if goal != LIKELIEST and samples[i].value <= _TOLERANCE:  # no other time can be lower
            return samples[i : i + 1]
    while True:
        least, total = samples[_index_of_least(samples[:count])], 1
        for i in range(1, count):
            pieces[i] = _pieces(goal, samples[i - 1], samples[i], least.value)
            total += pieces[i]
        if total == count:
            return samples[: 0 if least.is_far else count]
        if total > _MOST_SAMPLES:
            return samples[:0]
        at = total  # from the last sample backwards, move each one up and fill the step before it
        for i in range(count - 1, 0, -1):
            start_s, step_s = samples[i - 1].time_s, samples[i].time_s - samples[i - 1].time_s
            samples[at - 1] = samples[i]
            at -= pieces[i]
            for cut in range(1, pieces[i]):
                time_s = start_s + step_s * cut / pieces[i]
                if not solve_sample(orbits, goal, radius_m, sigma, time_s, samples[at + cut - 1]):
                    return samples[:0]
        count = total


def _times_to_try(likeliest: Records, first_s: Floats, guess_s: float, sigma: float) -> Floats:
    """Return the times at which to look for a collision that has both objects within `sigma`.

    They are the guess, the times at which a collision is likelier than just before and after, and
    the ends of each first step that can hold such a collision. The LIKELIEST samples measure both
    errors together, and two errors of k sigmas are together at most √2·k sigmas.
    """
    times_s, sigmas = likeliest["time_s"], likeliest["value"]
    is_dip = (sigmas[1:-1] < sigmas[:-2]) & (sigmas[1:-1] <= sigmas[2:])
    is_near = _comes_within(likeliest, (math.sqrt(2.0) * sigma + _SPARE_SIGMAS) ** 2)
    ends = first_s.searchsorted(times_s[1:][is_near])
    return np.unique(np.hstack([guess_s, times_s[1:-1][is_dip], first_s[ends - 1], first_s[ends]]))


@kernel
def _comes_within(likeliest: Records, sigmas_squared: float) -> NDArray[np.bool_]:
    """Return for each step whether the Gaussian may come this near to the hard body during it."""
    is_near = np.empty(len(likeliest) - 1, np.bool_)
    for i in range(len(is_near)):
        is_near[i] = not _path_between(likeliest[i], likeliest[i + 1])[1] > sigmas_squared
    return is_near


@inlined
def _integral(samples: Records, rates_per_s: Floats) -> float:
    """Integrate the rates over the samples' times, by the trapezoid rule.

    On even steps the rule's errors cancel. Where the step changes from a to b, they leave
    (b² − a²)/12 times the slope (Euler and Maclaurin), which is added.
    """
    total = last_step_s = 0.0
    for i in range(1, len(samples)):
        step_s = samples[i].time_s - samples[i - 1].time_s
        total += 0.5 * (rates_per_s[i - 1] + rates_per_s[i]) * step_s
        if i > 1:
            total += (rates_per_s[i] - rates_per_s[i - 2]) * (step_s - last_step_s) / 12.0
        last_step_s = step_s
    return 0.0 if total < 0.0 else total  # far out in the tail, that term can outweigh the sum


@kernel
def _probability(samples: Records, radius_m: float) -> tuple[float, float]:
    """Return Pc, and the time at which it grows fastest."""
    likeliest = samples[_index_of_least(samples)]
    most_squared = _tail_squared(likeliest.value)
    inside = 0.0
    if samples[0].value ** 2 < most_squared:
        inside = mass_inside(samples[0].state, radius_m, most_squared)
    rates_per_s = np.zeros(len(samples))
    for i in range(len(samples)):
        if samples[i].value ** 2 < most_squared:
            rates_per_s[i] = entry_rate_per_s(samples[i].state, radius_m, most_squared)
    entered = _integral(samples, rates_per_s)
    peak = samples[rates_per_s.argmax()] if entered >= inside else likeliest
    return min(inside + entered, 1.0), peak.time_s
