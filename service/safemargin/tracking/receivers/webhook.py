"""Posts notifications to a webhook as JSON, in a form that Slack and Mattermost show."""

import aiohttp

from safemargin.tracking.conjunction import WEBHOOK
from safemargin.tracking.receivers.http import DeliveryFailure, checked_url, request
from safemargin.tracking.receivers.receiver import Post, Receiver


class Webhook(Receiver):
    """A receiver that takes every post as the JSON body of an HTTP POST."""

    def __init__(self, url: str, interval_s: float) -> None:
        super().__init__(WEBHOOK, interval_s)
        self._url = checked_url(url, "the webhook")

    async def _send(self, http: aiohttp.ClientSession, post: Post) -> DeliveryFailure | None:
        headers = {"Content-Type": "application/json", "Idempotency-Key": post.body.id}
        data = post.body.model_dump_json().encode()
        return await request(http, "POST", self._url, data=data, headers=headers)
