"""Answers the questions of the board, the API and the metrics. The database does the searching."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import product
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, and_, case, func, or_, select, true

from safemargin.assessment.model import LEVELS, Level
from safemargin.tracking.conjunction import CaseFile, Conjunction, Status
from safemargin.tracking.database.tables import Interest, conjunctions, tallies
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.filters import search_term, searchable
from safemargin.tracking.priority import PRIORITIES, Priority, priority_rank
from safemargin.tracking.state.records import records_of

_c = conjunctions.c
# Up to so many matches are found by their own indexes and sorted. With more, it is quicker to
# go down the board's order until the page is full.
FEW_MATCHES = 4000
STATUSES_AT_ONCE = 2000


class StatusPage(NamedTuple):
    """The first statuses that pass a filter, as JSON, and the count of all that pass it."""

    statuses_json: list[str]
    total: int
    later_ids: list[str]  # A long list goes on with these, since its statuses would fill memory.


def get(connection: Connection, conjunction_id: str) -> Conjunction | None:
    """Return a conjunction with its whole history, or None if there is no such id."""
    if not conjunction_id.isprintable():  # PostgreSQL refuses some characters in a query.
        return None
    record = records_of(connection, [conjunction_id]).get(conjunction_id)
    return Conjunction.model_validate_json(record) if record else None


def conjunctions_ahead(connection: Connection, designator: str, now: datetime) -> list[Conjunction]:
    """Return an object's conjunctions whose TCA may still be ahead, in order of time."""
    ids = ids_ahead(connection, designator, now)
    found = map(Conjunction.model_validate_json, records_of(connection, ids).values())
    # The index ignores a designator's case, but the planner tells two such objects apart.
    own = (one for one in found if designator in (body.designator for body in one.objects))
    return sorted(own, key=lambda conjunction: conjunction.tca)


def ids_ahead(connection: Connection, designator: str, now: datetime) -> list[str]:
    """Return the ids of an object's conjunctions whose TCA may still be ahead."""
    is_wanted = _has_designator(searchable(designator)), _c.last_tca_s > now.timestamp()
    return list(connection.scalars(select(_c.id).where(*is_wanted)))


@dataclass
class Counts:
    """How many conjunctions there are. All but `levels` leave out those that are clear or over."""

    levels: Counter[str] = field(default_factory=Counter)
    open_levels: Counter[str] = field(default_factory=Counter)
    priorities: Counter[str] = field(default_factory=Counter)
    unacknowledged_acts: int = 0


def counts(connection: Connection, now: datetime) -> Counts:
    """Count the conjunctions from the tallies, in a time that does not grow with the board."""
    found = Counts()
    for (level, priority, state), count in _count_by_state(connection, now).items():
        found.levels[level] += count
        if priority in PRIORITIES:
            found.open_levels[level] += count
            found.priorities[priority] += count
        if (priority, state) == ("act", "open"):
            found.unacknowledged_acts += count
    return found


def _tallies_by_state(connection: Connection) -> Counter[tuple[str, ...]]:
    query = select(tallies.c.value, tallies.c.conjunctions).where(tallies.c.kind == "state")
    return Counter({tuple(state.split()): count for state, count in connection.execute(query)})


def _count_by_state(connection: Connection, now: datetime) -> Counter[tuple[str, ...]]:
    """Count conjunctions by level, priority and handling. A pass that is over has no priority."""
    found = _tallies_by_state(connection)
    # A pass keeps its stored priority until a timer has seen that it is over.
    is_stale = _has_rank(PRIORITIES, LEVELS), _c.tca_s < now.timestamp()
    for text in connection.scalars(select(_c.status).where(*is_stale)):
        status = Status.model_validate_json(text)
        found[status.level, str(status.priority), status.handling.state] -= 1
        found[status.level, str(None), status.handling.state] += 1
    return found


def open_concerns(connection: Connection, now: datetime) -> tuple[int, float | None]:
    """Return the count of concerns whose TCA is ahead, and the seconds until the first."""
    is_open = _has_rank(PRIORITIES, ["concern"]), _c.tca_s >= now.timestamp()
    query = select(func.count(), func.min(_c.tca_s) - now.timestamp()).where(*is_open)
    count, soonest_s = connection.execute(query).one()
    return count, soonest_s


def period(connection: Connection, start: datetime, end: datetime) -> list[CaseFile]:
    """Return, by TCA, the concerns and the handled conjunctions that were open during a period."""
    is_wanted = (
        _c.interest.in_([int(Interest.WAS_CONCERN), int(Interest.HANDLED)]),
        _c.kept_from_s >= start.timestamp(),
    )
    query = select(_c.status, _c.bookkeeping).where(*is_wanted).order_by(_c.tca_s, _c.id)
    files = (
        CaseFile.model_validate(json.loads(status) | json.loads(bookkeeping))
        for status, bookkeeping in connection.execute(query)
    )
    return [file for file in files if (file.first_seen or file.updated) <= end]


def listing(
    connection: Connection,
    now: datetime,
    levels: Collection[str] = (),
    query: str = "",
    limit: int | None = None,
    priorities: Collection[str] = (),
    *,
    by_tca: bool = False,
) -> StatusPage:
    """List the passes ahead by priority, level and TCA, and then those that are over by level.

    With `by_tca`, which needs a `query`, they are all in order of time instead.
    """
    wanted = [level for level in LEVELS if not levels or level in levels]
    ranks = [each for each in (*PRIORITIES, None) if not priorities or each in priorities]
    now_s, term = now.timestamp(), search_term(query)
    is_over = _c.tca_s < now_s
    is_in_time = ~is_over if priorities else true()
    is_match: ColumnElement[bool] = true()
    if not term:
        total = sum(
            count
            for (level, priority, _), count in _count_by_state(connection, now).items()
            if level in wanted and (not priorities or priority in priorities)
        )
    else:
        total, by_designator = _count_matches(connection, term)
        if total <= FEW_MATCHES or by_designator or by_tca:
            is_found = _is_found_by_index(term), _has_rank(ranks, wanted, use_index=False)
            priority = case((is_over, -1), else_=_c.priority)
            order = priority.desc(), _c.urgency.desc(), func.abs(_c.tca_s - now_s)
            found = select(_c.id).where(*is_found, is_in_time)
            ids = connection.scalars(
                found.order_by(*([_c.tca_s] if by_tca else order), _c.id)
            ).all()
            return _page(connection, ids[:limit], len(ids))
        is_match = or_(_contains(_c.first_name, term), _contains(_c.second_name, term))
        if levels or priorities:
            total = _count(connection, _has_rank(ranks, wanted), is_in_time, is_match)

    listed: list[str] = []
    for section in _sections(ranks, wanted, _tallies_by_state(connection), now_s):
        room = None if limit is None else limit - len(listed)
        if room != 0:
            listed += connection.scalars(section.where(is_match).limit(room))
    return _page(connection, listed, total)


def _page(connection: Connection, ids: Sequence[str], total: int) -> StatusPage:
    first, later = ids[:STATUSES_AT_ONCE], list(ids[STATUSES_AT_ONCE:])
    return StatusPage(statuses_json(connection, first), total, later)


def _sections(
    priorities: Collection[Priority | None],
    levels: Collection[Level],
    states: Iterable[tuple[str, ...]],
    now_s: float,
) -> Iterator["Select[Any]"]:
    """Yield the parts of the board in their order. Each is one range of `conjunctions_in_order`."""
    present = {state[:2] for state in states}
    for priority, level in product(priorities, levels):
        if (level, str(priority)) in present:
            is_ahead = _has_rank([priority], [level]), _c.tca_s >= now_s
            yield select(_c.id).where(*is_ahead).order_by(_c.tca_s, _c.id)
    if None in priorities:
        # Passes that still have a priority have only just ended, so they are the nearest.
        for level, group in product(levels, (PRIORITIES, [None])):
            if any((level, str(priority)) in present for priority in group):
                is_over = _has_rank(group, [level]), _c.tca_s < now_s
                yield select(_c.id).where(*is_over).order_by(_c.tca_s.desc(), _c.id.desc())


def _has_rank(
    priorities: Iterable[Priority | None], levels: Iterable[Level], *, use_index: bool = True
) -> ColumnElement[bool]:
    # Adding 0 keeps the database from using the board's index in place of a search's.
    priority = _c.priority if use_index else _c.priority + 0
    return and_(
        priority.in_([priority_rank(each) for each in priorities]),
        _c.urgency.in_([urgency(level) for level in levels]),
    )


def statuses_json(connection: Connection, ids: Sequence[str]) -> list[str]:
    """Return the JSON of those statuses with these ids that still exist, in the same order."""
    query = select(_c.id, _c.status).where(_c.id.in_(ids))
    found = {row.id: row.status for row in connection.execute(query)}
    return [found[conjunction_id] for conjunction_id in ids if conjunction_id in found]


def _count_matches(connection: Connection, term: str) -> tuple[int, int]:
    """Return how many conjunctions match by name, and how many by designator."""
    by_designator = _count(connection, _has_designator(term))
    if term.isdigit():
        return by_designator, by_designator
    sums = {}
    for side in ("first_name", "second_name"):
        query = _matching_names(side, term).with_only_columns(func.sum(tallies.c.conjunctions))
        sums[side] = int(connection.scalar(query) or 0)
    # Those in which both names match were counted twice. They are sought from the rarer side.
    rarer, other = sorted(sums, key=lambda side: sums[side])
    is_double = _c[rarer].in_(_matching_names(rarer, term)), _contains(_c[other], term)
    twice = _count(connection, *is_double) if sums[rarer] else 0
    return sum(sums.values()) - twice, by_designator


def _is_found_by_index(term: str) -> ColumnElement[bool]:
    sides = () if term.isdigit() else ("first_name", "second_name")
    return or_(_has_designator(term), *(_c[s].in_(_matching_names(s, term)) for s in sides))


def _has_designator(term: str) -> ColumnElement[bool]:
    return or_(_c.low_designator == term, _c.high_designator == term)


def _matching_names(side: str, term: str) -> "Select[Any]":
    return select(tallies.c.value).where(tallies.c.kind == side, _contains(tallies.c.value, term))


def _contains(column: ColumnElement[Any], term: str) -> ColumnElement[bool]:
    escaped = term.replace("/", "//").replace("%", "/%").replace("_", "/_")
    return column.like(f"%{escaped}%", escape="/")


def _count(connection: Connection, *conditions: ColumnElement[bool]) -> int:
    return connection.scalar(select(func.count()).select_from(conjunctions).where(*conditions)) or 0
