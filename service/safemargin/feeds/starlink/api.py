"""Sends requests to Starlink's API, and reads its lists, which are paged by a token."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

import httpx2

from safemargin.feeds import http
from safemargin.feeds.provider import FeedError
from safemargin.feeds.settings import FeedSettings

Row = dict[str, Any]


def creation_time(row: Row) -> datetime | None:
    """Return when a row's CDM was made, or None if the row does not say."""
    try:
        return datetime.fromisoformat(str(row.get("creation_time"))).replace(tzinfo=UTC)
    except ValueError:
        return None


class ResultPage(NamedTuple):
    """Holds one page of a list from Starlink's API, and the token that asks for the next."""

    rows: list[Row]
    token: str | None

    def is_last(self, asked_with: str | None) -> bool:
        """Return True if the list ends here for now, given the token that fetched this page."""
        return not self.rows or self.token == asked_with


class TokenTooOld(FeedError):
    """Starlink no longer accepts a continuation token, so its list must be started again."""


class StarlinkApi:
    """Sends GETs to Starlink over an open client, and turns failures into the feed's errors."""

    def __init__(self, client: httpx2.AsyncClient, settings: FeedSettings, url: str) -> None:
        self._client, self._settings, self._url = client, settings, url

    async def get(self, path: str, token: str | None = None, **filters: str) -> httpx2.Response:
        """Send a GET. Raise for an error status, unless the API itself refuses the request."""
        with http.as_feed_errors(self._settings, self._url):
            query = filters | ({"token": token} if token else {})
            reply = await self._client.get(path, params=query)
            status = reply.status_code
            is_refused = status == 401 or (status == 403 and path == "v2/cdm")
            if is_refused and not http.is_web_page(reply):  # A gateway's web page may pass.
                raise http.refused_certificate(self._url)
            if reply.is_error and http.error_field(reply, "error_type") == "pagination_too_old":
                raise TokenTooOld("status", "Starlink refuses even a new token as too old")
            return reply if http.is_refusal(reply) else reply.raise_for_status()

    async def whole_list(self, path: str, **filters: str) -> list[Row]:
        """Return every row of a list. Raise unless its end, an empty page, is reached."""
        rows: list[Row] = []
        token, used = None, set[str | None]()
        while token not in used:
            used.add(token)
            with http.as_feed_errors(self._settings, self._url):
                page = self.listing(await self.get(path, token, **filters), token)
            if not page.rows:
                return rows
            rows += page.rows
            token = page.token
        raise FeedError("not_data", "a page of the list has no token for the next")

    def listing(self, reply: httpx2.Response, token: str | None) -> ResultPage:
        """Parse a reply as a page of a list. The old token stays if the reply has no new one."""
        if reply.status_code == 204:
            return ResultPage([], token)
        body = http.json_object(reply)
        rows = body.get("result") or []
        if not isinstance(rows, list) or body.keys().isdisjoint(("result", "token")):
            words = http.quoted(str(body.get("error", "no result")), self._settings)
            raise FeedError("not_data", f"the reply is not a page of results: {words}")
        rows = [row if isinstance(row, dict) else {"row": row} for row in rows]
        return ResultPage(rows, str(body["token"]) if body.get("token") else token)
