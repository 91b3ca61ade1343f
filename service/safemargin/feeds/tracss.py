"""TraCSS: CDMs in the order of its database's counter, with a token by client credentials."""

import asyncio
import json
import logging
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import datetime
from functools import lru_cache, partial
from urllib.parse import urlsplit

import httpx2

from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.cdm import Reading, Rejection, read_bytes
from safemargin.feeds import http
from safemargin.feeds.cursors import Cursor, Mark
from safemargin.feeds.endings import Ending, ending_of
from safemargin.feeds.pace import Limit, Rules
from safemargin.feeds.provider import Fault, Pages, Permit, Provider, fingerprint
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.what_ifs import Batch, Fetched, Standing, Standings, WhatIfs
from safemargin.web.oauth import ClientAuth, TokenCache, TokenEndpoint, TokenUnavailable

log = logging.getLogger(__name__)

URL = "https://api.tracss.gov"
TOKEN_URL = "https://tracssamu.okta-gov.com/oauth2/aus1358llxDldKxE80j7/v1/token"
PAGE_CDMS = 500
OVERLAP_CDMS = 100  # at least these are read again, in case counters appear out of order
_MOST_CDMS_ABOVE_FLOOR = 5000
_MOST_PROBES = 60
_LOGIN = "your TraCSS client id and secret"
_EPHEMERIS_NAME = re.compile(rb"(?im)^[ \t]*EPHEMERIS_NAME[ \t]*=(.*)")
_KVN_TRAJ_BASIS = re.compile(r"(?im)^[ \t]*TRAJ_BASIS[ \t]*=(.*)")
_PLAIN_NAME = re.compile(r"[\w:.-]{1,100}", re.ASCII)
_FILTER_SYNTAX = re.compile(r"^[<>=^~]|[,*]|\.\.\.")  # it has no escapes that we know of


class Position(Mark):
    since: datetime | None = None  # where the backlog begins; it never moves
    floor: int = 0  # every counter up to here has been sent
    sent: tuple[str, ...] = ()  # fingerprints of those above it that have


def token_url(settings: FeedSettings) -> str:
    """A login that is meant for another host never goes to the real one."""
    parts = urlsplit(settings.feed_url or URL)
    if parts.hostname == urlsplit(URL).hostname:
        return settings.feed_token_url or TOKEN_URL
    return settings.feed_token_url or f"{settings.feed_url}{urlsplit(TOKEN_URL).path}"


class Tracss(Provider):
    name = "tracss"
    rules = Rules(600, 1800, (Limit(120, 60),))  # no limit is published, so these are ours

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
                auth_methods=[ClientAuth.BASIC_VERBATIM],
            )
        )
        self._what_ifs = WhatIfs()

    async def poll(self, cursor: Cursor, permit: Permit) -> Pages:
        async with http.session(self._settings, self._url, permit) as client:
            batches, look_up = self._batches(client, cursor), partial(self._standings, client)
            async for page in self._what_ifs.marked(batches, cursor, look_up):
                yield page

    async def _batches(self, client: httpx2.AsyncClient, cursor: Cursor) -> AsyncIterator[Batch]:
        at = cursor.get("position", Position)
        if "position" not in cursor:
            at = Position(since=self._settings.backlog_start())
        page, above = 0, list[str]()  # the fingerprints above the floor, in order
        while True:
            cdms = await self._cdms(client, at, page, PAGE_CDMS)
            prints, known = [fingerprint(cdm.raw) for cdm in cdms], set(at.sent)
            if cdms and set(above).issuperset(prints) and len(cdms) >= PAGE_CDMS:
                raise Fault("not_data", f"page {page} only repeats the pages before it")
            new = {p: cdm for p, cdm in zip(prints, cdms, strict=True) if p not in known}
            page, above = page + 1, above + prints
            sent = (*at.sent, *new)[-4 * _MOST_CDMS_ABOVE_FLOOR :]
            at = at.model_copy(update={"sent": sent})
            yield Batch(list(new.values()), {"position": at})

            is_last = len(cdms) < PAGE_CDMS
            is_long = len(above) > (3 * OVERLAP_CDMS if is_last else _MOST_CDMS_ABOVE_FLOOR)
            if is_long and (raised := await self._with_higher_floor(client, at, above)):
                page, above, at = 0, [], raised
                yield Batch([], {"position": at})
            if is_last:
                return

    async def _with_higher_floor(
        self, client: httpx2.AsyncClient, at: Position, above: Sequence[str]
    ) -> Position | None:
        """A CDM does not show its counter, so one is found by asking which CDM follows a guess.

        A guess will do if that CDM is one that we sent, shortly before the overlap.
        """
        place_of = {name: place for place, name in enumerate(above)}
        last = len(above) - OVERLAP_CDMS
        low, high, step = at.floor, None, last
        for _ in range(_MOST_PROBES):
            guess = low + step if high is None else (low + high) // 2
            if guess == low or guess >= 2**62:
                break
            following = await self._cdms(client, at.model_copy(update={"floor": guess}), 0, 1)
            place = place_of.get(fingerprint(following[0].raw)) if following else None
            if place is None or place > last:
                high = guess
            elif place < last - OVERLAP_CDMS:
                low, step = guess, 8 * step
            else:
                below = set(above[:place])
                sent = tuple(name for name in at.sent if name not in below)
                return Position(since=at.since, floor=guess, sent=sent)
        log.warning("Found no counter to go on from, so these CDMs will be fetched again.")
        return None

    async def _cdms(
        self, client: httpx2.AsyncClient, at: Position, page: int, size: int
    ) -> list[Fetched]:
        query = {"counter": f">{at.floor}", "sort": "counter,ASC", "format": "KVN"}
        query |= {"page": str(page), "size": str(size)}
        if at.since:
            query["creationDate"] = f">{at.since:%Y-%m-%dT%H:%M:%SZ}"
        earlier = None
        for _ in range(3):
            reply = await self._get(client, "metadata/v2/tracssCdm", query)
            # TraCSS says "no CDMs" with 204 or 404. A web page is some other server's 404.
            if reply.status_code == 404 and not http.is_web_page(reply):
                return []
            if not (body := reply.raise_for_status().content).strip():
                return []
            readings = await asyncio.to_thread(_readings, body)
            # A CDM that is faulty at the source ends the same way twice. A broken line does not.
            if ending_of(readings[-1]) is Ending.WHOLE or body == earlier:
                return [Fetched(reading.raw, _ephemerides(reading.raw)) for reading in readings]
            earlier = body
        raise Fault("cut_short", "the reply was cut short")

    async def _standings(self, client: httpx2.AsyncClient, names: set[str]) -> Standings:
        """An ephemeris is named by its OCM's id, and that OCM says if it is only a candidate."""
        unaskable = set(filter(_FILTER_SYNTAX.search, names))
        plain = sorted(filter(_PLAIN_NAME.fullmatch, names - unaskable))
        groups = [plain[start : start + 50] for start in range(0, len(plain), 50)]
        # An odd name goes alone, so that its refusal costs no other name its answer.
        groups += [[name] for name in sorted(names.difference(unaskable, plain))]
        for name in unaskable:
            _warn_of_unverified(name)
        while groups:
            group = groups.pop(0)
            standing = await self._standing(client, group)
            if standing is None:
                half = len(group) // 2
                groups[:0] = group[:half], group[half:]
            else:
                for name in group:
                    yield name, standing

    async def _standing(self, client: httpx2.AsyncClient, names: list[str]) -> Standing | None:
        """Return the status that these OCMs share, or None if they must be asked about apart."""
        query = {"messageId": ",".join(names), "fields": "TRAJ_BASIS", "format": "JSON"}
        with http.as_faults(self._settings, self._url):
            reply = await self._get(client, "metadata/v2/ocm", query | {"size": "1000"})
            if reply.status_code in (400, 422) and not _PLAIN_NAME.fullmatch(names[0]):
                _warn_of_unverified(names[0])
                return Standing.UNVERIFIED
            if reply.status_code in http.NOT_FOR_US:
                http.warn_of_no_what_ifs("OCMs", reply.status_code)
                return Standing.UNLISTED
            text = reply.raise_for_status().text
        if "CANDIDATE" not in text.upper():
            return Standing.REAL
        return _standing_by_traj_basis(text) if len(names) == 1 else None

    async def _get(
        self, client: httpx2.AsyncClient, path: str, query: dict[str, str]
    ) -> httpx2.Response:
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
            raise http.token_fault(error, token_url(self._settings)) from None


def _standing_by_traj_basis(ocms: str) -> Standing:
    """Return the status of one id, from the TRAJ_BASIS of each OCM that is stored under it.

    One id can be stored both as a candidate and as operational. A CDM does not say which of them
    it was made from, so its trajectory is then unverified.
    """
    try:
        values = list(_traj_bases_in(json.loads(ocms)))
    except (ValueError, RecursionError):
        values = _KVN_TRAJ_BASIS.findall(ocms)
    bases = {value.strip().upper() for value in values}
    if bases == {"CANDIDATE"}:
        return Standing.CANDIDATE
    return Standing.UNVERIFIED if "CANDIDATE" in bases or not bases else Standing.REAL


def _traj_bases_in(node: object) -> Iterator[str]:
    """Yield each TRAJ_BASIS or trajBasis in decoded JSON, however deeply it is nested."""
    if isinstance(node, list):
        for item in node:
            yield from _traj_bases_in(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key.replace("_", "").upper() == "TRAJBASIS":
                yield str(value)
            else:
                yield from _traj_bases_in(value)


def _ephemerides(cdm: bytes) -> tuple[str, ...]:
    names = (name.decode(errors="replace").strip() for name in _EPHEMERIS_NAME.findall(cdm))
    return tuple(name for name in names if is_ephemeris(name))


@lru_cache(1000)  # so that it is said once
def _warn_of_unverified(name: str) -> None:
    log.warning("The OCM %r cannot be looked up, so its CDMs lower no level.", name[:100])


def _readings(body: bytes) -> list[Reading]:
    readings = list(read_bytes(body, "the reply"))
    is_other = (
        isinstance(r.outcome, Rejection) and r.outcome.cause == "not_a_cdm" for r in readings
    )
    if all(is_other) or not all(reading.raw for reading in readings):
        raise Fault("not_data", "the reply is not CDMs in KVN")
    return readings
