"""Defines the status that each feed writes to the cursors topic, and says when it is a fault.

The status tells a feed that has stopped or keeps failing from one that polls well and finds
nothing. Its key starts with `status/`, where no feed looks for its cursor.
"""

import logging
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from safemargin.stream.kafka.records import Record

log = logging.getLogger(__name__)

_KEY_PREFIX = b"status/"


class FeedStatus(BaseModel):
    """What a feed last said about itself. It writes this after each poll, and as a heartbeat."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    name: str = Field(description="The provider and the account, as its cursor's keys start.")
    is_one_off: bool = Field(description="Whether this was a run with --once.")
    interval_s: float = Field(gt=0, lt=1e9, description="The time from one poll to the next.")
    first_seen_at: AwareDatetime
    written_at: AwareDatetime
    next_write_at: AwareDatetime = Field(description="When its next heartbeat is due.")
    last_success_at: AwareDatetime | None = Field(description="A poll that finds nothing counts.")
    next_poll_at: AwareDatetime
    last_error: str | None = Field(description="It holds no secret. A good poll clears it.")
    has_given_up: bool = Field(description="Whether it ended on a wrong login or setting.")


def why_overdue(status: FeedStatus, now: datetime, grace: timedelta) -> str | None:
    """Return a sentence that says how a feed has stopped or is overdue, or None if all is well.

    A heartbeat or a good poll may be late by `grace`. Nothing is expected of a one-off run.
    """
    if status.is_one_off:
        return None
    feed, error = f"The feed {status.name}", f": {status.last_error}" if status.last_error else ""
    retire = f"If it is no longer wanted, run `safemargin feed --retire {status.name}`."
    if status.has_given_up:
        return f"{feed} has stopped{error}. {retire}"
    if now - status.next_write_at > grace:
        return f"{feed} has stopped. It was last heard at {_minute(status.written_at)}. {retire}"
    good_at, due_at = status.last_success_at, status.first_seen_at
    if good_at:
        due_at = max(due_at, good_at + timedelta(seconds=status.interval_s))
    # This is judged as of the writing, since a later success may not have been reported yet.
    if status.written_at - due_at > grace:
        return f"{feed} has had no good poll since {_minute(good_at or due_at)}{error}."
    return None


def status_key(name: str) -> bytes:
    """Return the key of a feed's status. A null value under that key retires the feed."""
    return _KEY_PREFIX + name.encode()


def update_statuses(statuses: dict[str, FeedStatus], records: Iterable[Record]) -> None:
    """Apply records of the cursors topic to `statuses`, which holds each feed's by its name."""
    for record in records:
        if not (key := record.key or b"").startswith(_KEY_PREFIX):
            continue
        name = key.removeprefix(_KEY_PREFIX).decode(errors="replace")
        statuses.pop(name, None)
        if record.value is not None:
            try:
                statuses[name] = FeedStatus.model_validate_json(record.value)
            except ValidationError:
                log.warning("The status of the feed %r is damaged, or from a later release.", name)


def _minute(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
