"""Serves the report from the board, as a page and as a CSV file."""

import asyncio
import math
from datetime import UTC, datetime

from aiohttp import web

from safemargin.tracking.database.database import Database
from safemargin.tracking.report import page, spreadsheet
from safemargin.tracking.report.period import MOST_DAYS, Period, read_period


def add_report_routes(app: web.Application, database: Database) -> None:
    """Add /api/report.html and /api/report.csv, which both take `?days=`."""

    async def period_of(request: web.Request) -> Period:
        try:
            days = float(request.query.get("days", 7))
        except ValueError:
            days = math.nan
        if not 0 < days <= MOST_DAYS:
            raise web.HTTPBadRequest(text=f"days must be a number over 0 and up to {MOST_DAYS}\n")
        return await database.read(read_period, datetime.now(UTC), days)

    async def as_page(request: web.Request) -> web.Response:
        period = await period_of(request)
        headers = {
            "Content-Security-Policy": page.CONTENT_SECURITY_POLICY,
            "Content-Disposition": f'inline; filename="{period.file_name("html")}"',
        }
        html = await asyncio.to_thread(page.report_html, period)
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def as_csv(request: web.Request) -> web.Response:
        period = await period_of(request)
        headers = {"Content-Disposition": f'attachment; filename="{period.file_name("csv")}"'}
        text = await asyncio.to_thread(spreadsheet.report_csv, period)
        body = text.encode(spreadsheet.ENCODING)
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    app.add_routes([web.get("/api/report.html", as_page), web.get("/api/report.csv", as_csv)])
