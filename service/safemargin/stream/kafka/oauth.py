"""Tokens for SASL OAUTHBEARER, by the client credentials grant (RFC 6749, section 4.4)."""

import asyncio
import logging
import re
import ssl
import time
from base64 import b64encode
from typing import Annotated
from urllib.parse import quote

from aiokafka.abc import AbstractTokenProvider
from pydantic import BaseModel, Field, ValidationError

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import KafkaSettings, secret

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_RENEW_AT = 0.8  # of a token's life
_RETRY_S = 5
_REFUSED = (400, 401, 403)


class TokenUnavailable(ConnectionError):
    """An OSError, so that aiokafka takes it as a failure to connect."""


class TokenRefused(TokenUnavailable):
    """Asking again will not help."""


class _Grant(BaseModel):
    access_token: Annotated[str, Field(pattern=r"^[\x21-\x7e]+$")]
    expires_in: Annotated[float, Field(gt=0)] = 60  # a server need not say


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token serves all of a connection's connections, until it is near its end."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0
        self._renewing = asyncio.Lock()

    def extensions(self) -> dict[str, str]:
        return self._settings.oauth_extensions()

    async def token(self) -> str:
        async with self._renewing:
            if (now := time.monotonic()) >= self._renew_at:
                try:
                    grant = await self._ask()
                except TokenUnavailable as error:
                    if time.monotonic() >= self._expires_at:
                        raise
                    log.warning("Going on with the old token: %s.", error)
                    self._renew_at = min(time.monotonic() + _RETRY_S, self._expires_at)
                else:
                    self._token, self._expires_at = grant.access_token, now + grant.expires_in
                    self._renew_at = now + _RENEW_AT * grant.expires_in
            return self._token

    async def _ask(self) -> _Grant:
        status, body = await self._post()
        if status == 200:
            try:
                return _Grant.model_validate_json(body)
            except ValidationError:
                raise TokenUnavailable("the token endpoint's answer holds no token") from None
        if status in _REFUSED:
            # Only the standard's short code is shown. The rest could repeat what we sent.
            code = re.search(rb'"error"\s*:\s*"([a-z_]{1,40})"', body)
            raise TokenRefused(
                "the token endpoint refused the client id, the secret or the scope "
                f"({code[1].decode() if code else f'HTTP {status}'})"
            )
        if 300 <= status < 400 or status in (404, 405):
            raise TokenRefused(f"SAFEMARGIN_SASL_OAUTH_TOKEN_URL answers with HTTP {status}")
        raise TokenUnavailable(f"the token endpoint answers with HTTP {status}")

    async def _post(self) -> tuple[int, bytes]:
        import aiohttp  # slow to import, and `publish` needs it for nothing else

        settings = self._settings
        try:
            client_secret = secret(settings.sasl_password, settings.sasl_password_file) or ""
        except SetupError as error:
            raise TokenRefused(str(error)) from None
        client_id, url = settings.sasl_username or "", settings.sasl_oauth_token_url or ""
        form = {"grant_type": "client_credentials"}
        if settings.sasl_oauth_scope:
            form["scope"] = settings.sasl_oauth_scope
        basic = b64encode(f"{quote(client_id, '')}:{quote(client_secret, '')}".encode()).decode()
        # Every server must take the first way, but a client can be registered for the second.
        in_form = {"client_id": client_id, "client_secret": client_secret}
        ways = [({"Authorization": f"Basic {basic}"}, form), ({}, form | in_form)]
        context = ssl.create_default_context()
        if settings.ssl_ca_file:
            context.load_verify_locations(settings.ssl_ca_file)
        timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
        try:
            # A proxy is only for https, where it cannot read the secret.
            async with aiohttp.ClientSession(
                timeout=timeout, trust_env=url.startswith("https:")
            ) as http:
                for headers, data in ways:
                    async with http.post(
                        url, data=data, headers=headers, ssl=context, allow_redirects=False
                    ) as reply:
                        body = await reply.read()
                    if reply.status not in _REFUSED:
                        break
        except aiohttp.ClientConnectorCertificateError:
            raise TokenRefused(
                "the token endpoint's certificate is not trusted; add its issuer's certificate "
                "to SAFEMARGIN_SSL_CA_FILE"
            ) from None
        except (aiohttp.ClientError, TimeoutError) as error:
            raise TokenUnavailable(
                f"the token endpoint does not answer: {type(error).__name__}"
            ) from None
        return reply.status, body
