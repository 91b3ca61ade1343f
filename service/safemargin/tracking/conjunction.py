"""A conjunction's stored record, and the rules by which its updates decide its level."""

import hashlib
from collections import defaultdict
from datetime import datetime
from typing import Any, Literal, NamedTuple

from pydantic import Field

from safemargin.assessment.model import (
    LEVELS,
    Assessment,
    Frozen,
    Level,
    Margins,
    Mode,
    ObjectName,
    Time,
)
from safemargin.assessment.verdict import explain

HISTORY = 32
UNSENT = 20  # changes kept for one conjunction while the webhook is down


class Update(Frozen):
    id: str = Field(description="A hash of the assessment, by which a repeat is known.")
    received: Time
    assessment: Assessment

    @property
    def created(self) -> datetime:
        return self.assessment.created or self.received


class Status(Frozen):
    """One line about a conjunction, from its deciding assessment."""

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
    margin: Margins = Field(description="At the decision sigma.")
    critical_sigma: float | None
    pc: float | None
    why: str
    note: str | None = Field(description="Why an older CDM decides, if one does.")
    updated: Time
    updates: int


class Change(Frozen):
    id: str = Field(description="The same on every retry.")
    previous_level: Level | None
    status: Status


class Conjunction(Status):
    """The record on the conjunctions topic."""

    version: Literal[1]
    deciding_update: str
    history: list[Update] = Field(description="By creation date, oldest first.")
    unsent: list[Change] = Field(description="Stored with the status, so neither is lost alone.")

    def status(self) -> Status:
        return Status(**{name: getattr(self, name) for name in Status.model_fields})

    def picture_source(self) -> Assessment | None:
        """The public assessment of the deciding CDM. A private one has no shapes to draw."""
        deciding = next(update for update in self.history if update.id == self.deciding_update)
        same_cdm = [u for u in self.history if _cdm_of(u) == _cdm_of(deciding)]
        return next(
            (
                u.assessment
                for u in [deciding, *reversed(same_cdm)]
                if u.assessment.mode == "centralized"
            ),
            None,
        )


class _Decision(NamedTuple):
    deciding: Update
    note: str | None
    standing: list[Update]  # whatever could decide later, the most important first


def _cdm_of(update: Update) -> tuple[Any, ...]:
    assessment = update.assessment
    return assessment.originator, assessment.message_id, assessment.created


def _authority(update: Update) -> int:
    if update.assessment.mode == "centralized":
        return 1
    return 2 if any(margins.tca_m is not None for margins in update.assessment.margins) else 0


def _recency(update: Update) -> tuple[datetime, int]:
    """Of two equally new CDMs, the more urgent counts."""
    return update.created, -LEVELS.index(update.assessment.level)


def _decide(history: list[Update]) -> _Decision:
    by_cdm: dict[tuple[Any, ...], list[Update]] = defaultdict(list)
    for update in history:
        by_cdm[_cdm_of(update)].append(update)
    by_originator: dict[str | None, list[Update]] = defaultdict(list)
    for updates in by_cdm.values():
        best = max(reversed(updates), key=_authority)  # of equals, the later is a correction
        by_originator[best.assessment.originator].append(best)

    newest, concerns = [], []
    for updates in by_originator.values():
        newest.append(max(updates, key=_recency))
        known = max(
            (u for u in updates if u.assessment.level != "unknown"), key=_recency, default=None
        )
        if known and known.assessment.level == "concern":
            concerns.append(known)
    newest.sort(key=_recency, reverse=True)
    concerns.sort(key=_recency, reverse=True)

    deciding, latest, note = (concerns or newest)[0], newest[0].assessment, None
    if latest.level != deciding.assessment.level:
        source = f"The newest CDM, from {latest.originator or 'an unnamed originator'},"
        if latest.level == "unknown":
            note = f"{source} could not be assessed, so the earlier concern stands."
        else:
            note = f"{source} is {latest.level}, but another originator's concern stands."
    standing = concerns + newest
    return _Decision(deciding, note, standing + [u for s in standing for u in by_cdm[_cdm_of(s)]])


def updated(
    before: Conjunction | None, assessment: Assessment, now: datetime, notify: bool
) -> Conjunction | None:
    """The conjunction with this assessment in it, or None if it is already there."""
    update = Update(id=_hash(assessment.model_dump_json()), received=now, assessment=assessment)
    history = before.history if before else []
    if any(earlier.id == update.id for earlier in history):
        return None
    history = sorted([*history, update], key=lambda entry: entry.created)
    deciding, note, standing = _decide(history)
    kept = list(dict.fromkeys(entry.id for entry in (*standing, *reversed(history))))[:HISTORY]
    lead = deciding.assessment
    status = Status(
        **{
            name: getattr(lead, name)
            for name in Status.model_fields.keys() & Assessment.model_fields
        },
        id=before.id if before else _hash(f"{assessment.pair} {assessment.tca.timestamp()}"),
        margin=lead.deciding_margins,
        why=explain(lead),
        note=note,
        updated=now,
        updates=before.updates + 1 if before else 1,
    )
    unsent, previous = (before.unsent, before.level) if before else ([], None)
    if notify and status.level != previous and (before or status.level == "concern"):
        change_id = _hash(f"{status.id} {update.id} {previous}")
        unsent = [*unsent, Change(id=change_id, previous_level=previous, status=status)][-UNSENT:]
    return Conjunction(
        **dict(status),
        version=1,
        deciding_update=deciding.id,
        history=[entry for entry in history if entry.id in kept],
        unsent=unsent,
    )


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]
