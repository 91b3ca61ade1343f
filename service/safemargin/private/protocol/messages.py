"""Defines the payloads of a private session, and the request that leads to one."""

from typing import Annotated, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    ValidationError,
)

from safemargin.assessment.model import Curved
from safemargin.cdm import Cdm
from safemargin.private.protocol.delivery import Delivery
from safemargin.private.protocol.envelope import Dropped, KeyId
from safemargin.private.registry import OperatorName

MAX_CONJUNCTIONS = 2500  # in one session, so that its largest record fits in 8 MiB
MAX_SEALED_CONJUNCTIONS = 250  # for the same reason
MAX_TIMEOUT_S = 3600

Rounds = Annotated[int, Field(ge=1, le=1_000_000)]
Outcome = Literal["completed", "disagreed", "declined", "timeout", "interrupted"]
Failure = Literal[
    "agent_declined",
    "no_matching_record",
    "missing_covariance",
    "default_covariance",
    "answer_cap_reached",
    "agents_disagree",
]
NoCurve = Literal["curve_unsettled", "orbit_unbound", "no_velocity_covariance"]
AgentFlag = Literal[
    "repaired_covariance",
    "slow_encounter",
    "curved_uncertainty",
    "public_state",
    "stale_record",
    "record_age_unknown",
    "plane_moved",
    "no_earth_orientation",
    "coarse_ephemeris",
    "what_if_cdm",
    "state_disagrees",
    "implausible_covariance",
    "borrowed_covariance",
    "unchecked_data",
]


class Payload(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


class Request(Payload):
    """A public CDM that is owed a private assessment."""

    version: Literal[1]
    digest: str = Field(pattern="^[0-9a-f]{64}$", description="SHA-256 of the CDM as it arrived.")
    cdm: Cdm
    is_hypothetical: bool = Field(False, description="Whether the CDM is a what-if.")
    arrival: str | None = Field(
        None, description="The place and time of the CDM's record, which a replay repeats."
    )
    source_tag: str | None = Field(None, description="Tells two series of one originator apart.")
    delivery: Delivery = Field(Delivery(), exclude_if=lambda value: value == Delivery())


class Invitation(Payload):
    """Asks an agent to join a session."""

    operators: tuple[str, ...] = Field(min_length=1, max_length=2)
    sent_unix_s: float
    timeout_s: float = Field(gt=0, le=MAX_TIMEOUT_S)


class Closing(Payload):
    """Tells an agent that a session is over."""

    notes: tuple[str, ...] = Field((), description="What went wrong, for the agent's log.")


class KeysInUse(Payload):
    """The keys that an agent has for a session with a peer, so that a difference can be named."""

    held: tuple[KeyId, ...]
    writing: KeyId
    of_peer: tuple[KeyId, ...] = Field(min_length=1, description="It writes to the first.")


class Greeting(Payload):
    """Says what an agent can do, in each `alive`. An agent of release 0.1 sends none."""

    abilities: tuple[str, ...] = Field(
        (),
        description="`sealed`: it holds such sessions. `record_age`: it flags stale records. "
        "`checks`: it checks its state and covariance.",
    )
    keys: KeysInUse | None = None
    unlisted: tuple[str, ...] = Field(
        (), description="The objects of the brief's `owners` that its registry has otherwise."
    )
    also_listed: dict[str, OperatorName] = Field(
        {}, description="The operators that its registry has for the brief's other objects."
    )


class Decline(Payload):
    """Tells the service that an agent will not take part in the session."""

    reason: str = Field(
        "agent_declined",
        description="`peer_unknown`, `peer_not_allowed`, `sealed_required`, "
        "`service_key_unlisted` or `key_not_held`.",
    )


class Brief(Payload):
    """Tells the agents what to solve.

    Each conjunction has a problem at TCA and one in the plane for each of `sigmas`, and then one
    more in the plane at `proof_sigma`.
    """

    cdms: list[Cdm] = Field(min_length=1, max_length=MAX_CONJUNCTIONS)
    sigmas: tuple[PositiveFloat, ...] = Field(min_length=1, max_length=21)
    decision_level: int = Field(ge=0, description="An index into `sigmas`.")
    proof_sigma: PositiveFloat
    tail_sigma: PositiveFloat
    gap_m: PositiveFloat
    max_rounds: Rounds
    pc_concern: float = Field(1e-4, gt=0, lt=1)
    pc_watch: float = Field(1e-7, gt=0, lt=1)
    understands: tuple[str, ...] = Field(
        (), description="The flags, failures and additions that the service can read."
    )
    owners: dict[str, str] = Field(
        {}, description="The operator of each object of `cdms`, by the service's registry."
    )

    @property
    def problems_each(self) -> int:
        return 2 * len(self.sigmas) + 1


class PlainFinding(Payload):
    """One agent's answer for one conjunction. It has no bounds if either agent failed."""

    failure: Failure | None = None
    lower_m: list[NonNegativeFloat] = []
    upper_m: list[NonNegativeFloat] = []
    flags: list[AgentFlag] = []
    curved: Curved | NoCurve | None = Field(None, description="Only from an agent that is alone.")
    state_difference_m: NonNegativeFloat | None = Field(
        None, description="With `state_disagrees`, the distance from the public position."
    )


class Progress(Payload):
    """The findings that have become final while the rounds go on, by place in the brief."""

    findings: dict[NonNegativeInt, PlainFinding]


class Result(Payload):
    """An agent's last message in a plain session, with a finding for each CDM of the brief."""

    rounds: int = Field(ge=0)
    findings: list[PlainFinding]


class SealedFinding(Payload):
    """One agent's answer for one conjunction of a sealed session."""

    failure: Failure | None = None
    is_apart: bool = Field(False, description="By the hard body, at the decision sigma.")
    is_proven: bool = Field(False, description="Apart at the proof's sigma, with no doubt raised.")
    flags: list[AgentFlag] = Field([], description="Only those that tell of no covariance.")


class SealedResult(Payload):
    """An agent's last message in a sealed session, with a finding for each CDM."""

    findings: list[SealedFinding]

    def to_bytes(self) -> bytes:
        """Encode the result with padding, so that its size tells nothing of the findings."""
        return super().to_bytes().ljust(256 * len(self.findings))


Model = TypeVar("Model", bound=Payload)


def parsed(model: type[Model], payload: bytes) -> Model:
    """Parse a payload as this model, or raise Dropped."""
    try:
        return model.model_validate_json(payload)
    except ValidationError:
        raise Dropped("malformed") from None
