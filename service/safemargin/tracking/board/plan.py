"""A concern's burn plan on the board: made on demand, in one thread, and kept for a while."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from aiohttp import web

from safemargin.assessment import Assessment, Policy
from safemargin.assessment.states import cdm_from
from safemargin.planning import BurnSettings, OutOfTime, Planner, scenarios_of, warm_up
from safemargin.planning.schedule import LEAST_NOTICE
from safemargin.tracking.board.trade_space import trade_space_svg

Source = Callable[[web.Request], tuple[Assessment, str] | None]

WORK_S = 30.0  # for one plan and its picture
MOST_WAITING = 4
MOST_KEPT = 64
_LEAST_KEPT = LEAST_NOTICE / 4  # the page asks each minute, and must never show a time that is over


class _Question(NamedTuple):
    assessment_json: str
    states: str
    designator: str
    along_track: bool


class _Answer(NamedTuple):
    """Either text is None if it could not be made, and `problem` then says why."""

    plan_json: str | None
    picture: str | None
    expires: datetime
    problem: str = ""


def add_plan_routes(app: web.Application, source: Source) -> None:
    """`source` gives the public assessment of a request's conjunction, and its CDM's states."""
    desk = _Desk()

    async def answer_to(request: web.Request) -> _Answer:
        if (found := source(request)) is None:
            raise web.HTTPNotFound(text="There is no public concern with states to plan from.\n")
        assessment, states = found
        designators = [name.designator for name in assessment.objects]
        designator = request.query.get("object", designators[0])
        if designator not in designators:
            raise web.HTTPBadRequest(text="object must be one of the pair's two designators\n")
        along_track = request.query.get("along_track", "0")
        if along_track not in ("0", "1"):
            raise web.HTTPBadRequest(text="along_track must be 0 or 1\n")
        question = _Question(assessment.model_dump_json(), states, designator, along_track == "1")
        return await desk.answer(question)

    async def plan(request: web.Request) -> web.Response:
        answer = await answer_to(request)
        return _response(answer.plan_json, "application/json", answer.problem)

    async def picture(request: web.Request) -> web.Response:
        answer = await answer_to(request)
        return _response(answer.picture, "image/svg+xml", answer.problem)

    app.on_shutdown.append(desk.close)
    app.add_routes(
        [
            web.get("/api/conjunctions/{id}/plan", plan),
            web.get("/api/conjunctions/{id}/plan.svg", picture),
        ]
    )


def _response(text: str | None, content_type: str, problem: str) -> web.Response:
    if text is None:
        raise web.HTTPUnprocessableEntity(text=f"{problem}\n")
    return web.Response(text=text, content_type=content_type)


class _Desk:
    """Those who ask the same thing share one computation, and no crowd can start many."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "plan")
        self._answers: OrderedDict[_Question, asyncio.Future[_Answer]] = OrderedDict()
        self._is_closed = False

    async def answer(self, question: _Question) -> _Answer:
        answer = self._answers.get(question)
        if answer is None or _is_stale(answer):
            if sum(not other.done() for other in self._answers.values()) >= MOST_WAITING:
                raise web.HTTPServiceUnavailable(
                    text="Other plans are being made.\n", headers={"Retry-After": "5"}
                )
            loop = asyncio.get_running_loop()
            answer = loop.run_in_executor(self._thread, self._work_out, question)
            self._answers[question] = answer
        self._answers.move_to_end(question)
        if len(self._answers) > MOST_KEPT:
            del self._answers[next(q for q, other in self._answers.items() if other.done())]
        return await asyncio.shield(answer)

    async def close(self, app: web.Application) -> None:
        self._is_closed = True
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _work_out(self, question: _Question) -> _Answer:
        warm_up()  # a first compile is no part of the bound
        deadline_s, now = time.monotonic() + WORK_S, datetime.now(UTC)
        try:
            planner = _planner(
                question, now, lambda: self._is_closed or time.monotonic() > deadline_s
            )
        except ValueError as error:
            return _Answer(None, None, now + _LEAST_KEPT, f"No plan can be made: {error}")
        late = f"This takes over {WORK_S:g} s. Run `safemargin plan` on the CDM instead."
        answer = _Answer(None, None, now + timedelta(minutes=10), late)
        with suppress(OutOfTime):
            plan = planner.plan()
            answer = _Answer(plan.model_dump_json(), None, now + _LEAST_KEPT, late)
            space = planner.trade_space(plan)
            if space:  # nothing changes until its first time is nearly over
                start = space.times[0] - space.column
                answer = answer._replace(expires=max(answer.expires, start - LEAST_NOTICE))
            answer = answer._replace(picture=trade_space_svg(plan, space))
        return answer


def _is_stale(answer: asyncio.Future[_Answer]) -> bool:
    if not answer.done():
        return False
    return bool(answer.exception()) or answer.result().expires <= datetime.now(UTC)


def _planner(question: _Question, now: datetime, must_stop: Callable[[], bool]) -> Planner:
    """By the policy that the assessment shows. It does not show the Pc thresholds."""
    assessment = Assessment.model_validate_json(question.assessment_json)
    policy = Policy(
        sigma=tuple(margins.sigma for margins in assessment.margins),
        decision_sigma=assessment.decision_sigma,
        hbr=None,
        radii=None,
    )
    settings = BurnSettings(along_track=question.along_track)
    cdm = cdm_from(assessment, question.states).pack()
    (scenario,) = scenarios_of([cdm], question.designator, policy, settings, now)
    if scenario.passes[0].before.level != assessment.level:
        raise ValueError("the tracker's Pc thresholds are not those of the service.")
    return Planner(scenario, policy, settings, now, must_stop)
