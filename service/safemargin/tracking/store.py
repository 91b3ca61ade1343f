"""The conjunctions in memory: a copy of the compacted topic, indexed for the board."""

from collections import Counter
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from safemargin.assessment.model import LEVELS, SAME_CONJUNCTION, Assessment, pair_of
from safemargin.cdm.message import normal_designator
from safemargin.tracking.conjunction import Conjunction, Status, updated


class Entry(NamedTuple):
    status: Status
    record: bytes  # histories stay as JSON, which is several times smaller


def _pair(status: Status) -> str:
    return pair_of(status.objects[0].designator, status.objects[1].designator)


class Store:
    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.unsent: dict[str, int] = {}  # how many changes each owes the webhook, oldest first
        self._ids_by_pair: dict[str, set[str]] = {}

    def get(self, conjunction_id: str) -> Conjunction | None:
        entry = self.entries.get(conjunction_id)
        return Conjunction.model_validate_json(entry.record) if entry else None

    def put(self, conjunction: Conjunction, record: bytes) -> None:
        self.entries[conjunction.id] = Entry(conjunction.status(), record)
        self._ids_by_pair.setdefault(_pair(conjunction), set()).add(conjunction.id)
        if conjunction.unsent:
            self.unsent[conjunction.id] = len(conjunction.unsent)
        else:
            self.unsent.pop(conjunction.id, None)

    def remove(self, conjunction_id: str) -> None:
        if entry := self.entries.pop(conjunction_id, None):
            self.unsent.pop(conjunction_id, None)
            self._ids_by_pair[_pair(entry.status)].discard(conjunction_id)
            if not self._ids_by_pair[_pair(entry.status)]:
                del self._ids_by_pair[_pair(entry.status)]

    def changed_by(
        self, assessments: Iterable[Assessment], now: datetime, notify: bool
    ) -> list[Conjunction]:
        """The conjunctions as these would leave them. Nothing is stored until Kafka has them."""
        by_pair: dict[str, dict[str, Conjunction]] = {}
        for assessment in assessments:
            changed = by_pair.setdefault(assessment.pair, {})
            stored = {i: self.entries[i].status for i in self._ids_by_pair.get(assessment.pair, ())}
            apart = [(abs(s.tca - assessment.tca), s.id) for s in (stored | changed).values()]
            before = None
            if apart and min(apart)[0] <= SAME_CONJUNCTION:
                before = changed.get(min(apart)[1]) or self.get(min(apart)[1])
            if after := updated(before, assessment, now, notify):
                changed[after.id] = after
        return [conjunction for changed in by_pair.values() for conjunction in changed.values()]

    def expired(self, now: datetime, keep: timedelta) -> list[str]:
        statuses = (entry.status for entry in self.entries.values())
        return [status.id for status in statuses if max(status.tca, status.updated) < now - keep]

    def select(self, now: datetime, levels: Collection[str] = (), query: str = "") -> list[Status]:
        """By urgency: passes still ahead first, then by level, then the nearest in time."""

        def urgency(status: Status) -> tuple[bool, int, timedelta]:
            return status.tca < now, LEVELS.index(status.level), abs(status.tca - now)

        statuses = (entry.status for entry in self.entries.values())
        return sorted((s for s in statuses if matches(s, levels, query)), key=urgency)

    def levels(self) -> Counter[str]:
        return Counter(entry.status.level for entry in self.entries.values())

    def concerns_ahead(self, now: datetime) -> list[datetime]:
        statuses = (entry.status for entry in self.entries.values())
        return [
            status.tca for status in statuses if status.level == "concern" and status.tca >= now
        ]


def levels_in(texts: Iterable[str]) -> list[str]:
    """The levels that a filter names, in any case, repeated or with commas between them."""
    levels = ",".join(texts).lower().replace(",", " ").split()
    if not set(levels) <= set(LEVELS):
        raise ValueError(f"level must be among {', '.join(LEVELS)}")
    return levels


def matches(item: Status | Assessment, levels: Collection[str], query: str) -> bool:
    """`query` is a whole designator or, unless it is a number, part of a name."""
    if levels and item.level not in levels:
        return False
    query = normal_designator(query.strip()).casefold() if query else ""
    return not query or any(
        body.designator.casefold() == query
        or (not query.isdigit() and query in (body.name or "").casefold())
        for body in item.objects
    )
