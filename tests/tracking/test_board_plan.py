"""A satellite's plan on the board: its routes alone, and then its page in headless Chromium."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta
from functools import cache

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from playwright.async_api import async_playwright, expect

import safemargin
from benchmarks.rig import burns
from benchmarks.rig.burns import EPOCH, conjunction_of, passing, spoilable
from benchmarks.rig.cdms import kvn
from safemargin.assessment.model import ObjectDetails
from safemargin.tracking.board import plan as board_plan
from safemargin.tracking.board.plan_passes import BoardPlan
from safemargin.tracking.handling.burns import Burn
from tests.support.tools import program
from tests.support.updates import Offline, sent
from tests.tracking.test_api import client_of

NAME = "<img src=x onerror='window.ran = 1'>"
HOUR = timedelta(hours=1)
passing = cache(passing)


class Board:
    """Stands in for the tracker's store. A conjunction's id is its second object's designator."""

    def __init__(self):
        self.conjunctions, self.burns = {}, []

    def add(self, *conjunctions):
        self.conjunctions |= {conjunction.id: conjunction for conjunction in conjunctions}

    async def conjunction_of(self, request):
        return self.conjunctions[request.match_info["id"]]

    async def ahead(self, designator, now):
        return [
            one
            for one in self.conjunctions.values()
            if one.tca > now and designator in (body.designator for body in one.objects)
        ]

    async def burns_done(self, designator):
        return self.burns

    def get(self, path):
        return self.client.get(f"/api/conjunctions/{path}")

    async def plan(self, path="2002/plan"):
        response = await self.get(path)
        assert response.status == 200, await response.text()
        return BoardPlan.model_validate_json(await response.text())


@pytest.fixture
async def board():
    board, app = Board(), web.Application()
    board_plan.add_plans(app, board.conjunction_of, board.ahead, board.burns_done)
    async with TestClient(TestServer(app)) as board.client:
        yield board


def clears(plan, *flats):
    best = plan.best
    return burns.clears(burns.read(kvn(*flats)), "1001", best.burn_time, best.delta_v_rtn_m_s)[0]


def with_details(conjunction, *details):
    (update,) = conjunction.history
    assessment = update.assessment.model_copy(update={"object_details": details})
    history = [update.model_copy(update={"assessment": assessment})]
    return conjunction.model_copy(update={"history": history})


async def test_the_plan_is_the_librarys_by_the_policy_that_the_alert_shows(board):
    board.add(conjunction_of(passing(), hbr=30, decision_sigma=4))
    for query, arguments in (
        ("", {}),
        ("?object=2002&along_track=1", {"object": "2002", "along_track": True}),
    ):
        served = await board.plan(f"2002/plan{query}")
        (expected,) = safemargin.plan(kvn(passing()), hbr=30, decision_sigma=4, **arguments)
        assert (served.options, served.summary) == (expected.options, expected.summary)
    picture = await board.get("2002/plan.svg")
    assert picture.content_type == "image/svg+xml"
    assert 'data-level="clear"' in await picture.text()


async def test_three_concerns_get_one_plan_just_before_the_first_of_them(board):
    flats = [
        passing(-50_000, above_m=900, other="1"),
        passing(),
        passing(5_900, above_m=-90, other="3003"),
        passing(80_000, above_m=60, angle_deg=150, other="4004"),
    ]
    board.add(*map(conjunction_of, flats))
    plans = [await board.plan(f"{other}/plan?along_track=1") for other in (2002, 3003, 4004)]
    assert plans[0] == plans[1] == plans[2]
    assert [(one.id, one.is_checked, one.after) for one in plans[0].passes] == [
        (other, True, "clear") for other in ("1", "2002", "3003", "4004")
    ]
    assert plans[0].options[0].burn_time > EPOCH - 5 * HOUR
    assert clears(plans[0], *flats)


async def test_each_source_that_stands_is_cleared(board):
    flats = passing(), passing(above_m=-60, ORIGINATOR="OTHER")
    board.add(conjunction_of(*flats))
    plan = await board.plan("2002/plan?along_track=1")
    assert "clears the pass" in plan.summary
    assert clears(plan, *flats)


async def test_each_pass_that_cannot_be_checked_is_named_and_the_rest_are_planned_for(board):
    def later(other, **changes):
        return passing(9_000, **{"above_m": 900, "other": other} | changes)

    def changed(conjunction, **changes):
        history = [conjunction.history[0].model_copy(update=changes)]
        return conjunction.model_copy(update={"history": history})

    warnings = {
        "no states": changed(conjunction_of(later("1")), states=None),
        "upgrade": changed(conjunction_of(later("2")), states="2:from a later release:"),
        "rejected": changed(conjunction_of(later("3")), error="it was cut"),
        "covariance is missing": conjunction_of(later("4", sigmas2=None)),
        "what-if": changed(conjunction_of(later("5")), is_what_if=True),
        "Pc thresholds": conjunction_of(later("6", above_m=104), pc_concern=1e-7),
        "10 days": conjunction_of(later("7", epoch=EPOCH + 500 * HOUR)),
    }
    board.add(conjunction_of(passing()), *warnings.values())
    plan = await board.plan("2002/plan?along_track=1")
    rows = {row.id: row for row in plan.passes}
    for words, conjunction in warnings.items():
        assert (rows[conjunction.id].is_checked, rows[conjunction.id].after) == (False, None)
        assert words in rows[conjunction.id].warning
    assert "7 of the satellite's 8 passes could not be checked" in plan.summary
    assert plan.tca == EPOCH
    assert clears(plan, passing())


async def test_a_concern_that_only_private_data_shows_is_never_called_clear(board):
    public = conjunction_of(passing(above_m=900))
    (update,) = public.history
    private = update.assessment.model_copy(update={"mode": "private", "level": "concern"})
    history = [update, update.model_copy(update={"id": "private", "assessment": private})]
    board.add(public.model_copy(update={"history": history, "level": "concern"}))
    plan = await board.plan()
    assert (plan.outcome, plan.options) == ("unknown", [])
    assert "private data" in plan.passes[0].warning


async def test_no_burn_is_offered_before_the_earliest_time(board):
    flats = passing(), passing(40_000, other="3003")
    board.add(*map(conjunction_of, flats))
    for hours, checked in ((-2, [True, True]), (1, [False, True]), (12, [False, False])):
        earliest = EPOCH + hours * HOUR
        plan = await board.plan(f"2002/plan?along_track=1&earliest={earliest:%FT%TZ}")
        assert [row.is_checked for row in plan.passes] == checked
        assert plan.outcome == ("burn" if any(checked) else "too_late")
        assert all(option.burn_time >= earliest for option in plan.options)


async def test_no_burn_is_offered_from_an_orbit_that_a_done_burn_made_obsolete(board):
    now = datetime.now(UTC).replace(microsecond=0)

    def made(hours_ago, **changes):
        created = f"{now - hours_ago * HOUR:%FT%T}"
        return conjunction_of(passing(epoch=now + 30 * HOUR, CREATION_DATE=created, **changes))

    board.burns = [
        Burn(id="1", object="1001", burn_time=now - 2 * HOUR, marked_at=now - HOUR, is_own=True)
    ]
    last_seen_before = ObjectDetails(last_observation=now - 3 * HOUR), ObjectDetails()
    for conjunction in (
        made(3),
        made(3, SAT1_EPHEMERIS_NAME="monday"),
        made(-5),
        with_details(made(1.5), *last_seen_before),
    ):
        board.add(conjunction)
        plan = await board.plan()
        assert (plan.outcome, plan.options) == ("unknown", [])
        assert "from before the burn" in plan.summary
        assert (await board.get("2002/plan.opm")).status == 404
    board.add(made(1))
    plan = await board.plan("2002/plan?along_track=1")
    assert plan.outcome == "burn"
    assert "soon after a burn" in plan.passes[0].warning


async def test_a_burn_marked_on_one_pass_stops_plans_for_the_others_until_a_new_cdm():
    now, tracker = datetime.now(UTC).replace(microsecond=0), Offline()
    tracker.now = now

    def send(hours_ago, after_s, other):
        created = f"{now - hours_ago * HOUR:%FT%T}"
        flat = passing(after_s, epoch=now + 30 * HOUR, other=other, CREATION_DATE=created)
        (update,) = conjunction_of(flat).history
        tracker.send(sent(update.assessment, states=update.states))
        return tracker.listed((), other)[0]["id"]

    burned_for, later = send(3, 0, "2002"), send(3, 5_900, "3003")
    async with client_of(tracker) as client:

        def plan_of(conjunction_id):
            return client.get(f"/api/conjunctions/{conjunction_id}/plan?along_track=1")

        tracker.act("burn_done", burned_for, burn_time=now - 2 * HOUR)
        assert (await plan_of(burned_for)).status == 404
        plan = await (await plan_of(later)).json()
        assert (plan["outcome"], plan["options"]) == ("unknown", [])
        send(1, 5_900, "3003")
        plan = await (await plan_of(later)).json()
        assert plan["options"]
        assert [one["is_checked"] for one in plan["passes"]] == [False, True]
        assert "from before the burn" in plan["passes"][0]["warning"]
        tracker.act("reopen", burned_for)
        plan = await (await plan_of(later)).json()
        assert [one["is_checked"] for one in plan["passes"]] == [True, True]


async def test_debris_gets_no_burn_and_the_other_object_is_the_default(board):
    types = ObjectDetails(object_type="DEBRIS"), ObjectDetails(object_type="PAYLOAD")
    board.add(with_details(conjunction_of(passing()), *types))
    assert (await board.plan("2002/plan?along_track=1")).object == "2002"
    assert (await board.get("2002/plan?object=1001")).status == 422


async def test_each_refusal_says_why(board, monkeypatch):
    board.add(conjunction_of(passing()), conjunction_of(passing(9_000, above_m=900, other="7")))
    await board.plan("2002/plan?along_track=1")
    monkeypatch.setattr(board_plan, "WORK_S", -1)
    for path, status, words in (
        ("7/plan", 404, "no concern"),
        ("2002/plan?object=7", 400, "object must be"),
        ("2002/plan.svg?along_track=maybe", 400, "along_track must be"),
        ("2002/plan?earliest=noon", 400, "earliest"),
        ("2002/plan.opm?along_track=1&burn=2031-03-03T10:00:00Z_5", 409, "has changed"),
        ("2002/plan", 422, "Run `safemargin plan`"),
    ):
        response = await board.get(path)
        assert response.status == status
        assert words in await response.text()


async def test_work_is_shared_bounded_and_off_the_loop(board, monkeypatch):
    started, go_on = [], threading.Event()
    monkeypatch.setattr(board_plan, "warm_up", lambda: (started.append(1), go_on.wait(120)))
    others = [str(number) for number in range(5)]
    board.add(*(conjunction_of(passing(other=n, SAT1_OBJECT_DESIGNATOR=f"10{n}")) for n in others))
    waiting = {asyncio.ensure_future(board.get(f"{n}/plan?along_track=1")) for n in 2 * others}
    refused = []
    while len(refused) < 2:  # The loop answers these while the thread is held.
        done, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
        refused += [task.result() for task in done]
    assert [(r.status, r.headers["Retry-After"]) for r in refused] == [(503, "5")] * 2
    go_on.set()
    served = await asyncio.gather(*waiting)
    assert [response.status for response in served] == [200] * 8
    assert (await board.client.get(served[0].url.path_qs)).status == 200
    assert len(started) == board_plan.MOST_WAITING


async def test_the_board_offers_a_burn_that_does_not_spoil_another_pass(cluster):
    concern = passing(SAT2_OBJECT_NAME=NAME)
    (alone,) = safemargin.plan(kvn(concern))
    second = spoilable(alone.best)
    assert safemargin.assess(kvn(second))[0].level == "clear"
    assert not clears(alone, second)

    chromium, errors = program("chromium", "chromium-browser", "google-chrome"), []
    await cluster.start("serve").ready()
    tracker = await cluster.start("track").ready()
    await cluster.send([kvn(second), kvn(concern)])
    expect.set_options(timeout=60_000)
    async with async_playwright() as playwright:
        page = await (await playwright.chromium.launch(executable_path=chromium)).new_page()
        page.on("pageerror", lambda error: errors.append(error))
        await page.goto(tracker.url)
        await expect(page.locator("#conjunctions tbody tr")).to_have_count(2)
        await page.get_by_role("link", name=NAME).click()
        plan, best = page.locator("#plan"), page.locator("#plan tr.best")
        await expect(plan).to_contain_text("clears all 2 passes")
        await expect(plan).to_contain_text("Checked 2 of this satellite's 2 passes")
        await expect(plan).to_contain_text("screened again")
        await expect(plan.locator("img")).to_have_js_property("naturalWidth", 480)

        # The burn, as a user would read it off the page, clears both when scipy flies it.
        time = datetime.fromisoformat((await best.locator(".when").inner_text())[:19] + "Z")
        shown = [float(await best.locator(f"[data-label={x}]").inner_text()) / 1e3 for x in "RTN"]
        assert burns.clears(burns.read(kvn(concern, second)), "1001", time, shown)
        async with page.expect_download() as download:
            await best.get_by_role("link").click()
        opm = (await (await download.value).path()).read_text()
        assert f"MAN_EPOCH_IGNITION = {time:%FT%T}.000" in opm

        await plan.get_by_label("Earliest burn").fill("2031-03-03T11:45")
        await expect(plan.locator(".when").first).to_contain_text("2031-03-03 11:4")
        await plan.get_by_role("button", name=f"{NAME} burns").click()
        await expect(plan).to_contain_text("Checked 1 of this satellite's 1 pass")
        await plan.get_by_role("button", name="Along-track only").click()
        await expect(plan.locator("[data-label=R]")).to_have_text(["0.00"] * 3)

        await cluster.send([kvn(passing(above_m=900, CREATION_DATE="2031-03-02T06:00:00"))])
        await expect(plan).to_be_hidden()
        assert await page.evaluate("window.ran") is None
    assert not errors
