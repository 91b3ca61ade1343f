"""Holds one conjunction in memory while a transaction changes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

from safemargin.tracking.conjunction import Bookkeeping, LastNotified, Status
from safemargin.tracking.evidence.history import HISTORY, trimmed
from safemargin.tracking.evidence.identity import label_of
from safemargin.tracking.evidence.precedence import Decision, decide
from safemargin.tracking.evidence.settling import settled_labels
from safemargin.tracking.evidence.update import Update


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
    stored_status: Status | None = None  # It is None if the database has no row for it yet.

    @cached_property
    def decision(self) -> Decision:
        return decide(self.history.updates)

    @property
    def told(self) -> LastNotified:
        return self.bookkeeping.told or LastNotified()

    @property
    def tca_span(self) -> tuple[datetime, datetime]:
        return self.bookkeeping.tca_span or (self.status.tca, self.status.tca)

    def remember(self, **fields: Any) -> None:
        """Change some fields of the bookkeeping."""
        self.bookkeeping = self.bookkeeping.model_copy(update=fields)
