"""The board in headless Chromium, when things go wrong. test_shift.py has a usual day."""

import asyncio
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import pytest
from playwright.async_api import expect

from benchmarks.rig.cdms import kvn
from safemargin.tracking.board import api
from safemargin.tracking.board.history_chart import history_svg
from safemargin.tracking.database.tables import tracker_state
from safemargin.tracking.freshness import Freshness
from safemargin.users import add_user
from tests.support.browser import look_at, page_on
from tests.support.updates import Offline, cdm, private, rejected, update
from tests.tracking.test_api import client_of

NAME = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"


@pytest.fixture
async def page(browser):
    async with page_on(browser, "phone") as page:
        yield page


async def test_a_new_concern_appears_and_opens_with_its_name_as_text(cluster, page):
    await cluster.start("serve").ready()
    tracker = await cluster.start("track").ready()
    await page.goto(tracker.url)
    await expect(page.get_by_text("safemargin publish PATH")).to_be_visible()

    others = [cdm("clear", 1, SAT2_OBJECT_DESIGNATOR=i) for i in range(250)]
    hostile = dict.fromkeys(("ORIGINATOR", "SAT1_OBJECT_NAME", "SAT1_OPERATOR_EMAIL"), NAME)
    await cluster.send([kvn(*others, cdm("concern", 1, **hostile))])
    rows = page.locator("#conjunctions tbody tr")
    await expect(page.get_by_text("The 50 most urgent of 251.")).to_be_visible()
    await expect(rows.first).to_contain_text("▲ concern")
    await expect(page.locator("#pulse")).to_contain_text("Newest assessment")
    await page.get_by_label("Filter by object").fill("17")
    await expect(rows).to_have_count(1)
    await page.get_by_label("Filter by level").select_option("concern")
    await expect(page.get_by_text("No conjunction matches")).to_be_visible()
    await page.get_by_label("Filter by object").fill("")

    await page.get_by_role("link", name=NAME).click()
    await expect(page.locator("#found h1")).to_contain_text(NAME)
    await expect(page.locator("#found h1")).to_be_focused()
    await expect(page.locator("#objects dd", has_text=NAME).get_by_role("link")).to_have_count(0)
    await expect(page.locator("#handling")).to_contain_text("read-only", use_inner_text=True)
    await expect(page.locator("#handling").get_by_role("button")).to_have_count(0)
    for picture in ("#encounter", "#trend"):
        await expect(page.locator(picture)).to_have_js_property("naturalWidth", 480)
    assert await page.evaluate("window.ran") is None
    await look_at(page, "hostile-names")
    await page.goto(f"{tracker.url}/#gone%")
    await expect(page.get_by_text("no longer tracked")).to_be_visible()

    tracker.kill()
    await expect(page.get_by_role("alert")).to_contain_text("Not live")


async def test_behind_a_password_the_board_says_what_decides_and_what_it_cannot_know(
    page, tmp_path
):
    def of(other, level, hour=1, **changes):
        return update(level, hour, SAT2_OBJECT_DESIGNATOR=other, **changes)

    (tmp_path / "secret").write_text("sesame")
    sealed, curve = of("S", "concern"), {"level": "concern", "curved": of("C", "concern").curved}
    tracker = Offline(board_secret_file=tmp_path / "secret").send(
        *(sealed, private("clear", sealed, "sealed")),
        of("C", "clear").model_copy(update=curve),
        of("C", "clear", 2, SAT1_EPHEMERIS_NAME=f"special {NAME}"),
        rejected(2, SAT2_OBJECT_DESIGNATOR="R"),
    )
    feed = Freshness(timedelta(hours=9), datetime.now(UTC))
    assessed_s = (datetime.now(UTC) - timedelta(hours=10)).timestamp()
    tracker.write(lambda c: c.execute(tracker_state.update().values(newest_assessed_s=assessed_s)))
    async with client_of(tracker, feed, is_ready=True) as client:
        await page.goto(str(client.make_url("/").with_user("me").with_password("sesame")))
        await expect(page.locator("#warnings")).to_contain_text("assessed for 10 h")
        await expect(page.locator("#pulse")).to_contain_text("Newest assessment 10 h")
        margins = page.locator("#conjunctions [data-label=Margin]")
        await expect(margins).to_have_text(
            ["0.0 mcurved; 310 m flatmiss 400 m", "–miss –", "sealedmiss 50.0 m"]
        )
        await expect(page.locator("#conjunctions tbody tr").nth(1)).to_contain_text("is 'far'")

        await page.get_by_role("link", name="TWO (C)").click()
        await expect(page.locator("#geometry")).to_contain_text("0.0 mcurved; 310 m flat")
        await expect(page.locator("#verdict")).to_contain_text("a what-if does not decide")
        await expect(page.locator("#what-ifs tbody tr")).to_contain_text(NAME)
        await expect(page.locator("#history tbody tr")).to_have_count(1)
        await expect(page.locator("#encounter")).to_have_js_property("naturalWidth", 480)


async def test_the_boards_secret_only_reads_and_a_note_outlives_each_failure(
    page, tmp_path, monkeypatch
):
    monkeypatch.setattr(api, "PUBLISH_WAIT_S", 0)
    (tmp_path / "secret").write_text("sesame")
    users = tmp_path / "users.toml"
    token = add_user(users, "duty")
    tracker = Offline(board_secret_file=tmp_path / "secret", users_file=users)
    tracker.send(update("concern", 1))

    async def sign_in(token):
        await page.get_by_label("Token", exact=True).fill(token)
        await page.keyboard.press("Enter")

    async with client_of(tracker, is_ready=True) as client:
        url = client.make_url("/").with_user("me").with_password("sesame")
        await page.goto(f"{url}#{tracker.only.id}")
        await page.get_by_role("button", name="Sign in to act").click()
        await sign_in("sesame")
        await expect(page.get_by_role("dialog")).to_contain_text("No user has that token")
        await sign_in(token)
        await page.get_by_role("button", name="Add a note").click()
        await page.keyboard.insert_text(NAME)

        await page.route("**/actions", lambda route: route.abort(), times=1)
        await page.get_by_role("button", name="Save the note").click()
        await expect(page.locator("#action-error")).to_contain_text("may not have been saved")

        token = add_user(users, "duty", replace=True)
        await page.get_by_role("button", name="Sign in", exact=True).click()
        await sign_in(token)
        await page.get_by_role("button", name="Save the note").dblclick()
        await expect(page.locator("#log p")).to_have_text([NAME])
        assert [(action.by, action.text) for action in tracker.only.actions] == [("duty", NAME)]
        assert await page.evaluate("window.ran") is None

        # The page shows an action before its answer comes, which would close a form opened now.
        answered = asyncio.Event()

        async def answer_late(route):
            response = await route.fetch()
            await answered.wait()
            await route.fulfill(response=response)

        await page.route("**/actions", answer_late)
        await page.get_by_role("button", name="Acknowledge").click()
        note = page.get_by_role("button", name="Add a note")
        await expect(note).to_be_disabled()
        await note.click(force=True)
        await expect(page.locator("#action-form")).to_be_hidden()
        answered.set()
        await note.click()
        await expect(page.locator("#action-form")).to_be_visible()


def test_the_chart_has_a_line_for_each_source_and_the_threshold_of_pc():
    updates = [
        update(level, hour, ORIGINATOR=originator)
        for level, hour, originator in (
            ("concern", 1, "A"),
            ("clear", 2, "B"),
            ("concern", 3, "A"),
            ("clear", 4, "B"),
        )
    ]
    history = Offline().send(*updates).only.history
    picture = ElementTree.fromstring(history_svg(history, updates[0].largest_pc))
    threshold, first, second = (
        {point.split(",")[1] for point in line.get("points").split()}
        for line in picture.find("{*}svg").findall("{*}polyline")
    )
    assert (len(first), len(second)) == (1, 1)  # Each is level, where one line would zigzag.
    assert threshold == first != second
