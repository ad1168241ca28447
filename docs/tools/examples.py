"""Running the examples of a page, and putting what they print into it.

A Python block is an example, and so is a shell block that starts with curl. A text block right
after an example holds its output. A page's examples run in order, and share their variables.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT).with_suffix("")).removeprefix("docs/"): path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
_EXAMPLE = re.compile(
    r"(?P<block>```(?P<language>python|sh(?=\ncurl))\n(?P<code>.*?)```\n)"
    r"(?:\n```text\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)


@dataclass(frozen=True)
class Run:
    """What a page's examples left: their `variables`, and the page with their true outputs."""

    variables: dict
    markdown: str


def has_examples(page: str) -> bool:
    return bool(_EXAMPLE.search(PAGES[page].read_text("utf-8")))


def run_examples(markdown: str, url: str, folder: Path) -> Run:
    """Run a page's examples against the server at `url`, in a `folder` that gets examples/."""
    variables = {}

    def with_output(example: re.Match) -> str:
        code = example["code"].replace("http://127.0.0.1:8000", url)
        if example["language"] == "sh":
            command = ["sh", "-ec", code.replace("curl ", "curl -fsS ")]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            return example[0]
        # In a thread, since an example may start an event loop where a browser's driver holds one.
        with contextlib.redirect_stdout(io.StringIO()) as printed, ThreadPoolExecutor(1) as pool:
            pool.submit(exec, code, variables).result()
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return example["block"] + (output and f"\n```text\n{output}```\n")

    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    environment = {"WIDECOV_URL": url, "no_proxy": "127.0.0.1"}
    with contextlib.chdir(folder), mock.patch.dict(os.environ, environment):
        return Run(variables, _EXAMPLE.sub(with_output, markdown))
