"""Defines the API's JSON answers, from which the OpenAPI document is made."""

from typing import Literal

from pydantic import Field

from safemargin.assessment.model import Assessment, Frozen, Level, Time
from safemargin.tracking.conjunction import CaseFile, CaseLog, Status
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.handling.actions import Action
from safemargin.tracking.handling.objects import ObjectInfo
from safemargin.tracking.handling.risk import Trend
from safemargin.tracking.priority import Priority


class Summary(Frozen):
    """The counts on the board, how current it is, and who is asking."""

    now: Time
    levels: dict[Level, int] = Field(description="This counts all conjunctions, over or not.")
    open_levels: dict[Level, int] = Field(description="This counts those ahead and not clear.")
    open_concerns: int
    priorities: dict[Priority, int]
    unacknowledged_acts: int
    pc_concern: float
    user: str | None = Field(description="The owner of the request's token.")
    has_users: bool = Field(description="Without users, the board is read-only.")
    not_ready: str | None = Field(description="Why the tracker is not ready, if it is not.")
    newest_assessment: Time | None
    newest_assessment_age_s: float | None
    is_feed_silent: bool
    warnings: list[str]


class HistoryItem(Update):
    """One update in a conjunction's history, with its source."""

    states: str | None = Field(None, exclude=True)
    ephemerides: list[str] = Field(description="The names of the ephemerides that the CDM used.")
    source: str = Field(description="Who made the CDM and from what data, in words.")
    source_key: str = Field(description="It is the same for all CDMs of one source.")
    is_before_burn: bool


class StandingCdm(Frozen):
    """A CDM that no better evidence has ended, and that no burn has made out of date."""

    update_id: str = Field(description="The update in the history that gives its level.")
    source: str
    source_key: str
    level: Level
    priority: Priority | None
    pc: float | None = Field(description="The largest of the CDM's kinds of Pc.")
    trend: Trend | None
    created: Time | None
    overdue_at: Time
    is_deciding: bool
    is_what_if: bool
    error: str | None
    assessment: Assessment = Field(description="The result that gives its level.")
    public: Assessment | None


class Detail(CaseLog, Status):
    """A conjunction's status and log, with all that a person needs to judge it."""

    version: Literal[1]
    deciding_update: str
    assessed: Time | None = Field(description="When its last CDM was assessed.")
    history: list[HistoryItem] = Field(description="By creation date, oldest first.")
    standing: list[StandingCdm] = Field(description="The deciding one comes first.")
    object_info: list[ObjectInfo] = Field(description="In the order of `objects`.")
    burn_object: str | None = Field(description="The default `object` of a burn, if it has one.")
    pc_concern: float


class ActionTaken(Frozen):
    """An action as it was logged, and the status that it left."""

    action: Action
    status: Status
    is_on_topic: bool = Field(description="If false, only the database has it so far.")


class PeriodReport(Frozen):
    """The concerns and the handled conjunctions that were open during a period, by TCA."""

    start: Time = Field(serialization_alias="from")
    end: Time = Field(serialization_alias="to")
    conjunctions: list[CaseFile]
