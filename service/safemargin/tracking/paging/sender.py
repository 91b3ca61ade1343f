"""Sends one receiver's queue: the most urgent post first, and no faster than it can take them."""

import asyncio
import logging
import time
from datetime import UTC, datetime
from typing import NamedTuple

import aiohttp
from prometheus_client import Counter
from sqlalchemy import Connection, delete, select

from safemargin.stream.supervisor import pause
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.database.tables import conjunctions, posts
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.paging.receivers import Receiver
from safemargin.tracking.paging.webhook import DeliveryFailure
from safemargin.tracking.state import outbox, rows
from safemargin.tracking.state.batch import Batch
from safemargin.tracking.state.outbox import QueuedPost

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 60.0
_IDLE_S = 0.5


class _Attempt(NamedTuple):
    post: QueuedPost
    failure: DeliveryFailure | None
    ended: datetime


class Sender:
    """Sends each conjunction's changes in order. A post that is refused holds up no other.

    Every tracker runs a sender for each receiver, and a lock in the database lets one post at a
    time. A post leaves the queue only after it was delivered, so a crash may repeat it.
    """

    def __init__(
        self, receiver: Receiver, database: Database, policy: PagingPolicy, attempts: Counter
    ) -> None:
        self._receiver, self._database, self._policy = receiver, database, policy
        self._attempts = attempts
        self._unrecorded: _Attempt | None = None
        self.fault: DatabaseFault | None = None  # The main loop reports it, until a turn succeeds.
        self.has_news = asyncio.Event()
        self.sending = asyncio.Lock()  # It is held until a post's outcome is in the database.

    async def run(self, may_send: asyncio.Event) -> None:
        """Send for ever, whenever `may_send` is set. This needs the database, but not Kafka."""
        async with aiohttp.ClientSession(trust_env=True) as http:
            while await may_send.wait():
                self.has_news.clear()
                try:
                    async with self.sending:
                        wait_s = await self._take_turn(http)
                    self.fault = None
                except DatabaseFault as fault:
                    self.fault, wait_s = fault, _IDLE_S
                await pause(self.has_news, min(wait_s, _IDLE_S))

    async def _take_turn(self, http: aiohttp.ClientSession) -> float:
        """Send one post if one is due, and return the seconds until it is worth trying again."""
        name, database = self._receiver.name, self._database
        async with database.try_lock(f"receiver {name}") as is_ours:
            if not is_ours:
                return _IDLE_S
            # If the database could not record the last post, it is not sent over and over.
            if self._unrecorded is None:
                if (left_s := await database.read(outbox.paused_until_s, name) - time.time()) > 0:
                    return left_s
                post = await database.read(outbox.next_post, name, datetime.now(UTC))
                if post is None:
                    return _IDLE_S
                self._unrecorded = await self._attempt(http, post)
            await database.write(self._record, self._unrecorded)
            self._unrecorded = None
            return 0

    async def _attempt(self, http: aiohttp.ClientSession, post: QueuedPost) -> _Attempt:
        failure = await self._receiver.deliver(http, post.body)
        self._attempts.labels("failed" if failure else "delivered").inc()
        if failure:
            asked_s = failure.retry_after_s
            why = failure.why + (f"; it asks for a pause of {asked_s:.0f} s" if asked_s else "")
            log.warning(
                "The %s did not take change %s (%s); it will be retried.",
                *(self._receiver.name, post.body.id, why),
            )
        return _Attempt(post, failure, datetime.now(UTC))

    def _record(self, connection: Connection, attempt: _Attempt) -> None:
        post, failure, ended = attempt
        name, interval_s = self._receiver.name, self._receiver.interval_s
        asked_s = (failure.retry_after_s or 0) if failure else 0
        if failure is None:
            self._record_delivery(connection, post, ended)
        elif not asked_s:
            # The wait is longer than the interval, or the first in line would take every turn.
            first_s = max(FIRST_RETRY_S, 1.5 * interval_s)
            delay_s = max(min(2 * post.retry_delay_s, LONGEST_RETRY_S), first_s)
            outbox.retry_later(connection, post.serial, delay_s, ended)
        outbox.pause_receiver(connection, name, ended.timestamp() + max(interval_s, asked_s))

    def _record_delivery(self, connection: Connection, post: QueuedPost, now: datetime) -> None:
        """Take a post off the queue, and have the conjunctions topic learn that it was sent."""
        is_silence = post.body.kind == "feed_silent"
        # The topic holds only conjunctions, so the one that will be kept longest notes a silence.
        longest_kept = select(conjunctions.c.id).order_by(conjunctions.c.kept_from_s.desc())
        ids = connection.scalars(longest_kept.limit(1)).all() if is_silence else [post.subject]
        batch = Batch(connection, self._policy, now)
        for tracked in batch.load(ids, also_lock=["feed_silent"] * is_silence):
            if is_silence:
                tracked.remember(silence_posted=now)
            batch.mark_changed(tracked)
        # Catching up from the topic renumbers posts, and a restored backup reuses their numbers.
        is_sent = posts.c.receiver == self._receiver.name, posts.c.post_id == post.body.id
        connection.execute(delete(posts).where(*is_sent))
        if post.retry_delay_s:  # The receiver is back, so other posts need not sit out their waits.
            outbox.retry_all_now(connection, self._receiver.name)
        batch.save()
        if is_silence:
            rows.advance_time(connection, "silence_posted_s", now)
