"""A mail server on loopback that keeps what it is sent."""

import asyncio
import email
import email.policy
from contextlib import asynccontextmanager
from types import SimpleNamespace

from aiosmtpd.smtp import SMTP


@asynccontextmanager
async def receiving_mail():
    """Yield the Apprise `url` of the server, and the list of its `messages`."""
    messages = []

    async def handle_data(server, session, envelope):
        messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    handler = SimpleNamespace(handle_DATA=handle_data)
    loop = asyncio.get_running_loop()
    async with await loop.create_server(lambda: SMTP(handler, hostname="test"), "127.0.0.1") as s:
        port = s.sockets[0].getsockname()[1]
        url = f"mailto://127.0.0.1:{port}?from=tracker@example.com&to=duty@example.com"
        yield SimpleNamespace(url=url, messages=messages)
