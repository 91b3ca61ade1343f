"""Calls a dead man's switch while all is well, so that someone is paged if the tracker dies."""

import asyncio
import logging
from collections.abc import Callable

from safemargin.tracking.receivers.http import new_session, request
from safemargin.tracking.receivers.receiver import longer_retry_s

log = logging.getLogger(__name__)

INTERVAL_S = 60.0
_WAIT_S = 0.25


class Heartbeat:
    """Sends a GET request as soon as `is_well` is true, and then each minute while it stays so."""

    def __init__(self, url: str, is_well: Callable[[], bool]) -> None:
        self._url, self._is_well = url, is_well
        self.problem: str | None = None

    async def run(self) -> None:
        retry_s = 0.0
        async with new_session() as http:
            while True:
                if not self._is_well():
                    await asyncio.sleep(_WAIT_S)
                    continue
                failure = await request(http, "GET", self._url)
                if failure and failure.why != self.problem:
                    log.warning("The heartbeat was not taken (%s).", failure.why)
                self.problem = failure.why if failure else None
                retry_s = longer_retry_s(retry_s) if failure else 0
                await asyncio.sleep(retry_s or INTERVAL_S)
