"""Makes a satellite's plan: picks the burn times, runs the search and words the answer."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial

import numpy as np
from msgspec.structs import replace

from safemargin.assessment import Policy
from safemargin.assessment.batch import screen
from safemargin.geometry.algebra import Floats, Vec
from safemargin.planning.checker import ALLOWANCE, BurnChecker
from safemargin.planning.flight import Flight
from safemargin.planning.formatting import count_of, duration, mm_s, utc
from safemargin.planning.model import BurnSettings, Option, Outcome, Plan
from safemargin.planning.obstacles import obstacle_of
from safemargin.planning.passes import HORIZON, Pass, Scenario, count_passes
from safemargin.planning.prefilter import Prefilter
from safemargin.planning.schedule import Schedule, spread
from safemargin.planning.search import Bools, Effort, Fan, Indices, Search
from safemargin.planning.trade_space import TradeSpace, map_trade_space

Clears = Callable[[Sequence[Flight], Indices, Floats, Prefilter], Bools]

OPTIONS = 3
# How many burn times are tried. With several passes, the burns that clear all change quickly.
_TIMES, _SEVERAL_TIMES, _SLOW_TIMES = 24, 48, 6
_MOST_PLANES = 4  # passes whose most effective burn directions guide the search

# One fast pass feels only two directions of a burn, so circles cover them. A slow pass feels all
# three, and costs hundreds of times as much to assess.
_ALONG_TRACK = Effort(first=Fan(0, 0), later=Fan(0, 0), scan=100, patience=0)
_ONE_PASS = Effort(first=Fan(8, 0), later=Fan(64, 32), scan=32, patience=2)
_SEVERAL = Effort(first=Fan(12, 60), later=Fan(72, 500), scan=64, patience=8)
_SLOW = Effort(first=Fan(6, 8), later=Fan(12, 40), scan=8, patience=2)


class BurnFails(Exception):
    """A burn that was given does not clear every pass. The message names those that it leaves."""


class Planner:
    """Plans for one satellite. It raises `OutOfTime` once `must_stop` returns True."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        settings: BurnSettings,
        schedule: Schedule | datetime,
        must_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """`schedule` is the present time, or a `Schedule` that limits the burn's time further."""
        self._scenario, self._policy, self._settings = scenario, policy, settings
        self._schedule = schedule if isinstance(schedule, Schedule) else Schedule(schedule)
        found = {one: obstacle_of(one, self._schedule) for one in scenario.passes}
        self.obstacles = {one: obstacle for one, obstacle in found.items() if obstacle}
        # These are the passes that each burn is flown to.
        self.passes = [one for one, why in found.items() if not (why and why.stops_flight)]
        self._checker = BurnChecker(policy, must_stop)

    def plan(self, burn_times: Sequence[datetime] = (), delta_v_rtn_m_s: Vec | None = None) -> Plan:
        """Plan burns at these times, or at the best few in the last orbits before the first TCA.

        If a Δv is given, it is checked at the first of the times, and no other burn is sought.
        `BurnFails` is raised if it does not clear every pass.
        """
        notes, obstacles = list(self._scenario.notes), list(self.obstacles.values())
        answer = partial(self._answer, notes)
        if all(one.is_clear for one in self._scenario.passes):
            return answer(*self._without_burn([]))
        if obstacles and not (self._settings.best_effort and self.passes):
            outcome, why = obstacles[0]
            notes += [f"Also, {other}." for _, other in obstacles[1:]]
            if any(not one.is_clear for one in self.passes):
                notes.append("--best-effort plans for all that a burn can put right.")
            return answer(outcome, f"No burn can be shown to be clear: {why}.")
        notes += [f"No burn puts this right: {why}." for _, why in obstacles]
        if len(self.passes) < len(self._scenario.passes):
            notes.append("A pass that is unknown or too soon is not flown. A burn may worsen it.")

        threats = self._threats()
        stated = [one for one in self.passes if one not in threats and "pc" in one.before.reasons]
        notes += [
            f"By our numbers {one} is clear, but its CDM states a Pc of {one.cdm.pc_stated:.1e}."
            for one in stated
        ]
        if not threats:
            return answer(*self._without_burn(stated))

        notes += [
            f"The curve of {one} cannot be followed, so a burn must leave room for the orbit's "
            "whole sag. That can take a far larger one."
            for one in threats
            if one.why_no_curve
        ]
        times = self._allowed(burn_times, threats, notes)
        if not times:
            when = "at a time given" if burn_times else f"before {threats[0]}"
            return answer("too_late", f"No burn can be made {when}.")
        if delta_v_rtn_m_s is None:
            options = self._least_burns(threats, times, is_choice_ours=not burn_times)
        else:
            options = self._given_burn(times[0], delta_v_rtn_m_s)
        kind = "along-track burn" if self._settings.along_track else "burn"
        none = f"No {kind} of up to {self._settings.max_delta_v:g} m/s was found to clear"
        if not options:
            return answer("over_cap", f"{none} {self._all_passes()} at any time tried.")
        offered = {option.burn_time for option in options}
        notes += [f"{none} at {utc(time)}." for time in times if burn_times and time not in offered]
        return answer("burn", self._advice(options, notes), options)

    def trade_space(self, plan: Plan) -> TradeSpace | None:
        """Map the level after along-track burns near the plan's. None means nothing to fly."""
        return map_trade_space(self.passes, plan, self._checker, self._settings, self._schedule)

    def _answer(
        self, notes: list[str], outcome: Outcome, summary: str, options: Sequence[Option] = ()
    ) -> Plan:
        if self._scenario.doubt and outcome != "unknown":
            summary += f" But {self._scenario.doubt}."
        return Plan(
            object=self._scenario.object.designator,
            options=list(options),
            outcome=outcome,
            summary=summary,
            notes=notes,
            before=[one.before for one in self._scenario.passes],
        )

    def _all_passes(self) -> str:
        count = count_passes(self.passes)
        return "the pass" if count == 1 else f"all {count:,} passes"

    def _threats(self) -> list[Pass]:
        """Return the passes that need a burn by our own numbers, whatever Pc their CDMs state."""
        unstated = [replace(one.cdm, pc_stated=None) for one in self.passes]
        verdicts = zip(self.passes, screen(unstated, self._policy), strict=True)
        return [one for one, verdict in verdicts if not one.is_cleared_by(*verdict)]

    def _without_burn(self, stated: Sequence[Pass]) -> tuple[Outcome, str]:
        """Return the outcome and the summary of a plan in which no pass needs a burn."""
        if stated:
            return "stated_pc_only", (
                "No burn can be sized: only a stated Pc keeps this from being clear, and it cannot "
                "be worked out again after a burn. Ask its originator which radius and covariances "
                "it used."
            )
        if not all(one.is_clear for one in self._scenario.passes):
            outcome, why = next(iter(self.obstacles.values()))
            return outcome, f"Not all is clear, but no burn would help: {why}."
        if self._scenario.doubt:
            return "unknown", f"What could be checked is clear, but {self._scenario.doubt}."
        return "not_needed", "No burn is needed: every pass is clear."

    def _allowed(
        self, burn_times: Sequence[datetime], threats: Sequence[Pass], notes: list[str]
    ) -> list[datetime]:
        """Return the burn times to try, and note why any time that was asked for is refused."""
        count = _TIMES if len(self.passes) == 1 else _SEVERAL_TIMES
        if any(one.is_slow for one in threats):
            count = _SLOW_TIMES
        allowed = []
        for time in sorted(set(burn_times)) or spread(*self._schedule.window(self.passes), count):
            why = self._schedule.objection(time, self.passes)
            if why is None and self.passes[0].tca - time > HORIZON:
                why = f"it is over {HORIZON.days} days before the first TCA"
            if why is None:
                allowed.append(time)
            elif burn_times:
                notes.append(f"No burn is offered at {utc(time)}: {why}.")
        return allowed

    def _given_burn(self, time: datetime, delta_v_rtn_m_s: Vec) -> list[Option]:
        """Return this burn as the only option, if it passes the test that a found one must."""
        flights = [Flight(one, [time], self._settings.burn_error) for one in self.passes]
        trial = np.zeros(1, np.intp), np.array([delta_v_rtn_m_s])
        clears = self._checker.clears_with_allowance
        if left := [str(one.pass_) for one in flights if not clears([one], *trial).all()]:
            raise BurnFails(" or ".join(dict.fromkeys(left)))
        return self._options(flights, [time], *trial)

    def _least_burns(
        self, threats: Sequence[Pass], times: Sequence[datetime], is_choice_ours: bool
    ) -> list[Option]:
        """Find the least burn at each of the times, or at the best few if the choice is ours.

        The search trusts a prefilter, so its answers are then flown to every pass. If one fails,
        the search runs again, and flies each trial to that pass.
        """
        passes = sorted(self.passes, key=lambda one: one not in threats)
        if is_choice_ours:
            times = self._best_of_each_stretch(passes, threats, times)
        flights = [Flight(one, times, self._settings.burn_error) for one in passes]
        misjudged: list[Pass] = []
        while True:
            rivals, clears = np.arange(len(times)), self._checker.clears_with_allowance
            search = self._search(flights, threats, misjudged, rivals, clears)
            search.estimate()
            search.refine()
            found = np.flatnonzero(np.isfinite(search.sizes_m_s))
            burns = np.array([search.best(i) for i in found.tolist()]).reshape(-1, 3)
            is_clear = {flight.pass_: clears([flight], found, burns) for flight in flights}
            failed = [one for one in passes if not (is_clear[one].all() or one in misjudged)]
            if not failed:
                break
            misjudged += failed
        is_proven = np.all(list(is_clear.values()), axis=0)
        return self._options(flights, times, found[is_proven], burns[is_proven])

    def _options(
        self, flights: Sequence[Flight], times: Sequence[datetime], found: Indices, burns: Floats
    ) -> list[Option]:
        """Return each burn as an option, with the passes after it. `found` indexes the times."""
        flown = {
            flight.pass_: [one.as_model() for one in self._checker.reports(flight, found, burns)]
            for flight in flights
        }
        return [
            Option(
                burn_time=times[time],
                delta_v_rtn_m_s=burn,
                delta_v_m_s=round(math.hypot(*burn), 10),
                after=[flown[p][i] if p in flown else p.before for p in self._scenario.passes],
            )
            for i, (time, burn) in enumerate(zip(found.tolist(), burns.tolist(), strict=True))
        ]

    def _best_of_each_stretch(
        self, passes: Sequence[Pass], threats: Sequence[Pass], times: Sequence[datetime]
    ) -> list[datetime]:
        """Cut the times into a stretch for each option, and pick the best time in each."""
        flights = [Flight(one, times, self._settings.burn_error) for one in passes]
        numbers = np.arange(len(times))
        stretches = numbers * min(OPTIONS, len(times)) // len(times)
        search = self._search(flights, threats, (), stretches, self._checker.clears)
        search.estimate()
        if len(flights) > 1:
            search.scan(numbers)
        parts = (numbers[stretches == stretch] for stretch in np.unique(stretches))
        return [times[int(part[np.argmin(search.sizes_m_s[part])])] for part in parts]

    def _search(
        self,
        flights: Sequence[Flight],
        threats: Sequence[Pass],
        misjudged: Sequence[Pass],
        rivals: Indices,
        clears: Clears,
    ) -> Search:
        """Set up a search with an effort that suits the passes. The threats' flights come first."""
        if self._settings.along_track:
            effort = _ALONG_TRACK
        else:
            effort = _ONE_PASS if len(flights) == 1 else _SEVERAL
        if any(one.is_slow for one in (*threats, *misjudged)):
            effort = effort._replace(scan=_SLOW.scan) if self._settings.along_track else _SLOW
        prefilter = Prefilter(flights, self._policy, threats, misjudged)
        return Search(
            lambda times, burns: clears(flights, times, burns, prefilter),
            np.stack([flight.planes() for flight in flights[:_MOST_PLANES]], axis=1),
            effort,
            self._settings.max_delta_v,
            rivals,
        )

    def _advice(self, options: Sequence[Option], notes: list[str]) -> str:
        """Return the summary of a plan with a burn, and add the caveats to its notes."""
        error = self._settings.burn_error
        notes += [
            f"The burn's own error is taken as {100 * error:g}% of it on each axis (1σ)."
            if error
            else f"The burn's own error is left out, but for an allowance of {ALLOWANCE:.0%} in "
            "size; --burn-error adds it.",
            f"This is advice, checked against {count_of(count_passes(self.passes), 'pass')} only. "
            "Have the new orbit screened again before you burn.",
        ]
        best = min(options, key=lambda option: option.delta_v_m_s)
        first = self._schedule.pass_after(best.burn_time, self.passes)
        effect = f"clears {self._all_passes()}"
        if any(one in self.obstacles for one in self.passes):
            effect = "does all that a burn can"
        elif self.obstacles or self._scenario.doubt:
            effect = f"clears {count_of(count_passes(self.passes), 'pass')}"
        return (
            f"A burn of {mm_s(best.delta_v_m_s)} mm/s at {utc(best.burn_time)}, "
            f"{duration(first.tca - best.burn_time)} before TCA, {effect}."
        )
