"""Gathers all that a tracker can see of its own faults, and runs everything that reports them."""

import asyncio
import time
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from safemargin.stream.health import Health
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.faults.heartbeat import Heartbeat
from safemargin.tracking.faults.ledger import Observation, Symptom
from safemargin.tracking.faults.monitor import FaultMonitor, check_interval_s
from safemargin.tracking.faults.orphans import Orphans, forget_orphans, read_orphans
from safemargin.tracking.faults.rejection_streak import RejectionStreak, read_streak
from safemargin.tracking.faults.store import LedgerStore, ledger_path
from safemargin.tracking.faults.upstream import UpstreamWatch
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.receivers.configured import heartbeat_url_in
from safemargin.tracking.receivers.receiver import Receiver
from safemargin.tracking.settings import TrackSettings

_LEAST_STUCK_S = 120  # A sound tracker can take this long to join its group and to catch up.
_UP_STARTS_S = 600  # If `up` has not renewed a part's fault by then, it is no longer in use.


class Watchdog:
    """Watches one tracker and what it depends on. It needs neither Kafka nor the database."""

    def __init__(
        self,
        settings: TrackSettings,
        receivers: Sequence[Receiver],
        health: Health,
        database: Database,
        freshness: Freshness,
    ) -> None:
        self._health, self._database, self._freshness = health, database, freshness
        self._after_s, self._upstream = settings.fault_after_s, UpstreamWatch(settings)
        self._store = LedgerStore(ledger_path(settings), database)
        self.monitor = FaultMonitor(
            self._store, receivers, self._observe, self._after_s, settings.topic_prefix
        )
        url = heartbeat_url_in(settings)
        self._heartbeat = Heartbeat(url, self._is_well) if url else None
        self.database_problem: str | None = None  # The tracker sets this when it has to wait.
        self._orphans: Orphans | None = None
        self._streak: RejectionStreak | None = None
        self._has_read_rejections = False
        self._started_s = self._database_worked_s = self._tracked_s = time.monotonic()
        freshness.is_silence_explained, freshness.fault_warnings = None, self._warnings

    @property
    def is_broker_down(self) -> bool:
        return self._upstream.is_broker_down

    def jobs(self) -> Iterator[Coroutine[Any, Any, None]]:
        """Yield the loops that must run for as long as the tracker does."""
        yield from (self.monitor.run(), self._upstream.run(), self._follow_rejections())
        if self._heartbeat:
            yield self._heartbeat.run()

    def _warnings(self) -> list[str]:
        """Return the board's warnings. A silence is left out, since `Freshness` words that."""
        found = [f.text for f in self.monitor.ledger.open_faults if f.kind != "silence"]
        if self._heartbeat and self._heartbeat.problem:
            found.append(f"The heartbeat's URL does not take it ({self._heartbeat.problem}).")
        return found + self._upstream.warnings()

    def _is_well(self) -> bool:
        is_working = self.monitor.has_checked and self._health.not_ready is None
        return is_working and not self.monitor.ledger.open_faults

    def _observe(self) -> Observation:
        is_starting = time.monotonic() - self._started_s < _UP_STARTS_S
        return Observation.joined(
            self._upstream.observe(),
            self._observe_own_work(),
            self._observe_rejections(),
            self._observe_silence(),
            Observation(unknown={"part"} if is_starting else ()),
        )

    def _observe_own_work(self) -> Observation:
        """Report the database if it fails, or else any other lasting cause of not being ready."""
        now_s, not_ready = time.monotonic(), self._health.not_ready
        if not_ready is None:
            self.database_problem = None
        problem = self.database_problem or self._store.database_problem
        if problem is None:
            self._database_worked_s = now_s
        if problem or not_ready is None or self._upstream.is_broker_down:
            self._tracked_s = now_s
        if problem:
            is_due = now_s - self._database_worked_s >= self._after_s
            text = f"The database cannot be used, so no CDM is tracked: {problem}."
            symptom = Symptom("database", "", is_due, text, "The database works again.")
        elif not_ready:
            is_due = now_s - self._tracked_s >= max(self._after_s, _LEAST_STUCK_S)
            text = f"The tracker is not working: {not_ready.rstrip('.')}."
            symptom = Symptom("tracker", "", is_due, text, "The tracker works again.")
        else:
            return Observation()
        return Observation([symptom], {"database", "tracker"})

    def _observe_rejections(self) -> Observation:
        now_s, is_caught_up = time.time(), self._freshness.is_caught_up
        symptoms = [self._orphans.symptom(now_s, self._after_s)] if self._orphans else []
        if self._streak and is_caught_up:  # Alerts that still wait may break the streak.
            symptoms += self._streak.symptoms(now_s, self._after_s)
        is_known = self._has_read_rejections and is_caught_up
        return Observation(symptoms, unknown=() if is_known else {"rejected"})

    def _observe_silence(self) -> Observation:
        freshness, now = self._freshness, datetime.now(UTC)
        freshness.is_silence_explained = self._upstream.explains_silence
        if freshness.is_silence_explained is None or not freshness.is_caught_up:
            return Observation(unknown={"silence"})
        if not freshness.is_silent(now):
            # After a restart, a tracker that has never seen a CDM counts the silence from zero.
            is_known = freshness.newest or freshness.is_silence_explained
            return Observation(unknown=() if is_known else {"silence"})
        text, recovery = freshness.describe_silence(now), "CDMs or a feed's polls are seen again."
        return Observation([Symptom("silence", "", True, text, recovery)])

    async def _follow_rejections(self) -> None:
        while True:
            with suppress(DatabaseFault):  # `_observe_own_work` reports the database.
                self._streak = await self._database.read(read_streak)
                await self._read_orphans()
                self._has_read_rejections = True
            await asyncio.sleep(check_interval_s(self._after_s))

    async def _read_orphans(self) -> None:
        spell = self._orphans = await self._database.read(read_orphans)
        assessed_s = self._freshness.newest.timestamp() if self._freshness.newest else 0
        # A tracker that was away for the whole spell must still open its fault.
        fault = self.monitor.ledger.faults.get("rejected")
        if not (spell and fault and fault.ended_s is None):
            return
        if spell.is_over(fault.opened_s, time.time(), assessed_s, self._after_s):
            await self._database.write(forget_orphans, spell)
