"""Serves the API's statuses and their pictures, the summary, a period's report, and actions."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from aiohttp import web
from pydantic_core import to_json

from safemargin.assessment.model import LEVELS
from safemargin.stream.health import Health
from safemargin.tracking.board.access import acting_user, user_of
from safemargin.tracking.board.answers import ActionTaken, PeriodReport, Summary
from safemargin.tracking.board.detail import detail_of
from safemargin.tracking.board.history_chart import history_svg
from safemargin.tracking.board.openapi import document
from safemargin.tracking.board.pictures import encounter_svg
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.filters import choices_in, levels_in
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.handling.actions import ActionRefused, ActionRequest, StalePage
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.priority import PRIORITIES
from safemargin.tracking.state import acting, queries, rows

PUBLISH_WAIT_S = 3.0


class Api:
    """The handlers of the API. Each refusal is a line of plain text that a page can show."""

    def __init__(
        self,
        database: Database,
        freshness: Freshness,
        health: Health,
        policy: PagingPolicy,
        is_caught_up: asyncio.Event,
    ) -> None:
        self._database, self._freshness, self._health = database, freshness, health
        self._policy, self._is_caught_up = policy, is_caught_up

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/openapi.json", self._openapi),
            web.get("/api/summary", self._summary),
            web.get("/api/report", self._report),
            web.get("/api/conjunctions", self._listing),
            web.get("/api/conjunctions/{id}", self._detail),
            web.get("/api/conjunctions/{id}/encounter.svg", self._encounter),
            web.get("/api/conjunctions/{id}/history.svg", self._history),
            web.get("/api/conjunctions/{id}/actions", self._actions),
            web.post("/api/conjunctions/{id}/actions", self._act),
        ]

    async def conjunction_of(self, request: web.Request) -> Conjunction:
        if conjunction := await self._database.read(queries.get, request.match_info["id"]):
            return conjunction
        raise web.HTTPNotFound(text="no such conjunction\n")

    async def _openapi(self, request: web.Request) -> web.Response:
        return _json(document())

    async def _listing(self, request: web.Request) -> web.Response:
        asked = request.query
        try:
            levels = levels_in(asked.getall("level", []))
            priorities = choices_in(asked.getall("priority", []), "priority", PRIORITIES)
            by_tca = "tca" in choices_in(asked.getall("order", []), "order", ("priority", "tca"))
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        limit, query = asked.get("limit"), asked.get("object", "")
        if limit is not None and not (limit.isascii() and limit.isdigit() and len(limit) < 10):
            raise web.HTTPBadRequest(text="limit must be a whole number of up to 9 digits\n")
        if by_tca and not query.strip():
            raise web.HTTPBadRequest(text="order=tca needs an object\n")
        now, most = datetime.now(UTC), int(limit) if limit else None
        found = await self._database.read(
            queries.listing, now, levels, query, most, priorities, by_tca=by_tca
        )
        start, headers = f"[{','.join(found.statuses_json)}", {"X-Total-Count": str(found.total)}
        if not found.later_ids:
            return web.json_response(text=f"{start}]", headers=headers)
        body = self._in_parts(start, found.later_ids)
        return web.Response(body=body, headers=headers, content_type="application/json")

    async def _in_parts(self, start: str, later_ids: Sequence[str]) -> AsyncIterator[bytes]:
        """Yield a long list as the client takes it, with no transaction open in between.

        If the database fails, the connection breaks, so that a short list cannot pass for whole.
        """
        yield start.encode()
        for first in range(0, len(later_ids), queries.STATUSES_AT_ONCE):
            ids = later_ids[first : first + queries.STATUSES_AT_ONCE]
            statuses = await self._database.read(queries.statuses_json, ids)
            yield "".join(f",{status}" for status in statuses).encode()
        yield b"]"

    async def _summary(self, request: web.Request) -> web.Response:
        now, not_ready, counts = datetime.now(UTC), self._health.not_ready, queries.Counts()
        freshness, settings = self._freshness, self._policy.settings
        try:
            counts = await self._database.read(queries.counts, now)
            freshness.newest = await self._database.read(rows.read_time, "newest_assessed_s")
        except DatabaseFault as fault:
            not_ready = not_ready or str(fault)
        return _json(
            Summary(
                now=now,
                levels={level: counts.levels[level] for level in LEVELS},
                open_levels={level: counts.open_levels[level] for level in LEVELS[:-1]},
                open_concerns=counts.open_levels["concern"],
                priorities={priority: counts.priorities[priority] for priority in PRIORITIES},
                unacknowledged_acts=counts.unacknowledged_acts,
                pc_concern=settings.pc_concern,
                user=user_of(request),
                has_users=settings.users_file is not None,
                not_ready=not_ready,
                newest_assessment=freshness.newest,
                newest_assessment_age_s=freshness.age_s(now),
                is_feed_silent=freshness.is_silent(now),
                warnings=freshness.warnings(now, self._health.kafka_health.lost_unix_s),
            )
        )

    async def _detail(self, request: web.Request) -> web.Response:
        conjunction = await self.conjunction_of(request)
        return _json(detail_of(conjunction, self._policy.priorities, datetime.now(UTC)))

    async def _encounter(self, request: web.Request) -> web.Response:
        conjunction = await self.conjunction_of(request)
        is_private = conjunction.mode == "private"
        caption = "Public covariances. Private ones are never drawn." if is_private else None
        picture = encounter_svg(conjunction.picture_source(), caption)
        return web.Response(text=picture, content_type="image/svg+xml")

    async def _history(self, request: web.Request) -> web.Response:
        conjunction = await self.conjunction_of(request)
        burn_times = [burn.burn_time for burn in conjunction.burns]
        picture = history_svg(conjunction.history, self._policy.settings.pc_concern, burn_times)
        return web.Response(text=picture, content_type="image/svg+xml")

    async def _actions(self, request: web.Request) -> web.Response:
        return _json((await self.conjunction_of(request)).actions)

    async def _report(self, request: web.Request) -> web.Response:
        start, end = _period_in(request)
        files = await self._database.read(queries.period, start, end)
        return _json(PeriodReport(start=start, end=end, conjunctions=files))

    async def _act(self, request: web.Request) -> web.Response:
        user, conjunction_id = acting_user(request, self._policy.settings), request.match_info["id"]
        if not self._is_caught_up.is_set():  # Acting on old state would overwrite the newer.
            why = self._health.not_ready or "it is catching up"
            raise web.HTTPServiceUnavailable(
                text=f"The tracker cannot take actions just now: {why}.\n",
                headers={"Retry-After": "5"},
            )
        try:
            asked = ActionRequest.parse(await request.read())
            taken = await self._database.write(
                acting.take_action, self._policy, conjunction_id, user, asked, datetime.now(UTC)
            )
        except StalePage as refusal:
            raise web.HTTPConflict(text=f"{refusal}\n") from None
        except ActionRefused as refusal:
            raise web.HTTPBadRequest(text=f"{refusal}\n") from None
        if taken is None:
            raise web.HTTPNotFound(text="no such conjunction\n")
        (action, status), is_on_topic = taken, await self._is_published_soon(conjunction_id)
        return _json(ActionTaken(action=action, status=status, is_on_topic=is_on_topic), status=201)

    async def _is_published_soon(self, conjunction_id: str) -> bool:
        """Wait until an action would survive the loss of the database, unless Kafka is slow."""
        with suppress(TimeoutError, DatabaseFault):
            async with asyncio.timeout(PUBLISH_WAIT_S):
                while not self._health.not_ready:
                    if await self._database.read(acting.is_published, conjunction_id):
                        return True
                    await asyncio.sleep(0.05)
        return False


def _json(body: object, status: int = 200) -> web.Response:
    return web.json_response(text=to_json(body, by_alias=True).decode(), status=status)


def _period_in(request: web.Request) -> tuple[datetime, datetime]:
    """Read a period from `from` and `to`, or from `days`. A time without a zone is in UTC."""

    def time_in(name: str) -> datetime | None:
        time = datetime.fromisoformat(request.query[name]) if name in request.query else None
        return time and (time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC))

    with suppress(ValueError, OverflowError):
        end = time_in("to") or datetime.now(UTC)
        start = time_in("from") or end - timedelta(days=float(request.query.get("days", 7)))
        if start < end:
            return start, end
    raise web.HTTPBadRequest(
        text="from and to must be ISO 8601 times in that order, and days a positive number\n"
    )
