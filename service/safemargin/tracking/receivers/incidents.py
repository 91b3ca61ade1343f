"""Keeps each pager's incidents in step with the conjunctions.

The database notes which conjunctions a pager has been told are open. Most posts come from its
queue. Comparing the notes with the conjunctions then finds what no queued post says: a pass that
is over, closed, less urgent or joined to another, or an `act` from before the pager was added.
"""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, and_, delete, exists, or_, select

from safemargin.tracking.conjunction import Bookkeeping, Change, Status
from safemargin.tracking.database.engines import put_row, upsert
from safemargin.tracking.database.tables import conjunctions, incidents, posts
from safemargin.tracking.evidence.update import short_hash
from safemargin.tracking.paging.notification import Notification, notification
from safemargin.tracking.paging.policy import OVER_S
from safemargin.tracking.priority import Priority, priority_rank
from safemargin.tracking.receivers.receiver import SEVERITY_OF, Post
from safemargin.tracking.receivers.wording import title_of
from safemargin.tracking.settings import TrackSettings

_c, _i = conjunctions.c, incidents.c


class _Noted(NamedTuple):
    key: str
    status: Status
    is_delivered: bool


class Incidents(NamedTuple):
    """The incidents of one pager, which has one for each conjunction from `least` up."""

    receiver: str
    least: Priority
    settings: TrackSettings

    def post_for(self, connection: Connection, body: Notification) -> Post:
        """Work out which incident a conjunction's notification opens, and which it resolves.

        Another priority or worse news gets a new incident. Otherwise it would only add a line to
        one that someone has already acknowledged, and would wake nobody.
        """
        assert body.status
        status, noted = body.status, self._noted(connection, body.status.id)
        priority, was = status.priority, body.previous_priority
        old_key = _key(status, was) if was and self._covers(was) else None
        old_key = noted.key if noted else old_key
        if not (priority and self._covers(priority)) or status.handling.state == "closed":
            return Post(body, title_of(status, "ENDED"), "info", resolves=old_key)
        key = _key(status, priority)
        if noted and noted.status.priority == priority:
            is_worse = noted.is_delivered and _is_worse(body, noted.status)
            key = f"{key}-{body.id}" if is_worse else noted.key
        title = title_of(status, priority.upper())
        return Post(body, title, SEVERITY_OF[priority], key, None if old_key == key else old_key)

    def record_attempt(self, connection: Connection, post: Post) -> None:
        """Note that an incident may be about to open, so that a crash cannot lose its end."""
        if post.opens and (status := post.body.status):
            # A priority of 0 matches no open conjunction, so the start is still owed.
            row = self._row(status, post.opens) | {"priority": 0}
            connection.execute(upsert(connection, incidents).values(row).on_conflict_do_nothing())

    def record_delivery(self, connection: Connection, post: Post) -> None:
        """Note which incident of a conjunction is open, now that the pager has taken this post."""
        if (status := post.body.status) is None:
            return
        if post.opens:
            put_row(connection, incidents, **self._row(status, post.opens))
        else:
            connection.execute(delete(incidents).where(*self._is_row_of(status.id)))

    def corrections(self, connection: Connection, now: datetime) -> list[Notification]:
        """Return the posts that would bring the pager up to date, starts before ends."""
        now_s, is_ours = now.timestamp(), _i.receiver == self.receiver
        is_ahead = _c.tca_s >= now_s - OVER_S
        is_open = (_c.priority >= priority_rank(self.least)) & is_ahead & (_c.handling != "closed")
        is_told = exists().where(is_ours, _i.conjunction_id == _c.id, _i.priority == _c.priority)
        # A post that is queued, or that a review is about to queue, will say it in better words.
        is_queued = exists().where(posts.c.receiver == self.receiver, posts.c.subject == _c.id)
        are_ahead = (or_(due_s.is_(None), due_s > now_s) for due_s in (_c.review_s, _c.post_due_s))
        is_settled = and_(~is_queued, *are_ahead)

        untold = select(_c.status, _c.bookkeeping).where(is_open, ~is_told, is_settled)
        found = [
            self._start(connection, Status.model_validate_json(row.status))
            for row in connection.execute(untold.order_by(_c.priority.desc(), _c.tca_s).limit(50))
            if not is_held(Bookkeeping.model_validate_json(row.bookkeeping))
        ]
        ended = (
            select(_i.status.label("noted"), _c.status, _c.bookkeeping)
            .select_from(incidents.outerjoin(conjunctions, _c.id == _i.conjunction_id))
            .where(is_ours, or_(_c.id.is_(None), ~is_ahead, ~is_open & is_settled))
        )
        for row in connection.execute(ended.limit(50)):
            if not (row.bookkeeping and is_held(Bookkeeping.model_validate_json(row.bookkeeping))):
                latest = Status.model_validate_json(row.status) if row.status else None
                found.append(_end(Status.model_validate_json(row.noted), latest, now))
        return found

    def _start(self, connection: Connection, status: Status) -> Notification:
        noted = self._noted(connection, status.id)
        known = noted.status if noted and noted.is_delivered else None
        change = Change(
            id=short_hash(status.id, status.updates, status.priority),
            previous_level=known.level if known else None,
            previous_priority=known.priority if known else None,
            status=status,
            kind="priority",
            url=self.settings.page_url(status.id),
        )
        return notification(change)

    def _covers(self, priority: Priority) -> bool:
        return priority_rank(priority) >= priority_rank(self.least)

    def _noted(self, connection: Connection, conjunction_id: str) -> _Noted | None:
        row = connection.execute(select(incidents).where(*self._is_row_of(conjunction_id))).first()
        if row is None:
            return None
        return _Noted(row.incident_key, Status.model_validate_json(row.status), row.priority > 0)

    def _row(self, status: Status, key: str) -> dict[str, object]:
        return {
            "receiver": self.receiver,
            "conjunction_id": status.id,
            "incident_key": key,
            "priority": priority_rank(status.priority),
            "status": status.model_dump_json(),
        }

    def _is_row_of(self, conjunction_id: str) -> list[ColumnElement[bool]]:
        return [_i.receiver == self.receiver, _i.conjunction_id == conjunction_id]


def is_held(bookkeeping: Bookkeeping) -> bool:
    """Return True if a conjunction's news waits for a private result that may undo it."""
    return bool(bookkeeping.told and bookkeeping.told.held_until)


def _is_worse(body: Notification, noted: Status) -> bool:
    """Return True if a post tells of a greater risk, or its conjunction has since been reopened."""
    assert body.status
    handling = body.status.handling
    is_reopened = handling.state == "open" and handling != noted.handling
    # The priority can stay the same when a concern follows an `unknown` or a what-if.
    is_now_concern = body.kind == "level" and body.status.level == "concern"
    return is_reopened or is_now_concern or body.kind in ("pc_grew", "new_concern", "reopened")


def _key(status: Status, priority: Priority) -> str:
    return f"safemargin-{status.id}-{priority}"


def _end(noted: Status, latest: Status | None, now: datetime) -> Notification:
    """Say why an incident ends, without claiming that the pass is or was safe."""
    if (latest or noted).tca < now:
        why = "Its TCA has passed."
    elif latest is None:
        why = "It was joined to another conjunction of these objects, which has its own pages."
    elif latest.handling.state == "closed":
        why = "It was closed on the board."
    else:
        why = f"Its level is now {latest.level}, and its priority {latest.priority or 'none'}."
    return Notification(
        id=short_hash(noted.id, noted.updates, "ended"),
        previous_level=noted.level,
        status=noted.model_copy(update={"priority": None}),
        kind="priority",
        text=f"{title_of(noted, 'ENDED')}, TCA {noted.tca:%Y-%m-%d %H:%M:%S} UTC. {why}",
    )
