"""Finds what would keep a pass from being `clear` after any burn."""

from typing import NamedTuple

from safemargin.assessment.flags import BY_NAME, SLOW_ENCOUNTER
from safemargin.orbits.frames import EARTH_RADIUS_M
from safemargin.orbits.propagation import perigee_m
from safemargin.planning.formatting import utc
from safemargin.planning.model import Outcome
from safemargin.planning.passes import Pass
from safemargin.planning.schedule import Schedule

_LONGEST_PERIOD_S = 30 * 86_400.0  # Beyond the Moon's orbit, gravity with J2 is no model.


class Obstacle(NamedTuple):
    """A reason why no burn can clear a pass, and the plan's outcome because of it."""

    outcome: Outcome
    why: str

    @property
    def stops_flight(self) -> bool:
        """Return True if the pass cannot be flown. Otherwise a burn can still improve it."""
        return self.outcome != "never_clear"


def obstacle_of(one: Pass, schedule: Schedule) -> Obstacle | None:
    """Return the reason why no burn can clear this pass, or None if one may."""
    if not one.is_usable:
        flags = (BY_NAME[name] for name in one.before.flags)
        words = " and ".join(flag.words for flag in flags if flag.effect == "unknown")
        return Obstacle("unknown", f"the data is unknown for {one}, as {words}")
    if one.period_s > _LONGEST_PERIOD_S or perigee_m(one.states[one.own]) < EARTH_RADIUS_M:
        return Obstacle("unknown", f"the object is not in orbit around the Earth in {one}")
    if one.tca - one.reach < schedule.now < one.tca and not one.is_clear:
        return Obstacle("too_late", f"{one} has begun")
    if schedule.earliest and one.tca - one.reach < schedule.earliest and not one.is_clear:
        earliest = utc(schedule.earliest)
        return Obstacle("too_late", f"{one} comes before the earliest burn time, {earliest}")
    if words := " and ".join(BY_NAME[flag].words for flag in one.lasting_flags):
        if SLOW_ENCOUNTER.name in one.lasting_flags:
            words += " and its curve cannot be followed"
        return Obstacle("never_clear", f"{one} stays a watch at best, as {words}")
    return None
