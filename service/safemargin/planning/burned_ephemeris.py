"""Adds a burn to an operator's ephemeris.

Our force model, gravity with J2, is kilometres off within days. But the effect of a small burn is
not, since drag and the other forces act almost alike with and without it. So the state at the burn
is flown twice, with and without the burn, and only the difference is applied to the ephemeris.

The difference is split into a shift in time along the orbit and a small rest in RTN axes. A
straight offset will not do, since 30 km along the tangent is 64 m too high.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.interpolation import point_at
from safemargin.ephemeris.model import Ephemeris
from safemargin.ephemeris.times import utc_of
from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2
from safemargin.orbits.propagation import perigee_m, period_s, propagate, rtn_rows, step_for
from safemargin.planning.flight import PROBE_M_S, burn_error_terms
from safemargin.planning.formatting import utc
from safemargin.planning.model import Option

_STATES_PER_ORBIT = 100  # NASA asks this of its missions, in NPR 8079.1
_LEAST_STATES = 11  # in a segment, so that a reader can interpolate to degree 10
_NEWTON_STEPS = 4


class Arc(NamedTuple):
    """A stretch of orbit with no burn in it, in EME2000."""

    times: list[datetime]
    states: Floats  # (N, 2, 3): positions in m and velocities in m/s
    covariances_rtn: Floats  # (N, 21): lower triangles in m and s, or zeros where none is known


def state_at(ephemeris: Ephemeris, time: datetime, earth: EarthOrientation) -> Floats | None:
    """Return the position and velocity in EME2000, or None if the time is not covered."""
    point = point_at(ephemeris, time, "EME2000", earth)
    return None if point is None else np.array([point.position_m, point.inertial_velocity_m_s])


def first_burn_time(ephemeris: Ephemeris) -> datetime:
    """Return the first whole second at which a burn leaves a minute of the ephemeris before it."""
    start = utc_of(min(segment.usable_ns[0] for segment in ephemeris.segments))
    return (start + timedelta(seconds=61)).replace(microsecond=0)


def with_burn(
    ephemeris: Ephemeris, burn: Option, burn_error: float, earth: EarthOrientation
) -> list[Arc]:
    """Return the whole ephemeris with the burn in it. One arc ends at the burn, and one starts.

    `burn_error` is the burn's 1σ error on each axis, as a share of its size. Raises ValueError if
    the ephemeris does not cover the burn's time.
    """
    if (at_burn := state_at(ephemeris, burn.burn_time, earth)) is None:
        raise ValueError(f"the ephemeris does not cover the burn at {utc(burn.burn_time)}")
    # A circular orbit at the perigee's height gives a step that suits an eccentric orbit too.
    orbit_s = math.tau * math.sqrt(perigee_m(at_burn) ** 3 / EARTH_GM_M3_S2)
    step = timedelta(seconds=orbit_s / _STATES_PER_ORBIT)
    arcs = list(_arcs(ephemeris, burn.burn_time, step, earth))
    return [
        _burned(arc, at_burn, burn, burn_error) if arc.times[0] >= burn.burn_time else arc
        for arc in arcs
    ]


def _arcs(
    ephemeris: Ephemeris, cut: datetime, step: timedelta, earth: EarthOrientation
) -> Iterator[Arc]:
    """Sample each segment at most `step` apart, and split the one that holds the time `cut`."""
    for segment in ephemeris.segments:
        alone = replace(ephemeris, segments=(segment,))
        # A time has whole microseconds, so each end is rounded inwards.
        start, end = utc_of(segment.usable_ns[0] + 999), utc_of(segment.usable_ns[1])
        for first, last in [(start, cut), (cut, end)] if start < cut < end else [(start, end)]:
            times = _times(first, last, step)
            states, covariances = np.empty((len(times), 2, 3)), np.zeros((len(times), 21))
            for i, time in enumerate(times):
                if (point := point_at(alone, time, "EME2000", earth)) is None:
                    raise ValueError(f"the ephemeris does not cover {utc(time)}")
                states[i] = point.position_m, point.inertial_velocity_m_s
                if point.covariance_rtn is not None:
                    covariances[i] = point.covariance_rtn
            yield Arc(times, states, covariances)


def _times(first: datetime, last: datetime, step: timedelta) -> list[datetime]:
    """Return nearly even times from `first` to `last`, whole milliseconds after the first."""
    millisecond = timedelta(milliseconds=1)
    count = max(math.ceil((last - first) / (step - millisecond)), _LEAST_STATES - 1)
    times = [first + (last - first) * i / count // millisecond * millisecond for i in range(count)]
    return list(dict.fromkeys([*times, last]))


def _burned(arc: Arc, at_burn: Floats, burn: Option, burn_error: float) -> Arc:
    """Apply the burn's effect to an arc that comes after it."""
    step_s = step_for(at_burn)
    burns_rtn_m_s = np.vstack([np.zeros(3), burn.delta_v_rtn_m_s + PROBE_M_S * np.eye(4, 3, -1)])
    states = np.tile(at_burn, (len(burns_rtn_m_s), 1, 1))
    states[:, 1] += burns_rtn_m_s @ rtn_rows(at_burn[None])[0]
    flown = np.empty((len(arc.times), *states.shape))
    for i, (before, time) in enumerate(zip([burn.burn_time, *arc.times], arc.times, strict=False)):
        spans_s = np.full(len(states), (time - before).total_seconds())
        flown[i] = states = propagate(states, spans_s, step_s)
    coasting, burned, probes = flown[:, 0], flown[:, 1], flown[:, 2:]

    shifts_s, abreast = _abreast(coasting, burned, step_s)
    rest_rtn = (burned - abreast) @ rtn_rows(abreast).mT
    shifted = propagate(arc.states, shifts_s, step_s)

    changes_rtn = (probes - burned[:, None]) @ rtn_rows(burned).mT[:, None] / PROBE_M_S
    errors = (burn_error * burn.delta_v_m_s) ** 2 * burn_error_terms(
        changes_rtn.reshape(-1, 3, 6).mT
    )
    is_known = arc.covariances_rtn.any(axis=1, keepdims=True)
    return Arc(
        arc.times, shifted + rest_rtn @ rtn_rows(shifted), arc.covariances_rtn + is_known * errors
    )


def _abreast(coasting: Floats, burned: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Fly each coasting state level with its burned one, and return the spans and the states."""

    def lead_rad(states: Floats) -> Floats:
        radial, transverse, _ = (rtn_rows(states) @ burned[:, 0, :, None])[..., 0].T
        angles: Floats = np.arctan2(transverse, radial)
        return angles

    shifts_s = np.unwrap(lead_rad(coasting)) / math.tau * period_s(coasting[0])
    for _ in range(_NEWTON_STEPS):
        positions, velocities = (states := propagate(coasting, shifts_s, step_s)).swapaxes(0, 1)
        momenta = np.linalg.norm(np.cross(positions, velocities), axis=1)
        shifts_s += lead_rad(states) * (positions**2).sum(axis=1) / momenta
    return shifts_s, propagate(coasting, shifts_s, step_s)
