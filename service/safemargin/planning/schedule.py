"""Decides at which times a burn may be offered."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from safemargin.planning.formatting import utc
from safemargin.planning.passes import HORIZON, Pass

ORBITS = 3  # By default, burns are tried in this many orbits before TCA.
LEAST_NOTICE = timedelta(minutes=2)  # so that a burn is still ahead when the plan is read


class Schedule(NamedTuple):
    """The limits on a burn's time. Each method takes the passes in order of TCA."""

    now: datetime
    earliest: datetime | None = None  # the soonest that the user can burn
    # If set, burns lead up to the first pass that is not clear, however many clear ones come first.
    skips_clear_passes: bool = False

    def window(self, passes: Sequence[Pass]) -> tuple[datetime, datetime]:
        """Return the start and end of the last orbits before the first TCA.

        Times that are too soon are cut off, so the start can be after the end.
        """
        limits = [self.earliest] if self.earliest else []
        if passes[-1].tca > self.now:
            limits.append(self.now + LEAST_NOTICE)
        for first in passes:
            orbit = min(timedelta(seconds=first.period_s), HORIZON / ORBITS)
            is_too_soon = any(first.tca - orbit < limit for limit in limits)
            if not (first.is_clear and (is_too_soon or self.skips_clear_passes)):
                break
        return max([first.tca - ORBITS * orbit, *limits]), first.tca

    def pass_after(self, time: datetime, passes: Sequence[Pass]) -> Pass:
        """Return the pass that a burn at this time leads up to."""
        later = [one for one in passes if one.tca > time]
        return min(later, key=lambda one: one.is_clear and self.skips_clear_passes)

    def objection(self, time: datetime, passes: Sequence[Pass]) -> str | None:
        """Return why no burn of any size can be offered at this time, or None if one can."""
        if time < self.now < passes[-1].tca:
            return "that time is over"
        if self.earliest and time < self.earliest:
            return f"it is before the earliest burn time, {utc(self.earliest)}"
        for one in passes:
            if time > one.tca - one.reach and not one.is_clear:
                return f"it is too late for {one}"
            if abs(time - one.tca) < one.reach:
                return f"it is during {one}"
        return None


def spread(start: datetime, end: datetime, count: int) -> list[datetime]:
    """Return up to `count` evenly spaced times from `start` to before `end`, in whole seconds."""
    times = (start + (end - start) * i / count for i in range(count if end > start else 0))
    return list(dict.fromkeys(time.replace(microsecond=0) for time in times))
