"""Serves a satellite's burn plan, with its picture and its OPM, on the board.

Plans are made on demand in one thread, and are cached until the passes change or a burn is near.
"""

import asyncio
import re
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from aiohttp import web

from safemargin.assessment.model import iso_time
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.planning import BurnSettings, Option, OutOfTime, Planner, warm_up
from safemargin.planning.ccsds import opm_text
from safemargin.planning.library import burn_time
from safemargin.planning.schedule import LEAST_NOTICE, Schedule
from safemargin.tracking.board.plan_passes import BoardPlan, SatellitePlanner
from safemargin.tracking.board.trade_space import trade_space_svg
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.handling.burns import Burn
from safemargin.tracking.handling.objects import info_on

WORK_S = 30.0  # One plan, or one picture, may take this long.
MOST_WAITING = 4
MOST_KEPT = 32
_LEAST_KEPT = LEAST_NOTICE / 4  # The page asks each minute, and must not show a time that is over.
_GIVEN_UP_KEPT = timedelta(minutes=10)

T = TypeVar("T")


def add_plans(
    app: web.Application,
    conjunction_of: Callable[[web.Request], Awaitable[Conjunction]],
    conjunctions_ahead: Callable[[str, datetime], Awaitable[Sequence[Conjunction]]],
    burns_done: Callable[[str], Awaitable[Sequence[Burn]]],
) -> None:
    """Add the plan's routes.

    `conjunctions_ahead` gives all of an object's conjunctions whose TCA is after a time, whatever
    their level. `burns_done` gives the object's burns that users have marked as done.
    """
    cache, earth = _WorkCache(), EarthOrientation()

    async def planned(request: web.Request, *, may_be_expired: bool = False) -> _Planned:
        conjunction = await conjunction_of(request)
        if conjunction.level != "concern":
            raise web.HTTPNotFound(text="There is no concern to plan for.\n")
        question, now = _question_of(request, conjunction), datetime.now(UTC)
        conjunctions = [conjunction]  # If it is over, the plan shows what could have been done.
        if conjunction.tca > now:
            ahead = await conjunctions_ahead(question.designator, now)
            conjunctions += [one for one in ahead if one.id != conjunction.id]
        burns = tuple(await burns_done(question.designator))
        updates = frozenset((one.id, update.id) for one in conjunctions for update in one.history)
        work = partial(_plan, question, conjunctions, burns, cache.must_stop)
        return await cache.get((question, burns, updates), work, may_be_expired=may_be_expired)

    async def plan(request: web.Request) -> web.Response:
        return web.json_response(text=(await planned(request)).json)

    async def picture(request: web.Request) -> web.Response:
        found = await planned(request)
        if found.planner is None:
            raise web.HTTPNotFound(text=f"{found.plan.summary}\n")
        text = await cache.get(found.json, partial(_draw, found.plan, found.planner))
        return web.Response(text=text, content_type="image/svg+xml")

    async def opm(request: web.Request) -> web.Response:
        # A link names the burn that its page shows, so that no other can be downloaded instead.
        wanted = request.query.get("burn")
        found, now = await planned(request, may_be_expired=bool(wanted)), datetime.now(UTC)
        burns = [option for option in found.plan.options if _is_named(option, wanted)]
        if wanted and not burns:
            raise web.HTTPConflict(text="The plan has changed. Reload its page.\n")
        if not (burns and found.planner):
            raise web.HTTPNotFound(text=f"{found.plan.summary}\n")
        burn = min(burns, key=lambda option: option.delta_v_m_s)
        name = re.sub(r"[^A-Za-z0-9-]", "_", f"{found.plan.object}_{burn.burn_time:%Y%m%dT%H%M%S}")
        return web.Response(
            text=await asyncio.to_thread(opm_text, found.planner.passes, burn, now, earth),
            headers={"Content-Disposition": f'attachment; filename="{name}.opm"'},
        )

    app.on_shutdown.append(cache.close)
    routes = {"plan": plan, "plan.svg": picture, "plan.opm": opm}
    app.add_routes(web.get(f"/api/conjunctions/{{id}}/{end}", get) for end, get in routes.items())


class _Question(NamedTuple):
    designator: str
    along_track: bool
    earliest: datetime | None


def _question_of(request: web.Request, conjunction: Conjunction) -> _Question:
    """Read the request's query. By default, the first object that can burn does."""
    objects = (info_on(body, conjunction.history) for body in conjunction.objects)
    can_burn = {body.designator: body.can_burn for body in objects}
    default = max(can_burn, key=lambda designator: can_burn[designator])
    if (designator := request.query.get("object", default)) not in can_burn:
        raise web.HTTPBadRequest(text="object must be one of the pair's two designators\n")
    if not can_burn[designator]:
        raise web.HTTPUnprocessableEntity(
            text="No burn is offered for debris, a rocket body or an unidentified object.\n"
        )
    if (along_track := request.query.get("along_track", "0")) not in ("0", "1"):
        raise web.HTTPBadRequest(text="along_track must be 0 or 1\n")
    try:
        earliest = burn_time(text) if (text := request.query.get("earliest")) else None
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"earliest: {error}\n") from None
    return _Question(designator, along_track == "1", earliest)


def _is_named(option: Option, name: str | None) -> bool:
    """Return True if `name` is absent, or is the option's time and its Δv in whole µm/s."""
    return not name or name == f"{iso_time(option.burn_time)}_{int(1e6 * option.delta_v_m_s)}"


class _Planned(NamedTuple):
    plan: BoardPlan
    json: str
    planner: Planner | None


class _Expiring(NamedTuple, Generic[T]):
    value: T | None  # It is None if the work ran out of time.
    expires: datetime


def _plan(
    question: _Question,
    conjunctions: Sequence[Conjunction],
    burns: Sequence[Burn],
    must_stop: Callable[[], bool],
) -> _Expiring[_Planned]:
    """Make a plan, which expires when its first burn is too near to be offered."""
    now, earliest = datetime.now(UTC), question.earliest
    if any(conjunction.tca > now for conjunction in conjunctions):
        earliest = max(earliest or now, (now + LEAST_NOTICE).replace(microsecond=0))
    schedule = Schedule(now, earliest, skips_clear_passes=True)
    settings = BurnSettings(along_track=question.along_track, best_effort=True)
    made = SatellitePlanner(question.designator, conjunctions, burns, settings, schedule, must_stop)
    plan, expires = made.plan(), now + _LEAST_KEPT
    if plan.options:
        expires = max(expires, plan.options[0].burn_time - LEAST_NOTICE)
    return _Expiring(_Planned(plan, plan.model_dump_json(), made.planner), expires)


def _draw(plan: BoardPlan, planner: Planner) -> _Expiring[str]:
    picture = trade_space_svg(plan, planner.trade_space(plan))
    return _Expiring(picture, datetime.max.replace(tzinfo=UTC))  # It is cached by its plan.


class _WorkCache:
    """Runs slow work in one thread. Requests with one key share a result, and few may wait."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "plan")
        self._results: OrderedDict[Hashable, asyncio.Future[_Expiring[Any]]] = OrderedDict()
        self._deadline_s, self._is_closed = 0.0, False

    async def get(
        self, key: Hashable, work: Callable[[], _Expiring[T]], *, may_be_expired: bool = False
    ) -> T:
        result = self._results.get(key)
        if result is None or _is_stale(result, may_be_expired):
            if sum(not other.done() for other in self._results.values()) >= MOST_WAITING:
                raise web.HTTPServiceUnavailable(
                    text="Other plans are being made.\n", headers={"Retry-After": "5"}
                )
            result = asyncio.get_running_loop().run_in_executor(self._thread, self._run, work)
            self._results[key] = result
        self._results.move_to_end(key)
        if len(self._results) > MOST_KEPT:
            del self._results[next(old for old, other in self._results.items() if other.done())]
        value: T | None = (await asyncio.shield(result)).value
        if value is None:
            raise web.HTTPUnprocessableEntity(
                text=f"This takes over {WORK_S:g} s. Run `safemargin plan` on the CDMs instead.\n"
            )
        return value

    def must_stop(self) -> bool:
        """Return True once the work that is running should give up."""
        return self._is_closed or time.monotonic() > self._deadline_s

    async def close(self, app: web.Application) -> None:
        self._is_closed = True
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _run(self, work: Callable[[], _Expiring[T]]) -> _Expiring[T]:
        warm_up()  # A first compile does not count against the deadline.
        self._deadline_s = time.monotonic() + WORK_S
        try:
            return work()
        except OutOfTime:
            return _Expiring(None, datetime.now(UTC) + _GIVEN_UP_KEPT)


def _is_stale(result: asyncio.Future[_Expiring[Any]], may_be_expired: bool) -> bool:
    if not result.done():
        return False
    if result.exception():
        return True
    return not may_be_expired and result.result().expires <= datetime.now(UTC)
