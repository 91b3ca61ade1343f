"""Lists the receivers that the settings name. Each has a queue and a sender of its own."""

from typing import Protocol

import aiohttp

from safemargin.stream.kafka.settings import secret
from safemargin.tracking.conjunction import Change
from safemargin.tracking.paging.notification import Notification
from safemargin.tracking.paging.webhook import DeliveryFailure, Webhook
from safemargin.tracking.settings import TrackSettings


class Receiver(Protocol):
    """Somewhere that posts are sent to."""

    name: str  # It keys the queue, and appears in logs and on the topic, so it holds no secret.
    interval_s: float  # This is the least time between two posts.

    def wants(self, change: Change) -> bool:
        """Return True if the change should join this receiver's queue."""

    async def deliver(
        self, http: aiohttp.ClientSession, body: Notification
    ) -> DeliveryFailure | None:
        """Try once to deliver a post, for at most 10 s. Return None if it was taken."""


def receivers_in(settings: TrackSettings) -> list[Receiver]:
    url = secret(settings.webhook, settings.webhook_file)
    return [] if url is None else [Webhook(url, settings.webhook_interval_s)]
