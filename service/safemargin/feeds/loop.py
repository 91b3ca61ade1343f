"""Runs a feed: waits until a poll is due, publishes each page of CDMs, then moves the cursor."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import NamedTuple

from safemargin.feeds.cursors import StoredCursor
from safemargin.feeds.metrics import FeedMetrics
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, Provider
from safemargin.feeds.records import record_of
from safemargin.feeds.schedule import PollSchedule
from safemargin.feeds.scheduler import TICK_S, Scheduler, utc
from safemargin.feeds.settings import FeedSettings
from safemargin.stream.health import Health, health_app, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection, connect
from safemargin.stream.supervisor import first_of, supervise

log = logging.getLogger(__name__)

OVERDUE_S = 1800  # A failing feed stops being ready this long after a poll was due.
_ONCE_RETRIES = 4  # --once gives up after this many retries that bring no CDM,
_ONCE_PATIENCE_S = 100.0  # or when the provider asks it to wait longer than this.


class _Degraded(NamedTuple):
    """The state of a feed whose CDMs still flow while one of its look-ups fails."""

    last_success_at: float
    problem: str


class FeedLoop:
    """Moves one provider's CDMs onto the cdm topic, either until it is stopped or once."""

    def __init__(self, settings: FeedSettings, provider: Provider) -> None:
        self._settings, self._provider = settings, provider
        self.health = Health()
        self.sent = self.skipped = 0
        interval_s = settings.feed_interval_s or provider.rules.interval_s
        self._scheduler = Scheduler(provider.rules._replace(interval_s=interval_s), self.health)
        self._problem = "the last poll did not finish"
        self._degraded: _Degraded | None = None
        self._metrics = FeedMetrics(self.health.registry, provider.name)
        self._metrics.interval_s.set(interval_s)
        self._metrics.last_success.set_function(self._last_success_at)
        if provider.rules.is_strict and interval_s < provider.rules.interval_s:
            log.warning("Polling more often than %s allows can cost the account.", provider.name)

    @property
    def _schedule(self) -> PollSchedule:
        return self._scheduler.schedule

    async def run(self, stop: asyncio.Event) -> None:
        """Poll until `stop` is set. Any moment is safe, since the cursor follows what is stored."""

        async def job(connection: Connection) -> None:
            async with self._connected(connection):
                await first_of(self._keep_polling(), self._provider.listen(connection), stop.wait())

        async with listening(
            health_app(self.health), self._settings.host, self._settings.metrics_port
        ):
            await supervise(self._settings, self.health, stop, job)
        log.info("Stopped.")

    async def run_once(self) -> None:
        """Poll now, even if no poll is due. Raise the last `FeedError` if the retries fail too."""
        async with connect(self._settings) as connection, self._connected(connection):
            await self._scheduler.allow_early_poll(self._provider.name)
            await self._poll_with_retries()

    @asynccontextmanager
    async def _connected(self, connection: Connection) -> AsyncIterator[None]:
        await topics.ensure(connection, topics.CDM, topics.CURSORS)
        async with (
            connection.publisher() as self._publisher,
            connection.topic_reader(topics.CURSORS) as topic_reader,
        ):
            feed = f"{self._provider.name}/{self._provider.account}"
            self._cursor = StoredCursor(feed, connection, topic_reader, self._publisher)
            await self._scheduler.load(self._cursor)
            yield

    async def _keep_polling(self) -> None:
        announced_at, name = None, self._provider.name
        log.info("Ready: feeding %s from %s.", self._settings.name(topics.CDM), name)
        while True:
            now, due_at = time.time(), self._scheduler.next_poll_at()
            self.health.not_ready = self._why_not_ready(now)
            if now >= due_at:
                if error := await self._poll():
                    log.warning("The poll failed: %s.", error)
            elif pages := self._extra_poll(now):
                if error := await self._publish_all(pages):
                    log.warning("That poll failed: %s.", error)
            else:
                if due_at != announced_at and due_at - now > 120:
                    log.info("The next poll is at %s. With --once it is now.", utc(due_at))
                announced_at = due_at
                await self._scheduler.sleep(min(due_at - now, TICK_S))
                await self._scheduler.load(self._cursor)

    async def _poll_with_retries(self) -> None:
        retries, patience_s = 0, _ONCE_PATIENCE_S
        while True:
            if (held_s := max(self._schedule.held_until - time.time(), 0)) > patience_s:
                until = utc(self._schedule.held_until)
                raise FeedError("rate_limit", f"the provider wants no request before {until}")
            await self._scheduler.sleep(max(held_s, retries))
            sent = self.sent
            if not (error := await self._poll()):
                return
            if self.sent > sent:
                retries, patience_s = 1, _ONCE_PATIENCE_S
            elif retries < _ONCE_RETRIES:
                retries, patience_s = retries + 1, patience_s - held_s
            else:
                raise error
            wait_s = max(retries, error.wait_s)
            log.warning("The poll failed: %s. The next try is in %.0f s.", error, wait_s)

    async def _poll(self) -> FeedError | None:
        """Make one full poll, and return the error that ended it early, if any."""
        await self._scheduler.save(self._schedule.polling(time.time()))
        error = await self._publish_all(self._provider.poll(self._cursor, self._scheduler.throttle))
        ended = self._schedule.failed if error else self._schedule.finished
        await self._scheduler.save(ended(time.time()))
        return error

    def _extra_poll(self, now: float) -> CdmPages | None:
        """Return the pages of a small poll between two full ones, if the provider allows one."""
        if self._schedule.failures or now < self._schedule.held_until:
            return None
        throttle, polled_at = self._scheduler.throttle, self._schedule.succeeded_at
        return self._provider.between_polls(self._cursor, throttle, polled_at)

    async def _publish_all(self, pages: CdmPages) -> FeedError | None:
        """Publish each page, and return the error that the provider stopped at, if any."""
        is_degraded = False
        try:
            async with aclosing(pages):
                async for page in pages:
                    await self._publish(page)
                    for error in page.errors:
                        self._note_minor_error(error)
                        is_degraded |= error.cause != "file"
        except FeedError as error:
            self._metrics.errors[error.cause].inc()
            self._problem = str(error)
            await self._scheduler.save(self._schedule.held(time.time() + error.wait_s))
            return error
        if not is_degraded:
            self._degraded = None
        return None

    async def _publish(self, page: CdmPage) -> None:
        """Publish a page's CDMs, and move the cursor only once Kafka has acknowledged them."""
        topic = self._settings.name(topics.CDM)
        records = await asyncio.to_thread(lambda: [record_of(cdm, topic) for cdm in page.cdms])
        await self._publisher.send(records)
        await self._cursor.save(page.changes)
        self.health.beat("feed")
        if count := len(records):
            self.sent += count
            self._metrics.cdms.inc(count)
            log.info(
                "Fetched %s from %s.", f"{count:,} CDM{'s' * (count > 1)}", self._provider.name
            )
            if self._schedule.failures:  # A full poll counts as a failure until it ends.
                await self._scheduler.save(self._schedule.progressed(time.time()))
                self.health.not_ready = self._why_not_ready(time.time())

    def _note_minor_error(self, error: FeedError) -> None:
        """Log and count an error that held up no other CDM."""
        self.skipped += 1
        self._metrics.errors[error.cause].inc()
        if error.cause == "file":
            log.warning("Not sent: %s.", error)
        else:
            log.warning("The poll went on, but %s.", error)
            self._degraded = _Degraded(self._last_success_at(), str(error))

    def _why_not_ready(self, now: float) -> str | None:
        overdue_at = self._schedule.succeeded_at + self._scheduler.rules.interval_s + OVERDUE_S
        if now > overdue_at and self._schedule.failures:
            return self._problem
        return self._degraded.problem if self._degraded else None

    def _last_success_at(self) -> float:
        return self._degraded.last_success_at if self._degraded else self._schedule.succeeded_at
