"""Keeps an Alertmanager's alerts equal to the open faults and conjunctions.

Every tracker sends all of them, and Alertmanager drops the duplicates, as it does for Prometheus.
"""

import asyncio
import time
from datetime import UTC, datetime

import aiohttp

from safemargin.text import printable
from safemargin.tracking.faults.ledger import Fault
from safemargin.tracking.faults.monitor import FaultMonitor, should_hear
from safemargin.tracking.receivers.alertmanager import Alert, Alertmanager, Labels, labels
from safemargin.tracking.receivers.conjunction_alerts import ConjunctionAlerts
from safemargin.tracking.receivers.http import DeliveryFailure, new_session
from safemargin.tracking.receivers.receiver import Backoff
from safemargin.tracking.receivers.wording import inert_prose, plain

RESEND_S = 60.0  # Alertmanager forgets its alerts when it restarts.
_LOOK_S = 0.5


class AlertSync:
    """Sends each alert when it changes, all of them each minute, and resolves those that end."""

    def __init__(
        self,
        alertmanager: Alertmanager,
        monitor: FaultMonitor,
        conjunctions: ConjunctionAlerts | None = None,
    ) -> None:
        self._alertmanager, self._monitor, self._conjunctions = alertmanager, monitor, conjunctions
        self._may_be_firing: dict[Labels, Alert] = {}
        self._taken: dict[Labels, Alert] = {}  # These were taken since the last full sending.
        self._known_faults: set[str] = set()
        self._is_listed: bool | None = None  # It is None until listing has been tried.
        self._started = datetime.now(UTC)
        self._resend_at_s = 0.0

    async def run(self) -> None:
        backoff = Backoff()
        async with new_session() as http:
            while True:
                failure = await self.send(http)
                await asyncio.sleep(max(backoff.pause_s(failure), _LOOK_S))

    async def send(self, http: aiohttp.ClientSession) -> DeliveryFailure | None:
        """Send what Alertmanager lacks, if anything."""
        if is_resend := time.monotonic() >= self._resend_at_s:
            self._taken = {}
        await self._recall(http, is_resend)
        conjunctions, now = self._conjunctions, datetime.now(UTC)
        faults, name = self._monitor.ledger.open_faults, self._alertmanager.name
        alerts = [self._alert_for(fault) for fault in faults if should_hear(name, fault)]
        wanted = {a.labels: a for a in alerts + (conjunctions.alerts if conjunctions else [])}
        ended = [
            alert.resolved(now)
            for key, alert in self._may_be_firing.items()
            if key not in wanted and not (conjunctions and conjunctions.is_undecided(alert))
        ]
        changed = [alert for key, alert in wanted.items() if self._taken.get(key) != alert]
        if not (changed or ended or is_resend):
            return None
        self._may_be_firing |= wanted  # A request that times out may still have arrived.
        if failure := await self._alertmanager.send_alerts(http, changed + ended):
            self._resend_at_s = 0  # It may have restarted, and lost everything.
            return failure
        for alert in ended:
            del self._may_be_firing[alert.labels]
        self._taken = wanted
        if is_resend:
            self._resend_at_s = time.monotonic() + RESEND_S
        return None

    async def _recall(self, http: aiohttp.ClientSession, is_resend: bool) -> None:
        """Learn which alerts an earlier run may have left firing, so that they can be resolved."""
        for key, fault in self._monitor.ledger.faults.items():
            if key not in self._known_faults:
                self._known_faults.add(key)
                alert = self._alert_for(fault)
                self._may_be_firing[alert.labels] = alert
        scope = self._conjunctions.scope if self._conjunctions else None
        if scope and (self._is_listed is None or (is_resend and not self._is_listed)):
            # A newer alert is another tracker's, which may have read the database after we did.
            listed = await self._alertmanager.firing(http, scope, since_before=self._started)
            self._is_listed = listed is not None
            self._may_be_firing = {a.labels: a for a in listed or ()} | self._may_be_firing

    def _alert_for(self, fault: Fault) -> Alert:
        own = labels(
            alertname="SafemarginFault",
            severity="critical",
            topic_prefix=self._monitor.prefix,
            fault=fault.kind,
            subject=printable(fault.subject),
        )
        return Alert(own, {"summary": plain(f"FAULT: {inert_prose(fault.text)}")})
