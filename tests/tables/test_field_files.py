"""Small made-up files in the layouts of finance, genomics and spectroscopy."""

import json
from pathlib import Path

import pytest

FILES = Path(__file__).with_name("files")
CASES = {case["file"]: case for case in json.loads((FILES / "cases.json").read_text())}
NEEDS_NO_WORD = {"biom_table.biom"}


@pytest.mark.parametrize("name", CASES)
def test_it_is_read_rightly_or_the_reply_says_what_it_is(server, name):
    case = CASES[name]
    reply = server.http.post(f"/v1/estimate?{case['query']}", content=(FILES / name).read_bytes())
    assert reply.status_code < 500
    found = reply.json()
    if "says" in case and name not in NEEDS_NO_WORD:
        assert case["says"] in found.get("detail", "") + str(found.get("warnings"))
    if "reads" not in case:
        return
    expected = case["reads"]
    assert reply.status_code == 200, found
    assert (found["n_samples"], found["n_variables"]) == (
        expected["n_samples"],
        expected["n_variables"],
    )
    assert found["mean"][:3] == pytest.approx(expected["mean"], rel=1e-7)
    assert expected["variables"] in (None, (found["variables"] or [])[:3])
