"""Damaged bodies are read or refused; nothing else may come out of a reader."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.files import BODIES, FIELD_BODIES, VALUES
from widecov.errors import WidecovError
from widecov.formats.decoding import decode
from widecov.formats.json import matrix as json_matrix
from widecov.tables.reader_settings import Reading

SEEDS = BODIES | FIELD_BODIES
WORKBOOKS = {"xlsx", "xls", "ods"}  # each attempt starts a process
SCRAPS = [
    b"",
    b"\0",
    b"\xff" * 4,
    b'"',
    b",",
    b"\n",
    b"[",
    b"]",
    b"{",
    b"-",
    b"e999",
    b"null",
    b";",
]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 4), st.sampled_from(SCRAPS) | st.binary(max_size=4)),
    min_size=1,
    max_size=4,
)


def attempt(body, content_type, **options):
    try:
        with np.errstate(all="ignore"):
            payload = decode(body, content_type, lambda *_: Reading(max_bytes=2**22, **options))
    except WidecovError as error:
        refusal = error
    else:
        assert all(
            table.values.ndim == 2 and table.values.size for table in payload.tables.values()
        )
        return payload
    assert 400 <= refusal.status < 500
    assert len(refusal.detail) < 1000
    return None


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_mutations(name):
    @settings(max_examples=60 if name in WORKBOOKS else 150)
    @given(edits=edits, typed=st.booleans())
    def check(edits, typed):
        body, content_type = SEEDS[name]
        for place, length, scrap in edits:
            at = int(place * len(body))
            body = body[:at] + scrap + body[at + length :]
        attempt(body, content_type if typed else "")

    check()


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_truncations(name):
    body, content_type = SEEDS[name]
    # A text table cut between rows is a shorter table; a stream's last bytes only mark its end.
    is_text = name in ("csv", "csv dated", "tsv", "json lines", "long csv", "gct")
    for length in range(0, len(body), max(1, len(body) // (40 if name in WORKBOOKS else 300))):
        if (payload := attempt(body[:length], content_type)) and not is_text:
            whole = np.array_equal(payload.tables["data"].values, VALUES)
            assert len(body) - length <= 8 or whole


words = [
    "",
    " ",
    "1",
    "2",
    "0",
    "2.5",
    "1,5",
    "NA",
    "x",
    "id",
    "#",
    "2024-01-02",
    "inf",
    '"',
    "Total",
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    rows=st.lists(st.lists(st.sampled_from(words), max_size=5), max_size=8),
    separator=st.sampled_from(",;\t "),
    header=st.none() | st.booleans(),
    index=st.none() | st.booleans(),
)
def test_arbitrary_tables(rows, separator, header, index):
    body = "\n".join(map(separator.join, rows)).encode()
    if payload := attempt(body, "text/csv", header=header, index=index):
        table = payload.tables["data"]
        assert table.columns is None or len(table.columns) == table.values.shape[1]
        assert table.labels is None or len(table.labels) == len(table.values)


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["data", "]]"])
documents = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["data", "index", "columns", "na_values"]), inner)
    ),
)
matrices = st.lists(st.lists(st.floats() | documents, min_size=1, max_size=3), max_size=4)


@pytest.mark.slow
@settings(max_examples=600)
@given(data=documents | matrices, other=documents | matrices, indent=st.sampled_from([None, 1]))
def test_the_quick_json_path_agrees_with_the_general_one(data, other, indent):
    body = json.dumps({"points": other, "data": data}, indent=indent).encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_matrix, "_BLOCK", 16)
        quick = attempt(body, "application/json")
        patch.setattr(json_matrix, "_matrix", lambda *_: None)
        general = attempt(body, "application/json")
    assert (quick is None) == (general is None)
    for name, table in (general.tables if general else {}).items():
        np.testing.assert_array_equal(quick.tables[name].values, table.values)
