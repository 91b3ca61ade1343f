"""Makes a satellite's plan: picks the burn times, runs the search and words the answer."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial

import numpy as np
from msgspec.structs import replace

from safemargin.assessment import Policy
from safemargin.assessment.batch import screen
from safemargin.geometry.algebra import Floats
from safemargin.planning import schedule
from safemargin.planning.checker import ALLOWANCE, BurnChecker
from safemargin.planning.flight import Flight
from safemargin.planning.formatting import count_of, duration, mm_s, utc
from safemargin.planning.model import BurnSettings, Option, Outcome, Plan
from safemargin.planning.obstacles import obstacle_of
from safemargin.planning.passes import HORIZON, Pass, Scenario
from safemargin.planning.search import Bools, Effort, Fan, Indices, Search
from safemargin.planning.trade_space import TradeSpace, map_trade_space

Clears = Callable[[Sequence[Flight], Indices, Floats], Bools]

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


class Planner:
    """Plans for one satellite. It raises `OutOfTime` once `must_stop` returns True."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        settings: BurnSettings,
        now: datetime,
        must_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._scenario, self._policy, self._settings, self._now = scenario, policy, settings, now
        found = {one: obstacle_of(one, now) for one in scenario.passes}
        self._obstacles = [obstacle for obstacle in found.values() if obstacle]
        self._passes = [one for one, why in found.items() if not (why and why.stops_flight)]
        self._checker = BurnChecker(policy, must_stop)

    def plan(self, burn_times: Sequence[datetime] = ()) -> Plan:
        """Plan burns at these times, or at the best few in the last orbits before the first TCA."""
        notes, obstacles = list(self._scenario.notes), self._obstacles
        answer = partial(self._answer, notes)
        if all(one.is_clear for one in self._scenario.passes):
            return answer(*self._without_burn([]))
        if obstacles and not (self._settings.best_effort and self._passes):
            outcome, why = obstacles[0]
            notes += [f"Also, {other}." for _, other in obstacles[1:]]
            if any(not one.is_clear for one in self._passes):
                notes.append("--best-effort plans for all that a burn can put right.")
            return answer(outcome, f"No burn can be shown to be clear: {why}.")
        notes += [f"No burn puts this right: {why}." for _, why in obstacles]
        if len(self._passes) < len(self._scenario.passes):
            notes.append("A pass that is unknown or has begun is not flown: a burn may worsen it.")

        threats = self._threats()
        stated = [one for one in self._passes if one not in threats and "pc" in one.before.reasons]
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
        options = self._options(threats, times, is_choice_ours=not burn_times)
        kind = "along-track burn" if self._settings.along_track else "burn"
        none = f"No {kind} of up to {self._settings.max_delta_v:g} m/s was found to clear"
        if not options:
            return answer("over_cap", f"{none} {self._all()} at any time tried.")
        offered = {option.burn_time for option in options}
        notes += [f"{none} at {utc(time)}." for time in times if burn_times and time not in offered]
        return answer("burn", self._advice(options, notes), options)

    def trade_space(self, plan: Plan) -> TradeSpace | None:
        """Map the level after along-track burns near the plan's. None means nothing to fly."""
        return map_trade_space(self._passes, plan, self._checker, self._settings, self._now)

    def _answer(
        self, notes: list[str], outcome: Outcome, summary: str, options: Sequence[Option] = ()
    ) -> Plan:
        return Plan(
            object=self._scenario.object.designator,
            options=list(options),
            outcome=outcome,
            summary=summary,
            notes=notes,
            before=[one.before for one in self._scenario.passes],
        )

    def _all(self) -> str:
        return "the pass" if len(self._passes) == 1 else f"all {len(self._passes):,} passes"

    def _threats(self) -> list[Pass]:
        """Return the passes that need a burn by our own numbers, whatever Pc their CDMs state."""
        unstated = [replace(one.cdm, pc_stated=None) for one in self._passes]
        verdicts = zip(self._passes, screen(unstated, self._policy), strict=True)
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
            return self._obstacles[0].outcome, "Not all is clear, but no burn would help."
        if self._scenario.unread:
            return "unknown", "What could be read is clear, but not everything could be read."
        return "not_needed", "No burn is needed: every pass is clear."

    def _allowed(
        self, burn_times: Sequence[datetime], threats: Sequence[Pass], notes: list[str]
    ) -> list[datetime]:
        """Return the burn times to try, and note why any time that was asked for is refused."""
        count = _TIMES if len(self._passes) == 1 else _SEVERAL_TIMES
        if any(one.is_slow for one in threats):
            count = _SLOW_TIMES
        allowed = []
        for time in sorted(set(burn_times)) or schedule.spread(
            *schedule.window(self._passes, self._now), count
        ):
            why = schedule.objection(time, self._passes, self._now)
            if why is None and self._passes[0].tca - time > HORIZON:
                why = f"it is over {HORIZON.days} days before the first TCA"
            if why is None:
                allowed.append(time)
            elif burn_times:
                notes.append(f"No burn is offered at {utc(time)}: {why}.")
        return allowed

    def _options(
        self, threats: Sequence[Pass], times: Sequence[datetime], is_choice_ours: bool
    ) -> list[Option]:
        """Find the least burn at each chosen time.

        The search flies only an active set of passes, which starts with the threats. Any other pass
        that its answers spoil joins the set, and the search runs again.
        """
        flights = [Flight(one, times, self._settings.burn_error) for one in self._passes]
        active = [flight for flight in flights if flight.of in threats]
        while True:
            chosen = np.arange(len(times))
            if is_choice_ours:
                chosen = self._best_of_each_stretch(active, chosen)
            search = self._search(
                active, chosen, np.arange(len(chosen)), self._checker.clears_with_allowance
            )
            search.estimate()
            search.refine()
            found = [i for i in range(len(chosen)) if search.best(i) is not None]
            chosen, burns = chosen[found], np.array([search.best(i) for i in found]).reshape(-1, 3)
            spoiled = [
                flight
                for flight in flights
                if flight not in active
                and not self._checker.clears_with_allowance([flight], chosen, burns).all()
            ]
            if not spoiled:
                break
            active += spoiled
        flown = {
            flight.of: [
                report.as_model() for report in self._checker.reports(flight, chosen, burns)
            ]
            for flight in flights
        }
        return [
            Option(
                burn_time=times[time],
                delta_v_rtn_m_s=burn,
                delta_v_m_s=round(math.hypot(*burn), 10),
                after=[
                    flown[one][i] if one in flown else one.before for one in self._scenario.passes
                ],
            )
            for i, (time, burn) in enumerate(zip(chosen.tolist(), burns.tolist(), strict=True))
        ]

    def _best_of_each_stretch(self, flights: Sequence[Flight], times: Indices) -> Indices:
        """Pick the best early, middle and late time, so that the options really differ."""
        stretches = times * min(OPTIONS, len(times)) // len(times)
        search = self._search(flights, times, stretches, self._checker.clears)
        search.estimate()
        if len(flights) > 1:
            search.scan(times)
        parts = (times[stretches == stretch] for stretch in np.unique(stretches))
        return np.array([part[np.argmin(search.sizes_m_s[part])] for part in parts])

    def _search(
        self, flights: Sequence[Flight], chosen: Indices, rivals: Indices, clears: Clears
    ) -> Search:
        if self._settings.along_track:
            effort = _ALONG_TRACK
        else:
            effort = _ONE_PASS if len(flights) == 1 else _SEVERAL
        if any(flight.of.is_slow for flight in flights):
            effort = effort._replace(scan=_SLOW.scan) if self._settings.along_track else _SLOW
        planes = np.stack([flight.planes()[chosen] for flight in flights[:_MOST_PLANES]], axis=1)
        return Search(
            lambda times, burns: clears(flights, chosen[times], burns),
            planes,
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
            f"This is advice, checked against {count_of(len(self._passes), 'pass')} only. "
            "Have the new orbit screened again before you burn.",
        ]
        best = min(options, key=lambda option: option.delta_v_m_s)
        first = next(one for one in self._passes if one.tca > best.burn_time)
        effect = "does all that a burn can" if self._obstacles else f"clears {self._all()}"
        return (
            f"A burn of {mm_s(best.delta_v_m_s)} mm/s at {utc(best.burn_time)}, "
            f"{duration(first.tca - best.burn_time)} before TCA, {effect}."
        )
