"""The console's tests drive headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import contextlib
import os

import pytest
from playwright.sync_api import expect

expect.set_options(timeout=60_000)


@contextlib.contextmanager
def watched(page, name):
    """Fails a test whose page raises an error or asks another host for anything."""
    faults = []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.route(
        lambda url: url.startswith("http") and not url.startswith("http://127.0.0.1:"),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    yield page
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)
    page.close()
    assert faults == []


@pytest.fixture
def page(browser, request):
    size = {"width": 1100, "height": 800}
    with watched(browser.new_page(viewport=size), request.node.name) as page:
        yield page


@pytest.fixture
def phone(browser, request):
    size = {"width": 360, "height": 700}
    with watched(browser.new_page(viewport=size, has_touch=True), request.node.name) as page:
        yield page
