"""Makes HTTP requests to URLs that are secrets, and so reports failures without naming them."""

from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import aiohttp

from safemargin.errors import SetupError
from safemargin.web.retry_after import retry_after_s

LONGEST_PAUSE_S = 3600.0  # This caps whatever pause a receiver asks for.
TIMEOUT = aiohttp.ClientTimeout(total=10)
HTTP_FAULTS = (aiohttp.ClientError, OSError, ValueError)


class DeliveryFailure(NamedTuple):
    """Why a receiver did not take a post, and how long it asked us to pause."""

    why: str
    retry_after_s: float = 0.0


def new_session() -> aiohttp.ClientSession:
    """Open a client that uses the proxies which the environment names."""
    return aiohttp.ClientSession(trust_env=True, timeout=TIMEOUT)


def checked_url(url: str, what: str) -> str:
    """Return the URL if it is an HTTP one. Otherwise raise an error that does not repeat it."""
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise SetupError(f"{what} must be an http:// or https:// URL")


async def request(
    http: aiohttp.ClientSession, method: str, url: str, **options: Any
) -> DeliveryFailure | None:
    """Make one request, and return None if it was answered with a 2xx status.

    A redirect is a failure, since it often leads to a login page that would answer 200.
    """
    try:
        async with http.request(method, url, allow_redirects=False, **options) as response:
            if 200 <= response.status < 300:
                return None
            header = response.headers.get("Retry-After", "")
            asked_s = retry_after_s(header, datetime.now(UTC), LONGEST_PAUSE_S)
            return DeliveryFailure(f"HTTP {response.status}", asked_s or 0.0)
    except HTTP_FAULTS as error:
        return DeliveryFailure(type(error).__name__)
