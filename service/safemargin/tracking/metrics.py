"""Defines the tracker's metrics. Those from the database are read again for each scrape."""

import asyncio
import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import get_args

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import Connection

from safemargin.assessment.model import LEVELS
from safemargin.tracking.conjunction import WEBHOOK
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.faults.ledger import FaultKind
from safemargin.tracking.faults.monitor import FaultMonitor
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.priority import PRIORITIES
from safemargin.tracking.receivers.receiver import Receiver
from safemargin.tracking.state import outbox, queries, rows

_TIMEOUT_S = 3


class TrackerMetrics:
    """Holds the tracker's gauges. Those from the database are NaN while it cannot be read."""

    def __init__(
        self,
        registry: CollectorRegistry,
        database: Database,
        freshness: Freshness,
        receivers: Sequence[Receiver],
        monitor: FaultMonitor,
    ) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"safemargin_{name}", meaning, labels, registry=registry)

        self._database, self._freshness = database, freshness
        by_level = gauge("conjunctions", "Conjunctions tracked.", "level")
        self._by_level = {level: by_level.labels(level) for level in LEVELS}
        by_priority = gauge("conjunctions_by_priority", "Passes that are still ahead.", "priority")
        self._by_priority = {priority: by_priority.labels(priority) for priority in PRIORITIES}
        self._unacknowledged = gauge("unacknowledged_acts", "Passes at `act` that are still open.")
        self._open = gauge("open_concerns", "Concerns whose TCA is still ahead.")
        self._soonest = gauge("next_concern_seconds", "Time until the soonest concern's TCA.")
        self._unsent = gauge("webhook_unsent", "Changes that the webhook has not taken yet.")
        self._age = gauge("newest_assessment_age_seconds", "Time since a CDM was last assessed.")
        visible = gauge("rejections_visible", "0 if the tracker cannot read the rejected topic.")
        visible.set_function(lambda: freshness.rejections_problem is None)
        self.database_failing = gauge("database_failing", "1 while the database stops the work.")
        queued = gauge("receiver_unsent", "Changes that a receiver has not taken yet.", "receiver")
        self._queued = {each.name: queued.labels(each.name) for each in receivers}
        quiet = gauge(
            "silence_explained", "1 if feeds and serve are watched, so silence is no fault."
        )
        quiet.set_function(lambda: bool(freshness.is_silence_explained))
        registry.register(_PagingCollector(receivers, monitor))

    @web.middleware
    async def refresh(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Read the database before a request for /metrics is answered."""
        if request.path == "/metrics":
            try:
                await asyncio.wait_for(self._database.read(self._read), _TIMEOUT_S)
            except (DatabaseFault, TimeoutError):
                stored = self._open, self._soonest, self._unsent, *self._by_level.values()
                labelled = *self._by_priority.values(), *self._queued.values()
                for gauge in (*stored, self._unacknowledged, *labelled):
                    gauge.set(math.nan)
            age_s = self._freshness.age_s(datetime.now(UTC))
            self._age.set(math.nan if age_s is None else age_s)
        return await handler(request)

    def _read(self, connection: Connection) -> None:
        counts = queries.counts(connection, datetime.now(UTC))
        for level, gauge in self._by_level.items():
            gauge.set(counts.levels[level])
        for priority, gauge in self._by_priority.items():
            gauge.set(counts.priorities[priority])
        self._unacknowledged.set(counts.unacknowledged_acts)
        count, soonest_s = queries.open_concerns(connection, datetime.now(UTC))
        self._open.set(count)
        self._soonest.set(math.inf if soonest_s is None else soonest_s)
        self._unsent.set(outbox.count_changes(connection, WEBHOOK))
        for name, queued in self._queued.items():
            queued.set(outbox.count_changes(connection, name))
        self._freshness.newest = rows.read_time(connection, "newest_assessed_s")


class _PagingCollector(Collector):
    """Reports the counts that the receivers and the fault monitor keep themselves."""

    def __init__(self, receivers: Sequence[Receiver], monitor: FaultMonitor) -> None:
        self._receivers, self._monitor = receivers, monitor

    def collect(self) -> Iterator[Metric]:
        tried = CounterMetricFamily(
            "safemargin_receiver_posts", "Posts tried.", labels=["receiver", "outcome"]
        )
        webhook = CounterMetricFamily(
            "safemargin_webhook_posts", "Posts tried on the webhook.", labels=["outcome"]
        )
        for outcome in ("delivered", "failed"):
            counts = {each.name: each.attempts[outcome] for each in self._receivers}
            webhook.add_metric([outcome], counts.get(WEBHOOK, 0))
            for name, count in counts.items():
                tried.add_metric([name, outcome], count)
        faults = GaugeMetricFamily("safemargin_open_faults", "Faults of our own.", labels=["kind"])
        open_kinds = [fault.kind for fault in self._monitor.ledger.open_faults]
        for kind in get_args(FaultKind):
            faults.add_metric([kind], open_kinds.count(kind))
        yield from (tried, webhook, faults)
