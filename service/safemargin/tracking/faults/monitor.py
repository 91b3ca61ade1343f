"""Keeps the ledger of faults up to date, and posts each fault's start and end.

These posts bypass the receivers' queues, since those are in the database, which may be the fault.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Sequence

import aiohttp

from safemargin.stream.supervisor import cancel, first_of, pause
from safemargin.tracking.conjunction import WEBHOOK
from safemargin.tracking.evidence.update import short_hash
from safemargin.tracking.faults.ledger import Fault, Ledger, Observation, Symptom, key_of
from safemargin.tracking.faults.store import LedgerStore
from safemargin.tracking.paging.notification import Notification, inert
from safemargin.tracking.receivers.alertmanager import Alertmanager
from safemargin.tracking.receivers.http import DeliveryFailure, new_session
from safemargin.tracking.receivers.receiver import Backoff, Post, Receiver
from safemargin.tracking.receivers.wording import inert_prose

log = logging.getLogger(__name__)

_PROBE_S = 120  # A failing receiver that has nothing else to take is tried this often.
_LAST_POSTS_S = 5
_LOOK_S = 0.1


def check_interval_s(fault_after_s: float) -> float:
    """Return how often to look for faults: every 5 s, or more often if they are due sooner."""
    return min(max(fault_after_s / 8, 0.5), 5)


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
        self._posted_to = [each for each in receivers if not isinstance(each, Alertmanager)]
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
            posting = (self._keep_posting(http, receiver) for receiver in self._posted_to)
            work = asyncio.create_task(first_of(self._keep_checking(), *posting))
            try:
                await asyncio.shield(work)
            finally:
                await self._check()
                deadline_s = time.monotonic() + _LAST_POSTS_S
                while self._owes_posts() and time.monotonic() < deadline_s:  # noqa: ASYNC110
                    await asyncio.sleep(_LOOK_S)
                await cancel(work)

    def _owes_posts(self) -> bool:
        return any(self.ledger.owed(receiver.name) for receiver in self._posted_to)

    async def _keep_checking(self) -> None:
        while True:
            self._wake.clear()
            await self._check()
            await pause(self._wake, self._interval_s)

    async def _check(self) -> None:
        """Open and end faults by what is seen now, and note which receivers must hear of them."""
        observation = Observation.joined(self._observe(), self._observe_receivers())
        names = [receiver.name for receiver in self._posted_to]

        def change(ledger: Ledger) -> None:
            now_s = time.time()
            ledger.renew_claims(self._id, now_s)
            ledger.observe(observation, now_s, self._settle_s)
            for fault in ledger.open_faults:
                ledger.owe(fault, (name for name in names if should_hear(name, fault)), now_s)

        await self._store.update(change)
        self.has_checked = True
        self._log_changes({symptom.key for symptom in observation.symptoms})

    async def _keep_posting(self, http: aiohttp.ClientSession, receiver: Receiver) -> None:
        """Send one receiver its posts about faults, one at a time."""
        backoff = Backoff()
        while True:
            if self.ledger.owed(receiver.name):
                failure = await self._post_owed(http, receiver)
            elif probe := self._probe_for(receiver):
                failure = await receiver.deliver(http, self._post(probe))
            else:
                await asyncio.sleep(_LOOK_S)
                continue
            await asyncio.sleep(max(backoff.pause_s(failure), receiver.interval_s))

    async def _post_owed(
        self, http: aiohttp.ClientSession, receiver: Receiver
    ) -> DeliveryFailure | None:
        """Claim a post, send it and record its outcome, unless another process is at it."""
        claim = await self._store.update(
            lambda ledger: ledger.claim(receiver.name, self._id, time.time(), self._settle_s)
        )
        if claim is None:
            await asyncio.sleep(self._interval_s)
            return None
        is_taken = False
        try:
            failure = await receiver.deliver(http, self._post(claim.fault))
            is_taken = failure is None
            return failure
        finally:  # After a stop, the next start need not wait for the claim to lapse.
            await self._store.update(lambda ledger: ledger.release(claim, is_taken, time.time()))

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
        """Report the receivers that fail. One that has not been tried yet cannot be judged."""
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
        """Word the start of a fault, or its end if it has ended."""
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
