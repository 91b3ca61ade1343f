"""Answers the questions of the board, the API and the metrics. The database does the searching."""

from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, func, or_, select, true

from safemargin.assessment.model import LEVELS, Level
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.database.tables import conjunctions, tallies
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.filters import search_term, searchable
from safemargin.tracking.state.records import records_of

_c = conjunctions.c
# Up to so many matches are found by their own indexes and sorted. With more, it is quicker to
# go down the board's order until the page is full.
FEW_MATCHES = 4000
_IDS_AT_ONCE = 5000


class StatusPage(NamedTuple):
    """The first statuses that pass a filter, as JSON, and the count of all that pass it."""

    statuses_json: list[str]
    total: int


def get(connection: Connection, conjunction_id: str) -> Conjunction | None:
    if not conjunction_id.isprintable():  # PostgreSQL refuses some characters in a query.
        return None
    record = records_of(connection, [conjunction_id]).get(conjunction_id)
    return Conjunction.model_validate_json(record) if record else None


def conjunctions_ahead(connection: Connection, designator: str, now: datetime) -> list[Conjunction]:
    """Return an object's conjunctions whose TCA may still be ahead, in order of time."""
    is_wanted = _has_designator(searchable(designator)), _c.last_tca_s > now.timestamp()
    ids = connection.scalars(select(_c.id).where(*is_wanted)).all()
    found = map(Conjunction.model_validate_json, records_of(connection, ids).values())
    return sorted(found, key=lambda conjunction: conjunction.tca)


def count_by_level(connection: Connection) -> dict[Level, int]:
    query = select(tallies.c.value, tallies.c.conjunctions).where(tallies.c.kind == "level")
    counts = {level: count for level, count in connection.execute(query)}  # noqa: C416
    return {level: counts.get(level, 0) for level in LEVELS}


def open_concerns(connection: Connection, now: datetime) -> tuple[int, float | None]:
    """Return the count of concerns whose TCA is ahead, and the seconds until the first."""
    is_open = _c.urgency == urgency("concern"), _c.tca_s >= now.timestamp()
    query = select(func.count(), func.min(_c.tca_s) - now.timestamp()).where(*is_open)
    count, soonest_s = connection.execute(query).one()
    return count, soonest_s


def listing(
    connection: Connection,
    now: datetime,
    levels: Collection[str] = (),
    query: str = "",
    limit: int | None = None,
) -> StatusPage:
    """List passes that are ahead before those that are over, by level and then nearest first."""
    wanted = [level for level in LEVELS if not levels or level in levels]
    now_s, term = now.timestamp(), search_term(query)
    is_match: ColumnElement[bool] = true()
    if not term:
        counts = count_by_level(connection)
        total = sum(counts[level] for level in wanted)
    else:
        total, by_designator = _count_matches(connection, term)
        # Adding 0 keeps the database from using the index of levels, in place of the search's.
        has_level = (_c.urgency + 0).in_([urgency(level) for level in wanted])
        if total <= FEW_MATCHES or by_designator:
            is_found = _is_found_by_index(term), has_level
            order = _c.tca_s < now_s, _c.urgency.desc(), func.abs(_c.tca_s - now_s), _c.id
            ids = connection.scalars(select(_c.id).where(*is_found).order_by(*order)).all()
            return StatusPage(_statuses(connection, ids[:limit]), len(ids))
        is_match = or_(_contains(_c.first_name, term), _contains(_c.second_name, term))
        if len(wanted) < len(LEVELS):
            is_wanted = _c.urgency.in_([urgency(level) for level in wanted])
            total = _count(connection, is_wanted, is_match)

    statuses: list[str] = []
    for section in _sections(wanted, now_s):
        room = None if limit is None else limit - len(statuses)
        if room != 0:
            statuses += connection.scalars(section.where(is_match).limit(room))
    return StatusPage(statuses, total)


def _sections(levels: Collection[Level], now_s: float) -> Iterator["Select[Any]"]:
    """Yield the parts of the board in their order. Each is one range of `conjunctions_in_order`."""
    ahead = _c.tca_s >= now_s, (_c.tca_s, _c.id)
    over = _c.tca_s < now_s, (_c.tca_s.desc(), _c.id.desc())
    for is_in_time, order in (ahead, over):
        for level in levels:
            yield select(_c.status).where(_c.urgency == urgency(level), is_in_time).order_by(*order)


def _statuses(connection: Connection, ids: Collection[str]) -> list[str]:
    """Return the JSON of the statuses with these ids, in the same order."""
    ordered, found = list(ids), dict[str, str]()
    for start in range(0, len(ordered), _IDS_AT_ONCE):
        query = select(_c.id, _c.status).where(_c.id.in_(ordered[start : start + _IDS_AT_ONCE]))
        found |= {row.id: row.status for row in connection.execute(query)}
    return [found[conjunction_id] for conjunction_id in ordered]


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
