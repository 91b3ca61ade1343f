"""Puts an assessment into words, and picks the numbers to show first."""

from itertools import compress
from typing import NamedTuple

from safemargin.assessment import flags
from safemargin.assessment.model import Assessment, largest_pc
from safemargin.assessment.verdict import rests_on_the_curve
from safemargin.text import printable

# Any other reason is the name of a flag, whose wording is in flags.py.
_REASON_WORDS = {
    "tca_margin": "the {sigma:g}σ margin at TCA is inside the {radius:g} m hard body",
    "encounter_margin": "the {sigma:g}σ encounter margin is inside the {radius:g} m hard body",
    "curved_margin": "the curved {sigma:g}σ margin is inside the {radius:g} m hard body",
    "curve_unsettled": "the result along the curve did not settle",
    "orbit_unbound": "an orbit is not bound, so its curve cannot be followed",
    "no_velocity_covariance": "following the curve needs a sound velocity covariance",
    "miss_distance": "the miss itself is inside the {radius:g} m hard body",
    "not_shown_apart": "the objects are not shown to be {radius:g} m apart at {sigma:g}σ",
    "public_level": "the public assessment's level stands",
    "earlier_concern": "an earlier private concern stands, since one agent alone cannot end it",
    "own_data_changed": "the operator's files have changed, and no session has judged them yet",
    "straight_lines_only": "the private result follows straight lines, which do not fit this pass",
    "sealed_unsupported": "the session must be sealed, and an agent's release is too old for that",
    "sealed_required": "an agent takes only sealed sessions, and the service did not offer one",
    "answer_cap_reached": "an agent has given all of today's sealed answers for its object",
    "agent_timeout": "an agent did not answer in time",
    "agent_declined": "an agent declined",
    "no_matching_record": "an agent has no record of this conjunction",
    "agents_disagree": "the two agents reported different results",
    "session_failed": "the private session kept failing",
    "not_registered": "neither object is registered any more",
    "level_only": "an operator keeps its results to itself, so only the level is given",
    "results_moved": "this CDM's private results now go to another topic",
}
_WORDS = _REASON_WORDS | {name: flag.words for name, flag in flags.BY_NAME.items()}
_SAID_BY_A_NOTE = "agent_timeout", "agent_declined", "no_matching_record"
_NEGLIGIBLE_PC = 1e-12


class Leading(NamedTuple):
    """The numbers that a summary shows: the worst of each kind, as the verdict takes them."""

    margin_m: float | None  # over the whole pass, at the decision sigma
    critical_sigma: float | None
    pc: float | None


def leading(assessment: Assessment) -> Leading:
    """Return the least margin, the least critical sigma and the largest computed Pc."""
    flat = Leading(
        assessment.deciding_margins.encounter_m,
        assessment.critical_sigma,
        largest_pc(assessment, None),
    )
    if (curved := assessment.curved) is None:
        return flat
    sigmas = [k for k in (flat.critical_sigma, curved.critical_sigma) if k is not None]
    return Leading(
        margin_m=curved.margin_m if flat.margin_m is None else min(flat.margin_m, curved.margin_m),
        critical_sigma=min(sigmas, default=None),
        pc=flat.pc,
    )


def curve_matters(assessment: Assessment) -> bool:
    """Return True if the curved numbers differ from the flat ones by enough to show both."""
    if (curved := assessment.curved) is None:
        return False
    margin_m, pc = assessment.deciding_margins.encounter_m, assessment.pc
    if margin_m is None or pc is None or curve_decides(assessment):
        return True
    low_pc, high_pc = sorted((pc, curved.pc))
    pc_differs = high_pc > max(1.5 * low_pc, _NEGLIGIBLE_PC)
    return pc_differs or abs(curved.margin_m - margin_m) > 1.0 + 0.05 * margin_m


def curve_decides(assessment: Assessment) -> bool:
    """Return True if a curved number is among the reasons for the level."""
    return rests_on_the_curve(assessment.reasons)


def explain(assessment: Assessment) -> str:
    """Return one sentence that says why the assessment has its level, and what else is flagged."""
    sigma, radius = assessment.decision_sigma, assessment.hard_body_radius_m
    words = _WORDS | {"pc": _pc_words(assessment)}
    if (pc_correlated := assessment.pc_correlated) is not None:
        words["correlated_pc"] = f"Pc with the shared drag error is {pc_correlated:.1e}"
    if (difference_m := assessment.state_difference_m) is not None:
        words["state_disagrees"] = (
            f"the operator's own position is {difference_m:,.0f} m from the CDM's, "
            "and no declared burn explains that"
        )
    if missing := assessment.covariance_missing:
        owners = " and ".join(str(body) for body in compress(assessment.objects, missing))
        literal = printable(owners).replace("{", "{{").replace("}", "}}")
        words["missing_covariance"] = f"a covariance is missing for {literal}"
    if assessment.curved:
        words["curved_pc"] = f"the curved Pc is {assessment.curved.pc:.1e}"
    unsaid = _unsaid_flags(assessment)
    raised = [name for name in assessment.flags if name not in unsaid]
    codes = list(dict.fromkeys(assessment.reasons + raised))
    if assessment.session_note:  # The note says the same, and names the operator.
        codes = [code for code in codes if code not in _SAID_BY_A_NOTE] or codes
    is_level_only = "level_only" in assessment.reasons
    if "tca_margin" in codes and "encounter_margin" in codes:
        codes.remove("encounter_margin")
        words["tca_margin"] = "both {sigma:g}σ margins are inside the {radius:g} m hard body"
    parts = [words[c].format(sigma=sigma, radius=radius) if c in words else c for c in codes]
    if assessment.level == "clear" and (is_level_only or flags.SEALED.name in raised):
        parts.insert(0, "the objects are shown to be well apart")
    elif assessment.level == "clear":
        parts.insert(0, f"both {sigma:g}σ margins clear the {radius:g} m hard body")
    parts += _hidden_pc_words(assessment)
    parts += [printable(assessment.session_note)] if assessment.session_note else []
    sentence = "; ".join(parts)
    return f"{sentence[:1].upper()}{sentence[1:]}."


def _unsaid_flags(assessment: Assessment) -> tuple[str, ...]:
    """List the flags whose words would mislead in this assessment."""
    unsaid = flags.STRAIGHT_LINE_DOUBTS if assessment.curved else 0
    # These results borrow a flag that trackers of release 0.2 know, to be weighed rightly there.
    if "level_only" in assessment.reasons:
        unsaid |= flags.SEALED | flags.PUBLIC_STATE
    if "own_data_changed" in assessment.reasons:
        unsaid |= flags.STALE_RECORD
    if flags.PEER_MISSING.name in assessment.flags:
        unsaid |= flags.PUBLIC_STATE
    return flags.names_of(unsaid)


def _pc_words(assessment: Assessment) -> str:
    ours, stated = assessment.pc or 0.0, assessment.pc_stated or 0.0
    return f"the stated Pc is {stated:.1e}" if stated > 1.05 * ours else f"Pc is {ours:.1e}"


def _hidden_pc_words(assessment: Assessment) -> list[str]:
    """Describe the Pc that a vague or missing covariance could hide, if that is notable."""
    pc, pc_max = assessment.pc, assessment.pc_max
    if pc_max is None:
        return []
    if pc is None:
        return [f"Pc could be up to {pc_max:.1e}"]
    is_diluted = pc_max > max(2.0 * pc, _NEGLIGIBLE_PC)
    return [f"tighter covariances could raise Pc to {pc_max:.1e}"] if is_diluted else []
