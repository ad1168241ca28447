"""Reading a large body in pieces gives what reading it whole does, errors included."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from widecov.errors import WidecovError
from widecov.formats.decoding import decode
from widecov.formats.delimited import reader
from widecov.formats.json import pieces
from widecov.runtime.guard import UNGUARDED
from widecov.tables.reader_settings import Reading


def outcome(body, content_type, **options):
    try:
        with UNGUARDED.stage("decode"):
            table = decode(body, content_type, lambda *_: Reading(**options)).tables["data"]
    except WidecovError as error:
        return error.code, error.detail
    names = table.columns, table.labels, table.faults, table.notices
    return np.nan_to_num(table.values, nan=-7e77).tolist(), *names


ODD_CELLS = [
    "",
    " ",
    "NA",
    "x1",
    "1e5",
    "1e",
    "-.5",
    "+3.",
    "1_0",
    "inf",
    "nan",
    "5%",
    "(2)",
    "1,5",
]
ODD_CELLS += ['"4"', '"a,b"', '"a\nb"', '""', " 7 ", "2024-01-02", "0x1", "１", "1e999", "#", "1 2"]


@pytest.mark.slow
@settings(max_examples=800)
@given(
    odd=st.lists(
        st.tuples(st.integers(0, 11), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3
    ),
    separator=st.sampled_from(",;\t "),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    label=st.sampled_from(["2024-01-{:02}", '"s{}"', "{}.25"]),
    mark=st.sampled_from(".,"),
    options=st.sampled_from([{}, {"skip_rows": 5}, {"na_values": ["2024-01-02", "x1"]}]),
    block=st.sampled_from([1, 50, 1000]),
)
def test_blocks_of_text(odd, separator, ending, label, mark, options, block):
    values = np.random.default_rng(0).normal(size=(12, 3)).round(3)
    mark = "." if separator == "," else mark
    rows = [[label.format(k + 1), *map(str, row)] for k, row in enumerate(values.tolist())]
    rows = [[cell.replace(".", mark) for cell in row] for row in rows]
    for row, column, cell in odd:
        rows[row][column] = cell
    body = ending.join(map(separator.join, [list("wxyz"), *rows, []])).encode()
    whole = outcome(body, "text/csv", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "HEAD_BYTES", 20)
        patch.setattr(reader, "BLOCK_BYTES", block)
        assert outcome(body, "text/csv", **options) == whole


@pytest.mark.slow
def test_a_large_csv_has_every_bit_of_its_numbers():
    values = np.random.default_rng(0).normal(size=(12_000, 50)) * np.logspace(-100, 100, 50)
    values[::7, 3] = np.nan
    frame = pd.DataFrame(values, pd.date_range("2001-01-01", periods=12_000)).add_prefix("v")
    body = frame.to_csv().encode()
    assert len(body) > 3 * reader.BLOCK_BYTES
    table = decode(body, "", lambda *_: Reading()).tables["data"]
    np.testing.assert_array_equal(table.values, values)
    assert table.labels == list(frame.index.strftime("%Y-%m-%d"))


def unpacked(value):
    value = pieces.plain(value)
    if isinstance(value, dict):
        return {key: unpacked(item) for key, item in value.items()}
    return list(map(unpacked, value)) if isinstance(value, list) else value


texts = st.text('a]}[{,:"\\ ', max_size=5)
numbers = st.floats(allow_nan=False) | st.integers(-(2**53), 2**53)
documents = st.recursive(
    st.none() | st.booleans() | numbers | texts,
    lambda inner: st.lists(inner, max_size=40) | st.dictionaries(texts, inner),
    max_leaves=80,
)


@pytest.mark.slow
@settings(max_examples=600)
@given(
    document=documents,
    indent=st.sampled_from([None, 1]),
    run=st.sampled_from([1, 70, 600]),
    damage=st.none() | st.tuples(st.floats(0, 1), st.sampled_from(["", *',:"[]{} '])),
)
def test_json_agrees_with_the_standard_library(document, indent, run, damage):
    text = json.dumps([document], indent=indent)
    if damage:
        at = int(damage[0] * len(text))
        text = text[:at] + damage[1] + text[at + 1 :]

    def without_repeats(pairs):
        if len(dict(pairs)) < len(pairs):
            raise ValueError
        return dict(pairs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "LONGEST_RUN", run)
        try:
            expected = json.loads(text, object_pairs_hook=without_repeats)
        except ValueError:
            with pytest.raises(WidecovError):
                pieces.loads(text.encode(), Reading(max_depth=99))
        else:
            assert unpacked(pieces.loads(text.encode(), Reading(max_depth=99))) == expected


@pytest.mark.parametrize("run", [1, 100, 2**20])
@pytest.mark.parametrize(
    "fault", ['{"a": 1, "b": 2, "a": 3}', '{"a" : 1, "b:": 2, "a": 3}', "[" * 99 + "]" * 99]
)
def test_repeated_keys_and_depth_are_refused_in_any_piece(monkeypatch, run, fault):
    body = ("[" + '{"a": 1.5, "b": 2}, ' * 40 + fault + "]").encode()
    whole = outcome(body, "application/json")[0]
    monkeypatch.setattr(pieces, "LONGEST_RUN", run)
    assert isinstance(whole, str)
    assert outcome(body, "application/json")[0] == whole


@pytest.mark.parametrize("odd", [0.5, 7, None, True, False, "x", [1], 10**400])
def test_a_long_line_is_packed_only_if_it_is_all_numbers(odd, monkeypatch):
    columns = {name: [0.25 * k for k in range(40)] for name in ("a", "b", "c")}
    columns["b"][33] = odd
    body = json.dumps(columns).encode()
    whole = outcome(body, "application/json")
    monkeypatch.setattr(pieces, "LONGEST_RUN", 400)
    assert outcome(body, "application/json") == whole
