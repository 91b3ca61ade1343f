"""Sends requests to Starlink's API, and reads its lists, which are paged by a token."""

from typing import Any, NamedTuple

import httpx2

from safemargin.feeds import http
from safemargin.feeds.provider import FeedError
from safemargin.feeds.settings import FeedSettings

Row = dict[str, Any]


class ResultPage(NamedTuple):
    """One page of a list, with the token that asks for the next."""

    rows: list[Row]
    token: str | None

    def is_last(self, asked_with: str | None) -> bool:
        """Return True if the list ends here for now, given the token that fetched this page."""
        return not self.rows or self.token == asked_with


class TokenTooOld(FeedError):
    """Starlink no longer accepts a continuation token, so its list must be started again."""


class StarlinkApi:
    def __init__(self, client: httpx2.AsyncClient, settings: FeedSettings, url: str) -> None:
        self._client, self._settings, self._url = client, settings, url

    async def get(self, path: str, token: str | None = None, **filters: str) -> httpx2.Response:
        """Send a GET. Raise for an error status, unless it is one of `http.CLIENT_ERRORS`."""
        with http.as_feed_errors(self._settings, self._url):
            query = filters | ({"token": token} if token else {})
            reply = await self._client.get(path, params=query)
            if reply.status_code == 401 or (reply.status_code == 403 and path == "v2/cdm"):
                raise http.refused_certificate(self._url)
            if reply.is_error and http.error_field(reply, "error_type") == "pagination_too_old":
                raise TokenTooOld("status", "Starlink refuses even a new token as too old")
            return reply if reply.status_code in http.CLIENT_ERRORS else reply.raise_for_status()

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
