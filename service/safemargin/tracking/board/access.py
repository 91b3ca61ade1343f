"""Decides who may read the board, and who may act on it.

The board's secret only reads. A user's token reads and acts, but not at another web site's bidding.
"""

import base64
import hmac
import logging
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from safemargin.errors import SetupError
from safemargin.stream.kafka.settings import secret
from safemargin.tracking.settings import TrackSettings
from safemargin.users import Users
from safemargin.web.loopback import is_loopback

log = logging.getLogger(__name__)

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/metrics"})


class _Caller(NamedTuple):
    user: str | None = None
    has_secret: bool = False


_CALLER = web.RequestKey("caller", _Caller)


def guard_for(settings: TrackSettings) -> list[Middleware]:
    """Return the middleware that finds the user, and asks for the secret if one is set."""
    board_secret = _board_secret(settings)
    users = Users(settings.users_file) if settings.users_file else None

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        offers = _offered(request.headers.get("Authorization", ""))
        has_secret = any(board_secret and hmac.compare_digest(o, board_secret) for o in offers)
        user = users.name_of(offers[0]) if users and offers and not has_secret else None
        request[_CALLER] = _Caller(user, has_secret)
        if board_secret is None or has_secret or user or request.path in OPEN_PATHS:
            return await handler(request)
        raise _unauthorized(request, "this needs the board's secret, or a user's token")

    return [guard] if board_secret or users else []


def user_of(request: web.Request) -> str | None:
    """Return the name of the user whose token came with a request."""
    return _caller_of(request).user


def acting_user(request: web.Request, settings: TrackSettings) -> str:
    """Return the user who makes a request to act, or raise the HTTP error that refuses it."""
    if settings.users_file is None:
        raise web.HTTPForbidden(
            text="The board is read-only, since it has no users. Run `safemargin adduser`, and "
            "give the tracker --users-file.\n"
        )
    if _is_from_another_site(request, settings.board_url):
        raise web.HTTPForbidden(text="Only the board's own pages may take actions.\n")
    user, has_secret = _caller_of(request)
    if has_secret:
        raise web.HTTPForbidden(text="The board's secret only reads. Use your own token.\n")
    if user is None:
        raise _unauthorized(request, "An action needs a valid token of a user.")
    # A browser sends this type to another site only with that site's leave, which we never give.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send it as Content-Type: application/json.\n")
    return user


def _caller_of(request: web.Request) -> _Caller:
    return request[_CALLER] if _CALLER in request else _Caller()


def _is_from_another_site(request: web.Request, board_url: str | None) -> bool:
    """Return True if a browser says that a page from elsewhere made the request."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    # Browsers leave that header out over plain HTTP. A proxy may have changed the host's name.
    origin = request.headers.get("Origin")
    own_hosts = request.host.lower(), urlsplit(board_url or "").netloc.lower() or None
    return origin is not None and origin.partition("://")[2].lower() not in own_hosts


def _unauthorized(request: web.Request, why: str) -> web.HTTPUnauthorized:
    """Build a 401. It opens the browser's password dialog unless a script sent a token."""
    is_bearer = request.headers.get("Authorization", "").lower().startswith("bearer")
    challenge = f'{"Bearer" if is_bearer else "Basic"} realm="safemargin", charset="UTF-8"'
    return web.HTTPUnauthorized(headers={"WWW-Authenticate": challenge}, text=f"{why}\n")


def _board_secret(settings: TrackSettings) -> bytes | None:
    file = settings.board_secret_file
    if file is None:
        if not is_loopback(settings.host):
            log.warning(
                "The board and the API listen on %s with no authentication, so anyone who can "
                "reach them sees every conjunction. Set SAFEMARGIN_BOARD_SECRET_FILE.",
                settings.host,
            )
        return None
    wanted = (secret(None, file) or "").removeprefix("\ufeff").strip().encode()
    if not wanted or b"\n" in wanted:
        raise SetupError(f"{file} must hold the board's secret, on one line")
    return wanted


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
