"""Posts one notification to a webhook's URL, for callers that have no list of receivers."""

import aiohttp

from safemargin.tracking.paging.notification import Notification
from safemargin.tracking.paging.webhook import DeliveryFailure, Webhook


def checked_url(url: str) -> str:
    Webhook(url, 0)
    return url


async def post(http: aiohttp.ClientSession, url: str, body: Notification) -> DeliveryFailure | None:
    return await Webhook(url, 0).deliver(http, body)
