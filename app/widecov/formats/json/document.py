"""JSON: an object of arrays and options. An array is a list of rows, of records, or of columns."""

import graphlib
import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from widecov.errors import UnreadableError, UnusableError, quote
from widecov.formats.base import ARRAY_NAMES, WEIGHTS, Chunks, Payload, Result, row_blocks
from widecov.formats.envelopes.charsets import as_utf8, marked_encoding
from widecov.formats.json import text as json_text
from widecov.formats.json.matrix import Matrices, lift_matrices
from widecov.guard import checkpoint
from widecov.tables.grids.cells import CellReader, Kind, detect_decimal, text_of
from widecov.tables.grids.columns import select_columns
from widecov.tables.grids.index_columns import Body
from widecov.tables.reading import Reading
from widecov.tables.table import Table, as_table

_PANDAS_KEYS = {"data", "columns", "index", "schema"}  # orient="split" and "table"
# As R's jsonlite and Java's Jackson write them.
_NOT_FINITE = {"NA": np.nan} | {
    text: float(text) for text in ("NaN", "Inf", "-Inf", "Infinity", "-Infinity")
}


def read(body: bytes, reading: Reading) -> Payload:
    if marked_encoding(body) or reading.encoding:
        reading.claim(3 * len(body))
        body, _ = as_utf8(body, reading.encoding, reading.name)
    document, matrices = _parse(body, reading)
    names: tuple[str, ...] = ARRAY_NAMES
    if _is_bare_array(document, matrices, reading):
        document, names = {reading.name: document}, (reading.name,)
    if not isinstance(document, dict):
        raise UnusableError(
            "invalid_shape", 'The JSON body must be an object such as {"data": [[1, 2], [3, 5]]}.'
        )
    options = {key: value for key, value in document.items() if key not in names}
    column = document.get(WEIGHTS)
    column = column[0] if isinstance(column, list) and len(column) == 1 else column
    if isinstance(column, str) and column not in matrices:
        options[WEIGHTS] = document.pop(WEIGHTS)
    reading = replace(reading, **reading.check_options(options))
    tables: dict[str, Table] = {}
    for name in (name for name in names if not _is_absent(document.get(name), name)):
        value, own = document[name], replace(reading.after(tables), name=name)
        if isinstance(value, str) and value in matrices:
            tables[name] = as_table(matrices[value], name)
        else:
            tables[name] = _table(value, own)
        if name == "data" and reading.index and tables[name].columns is None:
            raise UnusableError(
                "invalid_option", "`index` is for tables with names. For plain rows, set exclude=1."
            )
    return Payload(tables, options)


def _is_absent(value: Any, name: str) -> bool:
    """R writes NULL as {}, and generated clients write a list that was never set as []."""
    return value is None or (name != "data" and value in ([], {}))


def _is_bare_array(document: Any, matrices: Matrices, reading: Reading) -> bool:
    """Whether the document is one array, as pandas writes it, and not an object that holds some."""
    if not isinstance(document, dict):
        return isinstance(document, list) or (isinstance(document, str) and document in matrices)
    if "data" in document and document.keys() <= _PANDAS_KEYS:
        return bool(document.keys() & {"columns", "schema"})
    nested = bool(document) and all(isinstance(v, list | dict) for v in document.values())
    return not document.keys() & set(ARRAY_NAMES) and (nested or reading.name != "data")


def _parse(body: bytes, reading: Reading) -> tuple[Any, Matrices]:
    rest, matrices = lift_matrices(body, reading)
    if matrices:
        try:
            document = json_text.loads(rest, reading)
            found = document.values() if isinstance(document, dict) else [document]
            if isinstance(document, dict) and "columns" in document:
                found = []  # a table, whose columns must be looked at one by one
            if set(matrices) <= {value for value in found if isinstance(value, str)}:
                return document, matrices
        except UnreadableError:
            pass  # parsed again below, so that the message gives the true position
    return json_text.loads(body, reading), {}


def _split_frame(frame: dict[str, Any], reading: Reading) -> Table:
    names, rows, labels = frame["columns"], frame["data"], frame.get("index")
    if not all(isinstance(part, list) for part in (names, rows, labels or [], *(rows or [0]))):
        raise UnusableError("invalid_shape", "`columns`, `index` and `data` must be lists of rows.")
    _check_lengths([names, *rows], "line", reading.name)
    table = _records(list(map(text_of, names)), rows, reading)
    if labels and len(labels) == len(rows) and table.labels is None:
        return replace(table, labels=list(map(text_of, labels)))
    return table


def _table(value: Any, reading: Reading) -> Table:
    if isinstance(value, dict) and "data" in value and value.keys() <= _PANDAS_KEYS:
        if "columns" in value and isinstance(value["data"], list):
            return _split_frame(value, reading)
        value = value["data"] if "schema" in value else value
    if isinstance(value, dict) and not any(isinstance(v, list | dict) for v in value.values()):
        value = [value]  # one record
    if isinstance(value, dict):
        columns = [list(c.values()) if isinstance(c, dict) else c for c in value.values()]
        keys = [list(c) for c in value.values() if isinstance(c, dict)]
        if all(isinstance(c, list) for c in columns) and all(k == keys[0] for k in keys):
            _check_lengths(columns, "column", reading.name)
            return _records(list(value), list(zip(*columns, strict=True)), reading)
    elif isinstance(value, list) and value:
        if all(isinstance(record, dict) for record in value):
            names = _key_order(value)
            reading.expand_to_table(len(names) * len(value))
            reading.claim(40 * len(names) * len(value))
            return _records(
                names, [[record.get(key) for key in names] for record in value], reading
            )
        if not any(isinstance(row, list) for row in value):
            return as_table(_numbers([value], reading)[0], reading.name)
        if all(isinstance(row, list) for row in value):
            _check_lengths(value, "row", reading.name)
            return as_table(_numbers(value, reading), reading.name)
    raise UnusableError(
        "invalid_shape",
        f"`{reading.name}` must be a list of rows, each a list of numbers, such as "
        "[[1, 2], [3, 5]]; or a list of records; and it cannot be empty.",
    )


def _key_order(records: list[dict[str, Any]]) -> list[str]:
    """An order that keeps every record's own, though each may omit keys; else the fullest's."""
    layouts = sorted(dict.fromkeys(map(tuple, records)), key=len, reverse=True)
    names = list(dict.fromkeys(itertools.chain.from_iterable(layouts)))
    if len(names) == len(layouts[0]):
        return names
    place = {name: index for index, name in enumerate(names)}
    sorter = graphlib.TopologicalSorter(dict.fromkeys(range(len(names)), ()))
    for before, after in {pair for keys in layouts for pair in itertools.pairwise(keys)}:
        sorter.add(place[after], place[before])
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return names
    order, ready = [], list[int]()
    while sorter.is_active():
        for index in sorter.get_ready():
            heapq.heappush(ready, index)
        order.append(heapq.heappop(ready))
        sorter.done(order[-1])
    return [names[index] for index in order]


def _check_lengths(lines: list[list[Any]], word: str, name: str) -> None:
    for number, line in enumerate(lines, 1):
        if len(line) != len(lines[0]):
            raise UnreadableError(
                "ragged_rows",
                f"Every {word} must have the same length, but {word} {number} of `{name}` has "
                f"{len(line)} values where {word} 1 has {len(lines[0])}. Write null for a gap.",
            )


def _numbers(rows: list[list[Any]], reading: Reading) -> np.ndarray:
    """Only numbers, null, what encoders write in place of NaN, and the text in `na_values`."""
    numbers, cells = np.full((len(rows), len(rows[0])), np.nan), CellReader("point", ())
    for i, row in enumerate(rows):
        checkpoint()
        for j, value in enumerate(row):
            if type(value) in (int, float):
                numbers[i, j] = cells.read(value)[0]
            elif isinstance(value, str) and value in _NOT_FINITE:
                numbers[i, j] = _NOT_FINITE[value]
            elif value is not None and value not in reading.na_values:
                found = quote(value) if isinstance(value, str | bool) else "a list or an object"
                raise UnusableError(
                    "not_a_number",
                    f"Values must be numbers or null, but `{reading.name}` has {found} at row "
                    f"{i + 1}, column {j + 1}. Correct it, or list it in `na_values` if it marks a "
                    "gap; names go in `variables`.",
                )
    return numbers


def _records(names: list[str], rows: Sequence[Sequence[Any]], reading: Reading) -> Table:
    shape = as_table(np.empty((len(rows), len(names))), reading.name).values.shape
    numbers, kinds = np.empty(shape), np.empty(shape, np.uint8)
    cells = CellReader(reading.decimal or detect_decimal(rows), reading.na_values)
    for index, row in enumerate(rows):
        checkpoint()
        numbers[index], kinds[index] = zip(*map(cells.read, row), strict=True)
    kinds[kinds == Kind.BLANK] = Kind.MARKER
    body = Body(
        numbers,
        kinds,
        names,
        np.arange(1, len(rows) + 1),
        labels=lambda column: [text_of(row[column]) for row in rows],
        cell=lambda row, column: text_of(rows[row][column]),
    )
    return select_columns(body, reading, [])


def write(result: Result) -> Chunks:
    return list(_pieces({**result.summary, **result.outputs}))


def _pieces(value: Any) -> Iterator[bytes | memoryview]:
    if isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            yield (b"," if index else b"{") + orjson.dumps(key) + b":"
            yield from _pieces(item)
        yield b"}" if value else b"{}"
    elif isinstance(value, np.ndarray):
        for index, block in enumerate(row_blocks(value)):
            yield b"," if index else b"["
            yield memoryview(orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY))[1:-1]
        yield b"]" if len(value) else b"[]"
    else:
        yield orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
