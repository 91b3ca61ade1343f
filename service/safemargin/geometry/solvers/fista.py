"""One agent's side of FISTA, by which two agents find a margin without sharing covariances.

This is Algorithm 4 of Ferreira, Guimarães and Soares (arXiv 2410.24092), with two additions. The
momentum restarts when it points uphill, and a problem ends when the gap between its bounds is
small. Both follow from the numbers exchanged, so the two sides always agree.
"""

import math

import numpy as np
from numpy.typing import NDArray

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    Floats,
    Mat,
    Vec,
    add,
    apply_transposed,
    dot,
    mat_at,
    put_vec,
    scale,
    sub,
    times,
    unit,
    vec_at,
)
from safemargin.geometry.ellipsoid import point_within, projection_multiplier, sigma_along

# A row that the agents exchange holds a point of the sender's ellipsoid, and then in this column
# how far that ellipsoid reaches towards the other. The two reaches give the lower bound.
REACH = 3


class Fista:
    """N problems, as seen by the agent that knows only the ellipsoids on `side` (0 or 1).

    Each round, send `outgoing` and pass the other side's to `absorb`. A row stands for each
    problem that is still open, in order. A problem whose `threshold` is not NaN also ends once its
    margin is known to be above or below that.
    """

    def __init__(
        self,
        side: int,
        centers: Floats,
        roots: Floats,
        sigma: Floats,
        threshold: Floats,
        gap: float,
        max_rounds: int,
    ) -> None:
        count = len(centers)
        self._side, self._centers = side, np.ascontiguousarray(centers)
        self._threshold, self._gap, self._max_rounds = threshold, gap, max_rounds
        axes, spans, _ = np.linalg.svd(roots)
        self._axes, self._semi_axes = np.ascontiguousarray(axes), spans * sigma[:, None]
        self._points, self._ahead = np.zeros((2, count, 3)), np.zeros((2, count, 3))
        self._t = np.ones(count)
        self.open_problems = np.arange(count)
        self.lower, self.upper = np.zeros(count), np.full(count, np.inf)
        self.rounds = 0
        self.outgoing = np.hstack([self._centers, np.zeros((count, 1))])

    @property
    def is_done(self) -> bool:
        """Return True if every problem has ended, or if the rounds have run out."""
        return not len(self.open_problems) or self.rounds >= self._max_rounds

    def absorb(self, incoming: Floats) -> None:
        """Take the other side's rows for this round, and prepare `outgoing` for the next."""
        rows1, rows2 = (incoming, self.outgoing) if self._side else (self.outgoing, incoming)
        state = self._points, self._ahead, self._t, self.lower, self.upper
        count = _absorb(
            rows1, rows2, self.open_problems, *state, self.rounds == 0, self._threshold, self._gap
        )
        self.open_problems, self.outgoing = self.open_problems[:count], np.empty((count, 4))
        shape = self._centers, self._axes, self._semi_axes
        _project(self._side, self.open_problems, *shape, self._points, self._ahead, self.outgoing)
        self.rounds += 1


@inlined
def _unfused_dot(a: Vec, b: Vec) -> float:
    """Return a·b without fused multiply-adds.

    Both agents must round alike, whatever their CPU and release, to end the same problems.
    """
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _absorb(
    rows1: Floats,
    rows2: Floats,
    open_problems: NDArray[np.int64],
    points: Floats,
    ahead: Floats,
    t: Floats,
    lower: Floats,
    upper: Floats,
    is_first: bool,
    threshold: Floats,
    gap: float,
) -> int:
    """Update the bounds from both sides' rows, and extrapolate the points by their momentum.

    The problems that are still open move to the front of `open_problems`. Return their number.
    """
    points1, points2, ahead1, ahead2 = points[0], points[1], ahead[0], ahead[1]
    count = 0
    for row in range(len(open_problems)):
        i, x, y = open_problems[row], vec_at(rows1, row), vec_at(rows2, row)
        between = sub(y, x)
        upper[i] = min(upper[i], math.sqrt(_unfused_dot(between, between)))
        lower[i] = min(max(lower[i], -(rows1[row, REACH] + rows2[row, REACH])), upper[i])

        step_x, step_y = sub(x, vec_at(points1, i)), sub(y, vec_at(points2, i))
        uphill = _unfused_dot(sub(vec_at(ahead1, i), x), step_x)
        uphill += _unfused_dot(sub(vec_at(ahead2, i), y), step_y)
        next_t = (1.0 + math.sqrt(1.0 + 4.0 * t[i] * t[i])) / 2.0
        momentum = (t[i] - 1.0) / next_t
        if is_first or uphill > 0.0:
            next_t, momentum = 1.0, 0.0
        t[i] = next_t
        put_vec(points1, i, x)
        put_vec(points2, i, y)
        put_vec(ahead1, i, add(x, scale(momentum, step_x)))
        put_vec(ahead2, i, add(y, scale(momentum, step_y)))
        is_decided = lower[i] >= threshold[i] or upper[i] < threshold[i]
        if upper[i] - lower[i] > gap and not is_decided:
            open_problems[count] = i
            count += 1
    return count


@inlined
def _root(axes: Mat, a: Vec) -> Mat:
    """Return the root of the ellipsoid with these axes and semi-axes a."""
    return times(axes[0], a), times(axes[1], a), times(axes[2], a)


@inlined
def _nearest(axes: Mat, a: Vec, target: Vec) -> Vec:
    """Return the point nearest to the target in the ellipsoid at the origin with semi-axes a."""
    along = apply_transposed(axes, target)
    mu = projection_multiplier(a, along)
    shrink = a[0] / (a[0] ** 2 + mu), a[1] / (a[1] ** 2 + mu), a[2] / (a[2] ** 2 + mu)
    return point_within(_root(axes, a), 1.0, times(shrink, along))


@kernel
def _project(
    side: int,
    open_problems: NDArray[np.int64],
    centers: Floats,
    axes: Floats,
    semi_axes: Floats,
    points: Floats,
    ahead: Floats,
    outgoing: Floats,
) -> None:
    """Take a projected gradient step on our own ellipsoid, and write the rows to send.

    With the Lipschitz constant 4, the step lands midway between the two extrapolated points.
    """
    mine, theirs, ahead1, ahead2 = points[side], points[1 - side], ahead[0], ahead[1]
    for row in range(len(open_problems)):
        i = open_problems[row]
        center, frame, a = vec_at(centers, i), mat_at(axes, i), vec_at(semi_axes, i)
        midpoint = scale(0.5, add(vec_at(ahead1, i), vec_at(ahead2, i)))
        put_vec(outgoing, row, add(center, _nearest(frame, a, sub(midpoint, center))))
        towards = unit(sub(vec_at(theirs, i), vec_at(mine, i)))
        outgoing[row, REACH] = dot(towards, center) + sigma_along(_root(frame, a), towards)
