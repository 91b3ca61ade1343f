"""From the agents' answers to private assessments."""

from collections.abc import Sequence

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, flags
from safemargin.assessment.measures import measure
from safemargin.assessment.model import LEVELS
from safemargin.assessment.radii import with_policy_radius
from safemargin.assessment.report import Measures, Verdict, no_margins, report_of
from safemargin.assessment.verdict import decide, rests_on_the_curve
from safemargin.cdm import Cdm
from safemargin.private.coordinator.verifier import Answer
from safemargin.private.protocol.judgement import doubts_straight_lines, judged
from safemargin.private.protocol.messages import PlainFinding, SealedFinding

# These flags are about the public states and radii, which a private session still rests on.
_STILL_TRUE = (
    flags.INCONSISTENT_MISS_DISTANCE
    | flags.NO_ENCOUNTER_PLANE
    | flags.ASSUMED_RADIUS
    | flags.FAULTY_FIELD
)
_SAME_MISS_M = 1.0


def private_reports(
    cdms: Sequence[Cdm],
    answers: Sequence[Answer],
    policy: Policy,
    gap_m: float,
    is_sealed: bool = False,
) -> list[Report]:
    packed = [with_policy_radius(cdm.pack(), policy) for cdm in cdms]
    measured, _ = measure(packed, policy.model_copy(update={"solver": "newton"}))
    reports = []
    for cdm, public, answer in zip(packed, measured, answers, strict=True):
        basis = Measures(
            miss_distance_m=public.miss_distance_m,
            relative_speed_m_s=public.relative_speed_m_s,
            hard_body_radius_m=public.hard_body_radius_m,
            flags=(public.flags & _STILL_TRUE) | (is_sealed and flags.SEALED),
            margins=no_margins(policy),
        )
        if basis.flags & flags.INCONSISTENT_MISS_DISTANCE:
            answer = flags.INCONSISTENT_MISS_DISTANCE.name
        if isinstance(answer, str):
            measures, verdict = _failed(answer, basis)
        elif isinstance(answer, SealedFinding):
            measures, verdict = _sealed(answer, basis, cdm.pc_stated or 0.0, policy)
        else:
            finding = _trusted_as_far_as_it_can_be(answer, public, policy)
            measures, verdict = judged(finding, basis, cdm.pc_stated, policy, gap_m)
        if not isinstance(answer, str):
            verdict = _no_lower_than_is_shown(
                verdict, measures, decide(public, cdm.pc_stated, policy)
            )
        reports.append(report_of(cdm, "private", measures, verdict, policy))
    return reports


def of_a_what_if(answer: Answer) -> Answer:
    """A feed's mark does not say whose trajectory is the what-if, so no agent is told of it."""
    if isinstance(answer, str):
        return answer
    return answer.model_copy(update={"flags": [*answer.flags, "what_if_cdm"]})


def _no_lower_than_is_shown(verdict: Verdict, measures: Measures, public: Verdict) -> Verdict:
    """Anything may raise the public level, and only better evidence may lower it."""
    (level, reasons), (public_level, public_reasons) = verdict, public
    if LEVELS.index(level) <= LEVELS.index(public_level):
        return verdict
    if weak := flags.names_of(measures.flags & flags.CANNOT_LOWER):
        return public_level, ["public_level", *weak]
    # Straight lines that are in doubt, or may be behind a seal, do not refute what the curve found.
    is_in_doubt = doubts_straight_lines(measures) or (measures.flags & flags.SEALED and reasons)
    if is_in_doubt and rests_on_the_curve(public_reasons):
        return public_level, ["public_level", *reasons]
    return verdict


def _failed(reason: str, basis: Measures) -> tuple[Measures, Verdict]:
    return replace(basis, flags=basis.flags | flags.named(reason)), ("unknown", [reason])


def _sealed(
    finding: SealedFinding, basis: Measures, pc_stated: float, policy: Policy
) -> tuple[Measures, Verdict]:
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


def _trusted_as_far_as_it_can_be(
    finding: PlainFinding, public: Measures, policy: Policy
) -> PlainFinding:
    """An agent of the first release uses a record of any age, even one from before a burn.

    So it is trusted to make the uncertainty smaller, but not to make the miss larger.
    """
    if "record_age_unknown" not in finding.flags:
        return finding
    plane = public.encounter_plane
    public_miss_m = plane.miss_m if plane else public.miss_distance_m
    if _least_miss_m(finding, policy.solved_sigmas) > public_miss_m + _SAME_MISS_M:
        return finding
    others = [flag for flag in finding.flags if flag != "record_age_unknown"]
    return finding.model_copy(update={"flags": others})


def _least_miss_m(finding: PlainFinding, sigmas: Sequence[float]) -> float:
    """The miss in the plane is the margin at 0 sigma, and a margin is convex in sigma."""
    in_plane = zip(sigmas, finding.lower_m[1::2], finding.upper_m[1::2], strict=True)
    (near, lower_m, _), *wider = sorted(in_plane)
    slopes = ((lower_m - upper_m) / (far - near) for far, _, upper_m in wider if far > near)
    return lower_m + near * max([0.0, *slopes])
