"""Decides at which times a burn may be offered."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from safemargin.planning.passes import HORIZON, Pass

ORBITS = 3
LEAST_NOTICE = timedelta(minutes=2)  # so that a burn is still ahead when the plan is read


def window(passes: Sequence[Pass], now: datetime) -> tuple[datetime, datetime]:
    """Return the start and end of the last orbits before the first TCA.

    Times that are over are cut off, so the start can be after the end.
    """
    earliest = now + LEAST_NOTICE if passes[-1].tca > now else None
    first = passes[0]
    for first in passes:  # A clear pass that is too soon to burn before is skipped.
        orbit = min(timedelta(seconds=first.period_s), HORIZON / ORBITS)
        if not first.is_clear or earliest is None or first.tca - orbit >= earliest:
            break
    start = first.tca - ORBITS * orbit
    return max(start, earliest or start), first.tca


def spread(start: datetime, end: datetime, count: int) -> list[datetime]:
    """Return up to `count` evenly spaced times from `start` to before `end`, in whole seconds."""
    times = (start + (end - start) * i / count for i in range(count if end > start else 0))
    return list(dict.fromkeys(time.replace(microsecond=0) for time in times))


def objection(time: datetime, passes: Sequence[Pass], now: datetime) -> str | None:
    """Return why no burn of any size can be offered at this time, or None if one can."""
    if time < now < passes[-1].tca:
        return "that time is over"
    for one in passes:
        if time > one.tca - one.reach and not one.is_clear:
            return f"it is too late for {one}"
        if abs(time - one.tca) < one.reach:
            return f"it is during {one}"
    return None
