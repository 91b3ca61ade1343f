"""Headless Chromium, and pages that fail their test on any error in a script."""

import os
from contextlib import asynccontextmanager
from pathlib import Path

from playwright.async_api import async_playwright, expect

from tests.support.tools import program

expect.set_options(timeout=60_000)

# Neither device is set to UTC, so a time that is taken as local would be hours wrong.
DEVICES = {
    "desktop": {"viewport": {"width": 1200, "height": 800}, "timezone_id": "America/Denver"},
    "phone": {
        "viewport": {"width": 375, "height": 740},
        "is_mobile": True,
        "has_touch": True,
        "timezone_id": "Asia/Kolkata",
    },
}


@asynccontextmanager
async def running_chromium():
    chromium = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        yield browser
        await browser.close()


@asynccontextmanager
async def page_on(browser, device="desktop", **options):
    """Open a page with storage of its own, as another person's device would have."""
    async with await browser.new_context(**DEVICES[device], **options) as context:
        page, errors, addresses = await context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: addresses.append(request.url))
        yield page
        assert not errors
        assert all("127.0.0.1:" in address for address in addresses)


async def look_at(page, name):
    """Check that the page fits the screen's width. With SCREENSHOTS=FOLDER, also save a picture."""
    assert (
        await page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    )
    if folder := os.environ.get("SCREENSHOTS"):
        await page.wait_for_function("() => [...document.images].every((i) => i.complete)")
        await page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
