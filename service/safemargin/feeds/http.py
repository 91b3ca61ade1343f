"""Gives every provider one HTTP client, which keeps to rate limits and explains failures."""

import asyncio
import logging
import re
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import httpx2
import msgspec

from safemargin.errors import SetupError
from safemargin.feeds.provider import FeedError, Throttle
from safemargin.feeds.settings import FeedSettings
from safemargin.web.loopback import is_loopback
from safemargin.web.oauth import TokenRefused, TokenUnavailable
from safemargin.web.retry_after import retry_after_s
from safemargin.web.tls import is_untrusted_certificate

log = logging.getLogger(__name__)

_CLIENT_ERRORS = (400, 403, 404, 422)  # No retry would change these statuses.
_IDLE_TIMEOUT_S, _REPLY_TIMEOUT_S = 60, 200
_USUAL_WAIT_S, _LONGEST_WAIT_S = 60, 8 * 3600
_WEB_PAGE = re.compile(rb"(?is)\W{0,200}?<(?:!doctype\s+html|html|head|body|title|h1)\b")
_REFUSED_CERTIFICATE = re.compile(r"(?i)alert[_ ](?:\w*[_ ]?certificate|unknown[_ ]ca)")


@asynccontextmanager
async def session(
    settings: FeedSettings, url: str, throttle: Throttle
) -> AsyncIterator[httpx2.AsyncClient]:
    """Open a client whose failed requests leave the block as a `FeedError` or a `SetupError`."""

    async def before(request: httpx2.Request) -> None:
        if "/ajaxauth/" not in request.url.path:  # Space-Track limits queries, not logins
            await throttle()

    client = httpx2.AsyncClient(
        base_url=url,
        verify=settings.tls(),
        timeout=_IDLE_TIMEOUT_S,
        trust_env=not is_loopback(urlsplit(url).hostname),  # It then obeys HTTPS_PROXY.
        headers={"User-Agent": "safemargin"},
        event_hooks={"request": [before], "response": [_read_whole]},
    )
    try:
        with as_feed_errors(settings, url):
            yield client
    finally:
        await client.aclose()


@contextmanager
def as_feed_errors(settings: FeedSettings, url: str) -> Iterator[None]:
    """Turn the HTTP client's exceptions into a `FeedError` or a `SetupError`."""
    try:
        yield
    except httpx2.HTTPStatusError as error:
        raise _status_error(error.response, settings) from None
    except (httpx2.RequestError, ssl.SSLError) as error:
        raise _transport_error(error, url) from None


async def _read_whole(response: httpx2.Response) -> None:
    """Read a reply within a deadline, and raise if it is cut, a rate limit or a web page."""
    try:
        async with asyncio.timeout(_REPLY_TIMEOUT_S):
            body = await response.aread()
    except (TimeoutError, httpx2.RequestError, ssl.SSLError):
        raise FeedError("cut_short", "the reply was cut short") from None
    status = response.status_code
    # Space-Track reports its rate limit with status 500, and Starlink with 503.
    if status in (429, 503) or b"violated your query rate limit" in body[:20_000]:
        problem = f"the provider is busy, or limits our rate (HTTP {status})"
        raise FeedError("rate_limit", problem, _requested_wait_s(response))
    if response.is_success and is_web_page(response):
        raise FeedError("not_data", "the reply is a web page, not data")


def is_web_page(response: httpx2.Response) -> bool:
    """Return True for HTML, which comes from a proxy or a maintenance page and not from an API."""
    return bool(_WEB_PAGE.match(response.content))


def is_refusal(response: httpx2.Response) -> bool:
    """Return True if the API itself says no. The same status on a web page may be a gateway's."""
    return response.status_code in _CLIENT_ERRORS and not is_web_page(response)


def _requested_wait_s(response: httpx2.Response) -> float:
    """Return how long a provider that limits our rate wants us to wait."""
    header = response.headers.get("Retry-After", "")
    # A bare 503 names no period to sit out, so the usual growing waits apply.
    usual_s = 0 if response.status_code == 503 else _USUAL_WAIT_S
    return retry_after_s(header, datetime.now(UTC), _LONGEST_WAIT_S) or usual_s


def token_error(error: TokenUnavailable, url: str) -> Exception:
    """Return what to raise when the token endpoint at `url` gives no token."""
    if (response := error.response) is None:
        if isinstance(error, TokenRefused):
            return FeedError("denied", str(error), is_retriable=False)
        return FeedError("unreachable", f"no answer from {url} ({error})")
    if response.status_code in (400, 401) and not is_web_page(response):
        return SetupError(f"{error}; check SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD")
    if response.status_code in (429, 503):
        return FeedError("rate_limit", str(error), _requested_wait_s(response))
    return FeedError("not_data" if response.is_success else "status", str(error))


def json_object(response: httpx2.Response) -> dict[str, Any]:
    """Return the JSON object in a successful reply, and raise for any other reply."""
    response.raise_for_status()
    try:
        reply = msgspec.json.decode(response.content)
    except (ValueError, RecursionError):
        raise not_json(response.text) from None
    if not isinstance(reply, dict):
        raise FeedError("not_data", "the reply is not the JSON object that the provider documents")
    return reply


def not_json(text: str) -> FeedError:
    """Return the error for a reply that should have been JSON and could not be decoded."""
    if text.lstrip().startswith(("[", "{")):
        return FeedError("cut_short", "the reply's JSON is cut short or damaged")
    return FeedError("not_data", "the reply is not JSON")


def error_field(response: httpx2.Response, name: str) -> str:
    """Return one field of a JSON error reply, or an empty string if there is none."""
    with suppress(ValueError, RecursionError, TypeError, KeyError):
        return str(msgspec.json.decode(response.content)[name])
    return ""


@cache  # The cache makes each warning appear once.
def warn_of_no_what_ifs(listing: str, status: int) -> None:
    """Warn that what-ifs cannot be recognized. Holding back every CDM would be worse."""
    log.warning("The list of %s gave HTTP %d, so what-ifs may count as real.", listing, status)


def quoted(words: str, settings: FeedSettings) -> str:
    """Quote a provider's words for a log, without the login that they may repeat."""
    for secret in filter(None, (settings.password(), settings.user())):
        words = words.replace(secret, "…")
    return repr(words[:200])


def _status_error(response: httpx2.Response, settings: FeedSettings) -> FeedError:
    status, request = response.status_code, response.request
    problem = f"the provider answered HTTP {status} to {request.url.path[:60]}"
    if status in (401, 403):
        return FeedError(
            "denied", f"{problem}; this account may have no right to CDMs", is_retriable=False
        )
    # The answer to a login may repeat any part of it, in any encoding.
    if request.method == "GET" and (words := error_field(response, "error")):
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        problem += f": {quoted(words.replace(token, '…') if token else words, settings)}"
    return FeedError("status", problem, is_retriable=status not in _CLIENT_ERRORS)


def _transport_error(error: Exception, url: str) -> Exception:
    if is_untrusted_certificate(error):
        advice = "set SAFEMARGIN_FEED_CA_FILE to its issuer's certificate"
        return FeedError(
            "denied", f"the certificate of {url} is not trusted; {advice}", is_retriable=False
        )
    if _REFUSED_CERTIFICATE.search(str(error)):
        return refused_certificate(url)
    # A protocol error can quote a header of ours, and so a token.
    words = "" if isinstance(error, httpx2.LocalProtocolError) else str(error)
    problem = f"no answer from {url} ({words or type(error).__name__})"
    if url.startswith("https") and isinstance(error, httpx2.ReadError | httpx2.RemoteProtocolError):
        problem += "; a server may hang up on a client certificate that is missing or wrong"
    return FeedError("unreachable", problem)


def refused_certificate(url: str) -> SetupError:
    return SetupError(
        f"{url} refused the client certificate; "
        "check SAFEMARGIN_FEED_CERT_FILE and SAFEMARGIN_FEED_KEY_FILE"
    )
