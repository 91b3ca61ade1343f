"""Makes the changes that the clock alone brings about. Any tracker may make any of them."""

import logging
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Select, and_, delete, exists, or_, select, update

from safemargin.tracking.conjunction import WEBHOOK
from safemargin.tracking.database.database import lock_key
from safemargin.tracking.database.engines import lock
from safemargin.tracking.database.tables import Interest, conjunctions, posts, tracker_state
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.paging.notification import silence_notification
from safemargin.tracking.paging.policy import OVER_S, PagingPolicy
from safemargin.tracking.state import outbox, rows
from safemargin.tracking.state.batch import BATCH_SIZE, Batch

log = logging.getLogger(__name__)


def review_due(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Raise the priorities whose time has come, and queue the posts that have fallen due."""
    c, ids = conjunctions.c, set[str]()
    for due_s in (c.review_s, c.post_due_s) if policy.receivers else (c.review_s,):
        due = select(c.id).where(due_s <= now.timestamp()).order_by(due_s.desc())
        ids.update(_first_batch(connection, due))
    if ids:
        batch = Batch(connection, policy, now)
        for tracked in batch.load(ids):
            batch.review(tracked)
        batch.save()


def drop_late_posts(connection: Connection, now: datetime) -> None:
    """Give up the posts about passes that are over."""
    is_late = posts.c.tca_s < now.timestamp() - OVER_S
    if ids := _first_batch(connection, select(posts.c.subject).where(is_late)):
        rows.note_queue_change(connection, ids)
        connection.execute(delete(posts).where(is_late, posts.c.subject.in_(ids)))
        log.warning("Gave up the posts for %d passes that are over.", len(set(ids)))


def remove_expired(
    connection: Connection, policy: PagingPolicy, keep: timedelta, now: datetime
) -> None:
    """Remove the conjunctions whose TCA, last update and last action are all older than `keep`.

    One that had an action, or was an `act`, is kept for the longer time in the settings.
    """
    c, keep_handled = conjunctions.c, max(keep, timedelta(days=policy.settings.keep_handled_days))
    is_old = (
        and_(
            c.interest == int(interest),
            c.kept_from_s
            < (now - (keep_handled if interest is Interest.HANDLED else keep)).timestamp(),
        )
        for interest in Interest
    )
    expired = select(c.id).where(or_(*is_old), ~exists().where(posts.c.subject == c.id))
    if ids := _first_batch(connection, expired):
        batch = Batch(connection, policy, now)
        loaded = batch.load(ids)
        # Another tracker may have updated one of them before we had its lock.
        still_expired = set(connection.scalars(expired.where(conjunctions.c.id.in_(ids))))
        for tracked in loaded:
            if tracked.status.id in still_expired:
                batch.remove(tracked)
        batch.save()


def check_silence(
    connection: Connection, policy: PagingPolicy, freshness: Freshness, now: datetime
) -> None:
    """Queue one notice for each spell without assessments, and withdraw it when they resume."""
    lock(connection, [lock_key("feed_silent")])
    newest = freshness.newest = rows.read_time(connection, "newest_assessed_s")
    posted = rows.read_time(connection, "silence_posted_s")
    is_posted = posted is not None and (newest is None or posted > newest)
    if not freshness.is_silent(now):
        outbox.discard(connection, ["feed_silent"])
    elif freshness.is_caught_up and not is_posted:  # A backlog may hold newer assessments.
        # The other receivers hear of a silence as a fault, which also has an end.
        names = (receiver.name for receiver in policy.receivers if receiver.name == WEBHOOK)
        outbox.add_notice(connection, names, silence_notification(freshness, now))


def note_silence_posted(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Record that the webhook has taken the notice of a silence, and drop that from the queue.

    The topic holds only conjunctions, so the one that will be kept longest carries the record.
    """
    longest_kept = select(conjunctions.c.id).order_by(conjunctions.c.kept_from_s.desc()).limit(1)
    batch = Batch(connection, policy, now)
    for tracked in batch.load(connection.scalars(longest_kept).all(), also_lock=["feed_silent"]):
        tracked.remember(silence_posted=now)
        batch.mark_changed(tracked)
    outbox.discard(connection, ["feed_silent"])
    batch.save()
    rows.advance_time(connection, "silence_posted_s", now)


def adopt_timing(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Have the passes ahead reviewed again, if the settings for priorities or posts are new."""
    c, adopted = conjunctions.c, connection.scalar(select(tracker_state.c.review_timing))
    if adopted == policy.timing:
        return
    if adopted is not None:  # A new database was filled under the present settings.
        # A row that another tracker is changing gets its time of review from that tracker.
        ahead = select(c.id).where(c.tca_s > now.timestamp()).with_for_update(skip_locked=True)
        # These times are long past, and so due. They put the most urgent passes first.
        connection.execute(update(conjunctions).where(c.id.in_(ahead)).values(review_s=c.priority))
    connection.execute(update(tracker_state).values(review_timing=policy.timing))


def _first_batch(connection: Connection, ids: "Select[Any]") -> list[str]:
    return list(connection.scalars(ids.limit(BATCH_SIZE)))
