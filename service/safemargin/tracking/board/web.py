"""Builds the board's web application from its API, its pictures, its plans and its files."""

import asyncio
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from safemargin.stream.health import Health, health_app
from safemargin.tracking.board.api import Api
from safemargin.tracking.board.plan import add_plans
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

    async def index(request: web.Request) -> web.FileResponse:
        return web.FileResponse(_BOARD / "index.html")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        for name, value in headers.items():
            response.headers.setdefault(name, value)

    app = health_app(health)
    app.on_response_prepare.append(add_headers)
    app.middlewares.append(report_faults)
    add_plans(
        app,
        api.conjunction_of,
        lambda designator, now: database.read(queries.conjunctions_ahead, designator, now),
        lambda designator: database.read(rows.burns_marked, [designator], 0),
    )
    add_report_routes(app, database)
    app.add_routes([web.get("/", index), web.static("/board", _BOARD), *api.routes()])
    return app
