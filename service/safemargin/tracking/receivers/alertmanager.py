"""Speaks version 2 of Prometheus Alertmanager's API."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import aiohttp

from safemargin.tracking.conjunction import Change
from safemargin.tracking.receivers.http import HTTP_FAULTS, DeliveryFailure, checked_url, request
from safemargin.tracking.receivers.receiver import Post, Receiver
from safemargin.tracking.receivers.wording import plain

Labels = frozenset[tuple[str, str]]  # Alertmanager knows an alert by its labels alone.

_API_PATH = "/api/v2/alerts"
_ALERTS_AT_ONCE = 500
_TEST_LASTS = timedelta(minutes=5)
# Alertmanager ignores an earlier end unless its own clock has passed it, and ours may run ahead.
_CLOCK_ERROR = timedelta(minutes=1)


class Alert(NamedTuple):
    """One alert. It fires until `ends`, or for a day from each sending if that is None."""

    labels: Labels
    annotations: Mapping[str, str]
    ends: datetime | None = None
    link: str | None = None

    def resolved(self, now: datetime) -> "Alert":
        return self._replace(ends=now - _CLOCK_ERROR)

    def as_json(self, now: datetime) -> dict[str, Any]:
        ends = self.ends or now + timedelta(days=1)
        return {
            "labels": dict(self.labels),
            "annotations": self.annotations,
            "startsAt": min(now, ends).isoformat(),  # Alertmanager keeps the earliest start.
            "endsAt": ends.isoformat(),
        } | ({"generatorURL": self.link} if self.link else {})


def labels(**values: str) -> Labels:
    """Build an alert's labels. Alertmanager drops empty ones, so they are left out here too."""
    return frozenset((name, value) for name, value in values.items() if value)


class Alertmanager(Receiver):
    """One Alertmanager. It has no queue of changes, since `AlertSync` sends it the whole state."""

    def __init__(self, name: str, base_url: str) -> None:
        super().__init__(name, 0)
        parts = urlsplit(checked_url(base_url, "Alertmanager's address"))
        path = parts.path.rstrip("/").removesuffix(_API_PATH) + _API_PATH
        self._url = parts._replace(path=path, fragment="").geturl()

    def wants(self, change: Change) -> bool:
        return False

    async def send_alerts(
        self, http: aiohttp.ClientSession, alerts: Sequence[Alert]
    ) -> DeliveryFailure | None:
        """Send alerts in batches. An empty list is sent too, to learn if Alertmanager answers."""
        return self._note(await self._post(http, alerts), f"{len(alerts)} alerts")

    async def firing(
        self, http: aiohttp.ClientSession, having: Labels, since_before: datetime
    ) -> list[Alert] | None:
        """Return the firing alerts that have these labels, or None if they cannot be listed."""
        filters = [("filter", f"{name}={json.dumps(value)}") for name, value in having]
        try:
            async with http.get(self._url, params=filters, allow_redirects=False) as response:
                response.raise_for_status()
                listed = await response.json()
            old = [a for a in listed if datetime.fromisoformat(a["startsAt"]) < since_before]
            found = [Alert(labels(**each["labels"]), each["annotations"]) for each in old]
        except (*HTTP_FAULTS, KeyError, TypeError):
            return None
        return [alert for alert in found if having <= alert.labels]

    async def _send(self, http: aiohttp.ClientSession, post: Post) -> DeliveryFailure | None:
        """Send a test post as an alert that ends by itself."""
        alert = Alert(
            labels(alertname="SafemarginTest", severity=post.severity, test=post.body.id),
            {"summary": plain(post.title), "description": plain(post.body.text)},
            datetime.now(UTC) + _TEST_LASTS,
        )
        return await self._post(http, [alert])

    async def _post(
        self, http: aiohttp.ClientSession, alerts: Sequence[Alert]
    ) -> DeliveryFailure | None:
        now = datetime.now(UTC)
        for start in range(0, max(len(alerts), 1), _ALERTS_AT_ONCE):
            batch = [alert.as_json(now) for alert in alerts[start : start + _ALERTS_AT_ONCE]]
            if failure := await request(http, "POST", self._url, json=batch):
                return failure
        return None
