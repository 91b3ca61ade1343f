"""Makes the changes that the clock alone brings about. Any tracker may make any of them."""

import logging
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Select, delete, exists, select, update

from safemargin.tracking.database.database import lock_key
from safemargin.tracking.database.engines import lock
from safemargin.tracking.database.tables import conjunctions, posts, tracker_state
from safemargin.tracking.evidence.update import urgency
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.paging.notification import silence_notification
from safemargin.tracking.paging.policy import OVER_S, PagingPolicy
from safemargin.tracking.state import outbox, rows
from safemargin.tracking.state.batch import BATCH_SIZE, Batch

log = logging.getLogger(__name__)


def review_due(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Queue the posts that have fallen due, such as one that was held for a private result."""
    if not policy.receivers:
        return
    review_s = conjunctions.c.review_s
    due = select(conjunctions.c.id).where(review_s <= now.timestamp()).order_by(review_s)
    if ids := _first_batch(connection, due):
        batch = Batch(connection, policy, now)
        for tracked in batch.load(ids):
            batch.review(tracked)
        batch.save()


def drop_late_posts(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Give up the posts about passes that are over."""
    is_late = posts.c.tca_s < now.timestamp() - OVER_S
    if ids := _first_batch(connection, select(posts.c.subject).where(is_late)):
        batch = Batch(connection, policy, now)
        for tracked in batch.load(ids):
            batch.mark_changed(tracked)
        connection.execute(delete(posts).where(is_late, posts.c.subject.in_(ids)))
        batch.save()
        log.warning("Gave up the posts for %d passes that are over.", len(set(ids)))


def remove_expired(
    connection: Connection, policy: PagingPolicy, keep: timedelta, now: datetime
) -> None:
    """Remove the conjunctions whose TCA and last update are both older than `keep`."""
    expired = select(conjunctions.c.id).where(
        conjunctions.c.kept_from_s < now.timestamp() - keep.total_seconds(),
        ~exists().where(posts.c.subject == conjunctions.c.id),
    )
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
        names = (receiver.name for receiver in policy.receivers)
        outbox.add_notice(connection, names, silence_notification(freshness, now))


def adopt_timing(connection: Connection, policy: PagingPolicy, now: datetime) -> None:
    """Have conjunctions reviewed again if the settings that time their posts have changed."""
    if connection.scalar(select(tracker_state.c.review_timing)) != policy.timing:
        c = conjunctions.c
        timed = select(c.id).where(c.urgency == urgency("unknown"), c.tca_s > now.timestamp())
        # A row that another tracker is changing gets its time of review from that tracker.
        is_free = c.id.in_(timed.with_for_update(skip_locked=True))
        connection.execute(update(conjunctions).where(is_free).values(review_s=0))
        connection.execute(update(tracker_state).values(review_timing=policy.timing))


def _first_batch(connection: Connection, ids: "Select[Any]") -> list[str]:
    return list(connection.scalars(ids.limit(BATCH_SIZE)))
