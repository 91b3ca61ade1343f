"""Turns the bounds in an agent's finding into measures and a level.

The service publishes these. An agent that keeps its numbers to itself judges them the same way.
"""

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, flags
from safemargin.assessment.flat import rounded_margins
from safemargin.assessment.model import Curved, Level
from safemargin.assessment.report import CurvedReport, MarginsReport, Measures, Verdict
from safemargin.assessment.verdict import decide
from safemargin.cdm import Cdm
from safemargin.private import checks
from safemargin.private.protocol.brief import policy_of
from safemargin.private.protocol.messages import Brief, PlainFinding


def judged(
    finding: PlainFinding, basis: Measures, pc_stated: float | None, policy: Policy, gap_m: float
) -> tuple[Measures, Verdict]:
    """Return the measures and the verdict of a finding, before the public level limits it.

    `basis` holds what is public: the miss, the speed, the radius and the flags about them.
    """
    lower, upper = finding.lower_m, finding.upper_m
    margins: list[MarginsReport] = []
    raised = basis.flags | flags.named(*finding.flags)
    for level, sigma in enumerate(policy.solved_sigmas):
        at = 2 * level
        tca_m, encounter_m, gap = rounded_margins(
            lower[at], upper[at], lower[at + 1], upper[at + 1]
        )
        in_plane_m = None if raised & flags.NO_ENCOUNTER_PLANE else encounter_m
        margins.append(MarginsReport(sigma, tca_m, in_plane_m, gap))
        if gap > gap_m + 2e-6:
            raised |= flags.UNCONVERGED
    if lower[-1] < basis.hard_body_radius_m:
        raised |= flags.PC_NOT_RULED_OUT
    curved = finding.curved
    along = CurvedReport(**dict(curved)) if isinstance(curved, Curved) else curved
    measures = replace(basis, flags=raised, margins=margins, curved=along)
    # The stated Pc comes from the public covariances, so it yields only to a proof.
    doubts_straight_lines = raised & flags.STRAIGHT_LINE_DOUBTS and not isinstance(curved, Curved)
    lacks_proof = raised & flags.PC_NOT_RULED_OUT or doubts_straight_lines
    verdict = decide(measures, pc_stated if lacks_proof else None, policy)
    if verdict[0] == "concern":  # The flag adds nothing to a concern.
        measures = replace(measures, flags=raised & ~flags.PC_NOT_RULED_OUT)
    return measures, verdict


def method_fits(finding: PlainFinding, public: Report) -> bool:
    """Return True if the way in which this finding was solved can be trusted with the pass."""
    follows_curve = isinstance(finding.curved, Curved)
    return checks.method_fits(public, flags.named(*finding.flags), follows_curve)


def own_level(finding: PlainFinding, public: Cdm, brief: Brief) -> Level:
    """Return the level that the finding alone supports, as far as an agent can tell."""
    first, second = public.objects
    has_no_plane = first.inertial_velocity_m_s == second.inertial_velocity_m_s
    basis = Measures(
        miss_distance_m=float("nan"),  # A verdict on margins reads neither this nor the speed.
        relative_speed_m_s=float("nan"),
        hard_body_radius_m=public.hard_body_radius_m,
        flags=has_no_plane and flags.NO_ENCOUNTER_PLANE,
        margins=[],
    )
    _, (level, _) = judged(finding, basis, None, policy_of(brief), brief.gap_m)
    return level
