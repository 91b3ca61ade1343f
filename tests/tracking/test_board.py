"""The board in headless Chromium."""

from datetime import UTC, datetime, timedelta

import pytest
from playwright.async_api import async_playwright, expect

from benchmarks.rig.cdms import kvn
from safemargin.tracking.database.tables import tracker_state
from safemargin.tracking.freshness import Freshness
from tests.support.tools import program
from tests.support.updates import Offline, cdm, private, rejected, update
from tests.tracking.test_api import client_of

NAME = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
expect.set_options(timeout=60_000)


@pytest.fixture
async def page():
    chromium = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        yield await browser.new_page()
        await browser.close()


async def test_a_new_concern_appears_and_opens_with_its_name_as_text(cluster, page):
    await cluster.start("serve").ready()
    tracker, requested, errors = await cluster.start("track").ready(), [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    await page.goto(tracker.url)
    await expect(page.get_by_text("safemargin publish PATH")).to_be_visible()

    others = [cdm("clear", 1, SAT2_OBJECT_DESIGNATOR=i) for i in range(250)]
    await cluster.send([kvn(*others, cdm("concern", 1, SAT1_OBJECT_NAME=NAME))])
    rows = page.locator("#conjunctions tbody tr")
    await expect(page.get_by_text("The 200 most urgent of 251.")).to_be_visible()
    await expect(rows.first).to_contain_text("▲ concern")
    await expect(page.locator("#pulse")).to_contain_text("Newest assessment")
    await page.get_by_label("Filter by object").fill("17")
    await expect(rows).to_have_count(1)
    await page.get_by_role("button", name="concern").click()
    await expect(page.get_by_text("No conjunction matches")).to_be_visible()
    await page.get_by_label("Filter by object").fill("")

    await page.get_by_role("link", name=NAME).click()
    await expect(page.locator("#found h2")).to_contain_text(NAME)
    for picture in ("#encounter", "#trend"):
        await expect(page.locator(picture)).to_have_js_property("naturalWidth", 480)
    assert await page.evaluate("window.ran") is None
    assert all(url.startswith(tracker.url) for url in requested)
    assert not errors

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
        await expect(margins).to_have_text(["0.0 mcurved, at 3σ", "–", "sealed"])
        await expect(page.locator("#conjunctions tbody tr").nth(1)).to_contain_text("is 'far'")

        await page.get_by_role("link", name="TWO (C)").click()
        await expect(page.locator("dl")).to_contain_text("0.0 mcurved; 310 m flat")
        await expect(page.locator("#note")).to_contain_text("a what-if does not decide")
        await expect(page.locator("#what-ifs tbody tr")).to_contain_text(NAME)
        await expect(page.locator("#history tbody tr")).to_have_count(1)
        await expect(page.locator("#encounter")).to_have_js_property("naturalWidth", 480)
