"""Fetches and caches OAuth 2 tokens, by the client credentials grant (RFC 6749, section 4.4)."""

import asyncio
import logging
import re
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

from pydantic import BaseModel, Field, ValidationError

from safemargin.web.tls import is_untrusted_certificate

if TYPE_CHECKING:
    import httpx2

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_RENEW_AT = 0.8  # as a fraction of a token's life
_RETRY_S = 5
_REFUSED = (400, 401, 403)


class TokenUnavailable(ConnectionError):
    """No token can be had now. This is an OSError, so aiokafka takes it as a failure to connect."""

    def __init__(self, problem: str, response: "httpx2.Response | None" = None) -> None:
        super().__init__(problem)
        self.response = response  # None if the endpoint gave no answer


class TokenRefused(TokenUnavailable):
    """The credentials, the URL or the trusted certificates are wrong, so a retry will not help."""


@dataclass(frozen=True)
class TokenEndpoint:
    """Where and how to ask for tokens. The functions are called anew for each token."""

    url: str
    credentials: Callable[[], tuple[str, str]]  # returns the client id and secret
    tls: Callable[[], ssl.SSLContext]
    url_setting: str  # the variables that an error tells the user to check
    ca_setting: str
    scope: str | None = None
    is_login_verbatim: bool = False  # The server wants HTTP Basic as curl sends it, unencoded.


class _Grant(BaseModel):
    access_token: Annotated[str, Field(pattern=r"^[\x21-\x7e]+$")]
    expires_in: Annotated[float, Field(gt=0)] = 60  # a server need not say


class TokenCache:
    """Holds one access token, and renews it shortly before it expires."""

    def __init__(self, endpoint: TokenEndpoint) -> None:
        self._endpoint = endpoint
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0
        self._renewing = asyncio.Lock()

    async def token(self) -> str:
        """Return a valid token. If a renewal fails, the old token serves until it expires."""
        async with self._renewing:
            if (now := time.monotonic()) >= self._renew_at:
                try:
                    grant = _grant_in(await _request_token(self._endpoint), self._endpoint)
                except TokenUnavailable as error:
                    if time.monotonic() >= self._expires_at:
                        raise
                    log.warning("Going on with the old token: %s.", error)
                    self._renew_at = min(time.monotonic() + _RETRY_S, self._expires_at)
                else:
                    self._token, self._expires_at = grant.access_token, now + grant.expires_in
                    self._renew_at = now + _RENEW_AT * grant.expires_in
            return self._token

    def discard(self) -> None:
        """Forget the token, because a server has rejected it."""
        self._renew_at = self._expires_at = 0.0


async def _request_token(endpoint: TokenEndpoint) -> "httpx2.Response":
    import httpx2  # It is slow to import, and most commands never need a token.

    client_id, secret = endpoint.credentials()
    form = {"grant_type": "client_credentials"}
    if endpoint.scope:
        form["scope"] = endpoint.scope
    # Every server must take HTTP Basic, but a client can be registered to use the body instead.
    ways: list[dict[str, Any]] = [
        {"data": form, "auth": (quote(client_id, ""), quote(secret, ""))},
        {"data": form | {"client_id": client_id, "client_secret": secret}},
    ]
    if endpoint.is_login_verbatim:
        ways = [{"data": form, "auth": (client_id, secret)}]
    uses_proxy = endpoint.url.startswith("https:")  # Over plain HTTP it could read the secret.
    client = httpx2.AsyncClient(verify=endpoint.tls(), trust_env=uses_proxy, timeout=None)
    try:
        async with client:
            for way in ways:
                async with asyncio.timeout(_TIMEOUT_S):
                    response = await client.post(endpoint.url, **way)
                if response.status_code not in _REFUSED:
                    break
    except (httpx2.RequestError, OSError) as error:
        if is_untrusted_certificate(error):
            raise TokenRefused(
                "the token endpoint's certificate is not trusted; add its issuer's certificate "
                f"to {endpoint.ca_setting}"
            ) from None
        raise TokenUnavailable(
            f"the token endpoint does not answer: {type(error).__name__}"
        ) from None
    return response


def _grant_in(response: "httpx2.Response", endpoint: TokenEndpoint) -> _Grant:
    status = response.status_code
    if status == 200:
        try:
            return _Grant.model_validate_json(response.content)
        except ValidationError:
            raise TokenUnavailable("the token endpoint's answer holds no token", response) from None
    if status in _REFUSED:
        # Only the standard's short code is shown, since the rest could repeat what we sent.
        code = re.search(r'"error"\s*:\s*"([a-z_]{1,40})"', response.text)
        why = code[1] if code else f"HTTP {status}"
        raise TokenRefused(
            f"the token endpoint refused the client id, the secret or the scope ({why})", response
        )
    if 300 <= status < 400 or status in (404, 405):
        raise TokenRefused(f"{endpoint.url_setting} answers with HTTP {status}", response)
    raise TokenUnavailable(f"the token endpoint answers with HTTP {status}", response)
