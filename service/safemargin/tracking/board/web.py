"""Builds the board's web application from its API, its pictures, its plans and its files."""

import asyncio
from datetime import datetime
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from safemargin.stream.health import Health, health_app
from safemargin.tracking.board.api import Api
from safemargin.tracking.board.pictures import encounter_svg, history_svg
from safemargin.tracking.board.plan import add_plans
from safemargin.tracking.board.plan_passes import DoneBurn
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.database.database import Database, DatabaseFault
from safemargin.tracking.freshness import Freshness
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.report.routes import add_report_routes
from safemargin.tracking.state import queries, rows

_BOARD = Path(__file__).with_name("static")
_CONTENT_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'"


def board_app(
    database: Database,
    freshness: Freshness,
    health: Health,
    policy: PagingPolicy,
    is_caught_up: asyncio.Event,
) -> web.Application:
    """Build the web application, which also has the health checks and the metrics.

    Actions are taken only while `is_caught_up` says that the database has all that the topic has.
    """
    api = Api(database, freshness, health, policy, is_caught_up)
    conjunction_of = api.conjunction_of
    # Another site could frame the board, and lure a user into clicking its buttons.
    framing = "; frame-ancestors 'self'" if policy.settings.users_file else ""
    headers = {
        "Content-Security-Policy": _CONTENT_POLICY + framing,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }

    @web.middleware
    async def report_faults(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except DatabaseFault as fault:  # An empty list would look like a quiet sky.
            raise web.HTTPServiceUnavailable(text=f"{health.not_ready or fault}\n") from None

    async def conjunctions_ahead(designator: str, now: datetime) -> list[Conjunction]:
        return await database.read(queries.conjunctions_ahead, designator, now)

    async def burns_done(designator: str) -> list[DoneBurn]:
        burns = await database.read(rows.burns_marked, [designator], 0)
        return [DoneBurn(burn.burn_time, burn.marked_at) for burn in burns]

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
        conjunction = await conjunction_of(request)
        burn_times = [burn.burn_time for burn in conjunction.burns]
        picture = history_svg(conjunction.history, policy.settings.pc_concern, burn_times)
        return web.Response(text=picture, content_type="image/svg+xml")

    async def index(request: web.Request) -> web.FileResponse:
        return web.FileResponse(_BOARD / "index.html")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        for name, value in headers.items():
            response.headers.setdefault(name, value)

    app = health_app(health)
    app.on_response_prepare.append(add_headers)
    app.middlewares.append(report_faults)
    add_plans(app, conjunction_of, conjunctions_ahead, burns_done)
    add_report_routes(app, database)
    app.add_routes(
        [
            web.get("/", index),
            web.static("/board", _BOARD),
            *api.routes(),
            web.get("/api/conjunctions/{id}/encounter.svg", encounter),
            web.get("/api/conjunctions/{id}/history.svg", history),
        ]
    )
    return app
