"""Runs `safemargin track`: the board, the senders, the watchdog, and the loop over the alerts.

This file deals with what can stop the work: a database that fails, a tracker with another
database, and ACLs that hide the rejected CDMs. The supervisor deals with Kafka's own faults.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

from safemargin.errors import SetupError
from safemargin.stream.health import Health, listening
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.faults import GroupTaken
from safemargin.stream.kafka.settings import secret
from safemargin.stream.supervisor import first_of, pause, supervise
from safemargin.tracking.board.access import guard_for
from safemargin.tracking.board.web import board_app
from safemargin.tracking.consuming import AlertLoop, TrackerParts
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.faults.alert_sync import AlertSync
from safemargin.tracking.faults.watchdog import Watchdog
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.metrics import TrackerMetrics
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.paging.sender import Sender
from safemargin.tracking.receivers.alertmanager import Alertmanager
from safemargin.tracking.receivers.conjunction_alerts import ConjunctionAlerts
from safemargin.tracking.rejections import RejectionAccess
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state import timers

log = logging.getLogger(__name__)

GROUP = "track"
# A backlog is read one partition at a time, so that more of a conjunction's updates share a
# transaction, and it is loaded and saved less often.
FETCH_BYTES = 4 << 20
_RETRY_S = 1
_EXPIRY_MARGIN_S = 5  # A broker may drop a dead member this long after the group's timeout.


class Tracker:
    """One instance of the tracker. Several can share a database, and so share the alerts."""

    def __init__(self, settings: TrackSettings) -> None:
        health, policy = Health(), PagingPolicy(settings)
        database = Database(secret(settings.database, settings.database_file))
        freshness = Freshness(timedelta(hours=settings.silent_after_hours), datetime.now(UTC))
        receivers = policy.receivers
        self._watchdog = watchdog = Watchdog(settings, receivers, health, database, freshness)
        metrics = TrackerMetrics(health.registry, database, freshness, receivers, watchdog.monitor)
        self._alertmanagers = [each for each in receivers if isinstance(each, Alertmanager)]
        queued = (each for each in receivers if not isinstance(each, Alertmanager))
        senders = [Sender(each, database, policy) for each in queued]
        self.parts = TrackerParts(
            settings, health, database, policy, freshness, metrics, senders, asyncio.Event()
        )
        self._refused_since: float | None = None
        self._last_logged = ""

    async def run(self, stop: asyncio.Event) -> None:
        parts, settings = self.parts, self.parts.settings
        app = board_app(parts.database, parts.freshness, parts.health, parts.policy, parts.may_send)
        app.middlewares[:0] = [*guard_for(settings), parts.metrics.refresh]
        async with listening(app, settings.host, settings.http_port):
            log.info("The board is at http://%s:%d/", settings.host, settings.http_port)
            names = ", ".join(receiver.name for receiver in parts.policy.receivers)
            log.info("Pages go to %s.", names or "nobody, since no receiver is set")
            await first_of(
                supervise(settings, parts.health, stop, partial(self._keep_tracking, stop)),
                *(sender.run(parts.may_send) for sender in parts.senders),
                *self._alertmanager_jobs(),
                *self._watchdog.jobs(),
                self._review_without_kafka(),
            )
        parts.database.close()

    def _alertmanager_jobs(self) -> Iterator[Awaitable[None]]:
        if self._alertmanagers:
            alerts = ConjunctionAlerts(self.parts.database, self.parts.settings)
            yield alerts.run(self.parts.may_send)
            for each in self._alertmanagers:
                yield AlertSync(each, self._watchdog.monitor, alerts).run()

    async def _review_without_kafka(self) -> None:
        """Stand in for the main loop's timer, so that reminders and rises go out in an outage."""
        parts = self.parts
        while await parts.may_send.wait():
            if self._watchdog.is_broker_down:
                with suppress(DatabaseFault):
                    await parts.database.write(timers.review_due, parts.policy, datetime.now(UTC))
            await asyncio.sleep(_RETRY_S)

    async def _keep_tracking(self, stop: asyncio.Event, connection: Connection) -> None:
        """Track over one connection to Kafka, leaving the group whenever the database fails."""
        await topics.ensure(connection, topics.ALERTS, topics.CONJUNCTIONS)
        rejections = RejectionAccess(connection, self.parts.freshness)
        self._refused_since = None
        while not stop.is_set():
            try:
                await self._track(connection, rejections, stop)
            except DatabaseFault as fault:
                self.parts.metrics.database_failing.set(1)
                self._watchdog.database_problem = str(fault)
                self._stand_by(str(fault))
            except GroupTaken:
                self._give_way()
            except SetupError as error:
                if rejections.topic not in str(error) or self.parts.freshness.rejections_problem:
                    raise
                rejections.note_refusal(error)
            await pause(stop, _RETRY_S)

    async def _track(
        self, connection: Connection, rejections: RejectionAccess, stop: asyncio.Event
    ) -> None:
        """Join the group and consume, until told to stop or newly allowed to read rejections."""
        parts, database = self.parts, self.parts.database
        parts.freshness.is_caught_up, identity = False, database.identity
        cluster_id, prefix = connection.admin.cluster_id, parts.settings.topic_prefix
        await database.in_thread(partial(database.open, cluster_id, prefix))
        if database.identity != identity:
            parts.may_send.clear()
        sees_rejections = await rejections.check()
        # The broker admits only members with the same protocol, and so with the same database.
        protocol = f"safemargin-{database.identity}"
        async with (
            connection.publisher() as publisher,
            connection.group_consumer(GROUP, protocol, FETCH_BYTES) as consumer,
        ):
            loop = AlertLoop(parts, connection, consumer, publisher)
            await consumer.join(topics.ALERTS, loop, also=[topics.REJECTED] * sees_rejections)
            self._refused_since = None
            waits = [] if sees_rejections else [rejections.wait_until_granted()]
            await first_of(loop.run(stop), *waits)

    def _give_way(self) -> None:
        """Wait for a tracker with another database to leave the group, and stop if it does not.

        One that was killed stays a member until the group's timeout. Only a live one stays longer.
        """
        settings, now = self.parts.settings, time.monotonic()
        self._refused_since = self._refused_since or now
        other = f"a tracker with another database is running on the prefix {settings.topic_prefix}"
        if now - self._refused_since > settings.group_timeout_s + _EXPIRY_MARGIN_S:
            raise SetupError(
                f"{other}, and each would see only part of the alerts. Stop it, or give both the "
                f"same PostgreSQL with --database. This one has {self.parts.database}"
            )
        self._stand_by(f"{other}, or was a moment ago")

    def _stand_by(self, why: str) -> None:
        """Stop sending and report as not ready. The reason is logged once, not on each retry."""
        health = self.parts.health
        if health.has_started or why != self._last_logged:
            log.warning("Not ready: %s.", why)
        self._last_logged = why
        self.parts.may_send.clear()
        health.disconnected(why)
