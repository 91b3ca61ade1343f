"""Pages the person on call when a part of `safemargin up` has stopped or has recovered.

`up` posts these itself, without Kafka or the tracker, because either may be the part that stopped.
It shares the tracker's file of faults, so that one cause gives one page.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import get_args

from safemargin.stream.supervisor import first_of
from safemargin.tracking.faults.alert_sync import AlertSync
from safemargin.tracking.faults.ledger import FaultKind, Observation, Symptom
from safemargin.tracking.faults.monitor import FaultMonitor
from safemargin.tracking.faults.store import LedgerStore, ledger_path
from safemargin.tracking.receivers.alertmanager import Alertmanager
from safemargin.tracking.receivers.configured import heartbeat_url_in, receivers_in
from safemargin.tracking.receivers.http import new_session
from safemargin.tracking.settings import TrackSettings

_SEEN_BY_THE_TRACKER = set(get_args(FaultKind)) - {"part", "receiver"}
_LAST_ALERTS_S = 5


class OutagePager:
    """Reports parts as faults to every receiver of the tracker."""

    def __init__(self, settings: TrackSettings, parts: Iterable[str]) -> None:
        receivers = receivers_in(settings)
        heartbeat_url_in(settings)  # A wrong one is refused now, and not by the running tracker.
        self.has_receiver = bool(receivers)
        # A part's fault from before a restart of `up` stays open until the part has proved itself.
        self._symptoms = {part: _symptom(part, False, "") for part in parts}
        self._final: set[str] = set()
        self._monitor = FaultMonitor(
            LedgerStore(ledger_path(settings)),
            receivers,
            self._observe,
            settings.fault_after_s,
            settings.topic_prefix,
        )
        managers = (each for each in receivers if isinstance(each, Alertmanager))
        self._syncs = [AlertSync(each, self._monitor) for each in managers]

    def report_stopped(self, part: str, text: str, *, is_final: bool) -> None:
        """Have a part paged, without waiting for a receiver. A final stop is not restarted."""
        self._symptoms[part] = _symptom(part, True, text)
        self._final.update([part] if is_final else [])
        self._monitor.check_soon()

    def report_stable(self, part: str) -> None:
        """End a part's fault, if it has one."""
        self._symptoms.pop(part, None)

    async def run(self) -> None:
        """Deliver pages until cancelled, and then the last ones, since `up` may be giving up."""
        try:
            await first_of(self._monitor.run(), *(sync.run() for sync in self._syncs))
        finally:
            async with new_session() as http:
                last = asyncio.gather(*(sync.send(http) for sync in self._syncs))
                with suppress(TimeoutError):
                    await asyncio.wait_for(last, _LAST_ALERTS_S)

    def _observe(self) -> Observation:
        """Report a part that is restarted as due only once.

        If the tracker's fault already covers it, a second page must not follow when that ends.
        """
        symptoms = list(self._symptoms.values())
        for part in self._symptoms.keys() - self._final:
            self._symptoms[part] = self._symptoms[part]._replace(is_due=False)
        return Observation(symptoms, _SEEN_BY_THE_TRACKER)


def _symptom(part: str, is_due: bool, text: str) -> Symptom:
    return Symptom("part", part, is_due, text, f"{part} is running again.", part)
