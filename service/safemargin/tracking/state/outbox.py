"""Keeps each receiver's queue of posts in the database.

A post is either a change of a conjunction, which is also stored in that conjunction's record on
the topic, or a notice about the tracker itself, which is only here.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, Double, bindparam, delete, func, insert, select, update

from safemargin.assessment.model import Level
from safemargin.tracking.conjunction import Change
from safemargin.tracking.database.database import lock_key
from safemargin.tracking.database.engines import lock, put_row
from safemargin.tracking.database.tables import posts, receivers
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.paging.notification import Notification, notification
from safemargin.tracking.paging.policy import OVER_S
from safemargin.tracking.priority import Priority, priority_rank

MOST_UNSENT = 20  # A receiver's queue keeps so many changes of one conjunction.


class QueuedChange(NamedTuple):
    """A change of a conjunction, on its way into one receiver's queue."""

    receiver: str
    conjunction_id: str
    change: Change


class QueuedPost(NamedTuple):
    """The post at the head of a queue."""

    serial: int
    subject: str
    retry_delay_s: float  # It is 0 until the post has failed.
    body: Notification


def add_changes(connection: Connection, queued: Sequence[QueuedChange]) -> None:
    """Append changes to their queues, and drop the oldest where a conjunction has too many."""
    if not queued:
        return
    subjects = {each.conjunction_id for each in queued}
    rows = [
        {
            "receiver": receiver,
            "post_id": change.id,
            "subject": conjunction_id,
            "urgency": _urgency_of(change.status.priority, change.status.level),
            "is_reminder": change.kind == "reminder",
            "tca_s": change.status.tca.timestamp(),
            "body": change.model_dump_json(),
        }
        for receiver, conjunction_id, change in queued
    ]
    # While a receiver is down, reminders must not pile up and push the news out of its queue.
    drop_reminders(connection, subjects)
    connection.execute(insert(posts), rows)
    age = func.row_number().over(
        partition_by=(posts.c.subject, posts.c.receiver), order_by=posts.c.serial.desc()
    )
    aged = select(posts.c.serial, age.label("age")).where(posts.c.subject.in_(subjects)).subquery()
    too_old = select(aged.c.serial).where(aged.c.age > MOST_UNSENT)
    connection.execute(delete(posts).where(posts.c.serial.in_(too_old)))


def drop_reminders(connection: Connection, ids: Collection[str]) -> None:
    """Delete the reminders about these conjunctions that have not been sent yet."""
    connection.execute(delete(posts).where(posts.c.subject.in_(ids), posts.c.is_reminder))


def _urgency_of(priority: Priority | None, level: Level) -> int:
    """Return a number that orders posts by their priority, and then by their level."""
    return 10 * priority_rank(priority) + urgency(level)


def add_notice(connection: Connection, names: Iterable[str], notice: Notification) -> None:
    """Queue a notice for the named receivers, unless one of its kind is waiting already."""
    lock(connection, [lock_key(notice.kind)])
    if not connection.scalar(select(func.count()).where(posts.c.subject == notice.kind)):
        row = {
            "post_id": notice.id,
            "subject": notice.kind,
            "urgency": _urgency_of("act", "unknown"),
        }
        for name in names:
            connection.execute(
                insert(posts).values(**row, receiver=name, body=notice.model_dump_json())
            )


def discard(connection: Connection, subjects: Collection[str]) -> None:
    """Delete all posts about these subjects from every queue."""
    if subjects:
        connection.execute(delete(posts).where(posts.c.subject.in_(subjects)))


def unsent_json(connection: Connection, ids: Collection[str]) -> dict[str, dict[str, list[str]]]:
    """Return the queued changes of these conjunctions, by conjunction and then by receiver."""
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    query = select(posts).where(posts.c.subject.in_(ids)).order_by(posts.c.serial)
    for row in connection.execute(query):
        found[row.subject][row.receiver].append(row.body)
    return found


def count_changes(connection: Connection, receiver: str) -> int:
    """Count the changes of conjunctions in a receiver's queue, which leaves out notices."""
    is_wanted = posts.c.receiver == receiver, posts.c.tca_s.is_not(None)
    return connection.scalar(select(func.count()).where(*is_wanted)) or 0


# The query for the head of a queue is built once, since that takes longer than to run it.
_NOW_S = bindparam("now_s", type_=Double)
_TCA_S = func.coalesce(posts.c.tca_s, _NOW_S)
_AHEAD_S = func.max(_TCA_S) - _NOW_S
_NEXT_POST = select(posts).where(
    posts.c.serial
    == select(func.min(posts.c.serial))
    .where(posts.c.receiver == bindparam("receiver"), _TCA_S >= _NOW_S - OVER_S)
    .group_by(posts.c.subject)
    .having(func.max(posts.c.retry_at_s) <= _NOW_S)
    .order_by(_AHEAD_S < 0, func.max(posts.c.urgency).desc(), func.abs(_AHEAD_S))
    .limit(1)
    .scalar_subquery()
)


def next_post(connection: Connection, receiver: str, now: datetime) -> QueuedPost | None:
    """Return the oldest post of the most urgent subject that is not waiting for a retry.

    Passes that are still ahead come first, by their most urgent post and then by TCA.
    """
    row = connection.execute(_NEXT_POST, {"receiver": receiver, "now_s": now.timestamp()}).first()
    if row is None:
        return None
    if row.tca_s is None:
        body = Notification.model_validate_json(row.body)
    else:
        body = notification(Change.model_validate_json(row.body))
    return QueuedPost(row.serial, row.subject, row.retry_delay_s, body)


def remove_post(connection: Connection, receiver: str, post_id: str) -> None:
    """Take a post off a queue by its id, since catching up from the topic renumbers the posts."""
    connection.execute(
        delete(posts).where(posts.c.receiver == receiver, posts.c.post_id == post_id)
    )


def retry_later(connection: Connection, serial: int, delay_s: float, now: datetime) -> None:
    retry = {"retry_delay_s": delay_s, "retry_at_s": now.timestamp() + delay_s}
    connection.execute(update(posts).where(posts.c.serial == serial).values(retry))


def retry_all_now(connection: Connection, receiver: str) -> None:
    """End the waits of a receiver's failed posts, skipping any that another tracker is changing."""
    waiting = select(posts.c.serial).where(posts.c.receiver == receiver, posts.c.retry_at_s > 0)
    is_free = posts.c.serial.in_(waiting.with_for_update(skip_locked=True))
    connection.execute(update(posts).where(is_free).values(retry_delay_s=0, retry_at_s=0))


def pause_receiver(connection: Connection, receiver: str, until_s: float) -> None:
    put_row(connection, receivers, name=receiver, paused_until_s=until_s)


def paused_until_s(connection: Connection, receiver: str) -> float:
    query = select(receivers.c.paused_until_s).where(receivers.c.name == receiver)
    return connection.scalar(query) or 0.0
