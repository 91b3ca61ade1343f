"""The loop of every feed: wait for its turn, fetch a page, store the CDMs, then move the cursor."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from gzip import compress
from typing import NamedTuple, get_args

from prometheus_client import Counter, Gauge

from safemargin.assessment.model import pair_of
from safemargin.cdm import PackedCdm, read_record
from safemargin.errors import SetupError
from safemargin.feeds.cursors import StoredCursor
from safemargin.feeds.pace import MOST_EARLY_POLLS, Pace
from safemargin.feeds.provider import Cause, Delivery, Fault, Pages, Provider, fingerprint
from safemargin.feeds.settings import FeedSettings
from safemargin.stream.events import HYPOTHETICAL
from safemargin.stream.health import Health, health_app, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection, connect
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.supervisor import first_of, supervise

log = logging.getLogger(__name__)

OVERDUE_S = 1800  # past the interval, with no success
_ONCE_RETRIES, _ONCE_PATIENCE_S = 4, 100.0  # without progress, and how long it may be held
_LOOK_S = 10  # between looks at the clock and the cursor
_PACK_ABOVE_BYTES = 512 * 1024


class _Setback(NamedTuple):
    """Polls go on, but a side request of theirs fails."""

    since: float
    problem: str


class Feed:
    def __init__(self, settings: FeedSettings, provider: Provider) -> None:
        self._settings, self._provider = settings, provider
        interval_s = settings.feed_interval_s or provider.rules.interval_s
        self._rules = provider.rules._replace(interval_s=interval_s)
        self._pace, self._problem = Pace(), "the last poll did not finish"
        self._setback: _Setback | None = None
        self.sent = self.skipped = 0
        self.health = Health()
        self._add_metrics()
        if provider.rules.is_strict and interval_s < provider.rules.interval_s:
            log.warning("Polling more often than %s allows can cost the account.", provider.name)

    async def run(self, stop: asyncio.Event) -> None:
        """Keep polling. It can stop at any point, as the cursor only follows what is stored."""

        async def job(connection: Connection) -> None:
            async with self._connected(connection):
                await first_of(self._keep_polling(), self._provider.listen(connection), stop.wait())

        async with listening(
            health_app(self.health), self._settings.host, self._settings.metrics_port
        ):
            await supervise(self._settings, self.health, stop, job)
        log.info("Stopped.")

    async def catch_up(self) -> None:
        """One poll, now, with a few retries. Raises the `Fault` that it gave up at."""
        async with connect(self._settings) as connection, self._connected(connection):
            await self._allow_early_poll()
            retries, patience_s = 0, _ONCE_PATIENCE_S
            while True:
                if (held_s := max(self._pace.held_until - time.time(), 0)) > patience_s:
                    until = _clock(self._pace.held_until)
                    raise Fault("rate_limit", f"the provider wants no request before {until}")
                await self._sleep(max(held_s, retries))
                sent = self.sent
                if not (fault := await self._poll()):
                    return
                if self.sent > sent:
                    retries, patience_s = 1, _ONCE_PATIENCE_S
                elif retries < _ONCE_RETRIES:
                    retries, patience_s = retries + 1, patience_s - held_s
                else:
                    raise fault
                wait_s = max(retries, fault.wait_s)
                log.warning("The poll failed: %s. The next try is in %.0f s.", fault, wait_s)

    @asynccontextmanager
    async def _connected(self, connection: Connection) -> AsyncIterator[None]:
        await topics.ensure(connection, topics.CDM, topics.CURSORS)
        async with (
            connection.publisher() as self._publisher,
            connection.topic_reader(topics.CURSORS) as topic_reader,
        ):
            feed = f"{self._provider.name}/{self._provider.account}"
            self._cursor = StoredCursor(feed, connection, topic_reader, self._publisher)
            await self._refresh()
            yield

    async def _keep_polling(self) -> None:
        announced_at, name = None, self._provider.name
        log.info("Ready: feeding %s from %s.", self._settings.name(topics.CDM), name)
        while True:
            now, due_at = time.time(), self._pace.next_poll_at(self._rules)
            self.health.not_ready = self._why_not_ready(now)
            if now >= due_at:
                if fault := await self._poll():
                    log.warning("The poll failed: %s.", fault)
            elif pages := self._smaller_poll(now):
                if fault := await self._store(pages):
                    log.warning("That poll failed: %s.", fault)
            else:
                if due_at != announced_at and due_at - now > 120:
                    log.info("The next poll is at %s. With --once it is now.", _clock(due_at))
                announced_at = due_at
                await self._sleep(min(due_at - now, _LOOK_S))
                await self._refresh()

    def _why_not_ready(self, now: float) -> str | None:
        is_overdue = now > self._pace.succeeded_at + self._rules.interval_s + OVERDUE_S
        if is_overdue and self._pace.failures:
            return self._problem
        return self._setback.problem if self._setback else None

    def _last_success_at(self) -> float:
        return self._setback.since if self._setback else self._pace.succeeded_at

    def _smaller_poll(self, now: float) -> Pages | None:
        if self._pace.failures or now < self._pace.held_until:
            return None
        return self._provider.between_polls(self._cursor, self._permit, self._pace.succeeded_at)

    async def _allow_early_poll(self) -> None:
        now, rules, pace = time.time(), self._rules, self._pace
        if not rules.is_strict or now >= (due_at := pace.next_poll_at(rules)):
            return
        allowed = f"{self._provider.name} allows a poll every {rules.interval_s / 3600:g} hours"
        if len(pace.early_polls(rules, now)) >= MOST_EARLY_POLLS:
            raise SetupError(
                f"{allowed}, and --once has already made {MOST_EARLY_POLLS} more in that time; "
                "run the feed without --once, and it keeps to the rules"
            )
        log.warning("This poll is early: %s, and the next was due at %s.", allowed, _clock(due_at))
        await self._set(pace.polling_early(rules, now))

    async def _poll(self) -> Fault | None:
        await self._set(self._pace.polling(time.time()))
        fault = await self._store(self._provider.poll(self._cursor, self._permit))
        await self._set((self._pace.failed if fault else self._pace.finished)(time.time()))
        return fault

    async def _store(self, pages: Pages) -> Fault | None:
        has_setback = False
        try:
            async with aclosing(pages):
                async for page in pages:
                    await self._publisher.send(await asyncio.to_thread(self._records, page.cdms))
                    await self._cursor.save(page.marks)
                    await self._count(len(page.cdms))
                    for fault in page.faults:
                        if fault.cause == "file":
                            log.warning("Not sent: %s.", fault)
                        else:
                            log.warning("The poll went on, but %s.", fault)
                            self._setback = _Setback(self._last_success_at(), str(fault))
                            has_setback = True
                        self.skipped += 1
                        self._errors.labels(self._provider.name, fault.cause).inc()
        except Fault as fault:
            self._errors.labels(self._provider.name, fault.cause).inc()
            self._problem = str(fault)
            await self._set(self._pace.held(time.time() + fault.wait_s))
            return fault
        if not has_setback:
            self._setback = None
        return None

    def _records(self, cdms: Sequence[Delivery]) -> list[Outgoing]:
        """Keyed by the pair of objects, so that one conjunction's updates keep their order."""
        topic, records = self._settings.name(topics.CDM), []
        for raw, is_hypothetical in cdms:
            outcome = next(iter(read_record(raw, topic))).outcome
            key = pair_of(*outcome.designators) if type(outcome) is PackedCdm else fingerprint(raw)
            headers = [HYPOTHETICAL] if is_hypothetical else []
            value = compress(raw, mtime=0) if len(raw) > _PACK_ABOVE_BYTES else raw
            # One that is still too large is no CDM. Cut, it is rejected and blocks nothing.
            records.append(Outgoing(topic, key.encode(), value[:_PACK_ABOVE_BYTES], headers))
        return records

    async def _count(self, cdms: int) -> None:
        self.health.beat("feed")
        if cdms:
            self.sent += cdms
            self._cdms.inc(cdms)
            log.info("Fetched %s from %s.", f"{cdms:,} CDM{'s' * (cdms > 1)}", self._provider.name)
            if self._pace.failures:  # as it has during a full poll
                await self._set(self._pace.progressed(time.time()))
                self.health.not_ready = self._why_not_ready(time.time())

    async def _permit(self) -> None:
        if (wait_s := self._pace.next_request_at(self._rules) - time.time()) > 5:
            log.info("Waiting %.0f s, to keep within the provider's limits.", wait_s)
        await self._sleep(wait_s)
        await self._set(self._pace.requesting(self._rules, time.time()))

    async def _set(self, pace: Pace) -> None:
        if self._rules.limits:  # a folder has no account to protect
            await self._cursor.save({"pace": pace})
        self._pace = pace

    async def _refresh(self) -> None:
        await self._cursor.refresh()
        stored = self._cursor.get("pace", Pace) if self._rules.limits else self._pace
        await self._set(stored.as_of(time.time()))

    async def _sleep(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while True:
            self.health.beat("feed")
            if (left_s := end - time.monotonic()) <= 0:
                return
            await asyncio.sleep(min(left_s, _LOOK_S))

    def _add_metrics(self) -> None:
        name, registry = self._provider.name, self.health.registry

        def gauge(suffix: str, meaning: str) -> Gauge:
            family = Gauge(f"safemargin_feed_{suffix}", meaning, ["provider"], registry=registry)
            return family.labels(name)

        def counter(suffix: str, meaning: str, *labels: str) -> Counter:
            labels = ("provider", *labels)
            return Counter(f"safemargin_feed_{suffix}", meaning, labels, registry=registry)

        gauge("interval_seconds", "From one poll to the next.").set(self._rules.interval_s)
        last = gauge("last_success_timestamp_seconds", "Of the last good poll; 0 before the first.")
        last.set_function(self._last_success_at)
        self._cdms = counter("cdms", "CDMs fetched and acknowledged.").labels(name)
        self._errors = counter(
            "errors", "Failed polls and side requests, and files not sent.", "cause"
        )
        for cause in get_args(Cause):
            self._errors.labels(name, cause)


def _clock(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(unix_s))
