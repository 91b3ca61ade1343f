"""Holds one conjunction in memory while a transaction changes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

from safemargin.tracking.conjunction import Bookkeeping, LastNotified, Status, status_of
from safemargin.tracking.evidence.history import HISTORY, trimmed
from safemargin.tracking.evidence.identity import label_of
from safemargin.tracking.evidence.precedence import Decision, decide
from safemargin.tracking.evidence.settling import settled_labels
from safemargin.tracking.evidence.update import Update, short_hash, urgency
from safemargin.tracking.handling.actions import Action
from safemargin.tracking.handling.burns import after_burns, planned_burn_overdue_at
from safemargin.tracking.handling.risk import Risk, concern_key
from safemargin.tracking.priority import PriorityRule, overdue_at, pc_of, priority_rank


class HistoryEntry(NamedTuple):
    """An update, with the two numbers that give its place in the history."""

    created_s: float
    arrival_number: int
    update: Update

    @classmethod
    def of(cls, arrival_number: int, update: Update) -> Self:
        return cls(update.created.timestamp(), arrival_number, update)


def in_order(entries: Iterable[HistoryEntry]) -> list[HistoryEntry]:
    """Sort by creation date, keeping the updates of one CDM in their order of arrival."""
    return sorted(entries, key=lambda entry: entry[:2])


@dataclass
class History:
    """A conjunction's active updates, and what is known of the settled ones in the database."""

    active: list[HistoryEntry] = field(default_factory=list)
    settled_count: int = 0  # This includes `newly_settled`, and leaves out the `dropped`.
    settled_until_s: float | None = None
    # The next three say what saving must do to the stored settled updates.
    replaces_stored: bool = False
    newly_settled: list[HistoryEntry] = field(default_factory=list)
    dropped: int = 0  # So many of the oldest are to be deleted.

    @classmethod
    def of(cls, updates: Iterable[Update]) -> Self:
        """Return a history in which all these updates are active, to replace a stored one."""
        entries = in_order(HistoryEntry.of(*numbered) for numbered in enumerate(updates))
        return cls(entries, replaces_stored=True)

    @property
    def updates(self) -> list[Update]:
        """The active updates, oldest first."""
        return [entry.update for entry in self.active]

    def reactivate(self, stored: Sequence[HistoryEntry]) -> None:
        """Make the whole history active, given the settled updates that the database holds."""
        settled = in_order([*(() if self.replaces_stored else stored), *self.newly_settled])
        self.active = in_order([*settled[self.dropped :], *self.active])
        self.settled_count, self.settled_until_s = 0, None
        self.replaces_stored, self.newly_settled, self.dropped = True, [], 0

    def settle(self, decision: Decision) -> None:
        """Set aside the updates that can no longer matter, and keep the history bounded."""
        kept = {update.id: update for update in trimmed(self.updates, decision)}
        labels, entries, self.active = settled_labels(decision), self.active, []
        for created_s, number, update in entries:
            if update.id not in kept:
                continue
            entry = HistoryEntry(created_s, number, kept[update.id])
            if label_of(update) in labels:
                self.newly_settled.append(entry)
                self.settled_count += 1
                self.settled_until_s = max(created_s, self.settled_until_s or created_s)
            else:
                self.active.append(entry)
        excess = min(len(self.active) + self.settled_count - HISTORY, self.settled_count)
        if excess > 0:
            self.settled_count -= excess
            self.dropped += excess


@dataclass(eq=False)
class Tracked:
    """A conjunction as a transaction sees it."""

    status: Status
    bookkeeping: Bookkeeping
    history: History
    revision: int = 0
    review_s: float | None = None
    post_due_s: float | None = None
    stored_status: Status | None = None  # It is None if the database has no row for it yet.

    @cached_property
    def decision(self) -> Decision:
        """The CDMs that stand, given the burns that are marked as done."""
        return after_burns(decide(self.history.updates), self.bookkeeping.burns)

    @property
    def told(self) -> LastNotified:
        """What the receivers were last told about this conjunction."""
        return self.bookkeeping.told or LastNotified()

    @property
    def tca_span(self) -> tuple[datetime, datetime]:
        return self.bookkeeping.tca_span or (self.status.tca, self.status.tca)

    @property
    def burn_overdue_at(self) -> datetime | None:
        """The time by which a planned burn must be marked as done, or None if none is planned."""
        if self.status.handling.state != "burn_planned":
            return None
        return planned_burn_overdue_at(self.bookkeeping.actions, self.status.tca)

    @property
    def risk(self) -> Risk:
        """The risk as it stands, in the form in which an action accepts it."""
        status, burns = self.status, self.bookkeeping.burns
        concerns = sorted(self.decision.concerns, key=lambda concern: concern.pc)
        return Risk(
            level=status.level,
            priority=status.priority,
            pc=status.largest_pc or 0.0,
            concerns={concern_key(concern, burns): concern.pc for concern in concerns},
        )

    def restate(self, decision: Decision, updates: int, updated: datetime, **more: Any) -> None:
        """Make the status follow from a decision, and remember `more`. Call `triage` after this."""
        burns = self.bookkeeping.burns
        self.decision = after_burns(decision, burns)
        self.status = status_of(
            *(self.status.id, self.history.updates, self.decision, burns),
            updates=updates,
            updated=updated,
            handling=self.status.handling,
        )
        self.remember(deciding_update=self.decision.deciding.result.id, **more)

    def triage(self, rule: PriorityRule, now: datetime) -> bool:
        """Set the status's priority and what goes with it. Return True if any of that changed."""
        status, standing = self.status, self.decision.standing
        priority, why, caveat = rule.triage(standing, status.tca, now)
        worst = max(standing, key=lambda finding: pc_of(finding) or 0)
        burns = (burn for burn in self.bookkeeping.burns if burn.burn_time < status.tca)
        fields = {
            "priority": priority,
            "decide_by": rule.decide_by(status.tca),
            "priority_why": why,
            "priority_caveat": caveat,
            "burn": max(burns, key=lambda burn: burn.burn_time, default=None),
            "largest_pc": pc_of(worst),
            "trend": self.bookkeeping.trend_of(worst),
            "overdue_at": overdue_at(standing[0]),
            "seen": f"{status.updates}-{status.level}-{priority or 'none'}",
        }
        if all(getattr(status, name) == value for name, value in fields.items()):
            return False
        self.status = status.model_copy(update=fields)
        return True

    def note_peak(self, other: Bookkeeping | None = None) -> None:
        """Record the highest level, priority and Pc so far, from the status or from `other`."""
        status, own = self.status, self.bookkeeping
        level, priority, pc = (
            (other.peak_level, other.peak_priority, other.peak_pc)
            if other
            else (status.level, status.priority, status.largest_pc)
        )
        if urgency(level) > urgency(own.peak_level):
            self.remember(peak_level=level)
        if priority_rank(priority) > priority_rank(own.peak_priority):
            self.remember(peak_priority=priority)
        if (pc or 0) > (own.peak_pc or 0):
            self.remember(peak_pc=pc)

    def new_action(self, by: str | None, now: datetime, **fields: Any) -> Action:
        """Return the next entry for the log, with the risk as it stands."""
        status = self.status
        return Action(
            id=short_hash(status.id, len(self.bookkeeping.actions), by, now),
            by=by,
            at=now,
            level=status.level,
            priority=status.priority,
            pc=status.largest_pc,
            **fields,
        )

    def status_after(self, action: Action) -> Status:
        """Return the status that an action would leave, without logging the action."""
        return self.status.model_copy(update={"handling": self.status.handling.after(action)})

    def log(self, action: Action) -> None:
        """Add an action to the log. If it moves the handling on, it accepts the present risk."""
        before, self.status = self.status.handling, self.status_after(action)
        self.remember(actions=[*self.bookkeeping.actions, action])
        if (handling := self.status.handling) != before:
            self.remember(accepted=None if handling.state == "open" else self.risk)

    def remember(self, **fields: Any) -> None:
        """Change some fields of the bookkeeping."""
        self.bookkeeping = self.bookkeeping.model_copy(update=fields)
