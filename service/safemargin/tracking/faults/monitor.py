"""Keeps the ledger of faults up to date, and posts each fault's start and end.

These posts bypass the receivers' queues, since those are in the database, which may be the fault.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import aiohttp

from safemargin.stream.supervisor import cancel, pause
from safemargin.tracking.conjunction import WEBHOOK
from safemargin.tracking.evidence.update import short_hash
from safemargin.tracking.faults.ledger import Claim, Fault, Ledger, Observation, Symptom, key_of
from safemargin.tracking.faults.store import LedgerStore
from safemargin.tracking.paging.notification import Notification, inert
from safemargin.tracking.receivers.alertmanager import Alertmanager
from safemargin.tracking.receivers.http import DeliveryFailure, new_session
from safemargin.tracking.receivers.receiver import Post, Receiver, longer_retry_s
from safemargin.tracking.receivers.wording import inert_prose

log = logging.getLogger(__name__)

_PROBE_S = 120  # A failing receiver that has nothing else to take is tried this often.
_LAST_POSTS_S = 5


def check_interval_s(fault_after_s: float) -> float:
    """Return how often to look for faults: every 5 s, or more often if they are due sooner."""
    return min(max(fault_after_s / 8, 0.5), 5)


@dataclass
class _Lane:
    """The fault posts to one receiver, of which one at a time is under way."""

    receiver: Receiver
    claim: Claim | None = None
    attempt: "asyncio.Task[DeliveryFailure | None] | None" = None
    retry_s: float = 0.0
    free_at_s: float = 0.0  # This is on the monotonic clock.


class FaultMonitor:
    """Turns what `observe` sees into faults, and adds the faults of the receivers themselves."""

    def __init__(
        self,
        store: LedgerStore,
        receivers: Sequence[Receiver],
        observe: Callable[[], Observation],
        fault_after_s: float,
        prefix: str,
    ) -> None:
        self._store, self._receivers, self._observe = store, receivers, observe
        self._after_s, self.prefix = fault_after_s, prefix
        self._interval_s = check_interval_s(fault_after_s)
        self._settle_s = 6 * self._interval_s
        self._lanes = [_Lane(each) for each in receivers if not isinstance(each, Alertmanager)]
        self._id, self._started_s = secrets.token_hex(6), time.monotonic()
        self._wake = asyncio.Event()
        self._logged: set[str] = set()
        self.has_checked = False

    @property
    def ledger(self) -> Ledger:
        return self._store.ledger

    def check_soon(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        """Check and post until cancelled. The posts that are then due get a last few seconds."""
        async with new_session() as http:
            try:
                while True:
                    self._wake.clear()
                    await self._check(http)
                    await pause(self._wake, self._interval_s)
            finally:
                await self._finish(http)

    async def _finish(self, http: aiohttp.ClientSession) -> None:
        """Post what is due and record it, so that the next start does not repeat it."""
        deadline_s = time.monotonic() + _LAST_POSTS_S
        while time.monotonic() < deadline_s:
            await self._check(http)
            if not any(
                lane.attempt or self.ledger.owed(lane.receiver.name) for lane in self._lanes
            ):
                return
            await asyncio.sleep(0.1)
        await cancel(*(lane.attempt for lane in self._lanes if lane.attempt))
        await self._check(None)

    async def _check(self, http: aiohttp.ClientSession | None) -> None:
        """Update the ledger once. With a session, also start the posts that are due."""
        seen, of_receivers = self._observe(), self._observe_receivers()
        observation = Observation(
            [*seen.symptoms, *of_receivers.symptoms], {*seen.unknown, *of_receivers.unknown}
        )
        finished = [lane for lane in self._lanes if lane.attempt and lane.attempt.done()]
        busy = [lane for lane in self._lanes if lane.attempt and lane not in finished]
        outcomes = [(lane.claim, self._conclude(lane)) for lane in finished]
        held = [lane.claim for lane in busy if lane.claim]
        is_free = {
            lane.receiver.name: lane not in busy and time.monotonic() >= lane.free_at_s
            for lane in self._lanes
        }

        def change(ledger: Ledger) -> dict[str, Claim | None]:
            now_s = time.time()
            for claim, is_delivered in outcomes:
                if claim:
                    ledger.release(claim, is_delivered, now_s)
            for claim in held:
                ledger.renew(claim, self._id, now_s)
            ledger.observe(observation, now_s, self._settle_s)
            for fault in ledger.open_faults:
                ledger.owe(fault, (name for name in is_free if should_hear(name, fault)), now_s)
            free = [name for name in is_free if is_free[name] and http]
            return {name: ledger.claim(name, self._id, now_s, self._settle_s) for name in free}

        claims, self.has_checked = await self._store.update(change), True
        self._log_changes({symptom.key for symptom in observation.symptoms})
        for lane in finished:
            lane.claim = lane.attempt = None
        for lane in self._lanes:
            if http and lane.receiver.name in claims:
                self._start(http, lane, claims[lane.receiver.name])

    def _conclude(self, lane: _Lane) -> bool:
        """Set a lane's pause from its finished attempt. Return True if the post was taken."""
        assert lane.attempt
        if lane.attempt.cancelled():
            return False
        failure = lane.attempt.result()
        lane.retry_s = longer_retry_s(lane.retry_s) if failure else 0
        asked_s = (failure.retry_after_s or 0) if failure else 0
        lane.free_at_s = time.monotonic() + max(lane.retry_s, asked_s, lane.receiver.interval_s)
        return failure is None

    def _start(self, http: aiohttp.ClientSession, lane: _Lane, claim: Claim | None) -> None:
        if fault := claim.fault if claim else self._probe_for(lane.receiver):
            lane.claim = claim
            lane.attempt = asyncio.create_task(lane.receiver.deliver(http, self._post(fault)))
            lane.attempt.add_done_callback(lambda _: self._wake.set())

    def _probe_for(self, receiver: Receiver) -> Fault | None:
        """Return the end of a receiver's own fault, if nothing else would show that it is back.

        If the receiver takes that post, then what the post says is true.
        """
        fault, now_s = self.ledger.faults.get(key_of("receiver", receiver.name)), time.monotonic()
        if fault is None or fault.ended_s is not None:
            return None
        if receiver.streak:
            is_due = now_s - receiver.streak.known_until_s > _PROBE_S
        else:
            is_due = not receiver.attempts.total() and now_s - self._started_s > self._settle_s
        return fault.model_copy(update={"ended_s": time.time()}) if is_due else None

    def _observe_receivers(self) -> Observation:
        symptoms = [
            Symptom(
                "receiver",
                each.name,
                min(streak.known_until_s, time.monotonic()) - streak.began_s >= self._after_s,
                f"The receiver {each.name} does not take its posts ({streak.why}).",
                f"The receiver {each.name} takes its posts again, or is no longer in use.",
            )
            for each in self._receivers
            if (streak := each.streak)
        ]
        untried = (each for each in self._receivers if not each.attempts.total())
        return Observation(symptoms, [key_of("receiver", each.name) for each in untried])

    def _post(self, fault: Fault) -> Post:
        has_ended = fault.ended_s is not None
        lead, text = ("RECOVERED", fault.recovery) if has_ended else ("FAULT", fault.text)
        body = Notification(
            id=short_hash(fault.key, fault.opened_s, has_ended),
            previous_level=None,
            status=None,
            kind="fault_ended" if has_ended else "fault",
            text=f"{lead}: {inert_prose(text)}",
        )
        title = f"{lead} in {self.prefix}: {fault.kind} {inert(fault.subject)}".rstrip()
        key = f"safemargin-fault-{short_hash(self.prefix, fault.key)}"
        return Post(body, title, "critical", *((None, key) if has_ended else (key, None)))

    def _log_changes(self, seen_here: set[str]) -> None:
        """Log the faults that this process sees itself, since `up` also shows the tracker's log."""
        for key, fault in self.ledger.faults.items():
            if fault.ended_s is None and key in seen_here - self._logged:
                self._logged.add(key)
                log.error("Fault: %s", fault.text)
            elif fault.ended_s is not None and key in self._logged:
                self._logged.remove(key)
                log.info("Recovered: %s", fault.recovery)


def should_hear(receiver: str, fault: Fault) -> bool:
    """Return False for a receiver's own fault, and for the webhook's copy of `feed_silent`."""
    is_feed_silent = fault.kind == "silence" and receiver == WEBHOOK
    return not is_feed_silent and fault.key != key_of("receiver", receiver)
