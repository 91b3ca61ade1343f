"""Interpolates an object's state and covariance between the records of one segment."""

import math
from datetime import datetime
from typing import Literal, NamedTuple, cast

import numpy as np

from safemargin.cdm.message import Frame
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.frames import is_state_frame, local_to_rtn, to_rtn, transform
from safemargin.ephemeris.model import Ephemeris, LocalFrame, Segment
from safemargin.ephemeris.times import SECOND_NS, tai_ns_of
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2

Doubt = Literal["no_earth_orientation", "coarse_ephemeris"]

LAGRANGE_RECORDS, HERMITE_RECORDS = 10, 5  # both give degree 9
GOOD_ERROR_M, MOST_ERROR_M = 0.01, 1.0
# Over an eighth of an orbit, a straight line between two unlike covariances is only a guess.
LONG_STEP_RAD, UNLIKE_SIGMAS = math.pi / 4, 1.5

_TRIANGLE = np.tril_indices(6)
_POSITION_VARIANCES = [0, 2, 5]


class Point(NamedTuple):
    """An interpolated state and covariance, with the flags that make them uncertain."""

    position_m: Floats
    inertial_velocity_m_s: Floats
    covariance_rtn: Floats | None  # the 21 terms of the lower triangle, in m and s
    doubts: tuple[Doubt, ...]


def point_at(
    ephemeris: Ephemeris, time: datetime, frame: Frame, earth: EarthOrientation
) -> Point | None:
    """Interpolate at this time, in `frame`. Return None if no segment covers the time."""
    tai_ns = tai_ns_of(time)
    if (segment := ephemeris.segment_at(tai_ns)) is None:
        return None
    own_state, error_m = state_at(segment, tai_ns)
    matrix, is_sure = transform(segment.frame, frame, tai_ns, earth)
    state = matrix @ own_state
    covariance, is_guess = _covariance_at(segment, tai_ns, math.hypot(*state[:3]), earth)
    doubts: list[Doubt] = [] if is_sure else ["no_earth_orientation"]
    if is_guess or error_m > MOST_ERROR_M:
        doubts.append("coarse_ephemeris")
    return Point(state[:3], state[3:], covariance, tuple(doubts))


def state_at(segment: Segment, tai_ns: int) -> tuple[Floats, float]:
    """Interpolate the state in the segment's own frame, and estimate its error in metres.

    The estimate is how far the position moves when the farthest record is left out. Lagrange's
    polynomial is tried first, since real files' velocities do not quite fit their positions.
    Hermite's does better where the records are few or far apart.
    """
    epochs_ns = segment.epochs_ns
    after = int(np.searchsorted(epochs_ns, tai_ns))
    if epochs_ns[after] == tai_ns:
        return segment.states[after], 0.0
    around = np.arange(
        max(after - LAGRANGE_RECORDS, 0), min(after + LAGRANGE_RECORDS, len(epochs_ns))
    )
    nearest = around[np.argsort(abs(around - after + 0.5), kind="stable")[:LAGRANGE_RECORDS]]
    times_s, states = (epochs_ns[nearest] - tai_ns) / SECOND_NS, segment.states[nearest]
    terms = _newton_terms(times_s, states)
    state, error_m = terms.sum(axis=0), math.hypot(*terms[-1, :3])
    if error_m > GOOD_ERROR_M:
        times_s, states = times_s[:HERMITE_RECORDS], states[:HERMITE_RECORDS]
        doubled = np.repeat(states, 2, axis=0)
        terms = _newton_terms(np.repeat(times_s, 2), doubled[:, :3], doubled[:, 3:])
        if (hermite_error_m := math.hypot(*terms[-2:].sum(axis=0))) < error_m:
            # Each term is a constant times Π(t − tᵢ), so its rate is the term times Σ 1/(t − tᵢ).
            rates_per_s = np.cumsum(-1 / np.repeat(times_s, 2))[:-1]
            return np.concatenate([terms.sum(axis=0), rates_per_s @ terms[1:]]), hermite_error_m
    return state, error_m


def _newton_terms(times_s: Floats, values: Floats, slopes: Floats | None = None) -> Floats:
    """Return the terms of Newton's interpolating polynomial at time 0, which sum to its value.

    With `slopes`, each time must be given twice, and the polynomial is Hermite's.
    """
    differences = values.copy()
    for order in range(1, len(times_s)):
        spans_s = (times_s[order:] - times_s[:-order])[:, None]
        rises = differences[order:] - differences[order - 1 : -1]
        if order == 1 and slopes is not None:
            differences[1::2], differences[2::2] = slopes[1::2], rises[1::2] / spans_s[1::2]
        else:
            differences[order:] = rises / spans_s
    differences[1:] *= np.cumprod(-times_s[:-1])[:, None]
    return differences


def _covariance_at(
    segment: Segment, tai_ns: int, radius_m: float, earth: EarthOrientation
) -> tuple[Floats | None, bool]:
    """Interpolate the covariance linearly in RTN, which keeps it positive definite.

    The second value is True if the records are too far apart and too unlike to trust that.
    """
    epochs_ns = segment.covariance_epochs_ns
    after = int(np.searchsorted(epochs_ns, tai_ns))
    if after < len(epochs_ns) and epochs_ns[after] == tai_ns:
        return _in_rtn(segment, after, earth), False
    if not 0 < after < len(epochs_ns):
        return None, False
    first, last = (_in_rtn(segment, index, earth) for index in (after - 1, after))
    if first is None or last is None:
        return None, False
    step_ns = int(epochs_ns[after] - epochs_ns[after - 1])
    is_long = math.sqrt(EARTH_GM_M3_S2 / radius_m**3) * step_ns / SECOND_NS > LONG_STEP_RAD
    least, most = np.sort([first[_POSITION_VARIANCES], last[_POSITION_VARIANCES]], axis=0)
    is_guess = is_long and bool((most > UNLIKE_SIGMAS**2 * least).any())
    return first + (last - first) * ((tai_ns - int(epochs_ns[after - 1])) / step_ns), is_guess


def _in_rtn(segment: Segment, index: int, earth: EarthOrientation) -> Floats | None:
    """Return one of the segment's covariances in RTN, or None if it cannot be used."""
    terms: Floats = segment.covariances[index]
    frame, tai_ns = segment.covariance_frames[index], int(segment.covariance_epochs_ns[index])
    if not terms[_POSITION_VARIANCES].any():  # zeros stand for "not known"
        return None
    if frame == "RTN":
        return terms
    if not segment.epochs_ns[0] <= tai_ns <= segment.epochs_ns[-1]:  # no state gives its axes
        return None
    axes = frame if is_state_frame(frame) else segment.frame
    state = transform(segment.frame, axes, tai_ns, earth)[0] @ state_at(segment, tai_ns)[0]
    if is_state_frame(frame):
        matrix = to_rtn(state) @ transform(frame, frame, tai_ns, earth)[0]
    else:
        matrix = local_to_rtn(cast(LocalFrame, frame), state)
    covariance = np.empty((6, 6))
    covariance[_TRIANGLE] = covariance.T[_TRIANGLE] = terms
    turned: Floats = (matrix @ covariance @ matrix.T)[_TRIANGLE]
    if not terms[6:].any():  # the file has no velocity terms, and the change must not invent any
        turned[6:] = 0.0
    return turned
