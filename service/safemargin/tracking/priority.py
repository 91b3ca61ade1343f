"""Decides how urgent a conjunction is. The level says what the geometry allows, while the priority
says whether to wake someone.

Most early alarms fade, so a dangerous pass becomes `act` only when its decision is nearly due.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from safemargin.assessment import flags
from safemargin.text import probability
from safemargin.tracking.evidence.findings import CdmVerdict

Priority = Literal["act", "prepare", "monitor"]
PRIORITIES: tuple[Priority, ...] = ("act", "prepare", "monitor")  # most urgent first
NEAR = timedelta(hours=48)  # A decision is near from this long before its deadline.

_RENEWAL = timedelta(days=1)  # Providers screen at least daily.
_RANKS: dict[Priority | None, int] = {"act": 3, "prepare": 2, "monitor": 1, None: 0}
_PC_REASONS = frozenset({"pc", "correlated_pc", "curved_pc"})


def priority_rank(priority: Priority | None) -> int:
    """Return a number that is higher for a more urgent priority, and 0 for none."""
    return _RANKS[priority]


class Triage(NamedTuple):
    """A priority, with a sentence that explains it and one that says what it takes on trust."""

    priority: Priority | None = None
    why: str | None = None
    caveat: str | None = None


@dataclass(frozen=True)
class PriorityRule:
    """Gives priorities, for a team's lead time and its threshold of Pc."""

    lead: timedelta = timedelta(hours=24)
    pc_concern: float = 1e-4

    def decide_by(self, tca: datetime) -> datetime:
        return tca - self.lead

    def triage(self, standing: Sequence[CdmVerdict], tca: datetime, now: datetime) -> Triage:
        """Return the highest priority among the CDMs that stand. A pass that is over has none."""
        if now > tca:
            return Triage()
        is_near = now >= self.decide_by(tca) - NEAR
        triages = (self._triage_of(finding, is_near) for finding in standing)
        return max(triages, key=lambda each: (priority_rank(each.priority), not each.caveat))

    def next_change(self, tca: datetime, now: datetime) -> datetime:
        """Return the next time at which the clock alone may change a pass's priority."""
        near = self.decide_by(tca) - NEAR
        return near if now < near else tca + timedelta(milliseconds=1)

    def _triage_of(self, finding: CdmVerdict, is_near: bool) -> Triage:
        """Return one CDM's priority. `is_near` says that its decision is due within 48 hours."""
        if finding.level == "clear":
            return Triage()
        pc = pc_of(finding)
        when = "the decision is due within 48 h" if is_near else "the decision is over 48 h away"
        if finding.level == "concern":
            if danger := self._danger_in(finding, pc):
                priority: Priority = "act" if is_near else "prepare"
                return Triage(priority, f"{danger}, and {when}.", _caveat_on(finding))
            if warning := self._warning_in(finding, pc):
                return Triage("prepare", f"{warning}.", _caveat_on(finding))
        if finding.level == "unknown" or (finding.level == "concern" and pc is None):
            return Triage("prepare" if is_near else "monitor", f"The risk is unknown, and {when}.")
        return Triage("monitor", "No CDM that stands shows a Pc near the threshold.")

    def _danger_in(self, concern: CdmVerdict, pc: float | None) -> str | None:
        """Say what makes a concern dangerous, or return None if nothing does."""
        results = concern.result.assessment, concern.version.first.assessment
        # The reasons show the service's own threshold, which may have been set lower than ours.
        has_pc_reason = any(_PC_REASONS.intersection(result.reasons) for result in results)
        if pc is not None and (pc >= self.pc_concern or has_pc_reason):
            return f"A Pc of {probability(pc)} is over the threshold"
        if any(result.miss_distance_m < result.hard_body_radius_m for result in results):
            return "The miss is inside the hard body"
        public = concern.version.public
        if concern.result.is_private and public and public.assessment.level != "concern":
            return "Only the operator's own data shows this concern"
        if concern.result.is_private and (pc is None or public is None):
            return "The private result is a concern with no public Pc"
        return None

    def _warning_in(self, concern: CdmVerdict, pc: float | None) -> str | None:
        """Say what brings a concern close to dangerous, or return None if nothing does."""
        if pc and pc >= self.pc_concern / 10:
            return f"A Pc of {probability(pc)} is within a factor of ten of the threshold"
        pc_max = max(
            each.assessment.pc_max or 0 for each in (concern.result, concern.version.first)
        )
        if pc_max >= self.pc_concern:
            return f"Better tracking could raise the Pc to {probability(pc_max)}"
        return None


def pc_of(finding: CdmVerdict) -> float | None:
    """Return the largest Pc of a CDM's public result and of the one that gives its level."""
    if finding.outdated_by or finding.is_withdrawn:
        return None
    own, first = finding.result.assessment, finding.version.first.assessment
    if own is first:
        return own.largest_pc
    return max((pc for pc in (own.largest_pc, first.largest_pc) if pc is not None), default=None)


def overdue_at(finding: CdmVerdict) -> datetime:
    """Return when a CDM's source is late in renewing it. A doubtful date counts as its arrival."""
    dating = finding.dating
    return (
        dating.created if dating.created and not dating.is_misdated else dating.arrived
    ) + _RENEWAL


def _caveat_on(finding: CdmVerdict) -> str | None:
    """Warn if a CDM's Pc rests on an assumed radius, which can make it ten times too large."""
    assessment = finding.version.first.assessment
    if flags.ASSUMED_RADIUS.name not in assessment.flags:
        return None
    return (
        f"This rests on an assumed radius of {assessment.hard_body_radius_m:g} m. "
        "Give the service the real radii with --radii."
    )
