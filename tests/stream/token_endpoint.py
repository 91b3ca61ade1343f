"""A stand-in for an identity provider's token endpoint, as RFC 6749 describes it."""

import base64
import json
import time
from contextlib import asynccontextmanager
from urllib.parse import unquote_plus

from aiohttp import web

from safemargin.local.children import free_port
from safemargin.stream.health import listening

CLIENT_SECRET = "s3cret: +/é"


def unsigned_token(**claims):
    """Make an unsigned token, which the broker's default validator accepts on its claims."""
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


class TokenEndpoint:
    def __init__(self, life_s=60, takes_basic=True):
        self.life_s, self.takes_basic = life_s, takes_basic
        self.is_down, self.issued = False, []

    async def answer(self, request):
        if self.is_down:
            return web.Response(status=503)
        form = await request.post()
        login = [form.get("client_id"), form.get("client_secret")]
        if self.takes_basic:
            basic = request.headers.get("Authorization", "").removeprefix("Basic ")
            login = [unquote_plus(part) for part in base64.b64decode(basic).decode().split(":")]
        if (form["grant_type"], login) != ("client_credentials", ["ops", CLIENT_SECRET]):
            refusal = {"error": "invalid_client", "error_description": str(login)}
            return web.json_response(refusal, status=401)
        now, scope = time.time(), form.get("scope", "none")
        self.issued.append(unsigned_token(sub="ops", iat=now - 1, exp=now + 600, scope=scope))
        return web.json_response(
            {"access_token": self.issued[-1], "token_type": "Bearer", "expires_in": self.life_s}
        )

    @asynccontextmanager
    async def running(self):
        app, port = web.Application(), free_port()
        app.router.add_post("/token", self.answer)
        self.url = f"http://127.0.0.1:{port}/token"
        async with listening(app, "127.0.0.1", port):
            yield self
