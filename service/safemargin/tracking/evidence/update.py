"""Defines an update of a conjunction: an assessment, a withdrawal or the rejection of a CDM."""

import hashlib
from datetime import datetime

from pydantic import Field

from safemargin.assessment.model import LEVELS, Assessment, Frozen, Level, Time

_URGENCY = {level: len(LEVELS) - rank for rank, level in enumerate(LEVELS)}


def urgency(level: Level) -> int:
    """Return a number that is higher for a more urgent level."""
    return _URGENCY[level]


def short_hash(*parts: object) -> str:
    """Return an id of 20 characters that is always the same for the same parts."""
    return hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:20]


class Update(Frozen):
    """One entry in a conjunction's history."""

    id: str
    received: Time = Field(description="When the tracker read it.")
    assessment: Assessment
    published: Time | None = Field(None, description="When it reached Kafka.")
    session_time: Time | None = Field(None, description="When a private result was made.")
    cdm_digest: str | None = Field(None, description="A hash of the CDM's content.")
    is_what_if: bool = False
    is_private_owed: bool = False
    error: str | None = Field(
        None, description="Why the CDM was rejected. If so, the assessment is an empty `unknown`."
    )
    states: str | None = Field(
        None, description="The states that a burn is planned from, in a form of our own."
    )
    source_tag: str | None = Field(
        None, description="Tells apart two series of CDMs from one originator."
    )
    is_withdrawn: bool = Field(False, description="The provider has withdrawn this CDM.")

    @property
    def created(self) -> datetime:
        """The date that orders it in the history, which is its CDM's if that has one."""
        return self.assessment.created or self.received

    @property
    def arrived(self) -> datetime:
        """The earliest time at which it is known to have existed."""
        return self.published or self.received

    @property
    def is_private(self) -> bool:
        return self.assessment.mode == "private"

    @property
    def is_real(self) -> bool:
        """Return True for an assessment of the trajectory that will be flown."""
        return not (self.is_what_if or self.error)
