"""Sends one receiver's queue: the most urgent post first, and no faster than it can take them."""

import asyncio
import time
from datetime import UTC, datetime
from typing import NamedTuple

import aiohttp
from sqlalchemy import Connection

from safemargin.stream.supervisor import pause
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.receivers.http import DeliveryFailure, new_session
from safemargin.tracking.receivers.incidents import Incidents
from safemargin.tracking.receivers.receiver import Backoff, Post, Receiver, longer_retry_s
from safemargin.tracking.state import outbox, rows, timers
from safemargin.tracking.state.outbox import QueuedPost

_IDLE_S = 0.5
_CORRECT_S = 2  # An idle pager's incidents are compared with the conjunctions this often.


class _Attempt(NamedTuple):
    queued: QueuedPost | None  # A correction of a pager's incidents has no place in the queue.
    post: Post
    failure: DeliveryFailure | None
    ended: datetime


class Sender:
    """Sends each conjunction's changes in order. A post that is refused holds up no other.

    Every tracker runs a sender for each receiver, and a lock in the database lets one post at a
    time. A post leaves the queue only after it was delivered, so a crash may repeat it.
    """

    def __init__(self, receiver: Receiver, database: Database, policy: PagingPolicy) -> None:
        self._receiver, self._database, self._policy = receiver, database, policy
        least = receiver.least_priority
        self._incidents = Incidents(receiver.name, least, policy.settings) if least else None
        self._correct_at_s, self._correct_backoff = 0.0, Backoff()
        self._unrecorded: _Attempt | None = None
        self.fault: DatabaseFault | None = None  # The main loop reports it, until a turn succeeds.
        self.has_news = asyncio.Event()
        self.sending = asyncio.Lock()  # It is held until a post's outcome is in the database.

    async def run(self, may_send: asyncio.Event) -> None:
        """Send for ever, whenever `may_send` is set. This needs the database, but not Kafka."""
        async with new_session() as http:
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
        database = self._database
        async with database.try_lock(f"receiver {self._receiver.name}") as is_ours:
            if not is_ours:
                return _IDLE_S
            # If the database could not record the last post, it is not sent over and over.
            if self._unrecorded is None:
                due = await database.read(self._next_post)
                if isinstance(due, float):
                    return due
                queued, post = due
                if self._incidents and post.opens:
                    await database.write(self._incidents.record_attempt, post)
                failure = await self._receiver.deliver(http, post)
                self._unrecorded = _Attempt(queued, post, failure, datetime.now(UTC))
            await database.write(self._record, self._unrecorded)
            self._unrecorded = None
            return 0

    def _next_post(self, connection: Connection) -> tuple[QueuedPost | None, Post] | float:
        """Return the head of the queue, or else a post that corrects a pager's incidents.

        If there is none, or the receiver is paused, return the seconds to wait.
        """
        if (left_s := outbox.paused_until_s(connection, self._receiver.name) - time.time()) > 0:
            return left_s
        now, incidents = datetime.now(UTC), self._incidents
        if queued := outbox.next_post(connection, self._receiver.name, now):
            if incidents and queued.body.status:
                return queued, incidents.post_for(connection, queued.body)
            return queued, Post(queued.body, "safemargin", "warning")
        if incidents is None or time.monotonic() < self._correct_at_s:
            return _IDLE_S
        if not (bodies := incidents.corrections(connection, now)):
            self._correct_at_s = time.monotonic() + _CORRECT_S
            return _IDLE_S
        # Each failure moves on to another, so that one that is always refused holds up no other.
        body = bodies[self._receiver.attempts["failed"] % len(bodies)]
        return None, incidents.post_for(connection, body)

    def _record(self, connection: Connection, attempt: _Attempt) -> None:
        """Store how an attempt has fared, and pause the receiver."""
        queued, post, failure, ended = attempt
        name, interval_s = self._receiver.name, self._receiver.interval_s
        asked_s = failure.retry_after_s if failure else 0
        if queued is None:
            self._correct_at_s = time.monotonic() + self._correct_backoff.pause_s(failure)
        elif failure is None:
            self._record_delivery(connection, queued, ended)
        elif not asked_s:
            # The wait is longer than the interval, or the first in line would take every turn.
            delay_s = max(longer_retry_s(queued.retry_delay_s), 1.5 * interval_s)
            outbox.retry_later(connection, queued.serial, delay_s, ended)
        if failure is None and self._incidents:
            self._incidents.record_delivery(connection, post)
        outbox.pause_receiver(connection, name, ended.timestamp() + max(interval_s, asked_s))

    def _record_delivery(self, connection: Connection, post: QueuedPost, now: datetime) -> None:
        """Take a post off the queue, and have the conjunctions topic learn that it was sent."""
        if post.body.kind == "feed_silent":
            timers.note_silence_posted(connection, self._policy, now)
        else:
            rows.note_queue_change(connection, [post.subject])
            outbox.remove_post(connection, self._receiver.name, post.body.id)
        if post.retry_delay_s:  # The receiver is back, so other posts need not sit out their waits.
            outbox.retry_all_now(connection, self._receiver.name)
