"""Times burn plans and their pictures, and checks each best burn by flying it again in scipy."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from statistics import median

import numpy as np
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

import safemargin
from benchmarks.rig import burns, cdms, reference
from safemargin.assessment import Policy
from safemargin.cdm import read_bytes
from safemargin.planning import BurnSettings, Planner, scenarios_of
from safemargin.tracking.board.plan import add_plans
from safemargin.tracking.board.plan_passes import BoardPlan
from safemargin.tracking.board.trade_space import trade_space_svg


def timed(data, tries):
    """Return the seconds from bytes to the default plan, and from that plan to its picture."""
    policy, settings, now = Policy(), BurnSettings(), datetime.now(UTC)
    started = time.perf_counter()
    outcomes = [reading.outcome for reading in read_bytes(data, "plans")]
    (scenario,) = scenarios_of(outcomes, None, policy, settings, now)
    planner = Planner(scenario, policy, settings, now)
    plan, planned = planner.plan(), time.perf_counter()
    picture = trade_space_svg(plan, planner.trade_space(plan))
    seconds = planned - started, time.perf_counter() - planned

    best = plan.best
    trials = np.vstack([best.delta_v_rtn_m_s, burns.smaller_burns(best, tries)])
    own, *smaller = burns.clears(burns.read(data), plan.object, best.burn_time, trials)
    assert own
    assert not any(smaller)
    assert 'data-level="clear"' in picture
    return seconds


def week_of_passes(count, seed=0):
    """Make a week of one satellite's CDMs: three near hits, and the rest 0.4 to 24 km away.

    With seed 0 and 200 passes, 14 are concerns and 3 are watches.
    """
    random, flats = np.random.default_rng(seed), []
    orbit, before_s = burns.LOW_ORBIT, 0.0
    for number, after_s in enumerate(np.sort(random.uniform(0, 7 * 86_400, count)).round(3)):
        orbit, before_s = burns.fly(orbit, after_s - before_s), after_s
        above_m, late_m = (
            random.uniform(-400, 400),
            random.choice([-1, 1]) * 400 * 60 ** random.random(),
        )
        if number in (count // 10, count // 4, count // 2):
            above_m, late_m = random.uniform(-40, 40), 0.0
        flats.append(
            burns.passing(
                above_m=above_m,
                late_m=late_m,
                angle_deg=random.uniform(20, 160),
                other=str(20_000 + number),
                orbit=orbit,
                epoch=burns.EPOCH + timedelta(seconds=after_s),
            )
        )
    return flats


async def timed_on_the_board(flats):
    """Return the seconds that the board takes to answer with a plan, and with its picture."""
    conjunctions, app = [burns.conjunction_of(flat) for flat in flats], web.Application()

    async def concern(request):
        return next(one for one in conjunctions if one.level == "concern")

    async def ahead(designator, now):
        return conjunctions

    async def no_burns(designator):
        return []

    add_plans(app, concern, ahead, no_burns)
    seconds, texts = [], []
    async with TestClient(TestServer(app)) as client:
        for route in ("plan", "plan.svg"):
            started = time.perf_counter()
            texts.append(await (await client.get(f"/api/conjunctions/any/{route}")).text())
            seconds.append(time.perf_counter() - started)

    plan = BoardPlan.model_validate_json(texts[0])
    assert [row.after for row in plan.passes] == ["clear"] * len(flats)
    assert 'data-level="concern"' in texts[1]
    # scipy is slow to fly a week, so it checks only the five nearest passes.
    best = plan.best
    later = [i for i, after in enumerate(best.after) if after.tca > best.burn_time]
    nearest = [flats[i] for i in sorted(later, key=lambda i: best.after[i].miss_distance_m)[:5]]
    assert burns.clears(
        burns.read(cdms.kvn(*nearest)), "1001", best.burn_time, best.delta_v_rtn_m_s
    )
    return seconds


def plan_rows():
    concerns = [
        (message, found.curved.method)
        for message in reference.messages("cara")
        for found in safemargin.assess(message)
        if found.level == "concern"
    ]
    fast = [message for message, method in concerns if method == "plane"]
    safemargin.plan(fast[0])  # loads the kernels
    plans, pictures = zip(*(timed(message, tries=100) for message in fast), strict=True)
    for name, seconds, target in (("default plan", plans, 0.2), ("picture", pictures, 2)):
        yield (
            f"one CDM's {name}, on NASA's {len(fast)} fast concerns (target: under {target} s)",
            f"median {median(seconds):.3f} s, slowest {max(seconds):.3f} s",
        )
    three = cdms.kvn(
        burns.passing(),
        burns.passing(5_900, above_m=-90, other="3003"),
        burns.passing(80_000, above_m=60, angle_deg=150, other="4004"),
    )
    slow = [message for message, method in concerns if method == "scan"]
    for name, data in (("three passes over a day", three.encode()), ("a slow pass", slow[0])):
        yield (
            f"a plan for {name}, and its picture",
            "{:.1f} s and {:.1f} s".format(*timed(data, 30)),
        )
    yield (
        "the board's plan for 200 passes over a week (target: under 5 s), and its picture",
        "{:.1f} s and {:.1f} s".format(*asyncio.run(timed_on_the_board(week_of_passes(200)))),
    )
