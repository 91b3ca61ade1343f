"""From margins, Pc and flags to a level, and from a level's reasons to words."""

from collections.abc import Sequence

from safemargin.assessment.model import Assessment, Level

UNKNOWN_FLAGS = frozenset(
    {
        "missing_covariance",
        "unsupported_covariance",
        "default_covariance",
        "inconsistent_miss_distance",
    }
)
WATCH_FLAGS = frozenset(
    {
        "repaired_covariance",
        "slow_encounter",
        "curved_uncertainty",
        "unconverged",
        "pc_not_ruled_out",
    }
)

_WORDS = {
    "tca_margin": "the {sigma:g}σ margin at TCA is inside the {radius:g} m hard body",
    "encounter_margin": "the {sigma:g}σ encounter margin is inside the {radius:g} m hard body",
    "missing_covariance": "a covariance is missing",
    "unsupported_covariance": "a covariance is given only as XYZ or eigenvectors, not in RTN",
    "default_covariance": "a covariance is a placeholder",
    "inconsistent_miss_distance": "the states contradict the stated miss distance",
    "repaired_covariance": "a covariance had a negative eigenvalue",
    "slow_encounter": "the pass is too slow to treat as a straight line",
    "curved_uncertainty": "the orbit's curve could use up the margin",
    "unconverged": "the solver stopped early, so the margins may be too low",
    "no_encounter_plane": "no relative velocity, so there is no encounter plane",
    "assumed_radius": "a radius is not given, so 10 m is assumed for it",
    "pc_not_ruled_out": "the private margins cannot prove that Pc is negligible",
    "public_state": "an agent kept the public state",
    "agent_timeout": "an agent did not answer in time",
    "agent_declined": "an agent declined",
    "no_matching_record": "an agent has no record of this conjunction",
    "agents_disagree": "the two agents reported different results",
    "session_failed": "the private session kept failing",
    "not_registered": "neither object is registered any more",
}


def decide(
    thresholds: tuple[float, float],
    radius_m: float,
    tca_m: float | None,
    encounter_m: float | None,
    pc: float,
    flags: Sequence[str],
) -> tuple[Level, list[str]]:
    """The level and its reasons, from lower bounds at the decision sigma and the larger Pc."""
    pc_concern, pc_watch = thresholds
    reasons = []
    if tca_m is not None and tca_m < radius_m:
        reasons.append("tca_margin")
    if encounter_m is not None and encounter_m < radius_m:
        reasons.append("encounter_margin")
    if pc >= pc_concern:
        reasons.append("pc")
    if reasons:
        return "concern", reasons
    if tca_m is None:
        return "unknown", [flag for flag in flags if flag in UNKNOWN_FLAGS]
    reasons = ["pc"] if pc >= pc_watch else []
    reasons += [flag for flag in flags if flag in WATCH_FLAGS]
    return ("watch" if reasons else "clear"), reasons


def explain(assessment: Assessment) -> str:
    """Why it has its level, and what else is flagged, as a sentence."""
    sigma, radius = assessment.decision_sigma, assessment.hard_body_radius_m
    words = _WORDS | {"pc": _pc_words(assessment)}
    codes = list(dict.fromkeys(assessment.reasons + assessment.flags))
    if "tca_margin" in codes and "encounter_margin" in codes:
        codes.remove("encounter_margin")
        words["tca_margin"] = "both {sigma:g}σ margins are inside the {radius:g} m hard body"
    parts = [words[c].format(sigma=sigma, radius=radius) if c in words else c for c in codes]
    if assessment.level == "clear":
        parts.insert(0, f"both {sigma:g}σ margins clear the {radius:g} m hard body")
    sentence = "; ".join(parts)
    return f"{sentence[:1].upper()}{sentence[1:]}."


def _pc_words(assessment: Assessment) -> str:
    ours, stated = assessment.pc or 0.0, assessment.pc_stated or 0.0
    return f"the stated Pc is {stated:.1e}" if stated > 1.05 * ours else f"Pc is {ours:.1e}"
