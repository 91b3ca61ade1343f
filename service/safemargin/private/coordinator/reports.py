"""Turns the agents' answers into private assessments, each limited by its public assessment."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, assess_batch, flags
from safemargin.assessment.model import LEVELS
from safemargin.assessment.radii import with_policy_radius
from safemargin.assessment.report import CurvedReport, Measures, Verdict, no_margins, report_of
from safemargin.assessment.verdict import rests_on_the_curve
from safemargin.cdm import Cdm
from safemargin.private import checks
from safemargin.private.coordinator.verifier import Answer
from safemargin.private.protocol.judgement import judged
from safemargin.private.protocol.messages import PlainFinding, SealedFinding

WITHDRAWAL = "own_data_changed"  # In place of an answer, this takes back the earlier results.

# These flags are about the public states and radii, which a private session still rests on.
_STILL_TRUE = (
    flags.INCONSISTENT_MISS_DISTANCE
    | flags.NO_ENCOUNTER_PLANE
    | flags.ASSUMED_RADIUS
    | flags.FAULTY_FIELD
)
_UNCHECKED = "record_age_unknown", "unchecked_data"


class LoneAnswer(NamedTuple):
    """Holds why a session of two failed, and the finding that one agent then gave alone."""

    finding: PlainFinding | SealedFinding | None  # None if no agent could give one
    peer_failure: str  # why the session gave no answer
    operator: str | None = None  # whose finding it is
    note: str | None = None  # who was missing and why, for people


def private_reports(
    cdms: Sequence[Cdm],
    answers: Sequence[Answer | LoneAnswer],
    policy: Policy,
    gap_m: float,
    is_sealed: bool = False,
    require_checks: bool = False,
) -> list[Report]:
    """Return the private assessment of each CDM.

    `is_sealed` tells the kind of the session. With `require_checks`, an agent that is too old to
    check its own data can never lower a level.
    """
    packed = [cdm.pack() for cdm in cdms]
    publics = assess_batch(packed, policy.model_copy(update={"solver": "newton"})).reports
    reports = []
    for cdm, public, given in zip(packed, publics, answers, strict=True):
        lone = given if isinstance(given, LoneAnswer) else None
        answer = (given.finding or given.peer_failure) if isinstance(given, LoneAnswer) else given
        has_seal = is_sealed if isinstance(answer, str) else isinstance(answer, SealedFinding)
        basis = Measures(
            miss_distance_m=public.miss_distance_m,
            relative_speed_m_s=public.relative_speed_m_s,
            hard_body_radius_m=public.hard_body_radius_m,
            flags=(flags.named(*public.flags) & _STILL_TRUE) | (has_seal and flags.SEALED),
            margins=no_margins(policy),
        )
        if basis.flags & flags.INCONSISTENT_MISS_DISTANCE:
            answer = flags.INCONSISTENT_MISS_DISTANCE.name
        if isinstance(answer, str):
            measures, (level, reasons) = _unanswered(answer, basis, public)
        else:
            measures, (level, reasons) = _answered(
                answer, basis, public, policy, gap_m, require_checks
            )
            if lone:
                level, reasons = _lone_verdict((level, reasons), public, lone.peer_failure)
                # A tracker of release 0.2 knows only the second flag, which keeps it from ending
                # an earlier private concern.
                marks = flags.PEER_MISSING | (flags.PUBLIC_STATE if level != "concern" else 0)
                measures = replace(measures, flags=measures.flags | marks)
        report = report_of(
            with_policy_radius(cdm, policy), "private", measures, (level, reasons), policy
        )
        if isinstance(answer, PlainFinding):
            report.state_difference_m = answer.state_difference_m
        report.session_note = lone.note if lone else None
        reports.append(report)
    return reports


def most_urgent(
    cdms: Sequence[Cdm],
    candidates: Sequence[Sequence[LoneAnswer]],
    policy: Policy,
    gap_m: float,
    require_checks: bool = False,
) -> list[LoneAnswer]:
    """Choose one lone answer for each CDM. If both agents gave one, it is the more urgent."""

    def urgency(cdm: Cdm, answer: LoneAnswer) -> tuple[int, bool]:
        (report,) = private_reports([cdm], [answer], policy, gap_m, require_checks=require_checks)
        # Of two with one level, the one that found it beats one that only keeps the public level.
        return LEVELS.index(report.level), "public_level" in report.reasons

    return [
        min(own, key=partial(urgency, cdm)) if len(own) > 1 else own[0]
        for cdm, own in zip(cdms, candidates, strict=True)
    ]


def _lone_verdict(verdict: Verdict, public: Report, peer_failure: str) -> Verdict:
    """Return the verdict of a lone answer, with why the peer was missing as its last reason.

    If the two agents cannot work together, each is to the other like an unregistered operator, so
    the answer may lower the public level. A peer that is only away, or whose files are at fault,
    usually has its say, and that must not be lost to an outage.
    """
    level, reasons = verdict
    if peer_failure != "agent_declined" and LEVELS.index(public.level) < LEVELS.index(level):
        level, reasons = public.level, ["public_level", flags.PEER_MISSING.name]
    return level, [*reasons, peer_failure]


def of_a_what_if(answer: Answer | LoneAnswer) -> Answer | LoneAnswer:
    """Flag an answer to a CDM that a feed marked as a what-if.

    The mark does not say whose trajectory is the what-if, so no agent is told of it.
    """
    if isinstance(answer, LoneAnswer):
        return answer._replace(finding=answer.finding and _flagged_as_what_if(answer.finding))
    return answer if isinstance(answer, str) else _flagged_as_what_if(answer)


def _flagged_as_what_if(finding: PlainFinding | SealedFinding) -> PlainFinding | SealedFinding:
    return finding.model_copy(update={"flags": [*finding.flags, "what_if_cdm"]})


def _unanswered(reason: str, basis: Measures, public: Report) -> tuple[Measures, Verdict]:
    """Judge a conjunction that has no finding: its session failed, or its result is withdrawn."""
    if reason == WITHDRAWAL:
        # Trackers of every release know this flag, and take it to void the earlier results.
        stale = replace(basis, flags=basis.flags | flags.STALE_RECORD)
        return stale, checks.withdrawn_verdict(public)
    return replace(basis, flags=basis.flags | flags.named(reason)), ("unknown", [reason])


def _answered(
    finding: PlainFinding | SealedFinding,
    basis: Measures,
    public: Report,
    policy: Policy,
    gap_m: float,
    require_checks: bool,
) -> tuple[Measures, Verdict]:
    """Judge a finding, and let it lower the public level only if it passes the checks."""
    is_checked = set(_UNCHECKED).isdisjoint(finding.flags)
    if not (is_checked or require_checks):
        finding = _excusing_an_old_agent(finding, public, policy)
    if isinstance(finding, SealedFinding):
        measures, verdict = _sealed(finding, basis, public.pc_stated or 0.0, policy)
        # Behind a lost second bit there may be a doubt about the curve, which is not named.
        may_doubt = measures.flags & flags.PC_NOT_RULED_OUT and rests_on_the_curve(public.reasons)
        raised = measures.flags | (flags.CURVED_UNCERTAINTY if may_doubt else 0)
        # An agent that runs the checks has folded the method's fit into its bits already.
        follows_curve = is_checked and not may_doubt
    else:
        measures, verdict = judged(finding, basis, public.pc_stated, policy, gap_m)
        follows_curve, raised = isinstance(measures.curved, CurvedReport), measures.flags
    return measures, checks.limit_verdict(verdict, raised, follows_curve, public)


def _sealed(
    finding: SealedFinding, basis: Measures, pc_stated: float, policy: Policy
) -> tuple[Measures, Verdict]:
    """Return the measures and the verdict that a sealed finding's two bits stand for."""
    raised = basis.flags | flags.named(*finding.flags)
    # As in a plain session, the stated Pc yields only to a proof.
    is_proven = finding.is_apart and finding.is_proven
    pc = 0.0 if is_proven else pc_stated
    reasons = ["not_shown_apart"] * (not finding.is_apart) + ["pc"] * (pc >= policy.pc_concern)
    if reasons:
        return replace(basis, flags=raised), ("concern", reasons)
    raised |= 0 if is_proven else flags.PC_NOT_RULED_OUT
    reasons = ["pc"] * (pc >= policy.pc_watch) + [*flags.names_of(raised & flags.FORBIDS_CLEAR)]
    return replace(basis, flags=raised), ("watch" if reasons else "clear", reasons)


def _excusing_an_old_agent(
    finding: PlainFinding | SealedFinding, public: Report, policy: Policy
) -> PlainFinding | SealedFinding:
    """Drop the mark of an agent that cannot check its data, unless its margins speak against it.

    A sealed finding has no margins, so it is taken on trust.
    """
    if isinstance(finding, PlainFinding):
        least_miss_m = _least_miss_m(finding, policy.solved_sigmas)
        if not checks.unchecked_result_may_lower(least_miss_m, public):
            return finding
    others = [flag for flag in finding.flags if flag not in _UNCHECKED]
    return finding.model_copy(update={"flags": others})


def _least_miss_m(finding: PlainFinding, sigmas: Sequence[float]) -> float:
    """Return a lower bound on the miss in the plane that a finding's margins imply.

    The miss is the margin at 0 sigma, and a margin is convex in sigma.
    """
    in_plane = zip(sigmas, finding.lower_m[1::2], finding.upper_m[1::2], strict=True)
    (near, lower_m, _), *wider = sorted(in_plane)
    slopes = ((lower_m - upper_m) / (far - near) for far, _, upper_m in wider if far > near)
    return lower_m + near * max([0.0, *slopes])
