"""Serves the read-only HTTP API, and the files of the board."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from safemargin.assessment.model import LEVELS, iso_time
from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.stream.health import Health, health_app
from safemargin.tracking.board.pictures import encounter_svg, history_svg
from safemargin.tracking.board.plan import add_plans
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.filters import levels_in
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.state import queries, rows

_BOARD = Path(__file__).with_name("static")
_NOT_IN_THE_API: dict[str, Any] = {
    **dict.fromkeys(("unsent", "unsent_to", "told", "revision"), True),
    **dict.fromkeys(("tca_span", "last_read", "silence_posted"), True),
    "history": {"__all__": {"states"}},
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def board_app(database: Database, freshness: Freshness, health: Health) -> web.Application:
    """Build the web application, which also has the health checks and the metrics."""

    @web.middleware
    async def report_faults(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except DatabaseFault as fault:  # An empty list would look like a quiet sky.
            raise web.HTTPServiceUnavailable(text=f"{health.not_ready or fault}\n") from None

    async def conjunction_of(request: web.Request) -> Conjunction:
        if conjunction := await database.read(queries.get, request.match_info["id"]):
            return conjunction
        raise web.HTTPNotFound(text="no such conjunction\n")

    async def conjunctions_ahead(designator: str, now: datetime) -> list[Conjunction]:
        return await database.read(queries.conjunctions_ahead, designator, now)

    async def listing(request: web.Request) -> web.Response:
        try:
            levels = levels_in(request.query.getall("level", []))
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        limit = request.query.get("limit")
        if limit is not None and not (limit.isascii() and limit.isdigit() and len(limit) < 10):
            raise web.HTTPBadRequest(text="limit must be a whole number of up to 9 digits\n")
        query, most = request.query.get("object", ""), int(limit) if limit else None
        found = await database.read(queries.listing, datetime.now(UTC), levels, query, most)
        text = f"[{','.join(found.statuses_json)}]"
        return web.json_response(text=text, headers={"X-Total-Count": str(found.total)})

    async def summary(request: web.Request) -> web.Response:
        now, not_ready, levels = datetime.now(UTC), health.not_ready, dict.fromkeys(LEVELS, 0)
        try:
            levels = await database.read(queries.count_by_level)
            freshness.newest = await database.read(rows.read_time, "newest_assessed_s")
        except DatabaseFault as fault:
            not_ready = not_ready or str(fault)
        return web.json_response(
            {
                "levels": levels,
                "not_ready": not_ready,
                "newest_assessment": freshness.newest and iso_time(freshness.newest),
                "newest_assessment_age_s": freshness.age_s(now),
                "is_feed_silent": freshness.is_silent(now),
                "warnings": freshness.warnings(now, health.kafka_health.lost_unix_s),
            }
        )

    async def detail(request: web.Request) -> web.Response:
        body = (await conjunction_of(request)).model_dump(mode="json", exclude=_NOT_IN_THE_API)
        for update in body["history"]:
            names = (each["ephemeris_name"] for each in update["assessment"]["objects"])
            update["ephemerides"] = list(filter(is_ephemeris, names))
        return web.json_response(body)

    async def encounter(request: web.Request) -> web.Response:
        conjunction = await conjunction_of(request)
        caption = (
            "Public covariances. Private ones are never drawn."
            if conjunction.mode == "private"
            else None
        )
        return web.Response(
            text=encounter_svg(conjunction.picture_source(), caption), content_type="image/svg+xml"
        )

    async def history(request: web.Request) -> web.Response:
        updates = (await conjunction_of(request)).history
        real = [update for update in updates if update.is_real and not update.is_withdrawn]
        return web.Response(text=history_svg(real or updates), content_type="image/svg+xml")

    async def index(request: web.Request) -> web.FileResponse:
        return web.FileResponse(_BOARD / "index.html")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = health_app(health)
    app.on_response_prepare.append(add_headers)
    app.middlewares.append(report_faults)
    add_plans(app, conjunction_of, conjunctions_ahead)
    app.add_routes(
        [
            web.get("/", index),
            web.static("/board", _BOARD),
            web.get("/api/summary", summary),
            web.get("/api/conjunctions", listing),
            web.get("/api/conjunctions/{id}", detail),
            web.get("/api/conjunctions/{id}/encounter.svg", encounter),
            web.get("/api/conjunctions/{id}/history.svg", history),
        ]
    )
    return app
