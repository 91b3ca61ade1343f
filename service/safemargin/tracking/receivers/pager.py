"""Sends posts through Apprise, which reaches PagerDuty, Opsgenie, email, chats and phones.

Left to itself, Apprise would open a new PagerDuty incident for each post, even for good news. So
each post names the incident that it opens or resolves, wherever the service has such a key.
"""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any
from urllib.parse import urlencode

import aiohttp
from apprise import Apprise, AppriseAsset, NotifyBase, NotifyFormat, NotifyType
from apprise.plugins import jira, opsgenie

from safemargin.errors import SetupError
from safemargin.tracking.conjunction import Change
from safemargin.tracking.priority import Priority, priority_rank
from safemargin.tracking.receivers.http import TIMEOUT, DeliveryFailure, request
from safemargin.tracking.receivers.receiver import Post, Receiver
from safemargin.tracking.receivers.wording import plain

_LONGEST_SEND_S = 20
_ASSET = AppriseAsset(app_id="safemargin", app_desc="safemargin", image_url_mask="")
_TYPE_OF = {"critical": NotifyType.FAILURE, "warning": NotifyType.WARNING, "info": NotifyType.INFO}
# These two services share one API. Apprise closes their alerts only by ids that it remembers in
# memory, which a restart would lose, so we close them by their alias instead.
_CLOSED_BY_ALIAS = {
    opsgenie.NotifyOpsgenie: opsgenie.OPSGENIE_API_LOOKUP,
    jira.NotifyJira: jira.JIRA_API_LOOKUP,
}
_complaints: ContextVar[list[str]] = ContextVar("complaints")


def _divert(record: logging.LogRecord) -> bool:
    """Add a warning of Apprise's to the complaints of the present call, and log nothing."""
    if record.levelno >= logging.WARNING:
        _complaints.get([]).append(record.getMessage())
    return False


# The log lines of both libraries can hold parts of a URL, so none may reach our log.
logging.getLogger("apprise").addFilter(_divert)
logging.getLogger("urllib3").setLevel(logging.CRITICAL)


def service_of(url: str, where: str) -> str:
    """Return the short name of a URL's service, such as `pagerduty`, or refuse the URL."""
    if (plugin := Apprise.instantiate(url, asset=_ASSET)) is None:
        hint = "; a plain HTTP endpoint is json://HOST/PATH" if url.startswith("http") else ""
        raise SetupError(f"{where} is not one that Apprise can use{hint}; see docs/paging.md")
    return type(plugin).__name__.removeprefix("Notify").lower()


class Pager(Receiver):
    """One Apprise URL. It hears of conjunctions from a least priority up, and of their ends."""

    def __init__(self, name: str, url: str, least: Priority, interval_s: float) -> None:
        super().__init__(name, interval_s)
        self._url, self.least_priority = url, least
        self._plugin = _plugin_for(url)
        self._key_parameter = _key_parameter_of(self._plugin)

    def wants(self, change: Change) -> bool:
        ranks = map(priority_rank, (change.status.priority, change.previous_priority))
        return max(ranks) >= priority_rank(self.least_priority)

    async def _send(self, http: aiohttp.ClientSession, post: Post) -> DeliveryFailure | None:
        kind = _TYPE_OF[post.severity] if post.opens else NotifyType.SUCCESS
        if self._key_parameter is None:
            return await _notify(self._url, post, kind)
        # The new incident comes first, so that there is no moment without one.
        if post.opens and (failure := await self._open(post, post.opens, kind)):
            return failure
        return await self._resolve(http, post, post.resolves) if post.resolves else None

    async def _open(self, post: Post, key: str, kind: NotifyType) -> DeliveryFailure | None:
        action = "new" if type(self._plugin) in _CLOSED_BY_ALIAS else "map"
        return await _notify(self._url_for(key, action), post, kind)

    async def _resolve(
        self, http: aiohttp.ClientSession, post: Post, key: str
    ) -> DeliveryFailure | None:
        if (api_by_region := _CLOSED_BY_ALIAS.get(type(self._plugin))) is None:
            return await _notify(self._url_for(key, "map"), post, NotifyType.SUCCESS)
        account = vars(self._plugin)
        return await request(
            http,
            "POST",
            f"{api_by_region[account['region_name']]}/{key}/close?identifierType=alias",
            headers={"Authorization": f"GenieKey {account['apikey']}"},
            json={"source": _ASSET.app_id, "note": plain(post.body.text)},
        )

    def _url_for(self, key: str, action: str) -> str:
        """Add an incident's key to the URL. With the action `map`, a success resolves it."""
        query = urlencode({str(self._key_parameter): key, "action": action})
        return f"{self._url}{'&' if '?' in self._url else '?'}{query}"


def _key_parameter_of(plugin: NotifyBase) -> str | None:
    """Return the URL parameter that names an incident, if the service can resolve incidents."""
    parameters: dict[str, Any] = plugin.template_args
    if "map" not in parameters.get("action", {}).get("values", ()):
        return None
    return next((name for name in ("dedup", "alias", "entity_id") if name in parameters), None)


def _plugin_for(url: str) -> NotifyBase:
    plugin = Apprise.instantiate(url, asset=_ASSET, suppress_exceptions=False)
    assert plugin is not None  # `service_of` has accepted the URL.
    # Apprise's 4 s would make a slow receiver get each post again and again.
    plugin.socket_read_timeout = max(plugin.socket_read_timeout, TIMEOUT.total or 0)
    return plugin


async def _notify(url: str, post: Post, kind: NotifyType) -> DeliveryFailure | None:
    """Send a post in a thread of its own, so that a service that hangs holds up nothing else."""
    outcome: Future[DeliveryFailure | None] = Future()
    outcome.set_running_or_notify_cancel()
    threading.Thread(
        target=lambda: outcome.set_result(_notify_now(url, post, kind)), daemon=True
    ).start()
    try:
        async with asyncio.timeout(_LONGEST_SEND_S):
            return await asyncio.wrap_future(outcome)
    except TimeoutError:
        return DeliveryFailure(f"no answer in {_LONGEST_SEND_S} s")


def _notify_now(url: str, post: Post, kind: NotifyType) -> DeliveryFailure | None:
    complaints: list[str] = []
    _complaints.set(complaints)
    try:
        # Told that the body is text, Apprise escapes it for services that take HTML or Markdown.
        is_taken = _plugin_for(url).notify(
            body=plain(post.body.text),
            title=plain(post.title, 120),
            notify_type=kind,
            body_format=NotifyFormat.TEXT,
        )
    except Exception as error:  # Each of Apprise's many plugins can fail in its own way.
        return DeliveryFailure(type(error).__name__)
    return None if is_taken else DeliveryFailure(_cause_in(" ".join(complaints)))


def _cause_in(complaints: str) -> str:
    """Sum up Apprise's warnings in words of our own, which cannot hold a secret."""
    if status := re.search(r"error=([1-5]\d\d)\b", complaints):
        return f"HTTP {status[1]}"
    return "the connection or the login failed" if "onnection" in complaints else "it was refused"
