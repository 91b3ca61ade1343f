"""Follows the list of an operator's CDMs at Starlink, by its continuation token."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import msgspec

from safemargin.errors import SetupError
from safemargin.feeds import http
from safemargin.feeds.cursors import Cursor, CursorRecord
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, Provider, Throttle
from safemargin.feeds.schedule import PollingRules, RateLimit
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.starlink.api import ResultPage, Row, StarlinkApi, TokenTooOld, creation_time
from safemargin.feeds.starlink.files import files_of, missing_files
from safemargin.feeds.starlink.sources import source_tag
from safemargin.feeds.starlink.trajectories import Trajectories
from safemargin.feeds.starlink.withdrawals import to_watch, withdrawals
from safemargin.feeds.what_ifs import FetchedPage, WhatIfTagger
from safemargin.stream.publish import fingerprint

log = logging.getLogger(__name__)

URL = "https://space-safety.starlink.com/api"
_MAX_SENT = 2000
_REREAD = timedelta(days=7)  # Without a token, reading starts this long before the newest CDM.
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class StarlinkPosition(CursorRecord):
    """Records where the list goes on, and enough to start it again without repeats."""

    token: str | None = None
    since: datetime | None = None  # This filter must not change while the token lives.
    newest: datetime | None = None  # the creation time of the newest CDM
    sent: tuple[str, ...] = ()  # fingerprints of the latest ids


class Starlink(Provider):
    """Polls Starlink's list of CDMs, and its lists of trajectories to recognize what-ifs."""

    name = "starlink"
    rules = PollingRules(60, 300, (RateLimit(300, 60),))  # Starlink publishes no limit for reads.

    def __init__(self, settings: FeedSettings) -> None:
        self._settings, self._url = settings, settings.feed_url or URL
        if not settings.feed_url and not settings.feed_cert_file:
            raise SetupError(
                "set SAFEMARGIN_FEED_CERT_FILE and SAFEMARGIN_FEED_KEY_FILE to the certificate "
                "that SpaceX signed, and its key"
            )
        settings.tls()  # This refuses a bad certificate file at once.
        self.account = settings.account_at(self._url)
        self._operator_id = ""
        self._trajectories, self._what_ifs = Trajectories(), WhatIfTagger()

    async def poll(self, cursor: Cursor, throttle: Throttle) -> CdmPages:
        async with http.session(self._settings, self._url, throttle) as client:
            api = StarlinkApi(client, self._settings, self._url)
            self._operator_id = self._operator_id or await self._find_operator(api)
            look_up = partial(self._trajectories.statuses, api, self._operator_id)
            async for page in self._what_ifs.tagged(self._pages(api, cursor), cursor, look_up):
                yield await asyncio.to_thread(_tagged_and_watched, page)
            async for page in withdrawals(api, self._operator_id, cursor):
                yield page

    async def _pages(self, api: StarlinkApi, cursor: Cursor) -> AsyncIterator[FetchedPage]:
        """Yield the new CDMs, and then those whose files could not be fetched earlier."""
        position = cursor.get("position", StarlinkPosition, since=self._settings.backlog_start())
        has_started_over = is_last = False
        while not is_last:
            try:
                listing = await self._cdms(api, position)
            except TokenTooOld:
                if has_started_over:
                    raise
                log.warning("Starlink no longer takes the token. Reading the last days again.")
                position, has_started_over = _starting_over(position), True
                continue
            known = set(position.sent)
            new = [row for row in listing.rows if _identity(row) not in known]
            yield await files_of(api, new, cursor)
            is_last = listing.is_last(position.token)
            position = _after(position, new, listing.token)
            yield FetchedPage([], {"position": position})
        yield await missing_files(api, cursor)

    async def _cdms(self, api: StarlinkApi, position: StarlinkPosition) -> ResultPage:
        filters = {"operator1_id": self._operator_id, "include_cdm_file": "true", "format": "kvn"}
        if position.since:
            filters["min_creation_time"] = f"{position.since:%Y-%m-%dT%H:%M:%SZ}"
        return api.listing(await api.get("v2/cdm", position.token, **filters), position.token)

    async def _find_operator(self, api: StarlinkApi) -> str:
        """Return our operator's UUID, and look it up if the user gave a name or nothing."""
        user = self._settings.user() or ""
        if _UUID.fullmatch(user):
            return user
        reply, operators = await api.get("v1/operator"), []
        if reply.status_code == 404 and user:
            return user
        with suppress(ValueError, RecursionError, TypeError):
            listed = msgspec.json.decode(reply.raise_for_status().content)
            listed = listed.get("result") if isinstance(listed, dict) else listed
            operators = [o for o in listed or () if isinstance(o, dict) and "id" in o]
        if not operators:
            raise FeedError("not_data", "the reply is not a list of operators")
        named = [o for o in operators if user.lower() in (o["id"], str(o.get("name")).lower())]
        if len(named or operators) != 1:
            raise SetupError("set SAFEMARGIN_FEED_USER to your operator's UUID or name at Starlink")
        return str((named or operators)[0]["id"])


def _tagged_and_watched(page: CdmPage) -> CdmPage:
    """Tag each CDM of a page with its source, and start watching it for a withdrawal."""
    cdms = [cdm._replace(source_tag=source_tag(dict(cdm.metadata))) for cdm in page.cdms]
    return CdmPage(cdms, {**to_watch(cdms), **page.changes}, page.errors)


def _identity(row: Row) -> str:
    return fingerprint(msgspec.json.encode(row.get("id") or row))


def _after(position: StarlinkPosition, new: list[Row], token: str | None) -> StarlinkPosition:
    """Return the position after these new rows have been sent."""
    times = list(filter(None, (position.newest, *map(creation_time, new))))
    return StarlinkPosition(
        token=token,
        since=position.since,
        newest=min(max(times), datetime.now(UTC)) if times else None,
        sent=(*position.sent, *map(_identity, new))[-_MAX_SENT:],
    )


def _starting_over(position: StarlinkPosition) -> StarlinkPosition:
    """Return a position without a token, from which the last days are read again."""
    starts = filter(None, (position.since, position.newest and position.newest - _REREAD))
    return position.model_copy(update={"token": None, "since": max(starts, default=None)})
