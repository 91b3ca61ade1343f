"""Sends a test post to every receiver, as urgent as a real page, so that it is routed alike."""

import asyncio
import secrets

from safemargin.tracking.paging.notification import Notification
from safemargin.tracking.receivers.configured import heartbeat_url_in, receivers_in
from safemargin.tracking.receivers.http import DeliveryFailure, new_session, request
from safemargin.tracking.receivers.receiver import Post
from safemargin.tracking.settings import TrackSettings


async def try_receivers(settings: TrackSettings) -> dict[str, DeliveryFailure | None]:
    """Try each receiver and the heartbeat once, all at the same time. None means success."""
    receivers, heartbeat_url = receivers_in(settings), heartbeat_url_in(settings)
    body = Notification(
        id=secrets.token_hex(8),
        previous_level=None,
        status=None,
        kind="test",
        text="TEST: This is a test page from safemargin. No conjunction needs action.",
    )
    # The incident is left open, since resolving it at once would cancel the call to a phone.
    post = Post(body, "TEST: safemargin", "critical", opens=f"safemargin-test-{body.id}")
    async with new_session() as http:
        attempts = {receiver.name: receiver.deliver(http, post) for receiver in receivers}
        if heartbeat_url:
            attempts["heartbeat"] = request(http, "GET", heartbeat_url)
        return dict(zip(attempts, await asyncio.gather(*attempts.values()), strict=True))
