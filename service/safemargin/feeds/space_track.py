"""Fetches an operator's CDMs from Space-Track, in the order of their CDM_ID."""

import asyncio
import json
import logging
import re
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import ClassVar, NamedTuple, Self

import httpx2
from spacetrack import AuthenticationError
from spacetrack.aio import AsyncSpaceTrackClient

from safemargin.assessment.model import SAME_CONJUNCTION
from safemargin.errors import SetupError
from safemargin.feeds import http
from safemargin.feeds.at_risk import AtRiskConjunction, AtRiskConjunctions
from safemargin.feeds.cursors import Cursor, CursorRecord
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, OutgoingCdm, Provider, Throttle
from safemargin.feeds.schedule import PollingRules, RateLimit
from safemargin.feeds.settings import FeedSettings
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import records_in
from safemargin.stream.publish import fingerprint
from safemargin.stream.watch import assessment_in

log = logging.getLogger(__name__)

URL = "https://www.space-track.org"
PAGE_ROWS = 500
# Rows need not arrive in the order of their ids. So each poll reads again the newest ones, and
# all that had only just been inserted at the last poll.
OVERLAP_ROWS, OVERLAP_TIME = 200, timedelta(hours=3)
_MAX_SENT_IDS, _MAX_UNNUMBERED = 40_000, 2000  # These keep the position within one record.
_HOUR_S = 3600
_ALERTS_BACK_S = 4 * 86_400
_LOGIN = "your Space-Track login"
_BETWEEN_ROWS = re.compile(r"[\s,]*")


class CdmRow(NamedTuple):
    """Holds one CDM of a Space-Track reply, with the fields that the cursor needs."""

    id: int | None  # This is None if the row is faulty.
    inserted: datetime | None
    raw: bytes


class SpaceTrackPosition(CursorRecord):
    """Records which CDMs have been sent, and where an unfinished poll goes on."""

    since: datetime | None = None  # The backlog starts here. The first poll fixes it.
    floor: int = 0  # Every CDM_ID up to this one has been sent.
    sent: tuple[int, ...] = ()  # These CDM_IDs above the floor have been sent too.
    unnumbered: tuple[str, ...] = ()  # fingerprints of the sent rows that had no CDM_ID
    # An unfinished poll leaves the last id that it read, and the time of its first page.
    resume_after: int | None = None
    begun: datetime | None = None

    def having_sent(self, rows: Sequence[CdmRow]) -> Self:
        """Return the position with these rows noted as sent, and the floor unmoved."""
        sent = sorted({*self.sent, *(number for number in _ids(rows) if number > self.floor)})
        fingerprints = (fingerprint(row.raw) for row in rows if row.id is None)
        unnumbered = tuple(dict.fromkeys((*self.unnumbered, *fingerprints)))[-_MAX_UNNUMBERED:]
        return self.model_copy(
            update={"sent": tuple(sent[-_MAX_SENT_IDS:]), "unnumbered": unnumbered}
        )

    def after_page(self, rows: Sequence[CdmRow], now: datetime) -> Self:
        """Return the position after a page of a full poll, with the floor raised to the overlap."""
        position, begun = self.having_sent(rows), self.begun or now
        old = _ids([row for row in rows if not row.inserted or row.inserted < begun - OVERLAP_TIME])
        sent, floor, is_full = position.sent, self.floor, len(rows) >= PAGE_ROWS
        if old and len(sent) > OVERLAP_ROWS:
            floor = max(floor, min(max(old), sent[-OVERLAP_ROWS - 1]))
        return position.model_copy(
            update={
                "floor": floor,
                "sent": tuple(number for number in sent if number > floor),
                "resume_after": max(_ids(rows), default=0) if is_full else None,
                "begun": begun if is_full else None,
            }
        )

    def new_among(self, rows: Sequence[CdmRow]) -> list[OutgoingCdm]:
        """Return the CDMs of those rows that have not been sent yet."""
        sent = set(self.sent)

        def is_new(row: CdmRow) -> bool:
            if row.id is None:
                return fingerprint(row.raw) not in self.unnumbered
            return row.id > self.floor and row.id not in sent

        return [OutgoingCdm(row.raw) for row in rows if is_new(row)]


class EventPolls(CursorRecord):
    """Records when each single conjunction was last polled."""

    polled_at: dict[str, float] = {}  # noqa: RUF012 (pydantic copies it)


class _Client(AsyncSpaceTrackClient):  # type: ignore[misc]
    # Given the fields, the library spends no request on them, and needs no folder to cache them in.
    offline_predicates: ClassVar = {
        ("cdm", "expandedspacedata"): {
            "cdm_id",
            "creation_date",
            "tca",
            "sat1_object_designator",
            "sat2_object_designator",
        }
    }


class SpaceTrack(Provider):
    """Polls for the whole constellation every 8 hours, and for conjunctions at risk in between."""

    name = "space-track"
    # Space-Track allows 30 requests a minute and 300 an hour. Logins may count, so we leave room.
    rules = PollingRules(
        8 * _HOUR_S, 8 * _HOUR_S, (RateLimit(25, 60), RateLimit(250, _HOUR_S)), is_strict=True
    )

    def __init__(self, settings: FeedSettings) -> None:
        self._settings, self._url = settings, settings.feed_url or URL
        settings.login(_LOGIN)
        self.account = settings.account_at(self._url)
        self.at_risk = AtRiskConjunctions()

    async def poll(self, cursor: Cursor, throttle: Throttle) -> CdmPages:
        position = cursor.get("position", SpaceTrackPosition, since=self._settings.backlog_start())
        since = {"creation_date": f">{position.since:%Y-%m-%d %H:%M:%S}"} if position.since else {}
        async with self._logged_in(throttle) as client:
            while True:
                after = position.resume_after or position.floor
                rows = await self._rows(client, after, **since)
                if len(rows) >= PAGE_ROWS and max(_ids(rows), default=0) <= after:
                    yield CdmPage(
                        position.new_among(rows), {"position": position.having_sent(rows)}
                    )
                    raise FeedError("not_data", f"the reply has no CDM_ID above {after}")
                new = position.new_among(rows)
                position = position.after_page(rows, datetime.now(UTC))
                yield CdmPage(new, {"position": position})
                if position.resume_after is None:
                    return

    def between_polls(
        self, cursor: Cursor, throttle: Throttle, polled_at: float
    ) -> CdmPages | None:
        now, polls = time.time(), cursor.get("events", EventPolls).polled_at
        recent = {name for name, at in polls.items() if abs(now - at) < _HOUR_S}
        if now - polled_at < _HOUR_S or len(recent) >= self._settings.feed_events_per_hour:
            return None
        events = self.at_risk.by_priority(polls, datetime.now(UTC))
        if event := next((event for event in events if event.name not in recent), None):
            worth_keeping = recent | {event.name for event in events}
            kept = {name: at for name, at in polls.items() if name in worth_keeping}
            spent = EventPolls(polled_at=kept | {event.name: now})
            return self._poll_event(event, spent, cursor, throttle)
        return None

    async def _poll_event(
        self, event: AtRiskConjunction, spent: EventPolls, cursor: Cursor, throttle: Throttle
    ) -> CdmPages:
        """Fetch the new CDMs of one conjunction."""
        yield CdmPage(changes={"events": spent})  # Stored first, so no crash repeats the query.
        log.info("Polling the conjunction %s, which is at risk.", event.name)
        position, either = cursor.get("position", SpaceTrackPosition), ",".join(event.designators)
        window = (f"{event.tca + side * SAME_CONJUNCTION:%Y-%m-%d %H:%M:%S}" for side in (-1, 1))
        async with self._logged_in(throttle) as client:
            rows = await self._rows(
                client,
                position.floor,
                sat1_object_designator=either,
                sat2_object_designator=either,
                tca="--".join(window),
            )
            yield CdmPage(position.new_among(rows), {"position": position.having_sent(rows)})

    async def listen(self, connection: Connection) -> None:
        if not self._settings.feed_events_per_hour:
            await super().listen(connection)
        await topics.ensure(connection, topics.ALERTS)
        since = time.time() - _ALERTS_BACK_S
        async with connection.topic_reader(topics.ALERTS, since_unix_s=since) as topic_reader:
            while True:
                for record in records_in(await topic_reader.fetch()):
                    if alert := assessment_in(record):
                        self.at_risk.note(alert, datetime.now(UTC))

    @asynccontextmanager
    async def _logged_in(self, throttle: Throttle) -> AsyncIterator[_Client]:
        """Open a client that logs in at its first query, and again if its session has ended."""
        user, password = self._settings.login(_LOGIN)
        refused = SetupError(
            "Space-Track refused the login; check SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD"
        )
        async with http.session(self._settings, self._url, throttle) as session:
            client = _Client(user, password, self._url, httpx_client=session)
            try:
                yield client
            except AuthenticationError:
                raise refused from None
            except httpx2.HTTPStatusError as error:
                if error.request.method == "POST" and error.response.status_code == 401:
                    raise refused from None
                raise
            except json.JSONDecodeError:
                raise FeedError("not_data", "the answer to the login is not JSON") from None
            finally:
                with suppress(httpx2.HTTPError, FeedError, OSError):
                    async with asyncio.timeout(5):
                        await client.close()

    async def _rows(self, client: _Client, after: int, **filters: str) -> list[CdmRow]:
        """Query one page of the CDMs whose CDM_ID is above `after`."""
        text: str = await client.expandedspacedata.cdm(
            cdm_id=f">{after}",
            **filters,
            orderby="CDM_ID asc",
            limit=PAGE_ROWS,
            format="json",
            emptyresult="show",
        )
        text = text.strip("\ufeff \t\r\n")
        if text.strip('"').upper() in ("", "NO RESULTS RETURNED"):
            return []
        entries = [(e if isinstance(e, dict) else {}, raw) for e, raw in _entries(text)]
        others = [fields for fields, _ in entries if fields.keys().isdisjoint(("CDM_ID", "TCA"))]
        errors = [str(fields["error"]) for fields in others if "error" in fields]
        if errors or (entries and len(others) == len(entries)):
            words = http.quoted(errors[0] if errors else "no CDM_ID", self._settings)
            raise FeedError("not_data", f"the reply is not a list of CDMs: {words}")
        return [_row(fields, raw) for fields, raw in entries]


def _row(fields: dict[str, object], raw: str) -> CdmRow:
    number, inserted = re.fullmatch("[0-9]{1,18}", str(fields.get("CDM_ID"))), None
    with suppress(ValueError):
        inserted = datetime.fromisoformat(str(fields.get("INSERT_EPOCH"))).replace(tzinfo=UTC)
    return CdmRow(int(number[0]) if number else None, inserted, raw.encode())


def _ids(rows: Sequence[CdmRow]) -> list[int]:
    return [row.id for row in rows if row.id is not None]


def _entries(text: str) -> Iterator[tuple[object, str]]:
    """Yield each entry of a JSON array with its original text. Other JSON is a single entry."""
    decoder = json.JSONDecoder(strict=False)
    try:
        if not text.startswith("["):
            yield decoder.decode(text), text
            return
        end = 1
        while (gap := _BETWEEN_ROWS.match(text, end)) and not text.startswith("]", gap.end()):
            entry, end = decoder.raw_decode(text, gap.end())
            yield entry, text[gap.end() : end]
    except (ValueError, RecursionError):
        raise http.not_json(text) from None
