"""The machine's own Chromium, headless, for the console's tests and its picture in the manual."""

import contextlib
import os
import shutil

from playwright.sync_api import sync_playwright

ABSENT = "Chromium is not on PATH; install it, or name it in CHROMIUM"


def program():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def launched():
    with sync_playwright() as playwright:
        # Without a graphics card, imitating one is most of the browser's work.
        flags = ["--disable-quic", "--disable-gpu", "--disable-software-rasterizer"]
        yield playwright.chromium.launch(executable_path=program(), args=flags)
