"""Compares a conjunction's risk with an earlier one, to tell whether the news is worse."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from safemargin.assessment.model import Frozen, Level
from safemargin.text import probability
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.precedence import Decision
from safemargin.tracking.evidence.update import Update, urgency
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
    concerns: dict[str, float] = Field(description="The Pc of each source's concern.")

    def worse_than(self, accepted: "Risk") -> str | None:
        """Say how this risk is worse than the accepted one, or return None if it is not."""
        if priority_rank(self.priority) > priority_rank(accepted.priority):
            return f"The priority rose to {self.priority}."
        if urgency(self.level) > urgency(accepted.level):
            return f"The level rose to {self.level}."
        if self.concerns.keys() - accepted.concerns.keys():
            return "Another source now reports a concern."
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


class SourceTrend(Frozen):
    """A source's latest public Pc, and how that compares with its one before."""

    pc: float
    trend: Trend | None = None


def trends_after(
    new: Update, decision: Decision, trends: Mapping[str, SourceTrend]
) -> dict[str, SourceTrend]:
    """Return the trend of each source that stands, once a new update has been weighed.

    A source is compared only with itself, since two sources can differ by orders of magnitude.
    """
    found, pc = {}, new.assessment.largest_pc
    for cdm in decision.standing:
        key = cdm.source_key
        if cdm.version.public is new and pc is not None:
            found[key] = SourceTrend(
                pc=pc, trend=_trend(trends[key].pc, pc) if key in trends else None
            )
        elif key in trends:
            found.setdefault(key, trends[key])
    return found


def _trend(before: float, pc: float) -> Trend:
    ratio = max(pc, _LEAST_PC) / max(before, _LEAST_PC)
    if ratio >= _TREND_FACTOR:
        return "rising"
    return "falling" if ratio <= 1 / _TREND_FACTOR else "steady"
