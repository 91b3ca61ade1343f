"""Tells cheaply which files of a fleet fly near each other, so that only those need comparing."""

import math
from typing import NamedTuple

import numpy as np

from safemargin.ephemeris.approach import FARTHEST_M
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.frames import transform
from safemargin.ephemeris.interpolation import state_at
from safemargin.ephemeris.model import Ephemeris, StateFrame
from safemargin.ephemeris.times import SECOND_NS

_WAYPOINTS = 24  # three hours apart in a file of three days


class Waypoint(NamedTuple):
    """Holds where an ephemeris puts its object at one time.

    The cache keeps a few of these for each file, to compare files without reading them again.
    """

    tai_ns: int
    frame: StateFrame
    position_m: tuple[float, ...]


def waypoints_of(ephemeris: Ephemeris) -> list[Waypoint]:
    """Pick positions that are spread evenly over an ephemeris, in order of time."""
    count = max(_WAYPOINTS // len(ephemeris.segments), 2)
    return sorted(
        Waypoint(int(part.epochs_ns[at]), part.frame, tuple(part.states[at, :3].tolist()))
        for part in ephemeris.segments
        for at in np.linspace(0, len(part.epochs_ns) - 1, count, dtype=int)
    )


def flies_near(ephemeris: Ephemeris, waypoints: list[Waypoint], earth: EarthOrientation) -> bool:
    """Return True if an ephemeris is within FARTHEST_M of the first waypoint that it covers."""
    for tai_ns, frame, position_m in waypoints:
        if segment := ephemeris.segment_at(tai_ns):
            if frame != segment.frame:
                matrix, _ = transform(frame, segment.frame, tai_ns, earth)
                position_m = tuple(matrix[:3, :3] @ position_m)
            # Most satellites are so far away that the next record shows it, with no interpolation.
            after = segment.epochs_ns.searchsorted(tai_ns)
            record, wait_ns = segment.states[after].tolist(), int(segment.epochs_ns[after]) - tai_ns
            reach_m = FARTHEST_M + 2 * math.hypot(*record[3:]) * wait_ns / SECOND_NS
            if math.dist(record[:3], position_m) > reach_m:
                return False
            return math.dist(state_at(segment, tai_ns)[0][:3], position_m) <= FARTHEST_M
    return False
