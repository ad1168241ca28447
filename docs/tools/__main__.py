"""Put the examples' outputs into the manual's pages, and redraw all of its pictures."""

import sys
import tempfile
from pathlib import Path

from docs.tools import pictures
from docs.tools.examples import PAGES, ROOT, has_examples, run_examples
from tests.support import chromium
from tests.support.server import Server

IMAGES = ROOT / "docs" / "images"

if not chromium.program():
    sys.exit(chromium.ABSENT)
with tempfile.TemporaryDirectory() as scratch, Server(scratch) as server:
    with chromium.launched() as browser:
        pictures.draw_console(browser, server.url, IMAGES)
    for page in filter(has_examples, PAGES):
        run = run_examples(PAGES[page].read_text("utf-8"), server.url, Path(scratch))
        PAGES[page].write_text(run.markdown, "utf-8")
        if (guide := page.removeprefix("guides/")) in pictures.GUIDES:
            pictures.draw_guide(guide, run.variables, IMAGES)
    pictures.draw_methods(IMAGES)
    pictures.draw_scripts(IMAGES)
    pictures.draw_studies(server.url, IMAGES)
