"""Checks the secret that guards the board and the API."""

import base64
import hmac
import ipaddress
import logging

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import secret
from safemargin.tracking.settings import TrackSettings

log = logging.getLogger(__name__)

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/metrics"})
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="safemargin", charset="UTF-8"'}


def guard_for(settings: TrackSettings) -> list[Middleware]:
    """Return the middleware that asks for the board's secret, or none if there is no secret."""
    file = settings.board_secret_file
    if file is None:
        if not _is_loopback(settings.host):
            log.warning(
                "The board and the API listen on %s with no authentication, so anyone who can "
                "reach them sees every conjunction. Set SAFEMARGIN_BOARD_SECRET_FILE.",
                settings.host,
            )
        return []
    wanted = (secret(None, file) or "").removeprefix("\ufeff").strip().encode()
    if not wanted or b"\n" in wanted:
        raise SetupError(f"{file} must hold the board's secret, on one line")

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        offers = _offered(request.headers.get("Authorization", ""))
        if request.path in OPEN_PATHS or any(hmac.compare_digest(o, wanted) for o in offers):
            return await handler(request)
        raise web.HTTPUnauthorized(headers=_CHALLENGE, text="this needs the board's secret\n")

    return [guard]


def _offered(header: str) -> list[bytes]:
    """Return what a header may offer as the secret: a token, a password or `user:password`."""
    scheme, _, credentials = header.partition(" ")
    if scheme.lower() == "bearer":
        return [credentials.strip().encode(errors="surrogateescape")]
    try:
        login = base64.b64decode(credentials) if scheme.lower() == "basic" else b""
    except ValueError:
        return []
    return [login.partition(b":")[2], login]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
