"""Posts notifications to a webhook as JSON. The URL is a secret, so no message here holds it."""

from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp

from safemargin.errors import SetupError
from safemargin.tracking.conjunction import WEBHOOK, Change
from safemargin.tracking.paging.notification import Notification as Notification
from safemargin.web.retry_after import retry_after_s

LONGEST_PAUSE_S = 3600.0  # This caps whatever pause a receiver asks for.
_TIMEOUT = aiohttp.ClientTimeout(total=10)


class DeliveryFailure(NamedTuple):
    """Why a receiver did not take a post, and how long it asked us to pause."""

    why: str
    retry_after_s: float | None = None


class Webhook:
    """A receiver that takes each post as the JSON body of an HTTP POST."""

    name = WEBHOOK

    def __init__(self, url: str, interval_s: float) -> None:
        if not _is_http(url):
            raise SetupError("the webhook must be an http:// or https:// URL")
        self._url, self.interval_s = url, interval_s

    def wants(self, change: Change) -> bool:
        return True

    async def deliver(
        self, http: aiohttp.ClientSession, body: Notification
    ) -> DeliveryFailure | None:
        try:
            async with http.post(
                self._url,
                data=body.model_dump_json().encode(),
                headers={"Content-Type": "application/json", "Idempotency-Key": body.id},
                timeout=_TIMEOUT,
                allow_redirects=False,
            ) as response:
                if 200 <= response.status < 300:
                    return None
                header = response.headers.get("Retry-After", "")
                asked_s = retry_after_s(header, datetime.now(UTC), LONGEST_PAUSE_S)
                return DeliveryFailure(f"HTTP {response.status}", asked_s)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return DeliveryFailure(type(error).__name__)


def _is_http(url: str) -> bool:
    try:
        return (parts := urlsplit(url)).scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        return False
