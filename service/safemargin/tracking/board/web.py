"""The read-only HTTP API, and the files of the board."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aiohttp import web

from safemargin.assessment.model import LEVELS, iso_time
from safemargin.stream.health import Health, health_app
from safemargin.tracking.board.pictures import encounter_svg, history_svg
from safemargin.tracking.board.plan import add_plan_routes
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.feed import Feed
from safemargin.tracking.filters import levels_in
from safemargin.tracking.state.store import Store

_BOARD = Path(__file__).with_name("static")
_BOOKKEEPING: dict[str, Any] = {
    **dict.fromkeys(("unsent", "told", "tca_span", "last_read", "silence_posted"), True),
    "history": {"__all__": {"states"}},
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def board_app(store: Store, feed: Feed, health: Health) -> web.Application:
    def conjunction_of(request: web.Request) -> Conjunction:
        if conjunction := store.get(request.match_info["id"]):
            return conjunction
        raise web.HTTPNotFound(text="no such conjunction\n")

    async def listing(request: web.Request) -> web.Response:
        try:
            levels = levels_in(request.query.getall("level", []))
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        limit = request.query.get("limit")
        if limit is not None and not (limit.isascii() and limit.isdigit() and len(limit) < 10):
            raise web.HTTPBadRequest(text="limit must be a whole number of up to 9 digits\n")
        query, most = request.query.get("object", ""), int(limit) if limit else None
        page = store.page(datetime.now(UTC), levels, query, most)
        body = b"[%b]" % b",".join(page.statuses_json)
        return web.json_response(body=body, headers={"X-Total-Count": str(page.total)})

    async def summary(request: web.Request) -> web.Response:
        now = datetime.now(UTC)
        return web.json_response(
            {
                "levels": {level: store.count(level) for level in LEVELS},
                "not_ready": health.not_ready,
                "newest_assessment": feed.newest and iso_time(feed.newest),
                "newest_assessment_age_s": feed.age_s(now),
                "is_feed_silent": feed.is_silent(now),
                "warnings": feed.warnings(now, health.kafka_health.lost_unix_s),
            }
        )

    async def detail(request: web.Request) -> web.Response:
        return web.json_response(text=conjunction_of(request).model_dump_json(exclude=_BOOKKEEPING))

    async def encounter(request: web.Request) -> web.Response:
        conjunction = conjunction_of(request)
        caption = (
            "Public covariances. Private ones are never drawn."
            if conjunction.mode == "private"
            else None
        )
        return web.Response(
            text=encounter_svg(conjunction.picture_source(), caption), content_type="image/svg+xml"
        )

    async def history(request: web.Request) -> web.Response:
        updates = conjunction_of(request).history
        real = [update for update in updates if update.is_real]
        return web.Response(text=history_svg(real or updates), content_type="image/svg+xml")

    async def index(request: web.Request) -> web.FileResponse:
        return web.FileResponse(_BOARD / "index.html")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = health_app(health)
    app.on_response_prepare.append(add_headers)
    add_plan_routes(app, lambda request: conjunction_of(request).plan_source())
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
