"""Reading one JSON value as a table: rows, records, columns, one of pandas' forms, or BIOM."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError, WidecovError, quote
from widecov.formats.json.pieces import PackedRow, is_list, is_nested, keys_of, plain
from widecov.tables.annotations import genes_in_rows_warning
from widecov.tables.grids.body import TableBody
from widecov.tables.grids.cells import CellReader, Kind, cell_text, detect_decimal, parse_complex
from widecov.tables.grids.columns import select_columns
from widecov.tables.labels import only_count
from widecov.tables.names import merged_order
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, as_table, complex_from_parts
from widecov.tables.timeline import are_all_dates
from widecov.vocabulary.arrays import BARE_ROWS, EXPOSURES, ROW_ARRAYS
from widecov.vocabulary.warnings import FileWarning

PANDAS_KEYS = {"data", "columns", "index", "schema"}  # orient="split" and "table"
# As R's jsonlite and Java's Jackson write them.
_NOT_FINITE = {"NA": np.nan} | {
    text: float(text) for text in ("NaN", "Inf", "-Inf", "Infinity", "-Infinity")
}
_CELLS_AT_ONCE = 2**16

_NonNumbers = dict[tuple[int, int], Any]  # by row and column: the cells that are no numbers


BIOM_KEYS = frozenset({"rows", "columns", "matrix_type", "shape", "data"})


def table_from_json(value: Any, reading: Reading) -> Table:
    """Read a parsed JSON value as a table, in whichever layout it has."""
    if _is_complex_object(value, reading):
        return _join_complex_parts(
            table_from_json(value["real"], reading),
            table_from_json(value["imag"], reading),
            reading,
        )
    if isinstance(value, dict) and "data" in value and value.keys() <= PANDAS_KEYS:
        if "columns" in value and isinstance(value["data"], list):
            return _table_from_split_frame(value, reading)
        value = value["data"] if "schema" in value else value
    if keys_of(value) is not None and (
        isinstance(value, PackedRow) or not any(map(is_nested, value.values()))
    ):
        value = [value]  # one record
    if isinstance(value, dict):
        columns = list(value.values())
        if all(map(is_list, columns)):
            _refuse_ragged(columns, "column", reading.name)
            return _table_from_columns(
                list(value), *_transposed(*_stack_rows(columns, reading)), reading
            )
        if all(keys_of(column) is not None for column in columns):
            labels, numbers, others = _stack_records(columns, reading)
            return _table_from_nested_objects(list(value), labels, numbers, others, reading)
    elif is_list(value) and len(value):
        if reading.stacks and _holds_matrices(value):
            return _stack_of_matrices(value, reading)
        if reading.text_is_data and (levelled := _unnamed_factors(value, reading)):
            return levelled
        if isinstance(value, PackedRow) or not any(map(is_nested, value)):
            return as_table(_plain_matrix([value], reading)[0], reading.name)
        if all(map(is_list, value)):
            _refuse_ragged(value, "row", reading.name)
            return as_table(_plain_matrix(value, reading), reading.name)
        if all(keys_of(record) is not None for record in value):
            return _table_from_columns(*_stack_records(value, reading), reading)
    raise UnusableError(
        "invalid_shape",
        f"`{reading.name}` must be a list of rows, each a list of numbers, such as "
        "[[1, 2], [3, 5]]; or a list of records; and it cannot be empty.",
    )


def table_from_biom(document: dict[str, Any], reading: Reading) -> Table:
    """Read a BIOM 1.0 document, dense or sparse, as a table with a row for each taxon."""
    try:
        labels, names = (
            [str(plain(entry)["id"]) for entry in document[axis]] for axis in ("rows", "columns")
        )
        shape, entries = (len(labels), len(names)), plain(document["data"])
        reading.expand_to_table(shape[0] * shape[1])
        reading.claim(48 * shape[0] * shape[1] + 100 * len(entries))
        values = np.array([plain(entry) for entry in entries], np.float64)
        if document["matrix_type"] == "sparse":
            *places, counts = values.reshape(len(entries), 3).T
            cells = np.ravel_multi_index([place.astype(np.intp) for place in places], shape)
            values = np.bincount(cells, counts, shape[0] * shape[1]).astype(float).reshape(shape)
        is_whole = values.shape == shape == tuple(plain(document["shape"]))
    except WidecovError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError):
        is_whole = False
    if not is_whole:
        raise UnreadableError(
            "unreadable_body",
            "The `rows`, `columns`, `shape` and `data` of this BIOM table do not agree. Check it "
            "with `biom validate-table`, or send what `biom convert --to-tsv` writes.",
        )
    notices = () if reading.transposed else (genes_in_rows_warning(reading.name, "a BIOM table"),)
    return Table(as_table(values, reading.name).values, names, labels, notices=notices)


def _is_complex_object(value: Any, reading: Reading) -> bool:
    """Return whether a value is a complex array, written as an object of `real` and `imag`.

    Two flat lists are a complex vector where a vector may stand, and otherwise two columns.
    """
    if not (isinstance(value, dict) and value.keys() == {"real", "imag"}):
        return False
    if reading.name in (*ROW_ARRAYS, BARE_ROWS) and not {*value} <= {*reading.variables}:
        return all(map(is_nested, value.values()))
    firsts = (
        next(iter(part.values() if isinstance(part, dict) else part), None)
        for part in value.values()
        if isinstance(part, dict | list)
    )
    return any(map(is_nested, firsts))


def _join_complex_parts(real: Table, imaginary: Table, reading: Reading) -> Table:
    """Join the tables `real` and `imag` into a complex one, if their shapes and names agree."""
    if real.is_complex or imaginary.is_complex:
        raise UnusableError("not_a_number", f"`real` and `imag` of `{reading.name}` must be real.")
    layouts = [(t.values.shape, t.columns, t.labels) for t in (real, imaginary)]
    if layouts[0] != layouts[1]:
        raise UnusableError(
            "invalid_shape",
            f"`real` and `imag` of `{reading.name}` must have one shape, and the "
            f"same names; they are {real.values.shape} and {imaginary.values.shape}.",
        )
    reading.claim(16 * real.values.size)
    values = complex_from_parts(real.values, imaginary.values)
    return replace(real, values=values, faults=imaginary.faults | real.faults)


def _holds_matrices(value: Any) -> bool:
    """Tell whether a JSON list's first item is a list of lists, as in a 3-D array."""
    return isinstance(value[0], list) and bool(value[0]) and is_list(value[0][0])


def _stack_of_matrices(matrices: list[Any], reading: Reading) -> Table:
    """Read a JSON list of b matrices as one b × n × p table, refusing unequal shapes."""
    n, p = len(matrices[0]), len(matrices[0][0])
    for number, rows in enumerate(matrices, 1):
        if not (isinstance(rows, list) and len(rows) == n and all(map(is_list, rows))) or any(
            len(row) != p for row in rows
        ):
            raise UnreadableError(
                "ragged_rows",
                f"Every matrix of `{reading.name}` must be {n} × {p}, as the first row and matrix "
                f"are, but matrix {number} is not. For problems of different sizes, send one table "
                "with a column of labels, and name that in `by`.",
            )
    numbers = _plain_matrix([*itertools.chain.from_iterable(matrices)], reading, n)
    return as_table(numbers.reshape(len(matrices), n, p), reading.name, stacks=True)


def _table_from_nested_objects(
    outer: list[str],
    inner: list[str],
    numbers: NDArray[np.float64],
    others: _NonNumbers,
    reading: Reading,
) -> Table:
    """Read an object of objects: the outer keys are the columns, unless they alone are dates.

    pandas writes its columns outside by default, and with orient="index" its rows.
    """
    is_free = reading.name in ("data", "points", BARE_ROWS) and not reading.layout_is_set
    if (
        not (is_free and are_all_dates(outer))
        or are_all_dates(inner)
        or {*outer} & {*reading.variables}
    ):
        return _with_labels(
            _table_from_columns(outer, *_transposed(numbers, others), reading), inner
        )
    message = (
        f"The keys of `{reading.name}` are dates, so each was taken as a sample. If they are the "
        "variables, set layout=samples_by_variables."
    )
    table = _table_from_columns(inner, numbers, others, reading)
    return replace(
        table, labels=outer, notices=(FileWarning.DATES_AS_SAMPLES(message), *table.notices)
    )


def _unnamed_factors(value: Any, reading: Reading) -> Table | None:
    """Read covariates with no names, some of them text or booleans; None if all are numbers.

    They may be rows, or a flat list of one factor's levels.
    """
    flat = isinstance(value, PackedRow) or not any(map(is_nested, value))
    if not (flat or all(map(is_list, value))):
        return None
    _refuse_ragged(rows := [value] if flat else value, "row", reading.name)
    stacked = _stack_rows(rows, reading)
    if all(isinstance(cell, str) and cell in _NOT_FINITE for cell in stacked[1].values()):
        return None
    return _table_from_columns(None, *(_transposed(*stacked) if flat else stacked), reading)


def _table_from_split_frame(frame: dict[str, Any], reading: Reading) -> Table:
    """Read what pandas writes with orient="split": `columns`, `data` and perhaps `index`."""
    names, rows, labels = plain(frame["columns"]), frame["data"], plain(frame.get("index"))
    if not all(map(is_list, (names, labels or [], *(rows or [0])))):
        raise UnusableError("invalid_shape", "`columns`, `index` and `data` must be lists of rows.")
    _refuse_ragged([names, *rows], "line", reading.name)
    table = _table_from_columns(list(map(cell_text, names)), *_stack_rows(rows, reading), reading)
    return _with_labels(table, labels) if labels and len(labels) == len(rows) else table


def _with_labels(table: Table, labels: Sequence[Any]) -> Table:
    """Attach the row labels, unless the table has its own or they are 0…n−1."""
    texts = list(map(cell_text, labels))
    return table if table.labels or only_count(texts) else replace(table, labels=texts)


def _refuse_ragged(lines: Sequence[Any], word: str, name: str) -> None:
    """Refuse lists of unequal length. The error calls each a `word`, of the array `name`."""
    for number, line in enumerate(lines, 1):
        if len(line) != len(lines[0]):
            raise UnreadableError(
                "ragged_rows",
                f"Every {word} must have the same length, but {word} {number} of `{name}` has "
                f"{len(line)} values where {word} 1 has {len(lines[0])}. Write null for a gap.",
            )


def _stack_rows(lines: Sequence[Any], reading: Reading) -> tuple[NDArray[np.float64], _NonNumbers]:
    """Stack lists or objects of one length into a matrix, and return its non-numbers apart.

    The rows that are still Python objects are converted many at a time.
    """
    width, row = len(lines[0]), 0
    reading.expand_to_table(len(lines) * width)
    reading.claim(20 * len(lines) * width)
    numbers, others = np.empty((len(lines), width)), _NonNumbers()
    for kind, run in itertools.groupby(lines, type):
        while some := list(itertools.islice(run, max(1, _CELLS_AT_ONCE // max(width, 1)))):
            values = map(dict.values, some) if kind is dict else some
            own = (
                some
                if kind is PackedRow
                else [PackedRow.of([*itertools.chain.from_iterable(values)])]
            )
            np.concatenate(
                [line.numbers for line in own], out=numbers[row : row + len(some)].ravel()
            )
            count = sum(len(line.others) for line in own)
            reading.claim(200 * count)
            reading.spend(count)
            for first, line in enumerate(own if count else (), row):
                others.update(((first + k // width, k % width), v) for k, v in line.others.items())
            row += len(some)
    return numbers, others


def _transposed(
    numbers: NDArray[np.float64], others: _NonNumbers
) -> tuple[NDArray[np.float64], _NonNumbers]:
    """Transpose a matrix, and the positions of its cells that are no numbers."""
    return numbers.T, {(column, row): value for (row, column), value in others.items()}


def _stack_records(
    records: Sequence[Any], reading: Reading
) -> tuple[list[str], NDArray[np.float64], _NonNumbers]:
    """Return the keys of all records, a matrix with a column for each, and its non-numbers."""
    alike: dict[tuple[str, ...], list[int]] = {}
    last, rows = None, list[int]()
    for row, keys in enumerate(map(keys_of, records)):
        if keys is not last and keys != last:  # hashing a long record's keys is slow
            last, rows = keys, alike.setdefault(keys or (), [])
        rows.append(row)
    names = merged_order(list(alike))
    if len(alike) == 1:
        return names, *_stack_rows(records, reading)
    reading.expand_to_table(len(records) * len(names))
    reading.claim(12 * len(records) * len(names))
    place = {name: index for index, name in enumerate(names)}
    numbers, others = np.full((len(records), len(names)), np.nan), _NonNumbers()
    for keys, rows in alike.items():
        columns = [place[key] for key in keys]
        numbers[np.ix_(rows, columns)], own = _stack_rows([records[row] for row in rows], reading)
        others.update(((rows[i], columns[j]), value) for (i, j), value in own.items())
    return names, numbers, others


def _plain_matrix(rows: Sequence[Any], reading: Reading, height: int = 0) -> NDArray[Any]:
    """Convert rows with no names to a matrix, refusing any cell that is no number or gap.

    Text may be a complex number, a word for NaN or infinity, or one of `na_values`. `height` is
    that of each matrix, if the rows are those of several.
    """
    stacked, others = _stack_rows(rows, reading)
    numbers: NDArray[Any] = stacked
    for (row, column), value in others.items():
        if isinstance(value, str) and value in _NOT_FINITE:
            numbers[row, column] = _NOT_FINITE[value]
        elif isinstance(value, str) and value in reading.na_values:
            continue
        elif isinstance(value, str) and (number := parse_complex(value)) is not None:
            numbers = numbers.astype(np.complex128, copy=False)
            numbers[row, column] = number
        else:
            found = quote(value) if isinstance(value, str | bool) else "a list or an object"
            place = f"matrix {row // height + 1}, row {row % height + 1}" if height else ""
            place = place or f"row {row + 1}"
            raise UnusableError(
                "not_a_number",
                f"Values must be numbers or null, but `{reading.name}` has {found} at "
                f"{place}, column {column + 1}. Correct it, or list it in `na_values` if it "
                "marks a gap; names go in `variables`.",
            )
    return numbers


def _table_from_columns(
    names: list[str] | None, numbers: NDArray[np.float64], others: _NonNumbers, reading: Reading
) -> Table:
    """Read a matrix and its non-numbers as a sheet is read, finding labels among its columns."""
    as_table(numbers, reading.name)  # refuses an empty one
    kinds = np.isnan(numbers).view(np.uint8)  # null is a Kind.MISSING
    cells = CellReader(
        reading.decimal or detect_decimal([v] for v in others.values()), reading.na_values
    )
    for count, (place, value) in enumerate(others.items()):
        if not count % 4096:
            reading.spend(0)
        numbers[place], kinds[place] = cells.read(plain(value))
    kinds[kinds == Kind.BLANK] = Kind.MISSING

    def cell(row: int, column: int) -> str:
        number = float(numbers[row, column])
        return cell_text(plain(others.get((row, column), None if np.isnan(number) else number)))

    rows = range(len(numbers))
    body = TableBody(
        numbers,
        kinds,
        names,
        np.arange(1, len(numbers) + 1),
        texts=lambda columns: [[cell(row, column) for row in rows] for column in columns],
        cell=cell,
        declared_factors=_columns_of_groups(others, len(numbers), reading),
    )
    return select_columns(body, reading, [])


def _columns_of_groups(others: _NonNumbers, height: int, reading: Reading) -> frozenset[int]:
    """Return the columns of `exposures` whose cells are all strings that repeat, even as "10"."""
    strings: dict[int, list[str]] = {}
    for (_, column), value in others.items() if reading.name == EXPOSURES else ():
        if isinstance(value, str):
            strings.setdefault(column, []).append(value)
    return frozenset(j for j, own in strings.items() if len(own) == height >= 2 * len(set(own)))
