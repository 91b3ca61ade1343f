"""Searches for the least burn that passes a test, at each of several burn times.

The test only says yes or no, so every rule of the verdict counts without being repeated here.
The burns that leave one pass dangerous form a nearly convex set. If its nearest edge is h away,
a ray at an angle θ from there leaves it within h/cos θ, so a few rays come close. Several such
sets leave gaps and sharp corners between them, which the later steps are for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safemargin.geometry.algebra import Floats

Indices = NDArray[np.intp]
Bools = NDArray[np.bool_]
ClearTest = Callable[[Indices, Floats], Bools]  # Takes the time index and the burn of each trial.

LEAST_M_S = 1e-5
_FIRST_M_S = 0.02  # most passes need about this much
_DECIMALS = 8  # a burn is judged as it will be printed
_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0
_ALONG_TRACK = np.array([[0.0, 1.0, 0.0], [0.0, -1.0, 0.0]])
_PARENTS, _CHILDREN = 12, 32  # in each generation of differential evolution
_MOST_SWEEPS, _MOST_GENERATIONS = 6, 60
_TOLERANCE = 0.003  # as a share of the burn's size


class Fan(NamedTuple):
    """How many directions to try in each pass's most effective plane, and over the sphere."""

    circle: int
    sphere: int


class Effort(NamedTuple):
    """How thorough the search is, in its first estimate and in its later steps."""

    first: Fan
    later: Fan
    scan: int  # sizes on each side of no burn, in search of a gap
    patience: int  # generations of evolution without a gain


def directions(planes: Floats, fan: Fan, turn: float = 0.0) -> Floats:
    """Return unit vectors to try, as (times, rays, 3), from planes as (times, passes, 2, 3).

    `turn` shifts them all by a share of their spacing, so that a later sweep tries new ones.
    """
    angles = math.tau * (np.arange(fan.circle) + turn) / max(fan.circle, 1)
    circles = np.column_stack([np.cos(angles), np.sin(angles)]) @ planes
    # Drift makes most sets thin along the track, so each point has its own share of that axis.
    along = 2.0 * (np.arange(fan.sphere) + (0.5 + turn) % 1.0) / max(fan.sphere, 1) - 1.0
    around = np.sqrt(1.0 - along**2) * np.exp(1j * math.tau * _GOLDEN * np.arange(fan.sphere))
    common = np.vstack([_ALONG_TRACK, np.column_stack([around.real, along, around.imag])])
    return np.hstack([circles.reshape(len(planes), -1, 3), np.tile(common, (len(planes), 1, 1))])


class Search:
    """Finds and keeps the smallest accepted burns at each time. It is deterministic.

    Times with the same number in `rivals` compete: only the best of them is followed to its end.
    """

    def __init__(
        self, clears: ClearTest, planes: Floats, effort: Effort, cap_m_s: float, rivals: Indices
    ) -> None:
        self._clears, self._planes, self._effort = clears, planes, effort
        self._cap_m_s, self._rivals = cap_m_s, rivals
        self._kept = [np.empty((0, 3)) for _ in planes]
        self.sizes_m_s = np.full(len(planes), math.inf)

    def best(self, time: int) -> Floats | None:
        """Return the smallest burn that was accepted at this time, if any was."""
        return self._kept[time][0] if len(self._kept[time]) else None

    def estimate(self) -> None:
        """Find burns within a few percent of the least, unless there are gaps or corners.

        Sizes double from a small one, since too large a burn can be refused too, and costs more.
        """
        fans = directions(self._planes, self._effort.first)
        times, rays = np.repeat(np.arange(len(fans)), fans.shape[1]), fans.reshape(-1, 3)
        low_m_s, size_m_s = np.full(len(fans), LEAST_M_S), _FIRST_M_S
        accepted, is_open = np.zeros(len(times), bool), np.ones(len(times), bool)
        while is_open.any():
            size_m_s = min(size_m_s, self._cap_m_s)
            accepted[is_open] = self._try(times[is_open], size_m_s * rays[is_open])
            is_missed = ~self._has_hit(times[accepted])
            low_m_s[is_missed] = size_m_s
            is_open, size_m_s = is_missed[times] & (size_m_s < self._cap_m_s), 2.0 * size_m_s
        self._bisect(times[accepted], rays[accepted], low_m_s, tolerance=0.01)

    def refine(self) -> None:
        """Try each way of finding a smaller burn, and repeat at the times where one was found."""
        times = np.arange(len(self._planes))
        for sweep in range(_MOST_SWEEPS):
            before_m_s = self.sizes_m_s.copy()
            self.scan(times)
            self._sweep(times, turn=sweep * _GOLDEN % 1.0)
            for time in times.tolist():
                self._evolve(time)
            times = np.flatnonzero(self.sizes_m_s < 0.92 * before_m_s)
            if not len(times):
                return

    def scan(self, times: Indices) -> None:
        """Try smaller burns along the line of each best burn, where a gap would be widest."""
        shares = np.arange(1, self._effort.scan) / self._effort.scan
        sizes_m_s = np.outer(self._bounds_m_s()[times], np.append(shares, -shares))
        burns = sizes_m_s[:, :, None] * self._lines(times)
        self._try(np.repeat(times, burns.shape[1]), burns.reshape(-1, 3))

    def _lines(self, times: Indices) -> Floats:
        """Return each time's best direction, or else the along-track one, as (times, 1, 3)."""
        lines = np.array([np.vstack([self._kept[time], _ALONG_TRACK])[:1] for time in times])
        lines /= np.linalg.norm(lines, axis=2, keepdims=True)
        return lines

    def _bounds_m_s(self) -> Floats:
        """Return, for each time, the size that a burn has to beat."""
        bounds_m_s = np.full(len(self._rivals), self._cap_m_s)
        np.minimum.at(bounds_m_s, self._rivals, self.sizes_m_s)
        return bounds_m_s[self._rivals]

    def _has_hit(self, hits: Indices) -> Bools:
        """Return, for each time, whether it or one of its rivals is among `hits`."""
        return np.isin(self._rivals, self._rivals[hits])

    def _sweep(self, times: Indices, turn: float) -> None:
        """Try many directions just inside the best burn, and follow those that are accepted."""
        fans = directions(self._planes[times], self._effort.later, turn)
        fans = np.hstack([fans, self._lines(times)])
        times, rays = np.repeat(times, fans.shape[1]), fans.reshape(-1, 3)
        accepted = self._try(times, (1.0 - _TOLERANCE) * self._bounds_m_s()[times, None] * rays)
        self._bisect(times[accepted], rays[accepted], 0.7 * self._bounds_m_s(), _TOLERANCE)

    def _bisect(self, times: Indices, rays: Floats, low_m_s: Floats, tolerance: float) -> None:
        """Bisect the burn's size on all rays at once, and drop a ray that a rival beats."""
        high_m_s = self._bounds_m_s()
        while (is_open := (high_m_s > (1.0 + tolerance) * low_m_s)[times]).any():
            times, rays, middle_m_s = times[is_open], rays[is_open], np.sqrt(low_m_s * high_m_s)
            accepted = self._try(times, middle_m_s[times, None] * rays)
            has_hit = self._has_hit(times[accepted])
            low_m_s = np.where(has_hit, low_m_s, middle_m_s)
            high_m_s = np.where(has_hit, middle_m_s, high_m_s)
            is_kept = accepted | ~has_hit[times]
            times, rays = times[is_kept], rays[is_kept]

    def _evolve(self, time: int) -> None:
        """Run differential evolution, whose steps adapt to the shape of a narrow corner."""
        if self.best(time) is None:
            return
        random, count = np.random.default_rng(0), 8 * _CHILDREN
        mark_m_s, idle = self.sizes_m_s[time], 0
        for _ in range(_MOST_GENERATIONS):
            if idle >= self._effort.patience:
                return
            parents = self._kept[time]
            a, b, c = parents[random.integers(len(parents), size=(3, count))]
            jitter_m_s = 0.4 * self.sizes_m_s[time] * 0.01 ** random.random((count, 1))
            children = a + random.uniform(0.3, 2.0, (count, 1)) * (b - c)
            children += jitter_m_s * random.standard_normal((count, 3))
            is_smaller = np.linalg.norm(children, axis=1) < np.linalg.norm(parents[-1])
            children = children[is_smaller][:_CHILDREN]
            self._try(np.full(len(children), time), children)
            idle += 1
            if self.sizes_m_s[time] < (1.0 - _TOLERANCE) * mark_m_s:
                mark_m_s, idle = self.sizes_m_s[time], 0

    def _try(self, times: Indices, burns: Floats) -> Bools:
        """Test these burns, keep the smallest accepted ones, and return which were accepted."""
        burns = np.round(burns, _DECIMALS) + 0.0  # Adding zero removes a negative zero.
        accepted: Bools = self._clears(times, burns) & (np.linalg.norm(burns, axis=1) >= LEAST_M_S)
        for time in set(times[accepted].tolist()):
            kept = np.vstack([self._kept[time], burns[accepted & (times == time)]])
            sizes_m_s = np.linalg.norm(kept, axis=1)
            order = np.argsort(sizes_m_s, kind="stable")[:_PARENTS]
            self._kept[time], self.sizes_m_s[time] = kept[order], sizes_m_s[order[0]]
        return accepted
