"""Turns a satellite's conjunctions on the board into a plan, and says which were checked."""

from collections.abc import Callable, Sequence
from datetime import timedelta

from pydantic import Field

from safemargin.assessment import Assessment, Level, Policy
from safemargin.assessment.model import LEVELS, Frozen, ObjectName, Time
from safemargin.assessment.provenance.dating import Dating
from safemargin.assessment.states import cdm_from
from safemargin.planning import BurnSettings, Plan, Planner
from safemargin.planning.formatting import count_of, utc
from safemargin.planning.passes import HORIZON, Pass, Scenario, drop_out_of_reach, passes_of
from safemargin.planning.schedule import Schedule
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.handling.burns import Burn, is_from_tracking
from safemargin.tracking.handling.objects import details_in

_TRACKING_LAG = timedelta(days=1)  # A provider's tracking surely shows a burn only after this.


class BoardPass(Frozen):
    """One of the satellite's conjunctions, and what the plan knows about it."""

    id: str
    other: ObjectName
    tca: Time
    level: Level
    after: Level | None = Field(description="The level after the best burn, or null if unchecked.")
    is_checked: bool = Field(description="Whether each CDM that stands was flown with the burns.")
    warning: str | None


class BoardPlan(Plan):
    """A plan, with all of the satellite's passes on the board in order of TCA."""

    passes: list[BoardPass]
    tca: Time | None = Field(description="The TCA of the pass that the burns lead up to.")


class SatellitePlanner:
    """Plans one burn for all the public CDMs that stand in a satellite's conjunctions.

    One pass that cannot be checked must not leave the others without a plan. So the plan is always
    a best effort, and it warns of each such pass.
    """

    def __init__(
        self,
        designator: str,
        conjunctions: Sequence[Conjunction],
        burns: Sequence[Burn],
        settings: BurnSettings,
        schedule: Schedule,
        must_stop: Callable[[], bool],
    ) -> None:
        self._designator, self._burns = designator, burns
        self._settings, self._now = settings, schedule.now
        self._conjunctions = sorted(conjunctions, key=lambda conjunction: conjunction.tca)
        # For each conjunction's id: the CDMs to fly, why it is not fully checked, and other doubts.
        self._passes: dict[str, list[Pass]] = {one.id: [] for one in conjunctions}
        self._gaps: dict[str, str] = {}
        self._cautions: dict[str, str] = {}

        standing = [(one.id, cdm) for one in conjunctions for cdm in decide(one.history).standing]
        policy = _policy_of([finding for _, finding in standing])
        for conjunction_id, finding in standing:
            if gap := self._add(conjunction_id, finding, policy):
                self._gaps.setdefault(conjunction_id, gap)

        passes = sorted((one for own in self._passes.values() for one in own), key=lambda p: p.tca)
        name = next(body for body in conjunctions[0].objects if body.designator == designator)
        self._scenario = Scenario(name, passes)
        self.planner: Planner | None = None  # It stays None if there is no CDM to fly.
        if passes:
            drop_out_of_reach(self._scenario, self._now)
            self.planner = Planner(self._scenario, policy, settings, schedule, must_stop)
            self._note_passes_not_flown(self.planner)
        if self._gaps:
            total = count_of(len(conjunctions), "pass")
            self._scenario.doubt = (
                f"{len(self._gaps)} of the satellite's {total} could not be checked"
            )

    def plan(self) -> BoardPlan:
        if self.planner:
            plan = self.planner.plan()
        else:
            gap = next(iter(self._gaps.values()))
            summary = f"No burn is offered, since no pass could be checked. {gap}"
            plan = Plan(
                object=self._designator,
                options=[],
                outcome="unknown",
                summary=summary,
                notes=[],
                before=[],
            )
        after = dict(zip(self._scenario.passes, plan.best.after, strict=True)) if plan.best else {}
        rows = [self._row(conjunction, after) for conjunction in self._conjunctions]
        flown = self.planner.passes if self.planner else ()
        tca = next((one.tca for one in flown if not one.is_clear), None)
        return BoardPlan(**dict(plan), passes=rows, tca=tca)

    def _add(self, conjunction_id: str, finding: CdmVerdict, policy: Policy) -> str | None:
        """Add a CDM to those to fly. Return why that does not check it fully, if it does not."""
        public = finding.version.public
        if public is None:
            return "The board has only a private result for it."
        if public.error:
            return "Its CDM was rejected."
        if finding.is_withdrawn:
            return "Its provider has withdrawn its CDM."
        assessment = public.assessment
        other = _other_than(self._designator, assessment.objects)
        if finding.is_what_if and not self._settings.is_what_if(other.ephemeris_name):
            return "Its only CDMs are about a what-if ephemeris."
        burns = [burn for burn in self._burns if burn.burn_time < assessment.tca]
        if burn := next((burn for burn in burns if self._is_obsolete(finding, burn)), None):
            return f"Its CDM has the orbit from before the burn at {utc(burn.burn_time)}."
        if not public.states:
            return "Its CDM came from a service that sent no states with it."
        try:
            cdm = cdm_from(assessment, public.states).pack()
        except ValueError as error:
            return f"Its states cannot be read: {error}."
        (flown,) = passes_of([cdm], self._designator, policy, self._settings, self._now)
        self._passes[conjunction_id].append(flown)
        if caution := self._caution(finding, burns):
            self._cautions[conjunction_id] = caution

        if LEVELS.index(finding.level) < LEVELS.index(assessment.level):
            return "Its level rests on private data, and only its public CDM could be flown."
        if LEVELS.index(assessment.level) < LEVELS.index(flown.before.level):
            return (
                f"The tracker finds its CDM {flown.before.level}. Give the tracker the Pc "
                "thresholds of the service."
            )
        return None

    def _is_obsolete(self, finding: CdmVerdict, burn: Burn) -> bool:
        """Return True unless the CDM was made after the burn, from data that may show it."""
        assessment, created = finding.version.first.assessment, finding.dating.created
        burned = Dating(burn.burn_time, burn.marked_at, assessment.tca)
        if not (created and created > burn.burn_time and finding.dating.is_surely_after(burned)):
            return True
        observed = details_in(assessment, self._designator).last_observation
        is_unseen = bool(observed and observed < burn.burn_time)
        return is_unseen and is_from_tracking(finding, self._designator)

    def _caution(self, finding: CdmVerdict, burns: Sequence[Burn]) -> str | None:
        """Return what a user should know about a CDM that was flown."""
        assessment, created = finding.version.first.assessment, finding.dating.created
        is_soon_after = created and any(created - one.burn_time < _TRACKING_LAG for one in burns)
        if is_soon_after and is_from_tracking(finding, self._designator):
            return "Its CDM rests on tracking from soon after a burn, and may not show all of it."
        if finding.level != assessment.level:
            return f"Its public CDM was flown, which is {assessment.level} without private data."
        return None

    def _note_passes_not_flown(self, planner: Planner) -> None:
        """Record as unchecked each conjunction with a CDM that the planner has left out."""
        in_reach = set(self._scenario.passes)
        for conjunction_id, passes in self._passes.items():
            for one in passes:
                if one not in in_reach:
                    far = f"It is over, or more than {HORIZON.days} days from the burn."
                    self._gaps.setdefault(conjunction_id, far)
                elif (obstacle := planner.obstacles.get(one)) and obstacle.stops_flight:
                    self._gaps.setdefault(conjunction_id, f"It was not flown: {obstacle.why}.")

    def _row(self, conjunction: Conjunction, after: dict[Pass, Assessment]) -> BoardPass:
        gap = self._gaps.get(conjunction.id)
        levels = [after[one].level for one in self._passes[conjunction.id] if one in after]
        return BoardPass(
            id=conjunction.id,
            other=_other_than(self._designator, conjunction.objects),
            tca=conjunction.tca,
            level=conjunction.level,
            after=None if gap else min(levels, key=LEVELS.index, default=None),
            is_checked=not gap,
            warning=gap or self._cautions.get(conjunction.id),
        )


def _policy_of(findings: Sequence[CdmVerdict]) -> Policy:
    """Return the policy that the newest assessment shows. Its Pc thresholds are our own."""
    updates = [finding.version.first for finding in findings]
    assessment = max(updates, key=lambda update: (not update.error, update.received)).assessment
    return Policy(
        sigma=tuple(margins.sigma for margins in assessment.margins),
        decision_sigma=assessment.decision_sigma,
        hbr=None,
        radii=None,
    )


def _other_than(designator: str, objects: tuple[ObjectName, ObjectName]) -> ObjectName:
    return objects[objects[0].designator == designator]
