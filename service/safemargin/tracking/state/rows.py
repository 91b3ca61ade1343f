"""Loads conjunctions from their rows and saves them again, with one statement for many."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import ColumnElement, Connection, bindparam, delete, false, insert, select, update

from safemargin.assessment.model import pair_of
from safemargin.tracking.conjunction import Bookkeeping, Status
from safemargin.tracking.database.database import lock_key
from safemargin.tracking.database.engines import lock, upsert
from safemargin.tracking.database.tables import (
    Interest,
    conjunctions,
    settled_updates,
    tallies,
    tracker_state,
    unpublished,
)
from safemargin.tracking.evidence.update import Update, urgency
from safemargin.tracking.filters import searchable
from safemargin.tracking.handling.burns import Burn
from safemargin.tracking.priority import priority_rank
from safemargin.tracking.state.tracked import History, HistoryEntry, Tracked

_ENTRIES = TypeAdapter(list[tuple[float, int, Update]])
_SETTLED_ORDER = settled_updates.c.created_s, settled_updates.c.arrival_number
_DROP_OLDEST = delete(settled_updates).where(
    settled_updates.c.serial.in_(
        select(settled_updates.c.serial)
        .where(settled_updates.c.conjunction_id == bindparam("id"))
        .order_by(*_SETTLED_ORDER)
        .limit(bindparam("count"))
    )
)
# Setting a column rewrites its indexes, so these are left out unless they have changed.
_NAMING_COLUMNS = ("pair_key", "low_designator", "high_designator", "first_name", "second_name")


def pair_in(status: Status) -> str:
    """Return the key of a conjunction's two objects, which is the same in either order."""
    return pair_of(status.objects[0].designator, status.objects[1].designator)


def load(connection: Connection, ids: Collection[str]) -> Iterator[Tracked]:
    """Yield those of the named conjunctions that exist, without their settled updates."""
    if not ids:
        return
    for row in connection.execute(select(conjunctions).where(conjunctions.c.id.in_(ids))).all():
        status = Status.model_validate_json(row.status)
        active = [HistoryEntry(*entry) for entry in _ENTRIES.validate_json(row.active_updates)]
        yield Tracked(
            status,
            Bookkeeping.model_validate_json(row.bookkeeping),
            History(active, row.settled_count, row.settled_until_s),
            row.revision,
            row.review_s,
            row.post_due_s,
            stored_status=status,
        )


def burns_marked(
    connection: Connection, designators: Collection[str], since_s: float
) -> list[Burn]:
    """Return the burns of these objects that were marked as done, and were made after a time."""
    c = conjunctions.c
    # Few conjunctions have a burn, so they are found by that index alone.
    query = select(c.id, c.low_designator, c.high_designator).where(c.burn_s > since_s)
    recent = connection.execute(query).all()
    wanted = set(map(searchable, designators)) if recent else set()
    if not (ids := [row.id for row in recent if wanted.intersection(row[1:])]):
        return []
    logs = connection.scalars(select(c.bookkeeping).where(c.id.in_(ids)).order_by(c.burn_s))
    burns = (burn for log in logs for burn in Bookkeeping.model_validate_json(log).burns)
    return [burn for burn in burns if burn.is_own and burn.object in designators]


def settled_json(
    connection: Connection, ids: Collection[str]
) -> dict[str, list[tuple[float, int, str]]]:
    """Return each conjunction's settled updates as unparsed history entries."""
    owner, found = settled_updates.c.conjunction_id, defaultdict(list)
    query = select(owner, *_SETTLED_ORDER, settled_updates.c.body).where(owner.in_(ids))
    for conjunction_id, created_s, number, body in connection.execute(query).all():
        found[conjunction_id].append((created_s, number, body))
    return found


def load_settled(connection: Connection, conjunction_id: str) -> list[HistoryEntry]:
    return [
        HistoryEntry(created_s, number, Update.model_validate_json(body))
        for created_s, number, body in settled_json(connection, [conjunction_id])[conjunction_id]
    ]


def row_of(tracked: Tracked) -> dict[str, Any]:
    """Return the values of a conjunction's row in the table `conjunctions`."""
    status, history, log = tracked.status, tracked.history, tracked.bookkeeping
    first, second = status.objects
    low, high = sorted((searchable(first.designator), searchable(second.designator)))
    return {
        "id": status.id,
        "pair_key": lock_key(pair_in(status)),
        "low_designator": low,
        "high_designator": high,
        "first_name": searchable(first.name),
        "second_name": searchable(second.name),
        "priority": priority_rank(status.priority),
        "urgency": urgency(status.level),
        "handling": status.handling.state,
        "interest": int(_interest_in(log)),
        "tca_s": status.tca.timestamp(),
        "first_tca_s": tracked.tca_span[0].timestamp(),
        "last_tca_s": tracked.tca_span[1].timestamp(),
        "kept_from_s": max(
            status.tca, status.updated, *(a.at for a in log.actions[-1:])
        ).timestamp(),
        "review_s": tracked.review_s,
        "post_due_s": tracked.post_due_s,
        "burn_s": max((b.burn_time.timestamp() for b in log.burns if b.is_own), default=None),
        "revision": tracked.revision,
        "settled_count": history.settled_count,
        "settled_until_s": history.settled_until_s,
        "status": status.model_dump_json(),
        "bookkeeping": tracked.bookkeeping.model_dump_json(),
        "active_updates": _ENTRIES.dump_json([(*entry,) for entry in history.active]).decode(),
    }


def save(connection: Connection, changed: Sequence[Tracked], removed: Sequence[Tracked]) -> None:
    """Write the changed conjunctions, delete the removed ones, and keep the tallies right."""
    gone = [tracked.status.id for tracked in removed]
    if gone:
        connection.execute(delete(conjunctions).where(conjunctions.c.id.in_(gone)))
    _save_rows(connection, changed)
    _save_settled(connection, changed, gone)

    differences: Counter[tuple[str, str]] = Counter()
    for tracked in (*changed, *removed):
        differences.subtract(_tallied(tracked.stored_status))
    for tracked in changed:
        differences.update(_tallied(tracked.status))
    _adjust_tallies(connection, differences)


def mark_unpublished(
    connection: Connection, changed: Collection[str], removed: Collection[str] = ()
) -> None:
    """Note that the conjunctions topic lacks the latest state of these conjunctions."""
    rows = [{"conjunction_id": i, "is_removal": False} for i in changed]
    rows += [{"conjunction_id": i, "is_removal": True} for i in removed]
    if rows:
        connection.execute(insert(unpublished), rows)


def mark_all_unpublished(connection: Connection, *conditions: ColumnElement[bool]) -> None:
    """Have each conjunction that meets the conditions written to the conjunctions topic again."""
    ids = select(conjunctions.c.id, false()).where(*conditions)
    connection.execute(insert(unpublished).from_select(["conjunction_id", "is_removal"], ids))


def note_queue_change(connection: Connection, ids: Collection[str]) -> None:
    """Lock conjunctions and give them a new revision, since their records hold their unsent posts.

    Call this before any other write. It costs a fraction of loading and saving them.
    """
    c = conjunctions.c
    is_named = c.id.in_(ids)
    lock(connection, connection.scalars(select(c.pair_key).where(is_named)).all())
    connection.execute(update(conjunctions).where(is_named).values(revision=c.revision + 1))
    mark_all_unpublished(connection, is_named)


def advance_time(connection: Connection, column: str, time: datetime | None) -> None:
    """Move a time in the table `tracker_state` forward, and never back."""
    if time:
        is_earlier = tracker_state.c[column] < time.timestamp()
        connection.execute(
            update(tracker_state).where(is_earlier).values({column: time.timestamp()})
        )


def read_time(connection: Connection, column: str) -> datetime | None:
    """Return a time from the table `tracker_state`, or None if it was never set."""
    unix_s = connection.scalar(select(tracker_state.c[column]))
    return datetime.fromtimestamp(unix_s, UTC) if unix_s else None


def _save_rows(connection: Connection, changed: Sequence[Tracked]) -> None:
    new, same_names, renamed = [], [], []
    for tracked in changed:
        row, before = row_of(tracked), tracked.stored_status
        if before is None:
            new.append(row)
            continue
        row["row_id"] = row.pop("id")
        if _naming(before) == _naming(tracked.status):
            same_names.append({k: v for k, v in row.items() if k not in _NAMING_COLUMNS})
        else:
            renamed.append(row)
    if new:
        connection.execute(insert(conjunctions), new)
    for rows in filter(None, (same_names, renamed)):
        by_id = conjunctions.c.id == bindparam("row_id")
        connection.execute(update(conjunctions).where(by_id), rows)


def _save_settled(connection: Connection, changed: Sequence[Tracked], gone: list[str]) -> None:
    emptied = gone + [t.status.id for t in changed if t.history.replaces_stored and t.stored_status]
    if emptied:
        is_emptied = settled_updates.c.conjunction_id.in_(emptied)
        connection.execute(delete(settled_updates).where(is_emptied))
    added = [
        {
            "conjunction_id": tracked.status.id,
            "created_s": entry.created_s,
            "arrival_number": entry.arrival_number,
            "body": entry.update.model_dump_json(),
        }
        for tracked in changed
        for entry in tracked.history.newly_settled
    ]
    if added:
        connection.execute(insert(settled_updates), added)
    full = [{"id": t.status.id, "count": t.history.dropped} for t in changed if t.history.dropped]
    if full:
        connection.execute(_DROP_OLDEST, full)


def _interest_in(log: Bookkeeping) -> Interest:
    if log.actions or log.peak_priority == "act":
        return Interest.HANDLED
    return Interest.WAS_CONCERN if log.peak_level == "concern" else Interest.ROUTINE


def _naming(status: Status) -> list[tuple[str, str | None]]:
    return [(body.designator, body.name) for body in status.objects]


def _tallied(status: Status | None) -> list[tuple[str, str]]:
    """Return the tallies in which a conjunction with this status is counted."""
    if status is None:
        return []
    first, second = (searchable(body.name) for body in status.objects)
    state = f"{status.level} {status.priority} {status.handling.state}"
    return [("state", state), ("first_name", first), ("second_name", second)]


def _adjust_tallies(connection: Connection, differences: Counter[tuple[str, str]]) -> None:
    # Every tracker takes these rows in the same order, so that no two can deadlock.
    rows: list[dict[str, Any]] = [
        {"kind": kind, "value": value, "conjunctions": difference}
        for (kind, value), difference in sorted(differences.items())
        if difference
    ]
    if not rows:
        return
    add = upsert(connection, tallies)
    total = {"conjunctions": tallies.c.conjunctions + add.excluded.conjunctions}
    connection.execute(
        add.on_conflict_do_update(index_elements=["kind", "value"], set_=total), rows
    )
    if fallen := [{"k": row["kind"], "v": row["value"]} for row in rows if row["conjunctions"] < 0]:
        is_named = tallies.c.kind == bindparam("k"), tallies.c.value == bindparam("v")
        connection.execute(delete(tallies).where(*is_named, tallies.c.conjunctions == 0), fallen)
