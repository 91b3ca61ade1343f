"""An operator's CDMs, by a continuation token."""

import logging
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import msgspec

from safemargin.errors import SetupError
from safemargin.feeds import http
from safemargin.feeds.cursors import Cursor, Mark
from safemargin.feeds.pace import Limit, Rules
from safemargin.feeds.provider import Fault, Pages, Permit, Provider, fingerprint
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.starlink.api import Api, Listing, Row, TokenTooOld
from safemargin.feeds.starlink.files import files_of, missing_files
from safemargin.feeds.starlink.trajectories import Trajectories
from safemargin.feeds.what_ifs import Batch, WhatIfs

log = logging.getLogger(__name__)

URL = "https://space-safety.starlink.com/api"
_MOST_SENT = 2000
_REREAD = timedelta(days=7)  # before the newest CDM, when the token is no longer accepted
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Position(Mark):
    token: str | None = None
    since: datetime | None = None  # a filter, which must not change while the token lives
    newest: datetime | None = None
    sent: tuple[str, ...] = ()  # fingerprints of the latest ids


class Starlink(Provider):
    name = "starlink"
    rules = Rules(60, 300, (Limit(300, 60),))  # no limit is published for reads, so this is ours

    def __init__(self, settings: FeedSettings) -> None:
        self._settings, self._url = settings, settings.feed_url or URL
        if not settings.feed_url and not settings.feed_cert_file:
            raise SetupError(
                "set SAFEMARGIN_FEED_CERT_FILE and SAFEMARGIN_FEED_KEY_FILE to the certificate "
                "that SpaceX signed, and its key"
            )
        settings.tls()  # so that a bad certificate file is refused at once
        self.account = settings.account_at(self._url)
        self._operator_id = ""
        self._trajectories, self._what_ifs = Trajectories(), WhatIfs()

    async def poll(self, cursor: Cursor, permit: Permit) -> Pages:
        async with http.session(self._settings, self._url, permit) as client:
            api = Api(client, self._settings, self._url)
            self._operator_id = self._operator_id or await self._find_operator(api)
            look_up = partial(self._trajectories.standings, api, self._operator_id)
            async for page in self._what_ifs.marked(self._batches(api, cursor), cursor, look_up):
                yield page

    async def _batches(self, api: Api, cursor: Cursor) -> AsyncIterator[Batch]:
        at = cursor.get("position", Position)
        if "position" not in cursor:
            at = Position(since=self._settings.backlog_start())
        has_started_over = is_last = False
        while not is_last:
            try:
                listing = await self._cdms(api, at)
            except TokenTooOld:
                if has_started_over:
                    raise
                log.warning("Starlink no longer takes the token. Reading the last days again.")
                at, has_started_over = _starting_over(at), True
                continue
            known = set(at.sent)
            new = [row for row in listing.rows if _identity(row) not in known]
            yield await files_of(api, new, cursor)
            is_last, at = listing.is_last(at.token), _after(at, new, listing.token)
            yield Batch([], {"position": at})
        yield await missing_files(api, cursor)

    async def _cdms(self, api: Api, at: Position) -> Listing:
        filters = {"operator1_id": self._operator_id, "include_cdm_file": "true", "format": "kvn"}
        if at.since:
            filters["min_creation_time"] = f"{at.since:%Y-%m-%dT%H:%M:%SZ}"
        return api.listing(await api.get("v2/cdm", at.token, **filters), at.token)

    async def _find_operator(self, api: Api) -> str:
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
            raise Fault("not_data", "the reply is not a list of operators")
        named = [o for o in operators if user.lower() in (o["id"], str(o.get("name")).lower())]
        if len(named or operators) != 1:
            raise SetupError("set SAFEMARGIN_FEED_USER to your operator's UUID or name at Starlink")
        return str((named or operators)[0]["id"])


def _identity(row: Row) -> str:
    return fingerprint(msgspec.json.encode(row.get("id") or row))


def _after(at: Position, new: list[Row], token: str | None) -> Position:
    times = [at.newest] if at.newest else []
    for row in new:
        with suppress(ValueError):
            times.append(datetime.fromisoformat(str(row.get("creation_time"))).replace(tzinfo=UTC))
    return Position(
        token=token,
        since=at.since,
        newest=min(max(times), datetime.now(UTC)) if times else None,
        sent=(*at.sent, *map(_identity, new))[-_MOST_SENT:],
    )


def _starting_over(at: Position) -> Position:
    starts = filter(None, (at.since, at.newest and at.newest - _REREAD))
    return at.model_copy(update={"token": None, "since": max(starts, default=None)})
