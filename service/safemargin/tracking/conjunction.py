"""The stored and published form of a conjunction: its status, its bookkeeping and its history."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from safemargin.assessment import flags
from safemargin.assessment.model import (
    Assessment,
    Curved,
    Frozen,
    Level,
    Margins,
    Mode,
    ObjectName,
    Time,
)
from safemargin.assessment.wording import explain
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.notes import note_on
from safemargin.tracking.evidence.precedence import Decision, decide
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.handling.actions import Action, Handling
from safemargin.tracking.handling.burns import Burn, after_burns, minute_of, note_on_burns
from safemargin.tracking.handling.risk import Risk, SourceTrend, Trend
from safemargin.tracking.priority import Priority, pc_of

ChangeKind = Literal[
    "level",
    "new_concern",
    "pc_grew",
    "unknown_near_tca",
    "priority",
    "reopened",
    "burn_overdue",
    "reminder",
]
WEBHOOK = "webhook"  # This is the name of the receiver whose queue is a record's `unsent`.


class Status(Frozen):
    """How a conjunction stands now, according to the assessment that decides its level."""

    id: str
    objects: tuple[ObjectName, ObjectName]
    tca: Time
    level: Level
    message_id: str | None
    originator: str | None
    created: Time | None
    mode: Mode
    miss_distance_m: float
    hard_body_radius_m: float
    margin: Margins = Field(description="The margins at the decision sigma.")
    critical_sigma: float | None
    pc: float | None
    why: str
    note: str | None = Field(
        description="Why a newer or safer CDM did not set the level, and what else stands."
    )
    updated: Time
    updates: int
    curved: Curved | None = None
    pc_max: float | None = None
    pc_correlated: float | None = None
    flags: list[str] = Field(default_factory=list)
    error: str | None = Field(
        None,
        description="Why the deciding CDM was rejected. The miss distance and the radius are then "
        "those of the last assessment, or 0 if there is none.",
    )
    priority: Priority | None = Field(None, description="Null if the pass is clear, or over.")
    decide_by: Time | None = Field(None, description="The TCA less the team's lead time.")
    priority_why: str | None = None
    priority_caveat: str | None = Field(None, description="Set if it rests on an assumed radius.")
    handling: Handling = Handling()
    burn: Burn | None = Field(None, description="The latest burn before TCA that is marked done.")
    largest_pc: float | None = Field(None, description="The largest Pc of the CDMs that stand.")
    trend: Trend | None = Field(
        None, description="How that Pc compares with the one before it from the same source."
    )
    overdue_at: Time | None = Field(None, description="When the deciding CDM is a day old.")
    seen: str | None = Field(
        None, description="Send it with an action, to have that refused if news has come since."
    )


class Change(Frozen):
    """A change of a conjunction that is worth a post."""

    id: str = Field(description="It is the same on every retry.")
    previous_level: Level | None
    status: Status
    kind: ChangeKind = "level"
    previous_priority: Priority | None = None
    url: str | None = Field(None, description="The conjunction's page, if the board has a URL.")


class LastNotified(Frozen):
    """What the receivers know about a conjunction, or will know once their queues are sent."""

    level: Level | None = None
    pc: float = Field(0.0, description="The deciding CDM's Pc at the last post.")
    unknown_near_tca: bool = False
    is_what_if: bool = Field(False, description="Whether the last post was about a what-if.")
    held_until: Time | None = Field(None, description="Set while a post awaits a private result.")
    concerns: dict[str, float] | None = Field(
        None,
        description="The Pc of each source's concern at its last post. Release 0.2 left it out.",
    )
    priority: Priority | None = None
    posts: int = Field(0, description="How many were made. It sets their ids apart.")
    quiet_since: Time | None = Field(None, description="The wait for a reminder starts then.")
    is_webhook_behind: bool = Field(False, description="The last post was made with no webhook.")


class LogPosition(Frozen):
    """Where a record is in its partition. The time tells it from one in a recreated topic."""

    offset: int
    timestamp_ms: int


class CaseLog(Frozen):
    """What people have done about a conjunction, and the worst that it has been."""

    actions: list[Action] = Field(default_factory=list, description="Oldest first.")
    burns: list[Burn] = Field(default_factory=list, description="The burns of either object.")
    first_seen: Time | None = None
    peak_level: Level = "clear"
    peak_priority: Priority | None = None
    peak_pc: float | None = None


class CaseFile(CaseLog, Status):
    """A conjunction as a report shows it. It has no history, and so no personal data."""


class Bookkeeping(CaseLog):
    """What the tracker remembers about a conjunction besides its status and its history."""

    version: Literal[1]
    deciding_update: str
    told: LastNotified | None = Field(None, description="Release 0.1 left it out.")
    tca_span: tuple[Time, Time] | None = Field(None, description="It covers every update's TCA.")
    last_read: dict[int, LogPosition] = Field(
        default_factory=dict, description="The last alert that was read from each partition."
    )
    assessed: Time | None = Field(None, description="When its last CDM was assessed.")
    silence_posted: Time | None = Field(
        None, description="When a silent feed was last posted. One record carries this for all."
    )
    accepted: Risk | None = Field(None, description="Null while the handling's state is open.")
    trends: dict[str, SourceTrend] = Field(
        default_factory=dict, description="Each source has its own."
    )

    def trend_of(self, cdm: CdmVerdict) -> Trend | None:
        """Return the trend of a CDM's source, or None if that CDM has no Pc that holds."""
        known = self.trends.get(cdm.source_key)
        return known.trend if known and pc_of(cdm) is not None else None


class Conjunction(Bookkeeping, Status):
    """A record on the conjunctions topic, from which the database can be rebuilt."""

    revision: int | None = Field(
        None, description="It rises with each change. Releases 0.1 and 0.2 left it out."
    )
    unsent: list[Change] = Field(description="The changes that the webhook has yet to take.")
    unsent_to: dict[str, list[Change]] = Field(
        default_factory=dict, description="The same for each other receiver, by its name."
    )
    history: list[Update] = Field(min_length=1, description="By creation date, oldest first.")

    def decision(self) -> Decision:
        """Return the CDMs that stand, given the burns that are marked as done."""
        return after_burns(decide(self.history), self.burns)

    def picture_source(self) -> Assessment | None:
        """Return the deciding CDM's public assessment, since a private one has no shapes."""
        public = self.decision().deciding.version.public
        return public.assessment if public else None


_COPIED_FIELDS = tuple(name for name in Status.model_fields if name in Assessment.model_fields)


def status_of(
    conjunction_id: str,
    history: Sequence[Update],
    decision: Decision,
    burns: Sequence[Burn],
    **more: object,
) -> Status:
    """Build the part of a status that follows from a decision. `more` has its other fields."""
    deciding = decision.deciding
    shown, error = _shown_assessment(deciding, history), deciding.result.error
    if deciding.outdated_by:
        why = f"No CDM has shown the orbit since the burn at {minute_of(deciding.outdated_by)}."
        notes: list[str | None] = ["The miss distance is from before the burn."]
    else:
        if error:
            why = f"The CDM was rejected: {error}."
        elif deciding.is_withdrawn:
            why = "The provider has withdrawn this CDM, and no other stands."
        else:
            why = explain(shown)
        notes = [note_on_burns(decision, burns), note_on(decision, history)]
    return Status(
        **{name: getattr(shown, name) for name in _COPIED_FIELDS},
        id=conjunction_id,
        margin=shown.deciding_margins,
        why=why,
        note=" ".join(filter(None, notes)) or None,
        error=error,
        **more,
    )


def _shown_assessment(deciding: CdmVerdict, history: Sequence[Update]) -> Assessment:
    """Return the deciding assessment, with the level and the numbers that the status shows."""
    assessment = deciding.result.assessment
    if deciding.outdated_by:
        margin = Margins(sigma=assessment.decision_sigma, tca_m=None, encounter_m=None, gap_m=None)
        void = dict.fromkeys(("pc", "pc_max", "pc_correlated", "critical_sigma", "curved"))
        return assessment.model_copy(update={"level": "unknown", "margins": [margin], **void})
    if deciding.level != assessment.level:  # It is withdrawn, or an old service's doubtful `clear`.
        reasons = flags.failed_checks(assessment.flags)
        return assessment.model_copy(update={"level": deciding.level, "reasons": reasons})
    if deciding.result.error and (assessed := [u for u in history if not u.error]):
        last = assessed[-1].assessment
        known = "objects", "miss_distance_m", "hard_body_radius_m"
        return assessment.model_copy(update={name: getattr(last, name) for name in known})
    return assessment
