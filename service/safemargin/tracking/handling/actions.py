"""Defines the actions that users take on a conjunction, and checks a request for one."""

import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Literal, Self, get_args

from pydantic import ConfigDict, Field, ValidationError, field_validator, model_validator

from safemargin.assessment.model import Frozen, Level, Time, iso_time
from safemargin.assessment.provenance.dating import CLOCK_SKEW
from safemargin.text import printable
from safemargin.tracking.priority import Priority

ActionKind = Literal["acknowledge", "note", "burn_planned", "burn_done", "close", "reopen"]
HandlingState = Literal["open", "acknowledged", "burn_planned", "burn_done", "closed"]

HANDLING_STATES: tuple[HandlingState, ...] = get_args(HandlingState)  # least handled first

_STATE_AFTER: dict[ActionKind, HandlingState] = {
    "acknowledge": "acknowledged",
    "burn_planned": "burn_planned",
    "burn_done": "burn_done",
    "close": "closed",
    "reopen": "open",
}
_DOUBLE_CLICK = timedelta(seconds=30)
_OLDEST_BURN = timedelta(days=14)  # No one screens so far ahead, so an earlier time is a typo.


class ActionRefused(Exception):
    """An action cannot be taken as it was asked for. The message tells the user what to do."""


class StalePage(ActionRefused):
    """The conjunction has changed since the user looked at it."""


class Action(Frozen):
    """One entry in a conjunction's log. Entries are added, and never changed."""

    id: str
    action: ActionKind
    by: str | None = Field(description="Null if the tracker itself reopened it.")
    at: Time
    text: str = ""
    burn_time: Time | None = None
    object: str | None = Field(None, description="The designator of the object that burns.")
    level: Level = Field(description="This and the next two are as they stood before the action.")
    priority: Priority | None
    pc: float | None


def in_one_log(*logs: Iterable[Action]) -> list[Action]:
    """Return the actions of several logs in order of time, each once."""
    by_id = {action.id: action for log in logs for action in log}
    return sorted(by_id.values(), key=lambda action: action.at)


class Handling(Frozen):
    """How far people have got with a conjunction, and who last moved it there."""

    state: HandlingState = "open"
    by: str | None = Field(
        None, description="Null if nobody has acted, or the tracker reopened it."
    )
    at: Time | None = None

    def after(self, action: Action) -> "Handling":
        """Return the handling that follows an action.

        A second person's acknowledgement must not hide that a burn is planned or done.
        """
        if action.action == "note" or (action.action == "acknowledge" and self.state != "open"):
            return self
        return Handling(state=_STATE_AFTER[action.action], by=action.by, at=action.at)


class ActionRequest(Frozen):
    """The body of a request to take an action."""

    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True, coerce_numbers_to_str=True)

    action: ActionKind
    text: str = Field("", max_length=2000)
    burn_time: datetime | None = None
    object: str | None = Field(None, max_length=200)
    seen: str | None = Field(None, description="The status's `seen`, as the user last saw it.")

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """Read a request's JSON, or raise `ActionRefused` with the first thing that is wrong."""
        try:
            return cls.model_validate_json(body)
        except ValidationError as error:
            fault = error.errors()[0]
            field = "".join(f"{str(name)[:40]}: " for name in fault["loc"][:1])
            message = fault["msg"].removeprefix("Value error, ")
            raise ActionRefused(printable(f"{field}{message}.")) from None

    @field_validator("text", mode="before")
    @classmethod
    def _is_plain_text(cls, text: str | None) -> str:
        if any(unicodedata.category(c) == "Cc" and c not in "\t\r\n" for c in str(text)):
            raise ValueError("it must have no control characters")
        return "" if text is None else text

    @field_validator("burn_time", mode="before")
    @classmethod
    def _has_a_zone(cls, text: str | None) -> datetime | None:
        """Read a time in ISO 8601. One without a zone may be local, and so hours wrong."""
        if text is None:
            return None
        try:
            time = datetime.fromisoformat(str(text).strip())
            if time.tzinfo:
                return time.astimezone(UTC)
        except (ValueError, OverflowError):
            pass
        raise ValueError("give a date and a time with its zone, such as 2031-03-04T19:40:00Z")

    @model_validator(mode="after")
    def _has_what_its_action_needs(self) -> Self:
        if self.action in ("note", "close") and not self.text:
            raise ValueError(f"{self.action} needs a text, which the next shift will read")
        if self.action == "burn_done" and not self.burn_time:
            raise ValueError("burn_done needs a burn_time, which tells the old CDMs from the new")
        if not self.is_about_a_burn and (self.burn_time or self.object):
            raise ValueError("only burn_planned and burn_done take a burn_time or an object")
        return self

    @property
    def is_about_a_burn(self) -> bool:
        return self.action in ("burn_planned", "burn_done")

    def repeats(self, last: Action, user: str, now: datetime) -> bool:
        """Return True if this request is a double click, or a retry, of the last action."""
        is_alike = all(
            getattr(self, name) == getattr(last, name)
            for name in ("action", "text", "burn_time", "object")
        )
        return is_alike and last.by == user and now - last.at < _DOUBLE_CLICK

    def check_burn_time(self, tca: datetime, now: datetime, *, is_simulation: bool) -> None:
        """Raise `ActionRefused` for a time that cannot be true. A simulation has its own clock."""
        if (time := self.burn_time) is None:
            return
        if time >= tca:
            fault = f"is not before the TCA, {iso_time(tca)}"
        elif time < min(now, tca) - _OLDEST_BURN:
            fault = f"is over {_OLDEST_BURN.days} days ago"
        elif self.action == "burn_done" and time > now + CLOCK_SKEW and not is_simulation:
            fault = "is in the future. Until the burn is done, mark it as planned"
        else:
            return
        raise ActionRefused(f"The burn time {iso_time(time)} {fault}. Check its date and zone.")
