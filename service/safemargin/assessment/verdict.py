"""Decides a conjunction's level, and the reasons for it, from its margins, Pc and flags."""

from collections.abc import Iterable

from safemargin.assessment import flags
from safemargin.assessment.model import largest_pc
from safemargin.assessment.policy import Policy
from safemargin.assessment.report import CurvedReport, Measures, Verdict


def decide(measures: Measures, pc_stated: float | None, policy: Policy) -> Verdict:
    """Return the level and its reasons, from the worst margin and the largest Pc.

    A curved number is named as a reason only where the flat one would have let the pass through.
    """
    deciding, radius_m = measures.margins[policy.decision_level], measures.hard_body_radius_m
    tca_m, encounter_m, curved = deciding.tca_m, deciding.encounter_m, measures.curved
    reasons = []
    if tca_m is not None and tca_m < radius_m:
        reasons.append("tca_margin")
    if encounter_m is not None and encounter_m < radius_m:
        reasons.append("encounter_margin")
    if tca_m is None and measures.miss_distance_m < radius_m:  # This needs no covariance.
        reasons.append("miss_distance")
    if not reasons and isinstance(curved, CurvedReport) and curved.margin_m < radius_m:
        reasons.append("curved_margin")
    pc = largest_pc(measures, pc_stated) or 0.0
    if pc >= policy.pc_concern:
        reasons.append(_pc_reason(measures, pc_stated, policy.pc_concern))
    if reasons:
        return "concern", reasons
    if tca_m is None:
        return "unknown", list(flags.names_of(measures.flags & flags.UNUSABLE))
    if pc >= policy.pc_watch:
        reasons.append(_pc_reason(measures, pc_stated, policy.pc_watch))
    reasons += _doubts(measures)
    return ("watch" if reasons else "clear"), reasons


def rests_on_the_curve(reasons: Iterable[str]) -> bool:
    """Return True if a verdict has a reason that only the curved orbits show."""
    return not {"curved_margin", "curved_pc"}.isdisjoint(reasons)


def rests_on_a_flat_margin(reasons: Iterable[str]) -> bool:
    """Return True if straight lines put the objects, or their ellipsoids, inside the hard body."""
    return not {"tca_margin", "encounter_margin", "miss_distance"}.isdisjoint(reasons)


def is_past_clearing(reasons: Iterable[str]) -> bool:
    """Return True if straight lines give a reason that no curved result can lift."""
    return not {"tca_margin", "encounter_margin", "pc", "correlated_pc"}.isdisjoint(reasons)


def _pc_reason(measures: Measures, pc_stated: float | None, threshold: float) -> str:
    """Name the simplest kind of Pc that reaches the threshold, given that one does."""
    if max(measures.pc or 0.0, pc_stated or 0.0) >= threshold:
        return "pc"
    return "correlated_pc" if (measures.pc_correlated or 0.0) >= threshold else "curved_pc"


def _doubts(measures: Measures) -> tuple[str, ...]:
    """List the flags that forbid `clear`, and why there is no curved result to settle them."""
    doubts, curved = measures.flags & flags.FORBIDS_CLEAR, measures.curved
    if isinstance(curved, CurvedReport):
        return flags.names_of(doubts & ~flags.STRAIGHT_LINE_DOUBTS)
    why_not = (curved,) if curved and doubts & flags.STRAIGHT_LINE_DOUBTS else ()
    return flags.names_of(doubts) + why_not
