"""Turns the rows that a reader has collected into checked segments, in SI units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from safemargin.ephemeris.formats.table import Table
from safemargin.ephemeris.model import BadEphemeris, CovarianceFrame, Epochs, Segment, StateFrame
from safemargin.ephemeris.times import DAY_NS, SECOND_NS
from safemargin.geometry.algebra import Floats

# The orders in which a matrix is written, by their names in an OCM. The last two have
# correlations in the other triangle.
Ordering = Literal["LTM", "UTM", "FULL", "LTMWCC", "UTMWCC"]

KILOMETRES = (1e3,) * 6
_MOST_SEGMENTS = 1000  # each costs an object and a slice of the covariances
_VARIANCES = [0, 2, 5, 9, 14, 20]
_DERIVATIVE_RECORDS = 9


@dataclass
class StateRows:
    """Collects the states of one stretch of a file, with what its keywords say of them."""

    frame: StateFrame
    table: Table = field(default_factory=lambda: Table("state", 6))  # may be 3 or 9 wide
    center: str = "EARTH"
    center_line: int = 1
    units_m: Sequence[float] = KILOMETRES  # of each element, in m or m/s
    usable_start_ns: int | None = None
    usable_stop_ns: int | None = None
    stated_stop_ns: int = 0  # tells whether the file is whole
    frame_epoch_ns: int | None = None


class CovarianceRows:
    """Collects covariances of `size` elements that share their ordering and their units."""

    def __init__(
        self,
        size: int = 6,
        ordering: Ordering = "LTM",
        units_m: Sequence[float] = KILOMETRES,
        allows_jumps: bool = False,
    ) -> None:
        width, self._columns = _lower_triangle_columns(size, ordering)
        self._scales = np.outer(units_m, units_m)[np.tril_indices(min(size, 6))]
        self.table = Table("covariance", width, allows_jumps)
        self.frames: list[CovarianceFrame] = []

    def start(self, tai_ns: int, frame: CovarianceFrame, line: int) -> None:
        """Begin a covariance, whose numbers follow through `table.add`."""
        self.table.start(tai_ns, line)
        self.frames.append(frame)

    def arrays(self) -> tuple[Epochs, Floats]:
        """Return the epochs and the 6×6 lower triangles. Terms that the file lacks are zero."""
        epochs_ns, rows = self.table.arrays()
        terms = np.zeros((len(rows), 21))
        terms[:, : len(self._columns)] = rows[:, self._columns] * self._scales
        self.table.refuse((terms[:, _VARIANCES] < 0).any(axis=1), "has a negative variance")
        return epochs_ns, terms


def _lower_triangle_columns(size: int, ordering: Ordering) -> tuple[int, NDArray[np.int_]]:
    """Return the width of a row, and where in it the lower triangle's terms stand, up to 6×6."""
    width = size * (size + 1) // 2 if ordering in ("LTM", "UTM") else size * size
    columns = np.zeros((size, size), int)
    if ordering == "LTM":
        columns[np.tril_indices(size)] = range(width)
    elif ordering == "UTM":
        columns[np.triu_indices(size)] = range(width)
    else:
        columns[:] = np.arange(width).reshape(size, size)
    lower = columns.T if ordering.startswith("UTM") else columns
    return width, lower[np.tril_indices(min(size, 6))]


def build_segments(
    states: Sequence[StateRows], covariances: Sequence[CovarianceRows], line: int
) -> list[Segment]:
    """Check the rows, and give each segment the covariances of its own span of time.

    Where two segments meet, the first covariance at that time is the earlier segment's, and
    the last is the later segment's.
    """
    segments = [segment for rows in states for segment in _state_segments(rows, line)]
    if len(segments) > _MOST_SEGMENTS:
        raise BadEphemeris(f"the file has over {_MOST_SEGMENTS} segments; split it", line)
    if not covariances:
        return segments
    epochs_ns, terms = map(np.concatenate, zip(*(c.arrays() for c in covariances), strict=True))
    order = np.argsort(epochs_ns, kind="stable")
    frames = np.array([frame for rows in covariances for frame in rows.frames], object)[order]
    epochs_ns, terms = epochs_ns[order], terms[order]

    def with_covariances(segment: Segment) -> Segment:
        span = _span_in(epochs_ns, segment) if len(segments) > 1 else slice(None)
        return replace(
            segment,
            covariance_epochs_ns=epochs_ns[span],
            covariances=terms[span],
            covariance_frames=tuple(frames[span]),
        )

    return list(map(with_covariances, segments))


def _span_in(epochs_ns: Epochs, segment: Segment) -> slice:
    """Find the covariances within a segment, with only the innermost of those at each end."""
    ends_ns = segment.epochs_ns[[0, -1]]
    left, right = (np.searchsorted(epochs_ns, ends_ns, side) for side in ("left", "right"))
    return slice(max(left[0], right[0] - 1), min(right[1], left[1] + 1))


def _state_segments(rows: StateRows, line: int) -> list[Segment]:
    """Make segments without covariances. A time that is given twice starts a new one."""
    if not rows.table:
        raise BadEphemeris("the segment has no states; the file may be cut short", line)
    epochs_ns, values = rows.table.arrays()
    _check_frame_epoch(rows, epochs_ns, line)
    cuts = [0, *(np.flatnonzero(np.diff(epochs_ns) == 0)[:_MOST_SEGMENTS] + 1), len(epochs_ns)]
    spans = [slice(start, stop) for start, stop in pairwise(cuts)]
    states = values[:, :6] * rows.units_m[: rows.table.width]
    if rows.table.width == 3:
        velocities = [_velocities(epochs_ns[span], states[span], line) for span in spans]
        states = np.hstack([states, np.concatenate(velocities)])
    if rows.center == "EARTH":
        is_bad = _is_no_earth_orbit(states, rows.frame)
        rows.table.refuse(is_bad, "is not one of an Earth orbit; check its units")
    segments = [_segment(rows, epochs_ns[span], states[span]) for span in spans]
    step_ns = int(np.diff(epochs_ns[-2:]).max(initial=SECOND_NS))
    ends_early = int(epochs_ns[-1]) + 0.99 * step_ns < (rows.usable_stop_ns or rows.stated_stop_ns)
    return [*segments[:-1], replace(segments[-1], ends_early=ends_early)]


def _segment(rows: StateRows, epochs_ns: Epochs, states: Floats) -> Segment:
    start_ns, stop_ns = int(epochs_ns[0]), int(epochs_ns[-1])
    return Segment(
        center=rows.center,
        center_line=rows.center_line,
        frame=rows.frame,
        usable_ns=(
            max(start_ns, rows.usable_start_ns or start_ns),
            min(stop_ns, rows.usable_stop_ns or stop_ns),
        ),
        epochs_ns=epochs_ns,
        states=states,
        covariance_epochs_ns=np.empty(0, np.int64),
        covariances=np.empty((0, 21)),
        covariance_frames=(),
    )


def _check_frame_epoch(rows: StateRows, epochs_ns: Epochs, line: int) -> None:
    """Refuse a frame "of date" that the file pins to another date: it moves 5 m a day."""
    is_pinned = rows.frame in ("TOD", "MOD") and rows.frame_epoch_ns
    if is_pinned and not epochs_ns[0] - DAY_NS <= rows.frame_epoch_ns <= epochs_ns[-1] + DAY_NS:
        problem = f"{rows.frame} has a frame epoch far from the states; write them in EME2000"
        raise BadEphemeris(problem, line)


def _is_no_earth_orbit(states: Floats, frame: StateFrame) -> NDArray[np.bool_]:
    positions_m, velocities_m_s = states[:, :3], states[:, 3:]
    radii_m = np.linalg.norm(positions_m, axis=1)
    is_bad: NDArray[np.bool_] = (radii_m < 6e6) | (radii_m > 2e9)
    if frame != "ITRF":  # in ITRF a geostationary object stands still
        is_bad |= np.linalg.norm(np.cross(positions_m, velocities_m_s), axis=1) < 1e6
    is_bad |= np.linalg.norm(velocities_m_s, axis=1) > 2e5
    return is_bad


def _velocities(epochs_ns: Epochs, positions_m: Floats, line: int) -> Floats:
    """Differentiate the Lagrange polynomial through the records around each position."""
    count, width = len(epochs_ns), _DERIVATIVE_RECORDS
    if count < width or not np.diff(epochs_ns).all():
        raise BadEphemeris(f"a segment without velocities needs {width} or more positions", line)
    own = np.arange(count)[:, None]
    window = np.clip(own - width // 2, 0, count - width) + np.arange(width)
    others = window[window != own].reshape(count, width - 1)
    times_s = (epochs_ns[others] - epochs_ns[own]) / SECOND_NS
    velocities = np.zeros_like(positions_m)
    for j in range(width - 1):
        rest_s = np.delete(times_s, j, axis=1)
        weights = np.prod(rest_s / (rest_s - times_s[:, [j]]), axis=1) / times_s[:, j]
        velocities += weights[:, None] * (positions_m[others[:, j]] - positions_m)
    return velocities
