"""Two shifts on the board in Chromium, with Kafka, the service, the tracker and made-up CDMs."""

import csv
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.async_api import expect

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from safemargin.users import add_user
from tests.support.browser import DEVICES, look_at, page_on

NOTE = "Flight dynamics is planning a burn.\nIf Pc is still > 1e-4 at the next CDM, we go."
BOARD_URL = "https://board.example/"


def cdm(other, ahead_h, height_m, age_h, originator="RADAR", **changes):
    """Make a CDM of SAMPLESAT-1 and a piece of debris."""
    now = datetime.now(UTC)
    created = now - timedelta(hours=age_h)
    flat = {
        "ORIGINATOR": originator,
        "MESSAGE_ID": f"{originator}-{other}-{created:%d%H%M}",
        "CREATION_DATE": f"{created:%FT%T.%f}",
        "TCA": f"{now + timedelta(hours=ahead_h):%FT%T}",
        "SAT1_OBJECT_DESIGNATOR": 90201,
        "SAT1_OBJECT_NAME": "SAMPLESAT-1",
        "SAT1_OBJECT_TYPE": "PAYLOAD",
        "SAT1_MANEUVERABLE": "YES",
        "SAT1_OPERATOR_ORGANIZATION": "Sample Operations",
        "SAT1_OPERATOR_PHONE": "+1 202 555 0100",
        "SAT1_OPERATOR_EMAIL": "duty@ops.example",
        "SAT2_OBJECT_DESIGNATOR": 91000 + other,
        "SAT2_OBJECT_NAME": f"DEBRIS {other}",
        "SAT2_OBJECT_TYPE": "DEBRIS",
        "SAT2_MANEUVERABLE": "NO",
        "SAT2_TIME_LASTOB_END": f"{created - timedelta(hours=5):%FT%T}",
        "SAT2_OBS_USED": 140 + len(originator),
        "SAT2_ACTUAL_OD_SPAN": 5.5,
        "SAT2_RESIDUALS_ACCEPTED": 98.6,
        "SAT2_WEIGHTED_RMS": 1.12,
    }
    return crossing(height_m, **flat | changes)


def the_evenings_cdms():
    return kvn(
        *(
            cdm(17, 30, height_m, age_h)
            for height_m, age_h in ((95, 27), (80, 19), (66, 11), (50, 3))
        ),
        *(cdm(17, 30, height_m, age_h, "OPTICAL") for height_m, age_h in ((130, 38), (108, 26))),
        cdm(23, 120, 55, 30, COMMENT=None),  # It states no radius.
        cdm(31, 52, 300, 4, sigmas2=None),
        cdm(42, 20, 104, 2),
        cdm(58, 9, 400, 1),
        cdm(64, -5, 70, 12),
        cdm(75, 40, 600, 5, SAT1_OBJECT_DESIGNATOR=90202, SAT1_OBJECT_NAME="SAMPLESAT-2"),
    )


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def sign_in(page, token):
    await page.get_by_label("Token", exact=True).fill(token)
    await page.keyboard.press("Enter")


@pytest.mark.parametrize("device", DEVICES)
async def test_two_shifts_take_a_page_through_a_burn_to_the_report(
    cluster, browser, receiver, tmp_path, device
):
    tokens = {name: add_user(tmp_path / "users.toml", name) for name in ("night", "day")}
    service = cluster.start("serve")
    settings = {"webhook": receiver.url, "webhook_interval_s": 0, "board_url": BOARD_URL}
    tracker = await cluster.start("track", users_file=tmp_path / "users.toml", **settings).ready()
    await service.ready()
    await cluster.send([the_evenings_cdms()])

    def page_to_act():
        return next(
            (p for p in receiver.taken if (p["status"] or {}).get("priority") == "act"), None
        )

    (fragment,) = re.findall(rf"{BOARD_URL}(#\w+)", (await until(page_to_act))["text"])

    async with page_on(browser, device) as page:
        await page.goto(tracker.url)
        await see_the_list_by_priority(page, device)
        await page.goto(f"{tracker.url}/{fragment}")
        await see_the_evidence(page, device)
        await acknowledge_and_write_a_note(page, device, tokens["night"], cluster)
        await record_a_burn(page, device)

    await cluster.send([kvn(cdm(17, 30, 420, 0), cdm(17, 30, 450, 0, "OPTICAL"))])
    async with page_on(browser, device, color_scheme="dark") as page:
        await page.goto(f"{tracker.url}/#/satellite/90201")
        await take_over(page, device, tokens["day"], cluster)
        downloaded = await read_the_report(page, device)

    done = await cluster.run("report", "--csv")
    assert done.returncode == 0, done.stderr
    assert list(csv.DictReader(done.stdout.splitlines())) == downloaded


async def see_the_list_by_priority(page, device):
    rows = page.locator("#conjunctions tbody tr:not(.divider)")
    await expect(rows).to_have_count(7)
    await expect(page.locator("#conjunctions .priority")).to_have_text(
        ["act", "prepare", "prepare", "monitor"]
    )
    await expect(page).to_have_title("1 to act on · safemargin")
    for words in ("DEBRIS 17", "in 5 h", "not acknowledged", "↑ rising", "3 h"):
        await expect(rows.first).to_contain_text(words)
    await expect(rows.first).not_to_contain_text("not renewed")
    for words in ("DEBRIS 23", "assumed radius", "not renewed"):
        await expect(rows.nth(1)).to_contain_text(words)
    await expect(page.locator("tr.over")).to_contain_text("DEBRIS 64")
    await look_at(page, f"{device}-1-list")
    await button(page, "prepare 2").click()
    await expect(rows).to_have_count(2)
    await rows.last.click()
    await expect(page.locator("#verdict")).to_contain_text("no covariance for DEBRIS 31 (91031)")


async def see_the_evidence(page, device):
    def row(name):
        return page.locator("#sources tr", has=page.get_by_text(name, exact=True)).locator("td")

    await expect(page.locator("#found h1")).to_contain_text("SAMPLESAT-1 (90201) × DEBRIS 17")
    await expect(page.locator("#sources th[scope=col]")).to_contain_text(["RADAR", "OPTICAL"])
    await expect(row("Radial miss")).to_have_text(["+50.0 m", "+108 m"])
    await expect(row("Observations used")).to_have_text(["145", "147"])
    await expect(row("CDM age").last).to_contain_text("not renewed")
    await expect(page.locator("#objects section").last).to_contain_text("debrisCan manoeuvreno")
    await expect(page.get_by_role("link", name="555 0100")).to_have_attribute(
        "href", "tel:+12025550100"
    )
    await expect(page.locator("#plan .choices button")).to_have_text(
        ["SAMPLESAT-1 burns", "Along-track only"]
    )
    await expect(page.locator("#plan .summary")).to_be_visible()
    await look_at(page, f"{device}-2-page")


async def acknowledge_and_write_a_note(page, device, token, cluster):
    await button(page, "Sign in to act").click()
    await sign_in(page, token[:-1])
    await expect(page.get_by_role("dialog")).to_contain_text("No user has that token")
    await look_at(page, f"{device}-3-sign-in")
    await sign_in(page, f" {token} ")
    await expect(button(page, "Acknowledge")).to_be_visible()
    await page.evaluate("scrollTo(0, 0)")
    await expect(button(page, "Acknowledge")).to_be_in_viewport(ratio=1)
    await look_at(page, f"{device}-4-signed-in")
    await button(page, "Acknowledge").click()
    await expect(page.locator("#state")).to_contain_text("Acknowledgednight")

    # Neither a new CDM nor a reload may cost the user what is half typed.
    await button(page, "Add a note").click()
    await page.keyboard.type(NOTE[:20])
    await cluster.send([kvn(cdm(17, 30, 48, 1))])
    await expect(page.locator("#geometry")).to_contain_text("Miss48.0 m")
    await page.keyboard.insert_text(NOTE[20:])
    await page.reload()
    await expect(page.get_by_label("Note", exact=True)).to_have_value(NOTE)
    await button(page, "Save the note").click()
    await expect(page.locator("#log li").first).to_contain_text(NOTE)


async def record_a_burn(page, device):
    async def fill_in(hours_from_now):
        time = datetime.now(UTC) + timedelta(hours=hours_from_now)
        await page.get_by_label("Date (UTC)").fill(f"{time:%F}")
        await page.get_by_label("Time (UTC)").fill(f"{time:%H%M}")
        return f"SAMPLESAT-1 (90201) at {time:%F %H:%M}:00 UTC"

    await button(page, "Burn planned").click()
    await expect(page.get_by_label("Satellite").locator("option")).to_have_count(1)  # no debris
    await button(page, "Record the plan").click()
    await expect(page.locator("#state")).to_contain_text("Burn planned")

    await button(page, "Burn done").click()
    await button(page, "Record the burn").click()
    await expect(page.locator("#action-error")).to_contain_text("its time in UTC")
    await fill_in(5.5)  # This is the phone's local time.
    await button(page, "Record the burn").click()
    await expect(page.locator("#action-error")).to_contain_text("is in the future")
    burn = await fill_in(-0.25)
    await expect(page.locator("#burn-echo")).to_contain_text(re.compile(r"UTC is 1[56] min ago"))
    await page.get_by_label("Note (optional)").fill("Nominal, 31 mm/s along the track.")
    await look_at(page, f"{device}-5-burn")
    await button(page, "Record the burn").click()
    await expect(page.locator("#log li").first).to_contain_text(burn)
    await expect(page.locator("#found h1")).to_contain_text("unknown")
    await expect(page.locator("#plan")).to_be_hidden()
    await expect(page.locator("#sources")).to_have_text("No source has sent a CDM since the burn.")
    await look_at(page, f"{device}-6-after-burn")


async def take_over(page, device, token, cluster):
    passes = page.locator("#conjunctions a")
    await expect(passes).to_have_text([f"DEBRIS {n} (910{n})" for n in (58, 42, 17, 31, 23, 64)])
    await expect(page.locator("#conjunctions tbody tr").nth(2)).to_contain_text(
        re.compile("clear.*Burn donenight")
    )
    await button(page, "Sign in").click()
    await sign_in(page, token)
    await expect(page.locator("#user")).to_have_text("day")
    await look_at(page, f"{device}-7-satellite")

    await passes.nth(2).click()
    await expect(page.locator("#log li")).to_contain_text(
        ["night marked a burn as done", "night planned", "night added a note", "night acknowledged"]
    )
    await button(page, "Close").click()
    await button(page, "Close it").click()
    await expect(page.locator("#action-error")).to_have_text("Write the reason first.")
    await page.get_by_label("Reason").fill("Both sources show it clear after the burn.")
    await button(page, "Close it").click()
    await expect(page.locator("#state")).to_contain_text("Closedday")
    await expect(page.locator("#history")).to_contain_text("OPTICAL")
    await look_at(page, f"{device}-8-closed")

    # News that comes while the form is open must be seen before the pass can be closed.
    await page.go_back()
    await page.get_by_role("link", name="DEBRIS 23").click()
    await expect(page.locator("#log")).to_contain_text("on another of its passes")
    await expect(page.locator("#verdict")).to_contain_text("--radii")
    await button(page, "Close").click()
    await page.get_by_label("Reason").fill("=Five days away")
    await cluster.send([kvn(cdm(23, 120, 45, 0, COMMENT=None))])
    await expect(page.locator("#geometry")).to_contain_text("Miss45.0 m")
    await button(page, "Close it").click()
    await expect(page.locator("#action-error")).to_contain_text("Not saved")
    await look_at(page, f"{device}-9-news")
    await button(page, "Close it").click()
    await button(page, "Reopen").click()
    await button(page, "Reopen it").click()
    await expect(page.locator("#state")).to_contain_text("Reopenedday")
    await button(page, "Sign out").click()
    await expect(page.locator("#actions")).to_be_hidden()


async def read_the_report(page, device):
    """Open the report, and return the rows of its CSV."""
    await page.get_by_role("link", name="Report").click()
    await page.get_by_label("Period").select_option("The last 30 days")
    await look_at(page, f"{device}-10-report-form")
    async with page.expect_download() as download:
        await page.get_by_role("link", name="Download as CSV").click()
    text = (await (await download.value).path()).read_text("utf-8-sig")
    rows = list(csv.DictReader(text.splitlines()))
    assert [row["action"] for row in rows if row["object2_name"] == "DEBRIS 17"] == [
        *("acknowledge", "note", "burn_planned", "burn_done", "close")
    ]

    await page.get_by_role("link", name="Open the report").click()
    await expect(page.locator("#totals dd")).to_have_text(["3", "1", "0", "1"])
    await expect(page.locator("body")).to_contain_text(NOTE)
    await expect(page.locator("#routine")).to_contain_text("DEBRIS 64")
    await expect(page.locator("body")).to_have_css("max-width", "1000px")  # Its style is allowed.
    assert page.url.endswith("days=30")
    await look_at(page, f"{device}-11-report")
    return rows
