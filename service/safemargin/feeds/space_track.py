"""Space-Track: an operator's CDMs, in the order of their CDM_ID."""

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
from safemargin.feeds.cursors import Cursor, Mark
from safemargin.feeds.pace import Limit, Rules
from safemargin.feeds.provider import Delivery, Fault, Page, Pages, Permit, Provider, fingerprint
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.urgent import Event, UrgentEvents
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import Connection
from safemargin.stream.kafka.records import records_in
from safemargin.stream.watch import assessment_in

log = logging.getLogger(__name__)

URL = "https://www.space-track.org"
PAGE_ROWS = 500
# Rows need not arrive in the order of their ids. So each poll reads again the newest ones, and
# all that had only just been inserted at the last poll.
OVERLAP_ROWS, OVERLAP_TIME = 200, timedelta(hours=3)
_MOST_SENT_IDS, _MOST_UNNUMBERED = 40_000, 2000  # so that the mark fits a record
_HOUR_S = 3600
_ALERTS_BACK_S = 4 * 86_400
_LOGIN = "your Space-Track login"
_BETWEEN_ROWS = re.compile(r"[\s,]*")


class Row(NamedTuple):
    id: int | None  # None if the row is faulty
    inserted: datetime | None
    raw: bytes


class Position(Mark):
    since: datetime | None = None  # where the backlog begins; it never moves
    floor: int = 0  # every CDM_ID up to here has been sent
    sent: tuple[int, ...] = ()  # those above it that have
    unnumbered: tuple[str, ...] = ()  # fingerprints of the sent rows that had no CDM_ID
    # Of a poll that is not finished: the last id that it read, and when it read its first.
    resume_after: int | None = None
    begun: datetime | None = None

    def having_sent(self, rows: Sequence[Row]) -> Self:
        sent = sorted({*self.sent, *(number for number in _ids(rows) if number > self.floor)})
        prints = (fingerprint(row.raw) for row in rows if row.id is None)
        unnumbered = tuple(dict.fromkeys((*self.unnumbered, *prints)))[-_MOST_UNNUMBERED:]
        return self.model_copy(
            update={"sent": tuple(sent[-_MOST_SENT_IDS:]), "unnumbered": unnumbered}
        )

    def after_page(self, rows: Sequence[Row], now: datetime) -> Self:
        at, begun = self.having_sent(rows), self.begun or now
        old = _ids([row for row in rows if not row.inserted or row.inserted < begun - OVERLAP_TIME])
        sent, floor, is_full = at.sent, self.floor, len(rows) >= PAGE_ROWS
        if old and len(sent) > OVERLAP_ROWS:
            floor = max(floor, min(max(old), sent[-OVERLAP_ROWS - 1]))
        return at.model_copy(
            update={
                "floor": floor,
                "sent": tuple(number for number in sent if number > floor),
                "resume_after": max(_ids(rows), default=0) if is_full else None,
                "begun": begun if is_full else None,
            }
        )

    def new_among(self, rows: Sequence[Row]) -> list[Delivery]:
        sent = set(self.sent)

        def is_new(row: Row) -> bool:
            if row.id is None:
                return fingerprint(row.raw) not in self.unnumbered
            return row.id > self.floor and row.id not in sent

        return [Delivery(row.raw) for row in rows if is_new(row)]


class EventPolls(Mark):
    polled_at: dict[str, float] = {}  # noqa: RUF012 (pydantic copies it)


class _Client(AsyncSpaceTrackClient):  # type: ignore[misc]
    # Told the fields, the library spends no request on them, and needs no folder to cache them in.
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
    name = "space-track"
    # It allows under 30 requests a minute and 300 an hour. Logins may count, so we leave room.
    rules = Rules(8 * _HOUR_S, 8 * _HOUR_S, (Limit(25, 60), Limit(250, _HOUR_S)), is_strict=True)

    def __init__(self, settings: FeedSettings) -> None:
        self._settings, self._url = settings, settings.feed_url or URL
        settings.login(_LOGIN)
        self.account = settings.account_at(self._url)
        self.urgent = UrgentEvents()

    async def poll(self, cursor: Cursor, permit: Permit) -> Pages:
        at = cursor.get("position", Position)
        if "position" not in cursor:
            at = Position(since=self._settings.backlog_start())
        since = {"creation_date": f">{at.since:%Y-%m-%d %H:%M:%S}"} if at.since else {}
        async with self._logged_in(permit) as client:
            while True:
                after = at.resume_after or at.floor
                rows = await self._rows(client, after, **since)
                if len(rows) >= PAGE_ROWS and max(_ids(rows), default=0) <= after:
                    yield Page(at.new_among(rows), {"position": at.having_sent(rows)})
                    raise Fault("not_data", f"the reply has no CDM_ID above {after}")
                new, at = at.new_among(rows), at.after_page(rows, datetime.now(UTC))
                yield Page(new, {"position": at})
                if at.resume_after is None:
                    return

    def between_polls(self, cursor: Cursor, permit: Permit, polled_at: float) -> Pages | None:
        now, polls = time.time(), cursor.get("events", EventPolls).polled_at
        recent = {name for name, at in polls.items() if abs(now - at) < _HOUR_S}
        if now - polled_at < _HOUR_S or len(recent) >= self._settings.feed_events_per_hour:
            return None
        events = self.urgent.in_turn(polls, datetime.now(UTC))
        if event := next((event for event in events if event.name not in recent), None):
            worth_keeping = recent | {event.name for event in events}
            kept = {name: at for name, at in polls.items() if name in worth_keeping}
            spent = EventPolls(polled_at=kept | {event.name: now})
            return self._poll_event(event, spent, cursor, permit)
        return None

    async def _poll_event(
        self, event: Event, spent: EventPolls, cursor: Cursor, permit: Permit
    ) -> Pages:
        yield Page(marks={"events": spent})  # first, so that a crash cannot repeat the query
        log.info("Polling the urgent conjunction %s.", event.name)
        at, either = cursor.get("position", Position), ",".join(event.designators)
        window = (f"{event.tca + side * SAME_CONJUNCTION:%Y-%m-%d %H:%M:%S}" for side in (-1, 1))
        async with self._logged_in(permit) as client:
            rows = await self._rows(
                client,
                at.floor,
                sat1_object_designator=either,
                sat2_object_designator=either,
                tca="--".join(window),
            )
            yield Page(at.new_among(rows), {"position": at.having_sent(rows)})

    async def listen(self, connection: Connection) -> None:
        if not self._settings.feed_events_per_hour:
            await super().listen(connection)
        await topics.ensure(connection, topics.ALERTS)
        since = time.time() - _ALERTS_BACK_S
        async with connection.topic_reader(topics.ALERTS, since_unix_s=since) as topic_reader:
            while True:
                for record in records_in(await topic_reader.fetch()):
                    if alert := assessment_in(record):
                        self.urgent.note(alert, datetime.now(UTC))

    @asynccontextmanager
    async def _logged_in(self, permit: Permit) -> AsyncIterator[_Client]:
        user, password = self._settings.login(_LOGIN)
        refused = SetupError(
            "Space-Track refused the login; check SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD"
        )
        async with http.session(self._settings, self._url, permit) as session:
            client = _Client(user, password, self._url, httpx_client=session)
            try:
                yield client  # it logs in at the first query, and again if the session has ended
            except AuthenticationError:
                raise refused from None
            except httpx2.HTTPStatusError as error:
                if error.request.method == "POST" and error.response.status_code == 401:
                    raise refused from None
                raise
            except json.JSONDecodeError:
                raise Fault("not_data", "the answer to the login is not JSON") from None
            finally:
                with suppress(httpx2.HTTPError, Fault, OSError):
                    async with asyncio.timeout(5):
                        await client.close()

    async def _rows(self, client: _Client, after: int, **filters: str) -> list[Row]:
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
            raise Fault("not_data", f"the reply is not a list of CDMs: {words}")
        return [_row(fields, raw) for fields, raw in entries]


def _row(fields: dict[str, object], raw: str) -> Row:
    number, inserted = re.fullmatch("[0-9]{1,18}", str(fields.get("CDM_ID"))), None
    with suppress(ValueError):
        inserted = datetime.fromisoformat(str(fields.get("INSERT_EPOCH"))).replace(tzinfo=UTC)
    return Row(int(number[0]) if number else None, inserted, raw.encode())


def _ids(rows: Sequence[Row]) -> list[int]:
    return [row.id for row in rows if row.id is not None]


def _entries(text: str) -> Iterator[tuple[object, str]]:
    """Each entry of a JSON array, with its text as it was sent. Anything else is one entry."""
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
