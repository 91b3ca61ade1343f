"""Makes the brief of a session: the message that tells the agents what to solve, and how."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import get_args

from safemargin.assessment import Policy
from safemargin.assessment.radii import with_policy_radius
from safemargin.assessment.validity import tail_sigma
from safemargin.cdm import Cdm
from safemargin.private.protocol.messages import AgentFlag, Brief, Failure

UNDERSTOOD: tuple[str, ...] = (*get_args(AgentFlag), *get_args(Failure), "progress", "curved")
_PADDED_CDM_BYTES = 3072


def brief_for(
    cdms: Sequence[Cdm],
    policy: Policy,
    gap_m: float,
    max_rounds: int,
    owners: Mapping[str, str] | None = None,
) -> Brief:
    """Return the brief for these CDMs under the service's policy and its registry's `owners`."""
    designators = [body.designator for cdm in cdms for body in cdm.objects]
    return Brief(
        cdms=[_essentials(cdm, policy) for cdm in cdms],
        sigmas=policy.solved_sigmas,
        decision_level=policy.decision_level,
        # If the encounter margin at k sigma clears the hard body, then Pc ≤ Φ(−k).
        proof_sigma=max(-NormalDist().inv_cdf(policy.pc_watch), 1.0),
        tail_sigma=tail_sigma(policy.pc_watch),
        gap_m=0.999 * gap_m,  # This leaves room for rounding the bounds outwards.
        max_rounds=max_rounds,
        pc_concern=policy.pc_concern,
        pc_watch=policy.pc_watch,
        understands=UNDERSTOOD,
        owners={item: owners[item] for item in designators if owners and item in owners},
    )


def policy_of(brief: Brief) -> Policy:
    """Rebuild as much of the service's policy as a brief tells."""
    return Policy.model_construct(
        sigma=brief.sigmas,
        decision_sigma=brief.sigmas[brief.decision_level],
        pc_concern=brief.pc_concern,
        pc_watch=brief.pc_watch,
    )


def padded(brief: Brief) -> bytes:
    """Encode a brief for a sealed session, so that its size tells only the number of CDMs."""
    return brief.to_bytes().ljust(_PADDED_CDM_BYTES * (len(brief.cdms) + 1))


def _essentials(cdm: Cdm, policy: Policy) -> Cdm:
    """Strip a CDM of what agents do not need, and give it the radius that the policy sets."""
    if policy.hbr or policy.radii:
        cdm = Cdm.unpack(with_policy_radius(cdm.pack(), policy))
    return cdm.model_copy(
        update={
            "message_id": None,
            "originator": None,
            "objects": tuple(
                body.model_copy(update={"name": None, "drag_error_rtn_m": None})
                for body in cdm.objects
            ),
        }
    )
