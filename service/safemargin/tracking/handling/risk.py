"""Compares a conjunction's risk with an earlier one, to tell whether the news is worse."""

from collections.abc import Iterable, Mapping
from typing import Literal

from pydantic import Field

from safemargin.assessment.model import Frozen, Level
from safemargin.text import probability
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.evidence.update import Update, urgency
from safemargin.tracking.handling.burns import Burn
from safemargin.tracking.priority import Priority, priority_rank

Trend = Literal["rising", "falling", "steady"]

_PC_GROWTH = 10
_TREND_FACTOR = 2
_LEAST_PC = 1e-12  # A change below this means nothing.


class Risk(Frozen):
    """The risk that a user accepted by acting on a conjunction. Anything worse reopens it."""

    level: Level
    priority: Priority | None
    pc: float = Field(description="The largest among the CDMs that stand.")
    concerns: dict[str, float] = Field(description="The Pc of each concern, by `concern_key`.")

    def worse_than(self, accepted: "Risk") -> str | None:
        """Say how this risk is worse than the accepted one, or return None if it is not."""
        if priority_rank(self.priority) > priority_rank(accepted.priority):
            return f"The priority rose to {self.priority}."
        if urgency(self.level) > urgency(accepted.level):
            return f"The level rose to {self.level}."
        if self.concerns.keys() - accepted.concerns.keys():
            return "There is a new concern."
        pairs = [(pc, accepted.concerns[source]) for source, pc in self.concerns.items()]
        if self.level == accepted.level != "clear":
            pairs.append((self.pc, accepted.pc))
        if grown := [pc for pc, before in pairs if has_grown_tenfold(pc, before)]:
            return f"The Pc grew tenfold, to {probability(max(grown))}."
        return None

    def eased_to(self, current: "Risk") -> "Risk":
        """Return what remains accepted, now that the risk is no worse than this one.

        A danger that has gone and comes back is news again. A Pc that only wavers is not.
        """
        pc = self.pc if current.level == self.level else current.pc
        concerns = {source: self.concerns[source] for source in current.concerns}
        return current.model_copy(update={"pc": pc, "concerns": concerns})


def has_grown_tenfold(pc: float, before: float) -> bool:
    return pc >= _PC_GROWTH * max(before, _LEAST_PC) * (1 - 1e-9)


def concerns_by_source(decision: Decision) -> dict[str, CdmVerdict]:
    """Return each source's standing concern with the largest Pc, under the source's key."""
    concerns = sorted(
        decision.concerns, key=lambda concern: (concern.pc, concern is decision.deciding)
    )
    return {concern.source_key: concern for concern in concerns}


def concern_key(concern: CdmVerdict, burns: Iterable[Burn]) -> str:
    """Return a name that a concern shares only with the later CDMs that renew it.

    To accept a what-if, or a concern that a burn should end, is not to accept the real one after.
    """
    created = concern.version.first.created
    is_before_burn = any(burn.is_own and created < burn.burn_time for burn in burns)
    return concern.source_key + "|what-if" * concern.is_what_if + "|before burn" * is_before_burn


class SourceTrend(Frozen):
    """A source's latest public Pc, and how that compares with its one before."""

    pc: float
    trend: Trend | None = None
    created_s: float = 0
    before: tuple[float, float] | None = Field(None, description="Its Unix time and its Pc.")

    def with_pc(self, created_s: float, pc: float) -> "SourceTrend":
        """Add a CDM's Pc. Dates give the order, since a backlog may come newest first."""
        known = [*filter(None, [self.before]), (self.created_s, self.pc), (created_s, pc)]
        *earlier, (last_s, last_pc) = sorted(dict(known).items())
        before = earlier[-1] if earlier else None
        trend = _trend(before[1], last_pc) if before else None
        return SourceTrend(pc=last_pc, trend=trend, created_s=last_s, before=before)


def trends_after(
    new: Update, decision: Decision, trends: Mapping[str, SourceTrend]
) -> dict[str, SourceTrend]:
    """Return the trend of each source that stands, once a new update has been weighed.

    A source is compared only with itself, since two sources can differ by orders of magnitude.
    """
    found, pc = dict(trends), new.assessment.largest_pc
    cdm = next((cdm for cdm in decision.findings if cdm.version.public is new), None)
    if cdm and pc is not None and new.is_real and not cdm.dating.is_misdated:
        key, created_s = cdm.source_key, new.created.timestamp()
        known = found.get(key)
        found[key] = (
            known.with_pc(created_s, pc) if known else SourceTrend(pc=pc, created_s=created_s)
        )
    standing = {cdm.source_key for cdm in decision.standing}
    return {key: trend for key, trend in found.items() if key in standing}


def _trend(before: float, pc: float) -> Trend:
    ratio = max(pc, _LEAST_PC) / max(before, _LEAST_PC)
    if ratio >= _TREND_FACTOR:
        return "rising"
    return "falling" if ratio <= 1 / _TREND_FACTOR else "steady"
