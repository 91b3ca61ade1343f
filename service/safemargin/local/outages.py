"""Pages the person on call when a part of `safemargin up` has stopped or has recovered.

`up` posts these itself, without Kafka or the tracker, because either may be the part that stopped.
"""

import asyncio
import logging
import secrets
from contextlib import suppress
from typing import NamedTuple

import aiohttp

from safemargin.stream.supervisor import first_of
from safemargin.tracking.paging.notification import Notification, inert
from safemargin.tracking.paging.receivers import Receiver, receivers_in
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 60.0


class Outage(NamedTuple):
    """News of one part, for the receivers."""

    part: str
    is_over: bool
    text: str


class OutagePager:
    """Pages every receiver of the tracker. Each has its own queue, so none delays another."""

    def __init__(self, settings: TrackSettings) -> None:
        self._queues = [(one, asyncio.Queue[Notification]()) for one in receivers_in(settings)]

    @property
    def has_receiver(self) -> bool:
        return bool(self._queues)

    def report(self, outage: Outage) -> None:
        """Log an outage or its end, and queue its page. This never waits for a receiver."""
        log.log(logging.INFO if outage.is_over else logging.ERROR, "%s", outage.text)
        page = Notification(
            id=secrets.token_hex(8),
            previous_level=None,
            status=None,
            kind="fault_ended" if outage.is_over else "fault",
            text=f"{'RECOVERED' if outage.is_over else 'FAULT'}: {inert(outage.text)}",
        )
        for _, queue in self._queues:
            queue.put_nowait(page)

    async def run(self) -> None:
        """Deliver pages until cancelled."""
        async with aiohttp.ClientSession(trust_env=True) as http:
            senders = (_deliver(http, receiver, queue) for receiver, queue in self._queues)
            await first_of(asyncio.Event().wait(), *senders)  # There may be no sender at all.

    async def flush(self, timeout_s: float) -> None:
        """Wait until every page is delivered, or until the timeout."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                for _, queue in self._queues:
                    await queue.join()


async def _deliver(
    http: aiohttp.ClientSession, receiver: Receiver, queue: asyncio.Queue[Notification]
) -> None:
    """Send one receiver its pages in order, and retry each until it is taken."""
    while True:
        page, retry_s = await queue.get(), FIRST_RETRY_S
        while failure := await receiver.deliver(http, page):
            log.warning("The receiver %s did not take a page (%s).", receiver.name, failure.why)
            await asyncio.sleep(failure.retry_after_s or retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)
        queue.task_done()
