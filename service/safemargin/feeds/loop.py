"""Runs a feed: waits until a poll is due, publishes each page of CDMs, then moves the cursor."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import NamedTuple

from safemargin.errors import SetupError
from safemargin.feeds.cursors import open_cursor
from safemargin.feeds.metrics import FeedMetrics
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, Provider
from safemargin.feeds.records import record_of
from safemargin.feeds.schedule import PollSchedule
from safemargin.feeds.scheduler import TICK_S, Scheduler, utc
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.status import StatusWriter
from safemargin.stream.health import Health, health_app, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection, connect
from safemargin.stream.kafka.faults import BROKER_FAULTS
from safemargin.stream.supervisor import first_of, supervise

log = logging.getLogger(__name__)

OVERDUE_S = 1800  # A failing feed stops being ready this long after a poll was due.
_ONCE_RETRIES = 4  # --once gives up after this many retries that bring no CDM,
_ONCE_PATIENCE_S = 100.0  # or when the provider asks it to wait longer than this.


class _Degraded(NamedTuple):
    """The state of a feed whose CDMs still flow while a look-up fails, or a file is not sent."""

    last_success_at: float
    problem: str


class FeedLoop:
    """Moves one provider's CDMs onto the cdm topic, either until it is stopped or once."""

    def __init__(self, settings: FeedSettings, provider: Provider) -> None:
        self._settings, self._provider = settings, provider
        self.health = Health()
        self.sent = self.skipped = 0
        interval_s = settings.feed_interval_s or provider.rules.interval_s
        self._rules = provider.rules._replace(interval_s=interval_s)
        self._scheduler = Scheduler(self._rules, self.health)
        self._problem: str | None = None  # what ended a poll since the last good one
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
            async with self._connected(connection, is_one_off=False):
                await self._write_status()
                listener = self._provider.listen(connection)
                await first_of(self._keep_reporting(), self._keep_polling(), listener, stop.wait())

        settings = self._settings
        async with listening(health_app(self.health), settings.host, settings.metrics_port):
            await supervise(settings, self.health, stop, job)
        log.info("Stopped.")

    async def run_once(self) -> None:
        """Poll now, even if no poll is due. Raise the last `FeedError` if the retries fail too."""
        async with (
            connect(self._settings) as connection,
            self._connected(connection, is_one_off=True),
        ):
            await self._scheduler.allow_early_poll(self._provider.name)
            await self._poll_with_retries()

    @asynccontextmanager
    async def _connected(self, connection: Connection, is_one_off: bool) -> AsyncIterator[None]:
        """Load the cursor and the schedule. A `SetupError` goes into the feed's status."""
        await topics.ensure(connection, topics.CDM)
        name, interval_s = f"{self._provider.name}/{self._provider.account}", self._rules.interval_s
        async with open_cursor(connection, name) as self._cursor:
            await self._scheduler.load(self._cursor)
            if stored := self._cursor.statuses.get(name):
                self._problem = self._problem or stored.last_error
            self._status = StatusWriter(self._cursor, interval_s, is_one_off=is_one_off)
            try:
                yield
            except SetupError as error:
                with suppress(*BROKER_FAULTS):  # The user must see the first error, not this one.
                    await self._write_status(fatal=error)
                raise

    async def _keep_reporting(self) -> None:
        """Write the status as a heartbeat, so that a dead feed shows long before its next poll."""
        while True:
            await asyncio.sleep(self._status.heartbeat_s)
            await self._write_status()

    async def _write_status(self, fatal: SetupError | None = None) -> None:
        next_poll_at = self._schedule.next_poll_at(self._rules)
        error = str(fatal) if fatal else self._last_error()
        await self._status.write(self._last_success_at(), next_poll_at, error, fatal is not None)

    async def _keep_polling(self) -> None:
        """Make each full poll when it is due, and the provider's extra polls in between."""
        announced_at, name = None, self._provider.name
        log.info("Ready: feeding %s from %s.", self._settings.name(topics.CDM), name)
        while True:
            now, due_at = time.time(), self._schedule.next_poll_at(self._rules)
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
                await self._cursor.refresh()  # Another run may have polled meanwhile.
                await self._scheduler.load(self._cursor)

    async def _poll_with_retries(self) -> None:
        """Poll until one poll succeeds, for --once. A poll with CDMs renews the retries."""
        retries, patience_s = 0, _ONCE_PATIENCE_S
        while True:
            if (held_s := max(self._schedule.held_until - time.time(), 0)) > patience_s:
                until = utc(self._schedule.held_until)
                raise FeedError("rate_limit", f"the provider wants no request before {until}")
            await self._scheduler.sleep(max(held_s, retries))
            sent, no_retry_until = self.sent, self._schedule.no_retry_until
            if not (error := await self._poll()):
                return
            if not error.is_retriable or self._schedule.no_retry_until > no_retry_until:
                raise error  # A retry cannot succeed, or would cost too many of the day's queries.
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
        scheduler = self._scheduler
        await scheduler.save(self._schedule.polling(time.time()))
        requests_before = self._schedule.requests_at
        error = await self._publish_all(self._provider.poll(self._cursor, scheduler.throttle))
        now, schedule = time.time(), self._schedule
        if not error:
            self._problem = None
            await scheduler.save(schedule.finished(now))
        elif schedule.requests_at == requests_before:
            await scheduler.save(schedule.failed(now))
        else:
            await scheduler.save(schedule.query_failed(self._rules, now, error.is_retriable))
        # A denial may pass if this account has worked before. If not, the set-up is wrong.
        if error and error.cause == "denied" and not schedule.succeeded_at:
            raise SetupError(str(error))
        if self._status.is_due_after_poll(self._last_error()):
            await self._write_status()
        return error

    def _extra_poll(self, now: float) -> CdmPages | None:
        """Return the pages of a small poll between two full ones, if the provider allows one."""
        schedule = self._schedule
        is_retry_coming = schedule.failures and now >= schedule.no_retry_until
        if is_retry_coming or now < schedule.held_until:
            return None
        return self._provider.between_polls(
            self._cursor, self._scheduler.throttle, schedule.tried_at
        )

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
                    if page.problem:
                        is_degraded = True
                        self._degraded = _Degraded(self._last_success_at(), page.problem)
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
        await self._cursor.publisher.send(records)
        await self._cursor.save(page.changes)
        self.health.beat("feed")
        if count := len(records):
            self.sent += count
            self._metrics.cdms.inc(count)
            cdms = f"{count:,} CDM{'s' * (count > 1)}"
            log.info("Fetched %s from %s.", cdms, self._provider.name)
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
        overdue_at = self._schedule.succeeded_at + self._rules.interval_s + OVERDUE_S
        if now > overdue_at and self._schedule.failures:
            return self._problem or "the last poll did not finish"
        return self._degraded.problem if self._degraded else None

    def _last_error(self) -> str | None:
        if self._schedule.failures and self._problem:
            return self._problem
        return self._degraded.problem if self._degraded else None

    def _last_success_at(self) -> float:
        return self._degraded.last_success_at if self._degraded else self._schedule.succeeded_at
