"""Write openapi.json, widecov/typing.py and the manual's tables of outputs and warnings.

Tests hold the three files to what this gives.
"""

import json
import re
from pathlib import Path

from openapi.python_types import TYPING_FILE, typing_source
from widecov.api.application import create_app
from widecov.vocabulary.arrays import COVARIATES, ROW_ARRAYS
from widecov.vocabulary.outputs import DRAWS, OUTPUTS
from widecov.vocabulary.warnings import FileWarning, FitWarning

API_PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def shape_of(name, output):
    if output.parts:
        return "" if name == "factors" else ", ".join(f"`{part}`" for part in output.parts)
    lengths = {**dict.fromkeys(ROW_ARRAYS, "k"), DRAWS: "`count`", COVARIATES: "c"}
    return " × ".join(lengths.get(axis, "p") for axis in output.axes)


def with_tables(page):
    """Each table is known by its header."""
    tables = {
        "| output | shape | what it is |": [
            (f"`{name}`", shape_of(name, o), o.description) for name, o in OUTPUTS.items()
        ],
        "| about the data or the fit | when |": [(f"`{w.code}`", w.value) for w in FitWarning],
        "| about the file | when |": [(f"`{w.code}`", w.value) for w in FileWarning],
    }
    for header, rows in tables.items():
        lines = [header, *(f"| {' | '.join(row)} |" for row in [["---"] * len(rows[0]), *rows])]
        old = re.search(rf"^{re.escape(header)}\n(\|.*\n)*", page, re.MULTILINE)
        page = page.replace(old[0], "\n".join(lines) + "\n")
    return page


if __name__ == "__main__":
    text = json.dumps(create_app().openapi(), indent=1, ensure_ascii=False)
    Path(__file__).with_name("openapi.json").write_text(text + "\n", encoding="utf-8")
    TYPING_FILE.write_text(typing_source(), encoding="utf-8")
    API_PAGE.write_text(with_tables(API_PAGE.read_text(encoding="utf-8")), encoding="utf-8")
