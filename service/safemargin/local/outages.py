"""Pages the person on call when a part of `safemargin up` has stopped or has recovered.

`up` posts these itself, without Kafka or the tracker, because either may be the part that stopped.
"""

import asyncio
import logging
import secrets
from contextlib import suppress
from typing import NamedTuple

import aiohttp

from safemargin.tracking.paging.notification import Notification, inert
from safemargin.tracking.paging.receivers import receivers_in
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 60.0


class Outage(NamedTuple):
    """News of one part, for the receivers."""

    part: str
    is_over: bool
    text: str


class OutagePager:
    """Delivers each report in order, and retries it until the receiver takes it."""

    def __init__(self, receivers: TrackSettings) -> None:
        self._webhook = next(iter(receivers_in(receivers)), None)
        self._unsent: asyncio.Queue[Outage] = asyncio.Queue()

    @property
    def has_receiver(self) -> bool:
        return self._webhook is not None

    def report(self, outage: Outage) -> None:
        """Log an outage or its end, and queue its page. This never waits for a receiver."""
        log.log(logging.INFO if outage.is_over else logging.ERROR, "%s", outage.text)
        self._unsent.put_nowait(outage)

    async def run(self) -> None:
        """Deliver reports until cancelled."""
        async with aiohttp.ClientSession(trust_env=True) as http:
            while True:
                await self._deliver(http, await self._unsent.get())
                self._unsent.task_done()

    async def flush(self, timeout_s: float) -> None:
        """Wait until every report is delivered, or until the timeout."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._unsent.join(), timeout_s)

    async def _deliver(self, http: aiohttp.ClientSession, outage: Outage) -> None:
        body = Notification(
            id=secrets.token_hex(8),
            previous_level=None,
            status=None,
            kind="fault_ended" if outage.is_over else "fault",
            text=f"{'RECOVERED' if outage.is_over else 'FAULT'}: {inert(outage.text)}",
        )
        retry_s = FIRST_RETRY_S
        while self._webhook and (refusal := await self._webhook.deliver(http, body)):
            log.warning("The webhook did not take the page on %s (%s).", outage.part, refusal.why)
            await asyncio.sleep(refusal.retry_after_s or retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)
