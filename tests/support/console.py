"""What a user does in the console, for its tests."""

import pandas as pd
from playwright.sync_api import expect


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def upload(page, content, name="mine.csv", control="#file"):
    content = content.encode() if isinstance(content, str) else content
    page.set_input_files(control, {"name": name, "mimeType": "", "buffer": content})


def choose(page, label, path):
    """Picks a file on disk through the browser's own dialogue."""
    with page.expect_file_chooser() as dialogue:
        page.locator("label.button", has_text=label).click()
    dialogue.value.set_files(path)


def drawn(page):
    """Waits until the whole result is on the page."""
    expect(page.locator("#result")).to_be_visible()
    expect(page.locator("#links-note")).not_to_have_text("Working…")


def downloaded_table(page, button):
    with page.expect_download() as download:
        press(page, button)
    return pd.read_csv(download.value.path(), index_col=0)
