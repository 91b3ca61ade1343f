"""Keeps a long-running process's Earth-orientation table current, or warns that it is not."""

import asyncio
import logging
from datetime import UTC, datetime, timedelta

import httpx2
from prometheus_client import CollectorRegistry, Gauge

from safemargin.ephemeris.earth import HOW_TO_RENEW, EarthOrientation

log = logging.getLogger(__name__)

# A CDM's TCA can be a week ahead, so this leaves three days to act.
WARNING_TIME = timedelta(days=10)
MOST_BYTES = 16 * 1024 * 1024  # finals2000A.all has under 4 MB
TIMEOUT_S = 120.0
_INTERVAL_S, _RETRY_S = 24 * 3600, 3600  # the IERS publishes once a day at most


class EarthOrientationUpdater:
    """Checks the table once a day, after downloading it from `url` if there is one."""

    def __init__(self, earth: EarthOrientation, url: str | None, registry: CollectorRegistry):
        self._earth, self._url = earth, url
        Gauge(
            "safemargin_earth_orientation_expiry_timestamp_seconds",
            "The latest TCA for which the Earth-orientation table is good, as a Unix time.",
            registry=registry,
        ).set_function(lambda: earth.good_until().timestamp())

    async def run(self) -> None:
        """Update until cancelled. A download that fails is tried again in an hour."""
        while True:
            has_failed = not await self.update()
            await asyncio.sleep(_RETRY_S if has_failed else _INTERVAL_S)

    async def update(self) -> bool:
        """Renew the table, and warn if it ends soon. Return False if the download failed."""
        is_done = await self._renew(self._url) if self._url else True
        good_until = await asyncio.to_thread(self._earth.good_until)
        if good_until < datetime.now(UTC) + WARNING_TIME:
            log.warning(
                "The Earth-orientation table is good only until %s. A later pass that needs a "
                "change to or from ITRF cannot be cleared by an ephemeris. %s",
                good_until.date(),
                HOW_TO_RENEW,
            )
        return is_done

    async def _renew(self, url: str) -> bool:
        try:
            await asyncio.to_thread(self._earth.replace, await _download(url))
        except (httpx2.HTTPError, httpx2.InvalidURL, TimeoutError, ValueError) as error:
            # Only our own errors are quoted, since the others may show a password in the URL.
            why = error if type(error) is ValueError else type(error).__name__
            log.warning("Could not renew the Earth-orientation table (%s); keeping the old.", why)
            return False
        log.info("The Earth-orientation table is good until %s.", self._earth.good_until().date())
        return True


async def _download(url: str) -> bytes:
    """Fetch a file within the limits on its size and time. Raise ValueError if it is refused."""
    # Neither compression nor redirects are accepted, since either could evade the limit on size.
    async with (
        asyncio.timeout(TIMEOUT_S),
        httpx2.AsyncClient(timeout=None, headers={"Accept-Encoding": "identity"}) as client,
        client.stream("GET", url) as response,
    ):
        if response.status_code != httpx2.codes.OK:
            raise ValueError(f"the server answered {response.status_code}")
        data = bytearray()
        async for chunk in response.aiter_raw():
            data += chunk
            if len(data) > MOST_BYTES:
                raise ValueError(f"it is larger than {MOST_BYTES >> 20} MiB")
    return bytes(data)
