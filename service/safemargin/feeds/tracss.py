"""Fetches CDMs from TraCSS, in the order of its database's counter."""

import asyncio
import json
import logging
import re
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from functools import lru_cache, partial
from urllib.parse import urlsplit

import httpx2

from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.cdm import ReadResult, Rejection, read_bytes
from safemargin.cdm.truncation import Completeness, completeness_of
from safemargin.feeds import http
from safemargin.feeds.cursors import Cursor, CursorRecord
from safemargin.feeds.provider import CdmPages, FeedError, Provider, Throttle
from safemargin.feeds.schedule import PollingRules, RateLimit
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.what_ifs import (
    FetchedCdm,
    FetchedPage,
    TrajectoryStatus,
    TrajectoryStatuses,
    WhatIfTagger,
)
from safemargin.stream.publish import fingerprint
from safemargin.web.oauth import TokenCache, TokenEndpoint, TokenUnavailable

log = logging.getLogger(__name__)

URL = "https://api.tracss.gov"
TOKEN_URL = "https://tracssamu.okta-gov.com/oauth2/aus1358llxDldKxE80j7/v1/token"
PAGE_CDMS = 500
OVERLAP_CDMS = 100  # At least this many are read again, since counters may come out of order.
_MAX_CDMS_ABOVE_FLOOR = 5000
_MAX_PROBES = 60
_LOGIN = "your TraCSS client id and secret"
_EPHEMERIS_NAME = re.compile(rb"(?im)^[ \t]*EPHEMERIS_NAME[ \t]*=(.*)")
_KVN_TRAJ_BASIS = re.compile(r"(?im)^[ \t]*(TRAJ_BASIS)[ \t]*=(.*)")
_PLAIN_NAME = re.compile(r"[\w:.-]{1,100}", re.ASCII)
_FILTER_SYNTAX = re.compile(r"^[<>=^~]|[,*]|\.\.\.")  # We know of no way to escape these.


class TracssPosition(CursorRecord):
    """Records which CDMs have been sent."""

    since: datetime | None = None  # The backlog starts here. The first poll fixes it.
    floor: int = 0  # Every counter up to this one has been sent.
    sent: tuple[str, ...] = ()  # the fingerprints of the sent CDMs above the floor
    organization: str | None = None  # the filter under which the floor was reached


def token_url(settings: FeedSettings) -> str:
    """Return the token endpoint. A login meant for another host never goes to the real one."""
    parts = urlsplit(settings.feed_url or URL)
    if parts.hostname == urlsplit(URL).hostname:
        return settings.feed_token_url or TOKEN_URL
    return settings.feed_token_url or f"{settings.feed_url}{urlsplit(TOKEN_URL).path}"


class Tracss(Provider):
    """Polls TraCSS's query API, and looks up each CDM's OCMs to recognize what-ifs."""

    name = "tracss"
    rules = PollingRules(600, 1800, (RateLimit(120, 60),))  # TraCSS publishes no limit.

    def __init__(self, settings: FeedSettings) -> None:
        self._settings, self._url = settings, settings.feed_url or URL
        settings.login(_LOGIN)
        self.account = settings.account_at(self._url)
        self._tokens = TokenCache(
            TokenEndpoint(
                token_url(settings),
                partial(settings.login, _LOGIN),
                settings.tls,
                url_setting="SAFEMARGIN_FEED_TOKEN_URL",
                ca_setting="SAFEMARGIN_FEED_CA_FILE",
                scope="tracssusername",
                is_login_verbatim=True,
            )
        )
        self._what_ifs = WhatIfTagger()

    async def poll(self, cursor: Cursor, throttle: Throttle) -> CdmPages:
        async with http.session(self._settings, self._url, throttle) as client:
            pages, look_up = self._pages(client, cursor), partial(self._statuses, client)
            async for page in self._what_ifs.tagged(pages, cursor, look_up):
                yield page

    async def _pages(
        self, client: httpx2.AsyncClient, cursor: Cursor
    ) -> AsyncIterator[FetchedPage]:
        """Yield the new CDMs above the floor, and raise the floor when many lie above it."""
        position = cursor.get("position", TracssPosition, since=self._settings.backlog_start())
        if (organization := self._settings.feed_organization) != position.organization:
            # CDMs that the old filter left out lie below the floor.
            position = position.model_copy(update={"floor": 0, "organization": organization})
        page, above = 0, list[str]()  # the fingerprints above the floor, in order
        while True:
            cdms = await self._cdms(client, position, page, PAGE_CDMS)
            fingerprints, known = [fingerprint(cdm.raw) for cdm in cdms], set(position.sent)
            if cdms and set(above).issuperset(fingerprints) and len(cdms) >= PAGE_CDMS:
                raise FeedError("not_data", f"page {page} only repeats the pages before it")
            new = {p: cdm for p, cdm in zip(fingerprints, cdms, strict=True) if p not in known}
            page, above = page + 1, above + fingerprints
            sent = (*position.sent, *new)[-4 * _MAX_CDMS_ABOVE_FLOOR :]
            position = position.model_copy(update={"sent": sent})
            yield FetchedPage(list(new.values()), {"position": position})

            is_last = len(cdms) < PAGE_CDMS
            is_long = len(above) > (3 * OVERLAP_CDMS if is_last else _MAX_CDMS_ABOVE_FLOOR)
            if is_long and (raised := await self._with_higher_floor(client, position, above)):
                page, above, position = 0, [], raised
                yield FetchedPage([], {"position": position})
            if is_last:
                break
        if organization and not (position.floor or above):
            log.warning(
                "TraCSS has no CDM for %r. Check that SAFEMARGIN_FEED_ORGANIZATION is spelt as "
                "TraCSS spells it.",
                organization,
            )

    async def _with_higher_floor(
        self, client: httpx2.AsyncClient, position: TracssPosition, above: Sequence[str]
    ) -> TracssPosition | None:
        """Return the position with a higher floor, or None if no suitable counter is found.

        A CDM does not show its counter, so this searches by asking which CDM follows each guess. A
        guess will do if that CDM is one that we sent shortly before the overlap. `above` holds the
        fingerprints of the CDMs above the floor, in order.
        """
        place_of = {name: place for place, name in enumerate(above)}
        last = len(above) - OVERLAP_CDMS
        low, high, step = position.floor, None, last
        for _ in range(_MAX_PROBES):
            guess = low + step if high is None else (low + high) // 2
            if guess == low or guess >= 2**62:
                break
            following = await self._cdms(client, position.model_copy(update={"floor": guess}), 0, 1)
            place = place_of.get(fingerprint(following[0].raw)) if following else None
            if place is None or place > last:
                high = guess
            elif place < last - OVERLAP_CDMS:
                low, step = guess, 8 * step
            else:
                below = set(above[:place])
                sent = tuple(name for name in position.sent if name not in below)
                return position.model_copy(update={"floor": guess, "sent": sent})
        log.warning("Found no counter to go on from, so these CDMs will be fetched again.")
        return None

    async def _cdms(
        self, client: httpx2.AsyncClient, position: TracssPosition, page: int, size: int
    ) -> list[FetchedCdm]:
        """Query one page of the CDMs above the floor."""
        query = {"counter": f">{position.floor}", "sort": "counter,ASC", "format": "KVN"}
        query |= {"page": str(page), "size": str(size)}
        if position.since:
            query["creationDate"] = f">{position.since:%Y-%m-%dT%H:%M:%SZ}"
        if position.organization:
            query["operatorOrganization"] = position.organization
        earlier = None
        for _ in range(3):
            reply = await self._get(client, "metadata/v2/tracssCdm", query)
            # TraCSS says "no CDMs" with 204 or 404. A web page is some other server's 404.
            if reply.status_code == 404 and not http.is_web_page(reply):
                return []
            if not (body := reply.raise_for_status().content).strip():
                return []
            readings = await asyncio.to_thread(_readings, body)
            # A CDM that is faulty at the source ends the same way twice. A bad link does not.
            if completeness_of(readings[-1]) is Completeness.WHOLE or body == earlier:
                return [FetchedCdm(reading.raw, _ephemerides(reading.raw)) for reading in readings]
            earlier = body
        raise FeedError("cut_short", "the reply was cut short")

    async def _statuses(self, client: httpx2.AsyncClient, names: set[str]) -> TrajectoryStatuses:
        """Yield the status of each named ephemeris. The name is the message id of its OCM."""
        unaskable = set(filter(_FILTER_SYNTAX.search, names))
        plain = sorted(filter(_PLAIN_NAME.fullmatch, names - unaskable))
        groups = [plain[start : start + 50] for start in range(0, len(plain), 50)]
        # An odd name goes alone, so that its refusal costs no other name its answer.
        groups += [[name] for name in sorted(names.difference(unaskable, plain))]
        for name in unaskable:
            _warn_of_unverified(name)
        while groups:
            group = groups.pop(0)
            status = await self._status(client, group)
            if status is None:
                half = len(group) // 2
                groups[:0] = group[:half], group[half:]
            else:
                for name in group:
                    yield name, status

    async def _status(
        self, client: httpx2.AsyncClient, names: list[str]
    ) -> TrajectoryStatus | None:
        """Return the status that these OCMs share, or None if they must be asked about apart."""
        query = {"messageId": ",".join(names), "fields": "TRAJ_BASIS", "format": "JSON"}
        with http.as_feed_errors(self._settings, self._url):
            reply = await self._get(client, "metadata/v2/ocm", query | {"size": "1000"})
            if http.is_refusal(reply):
                if reply.status_code in (400, 422) and not _PLAIN_NAME.fullmatch(names[0]):
                    _warn_of_unverified(names[0])
                    return TrajectoryStatus.UNVERIFIED
                http.warn_of_no_what_ifs("OCMs", reply.status_code)
                return TrajectoryStatus.UNLISTED
            text = reply.raise_for_status().text
        bases = _traj_bases(text)
        if "CANDIDATE" not in text.upper():
            return TrajectoryStatus.REAL
        return _status_by_traj_basis(bases) if len(names) == 1 else None

    async def _get(
        self, client: httpx2.AsyncClient, path: str, query: dict[str, str]
    ) -> httpx2.Response:
        """Send a GET with the token, and once more with a new token if that one is rejected."""
        accepted = "application/json" if query["format"] == "JSON" else "*/*"
        for _ in range(2):
            headers = {"Authorization": f"Bearer {await self._token()}", "Accept": accepted}
            reply = await client.get(path, params=query, headers=headers)
            if reply.status_code != 401:
                break
            self._tokens.discard()
        return reply

    async def _token(self) -> str:
        try:
            return await self._tokens.token()
        except TokenUnavailable as error:
            raise http.token_error(error, token_url(self._settings)) from None


def _status_by_traj_basis(bases: set[str]) -> TrajectoryStatus:
    """Return the status of one id, from the TRAJ_BASIS of each OCM that is stored under it.

    One id can be stored both as a candidate and as operational. A CDM does not say which of them
    it was made from, so its trajectory is then unverified.
    """
    if bases == {"CANDIDATE"}:
        return TrajectoryStatus.CANDIDATE
    is_in_doubt = "CANDIDATE" in bases or not bases
    return TrajectoryStatus.UNVERIFIED if is_in_doubt else TrajectoryStatus.REAL


def _traj_bases(ocms: str) -> set[str]:
    """Return each TRAJ_BASIS in JSON or KVN. Cut JSON raises, as it may have lost a candidate."""
    pairs: list[tuple[str, object]] = _KVN_TRAJ_BASIS.findall(ocms)
    if ocms.lstrip().startswith(("[", "{")):
        try:
            json.loads(ocms, object_pairs_hook=pairs.extend)  # This sees objects at any depth.
        except (ValueError, RecursionError):
            raise http.not_json(ocms) from None
    bases = (value for key, value in pairs if key.replace("_", "").upper() == "TRAJBASIS")
    return {str(basis).strip().upper() for basis in bases}


def _ephemerides(cdm: bytes) -> tuple[str, ...]:
    """Return the names of the ephemerides that a CDM in KVN was made from."""
    names = (name.decode(errors="replace").strip() for name in _EPHEMERIS_NAME.findall(cdm))
    return tuple(name for name in names if is_ephemeris(name))


@lru_cache(1000)  # The cache makes each warning appear once.
def _warn_of_unverified(name: str) -> None:
    log.warning("The OCM %r cannot be looked up, so its CDMs lower no level.", name[:100])


def _readings(body: bytes) -> list[ReadResult]:
    """Split a reply into its messages, and raise if it does not hold CDMs."""
    readings = list(read_bytes(body, "the reply"))
    is_other = (
        isinstance(r.outcome, Rejection) and r.outcome.cause == "not_a_cdm" for r in readings
    )
    if all(is_other) or not all(reading.raw for reading in readings):
        raise FeedError("not_data", "the reply is not CDMs in KVN")
    return readings
