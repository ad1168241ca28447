"""Turning an Arrow table, of any types and encodings, into columns of numbers, text or dates."""

import datetime
import itertools
import json
import zoneinfo
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError, quote
from widecov.formats.base import Payload
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.body import TableBody
from widecov.tables.grids.cells import CellReader, Kind, cell_text, detect_decimal
from widecov.tables.grids.columns import select_columns
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.arrays import EXPOSURES, VARIABLE_ARRAYS

UNNAMED_INDEX = "__index_level_0__"  # as pandas calls one

_CELLS_AT_ONCE = 2**20
_BYTES_PER_COLUMN = 4096  # of pyarrow's own bookkeeping
_LONGEST_LABEL = 256
_TEXT_TYPES = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)
_NUMBER_TYPES = (
    pa.types.is_floating,
    pa.types.is_integer,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)
_LIST_TYPES = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)
# pandas counts its periods from 1970: by their first letters, numpy's unit and how many make one.
_PERIODS = {"Y": ("Y", 1), "A": ("Y", 1), "Q": ("M", 3), "M": ("M", 1), "W": ("D", 7)}
_PERIODS |= {"D": ("D", 1), "h": ("h", 1), "H": ("h", 1), "min": ("m", 1), "T": ("m", 1)}
_PERIODS |= {unit: (unit, 1) for unit in ("s", "ms", "us", "ns")}


def payload_of(table: pa.Table, reading: Reading, written: Callable[[], pa.Schema]) -> Payload:
    """Convert an Arrow table to the request's one array, keeping a pandas index as labels.

    `written` gives the schema as the file has it, since Parquet's text is all read as dictionaries.
    """
    table.validate(full=True)
    if not table.num_rows or not table.num_columns:
        raise UnusableError("no_numbers", f"`{reading.name}` is an empty table. Send the samples.")
    categories = _categorical_columns(written()) if reading.has_covariates else set()
    if reading.name == EXPOSURES:  # where text that repeats is groups, even if it is "10"
        texts = (
            each
            for each in zip(table.column_names, table.columns, strict=True)
            if _is_text_type(each[1].type)
        )
        categories |= {name for name, own in texts if 2 * len(_distinct_texts(own)[0]) <= len(own)}
    table, declared = _with_pandas_index(_flatten(table, reading), reading)
    numbers = np.empty((table.num_columns, table.num_rows))
    kinds = np.full(numbers.shape, Kind.NUMBER, np.uint8)
    epsilon = np.full(table.num_columns, np.finfo(np.float64).eps)
    for kind, columns in _columns_by_type(table):
        if pa.types.is_float32(kind) or pa.types.is_float16(kind):
            epsilon[columns] = np.finfo(f"float{kind.bit_width}").eps
        if _is_plain_number(kind):
            _copy_numbers(table, columns, numbers)
            continue
        for index in columns:
            checkpoint()
            numbers[index], kinds[index] = _values_and_kinds(table.column(index), reading)
    names = table.column_names
    body = TableBody(
        numbers.T,
        kinds.T,
        names,
        np.arange(1, table.num_rows + 1),
        texts=lambda columns: [column_texts(table.column(column)) for column in columns],
        cell=lambda row, column: column_texts(table.column(column).slice(row, 1))[0],
        declared_labels=frozenset(i for i, name in enumerate(names) if name in declared),
        declared_factors=frozenset(i for i, name in enumerate(names) if name in categories),
        epsilon=epsilon,
    )
    return Payload({reading.name: select_columns(body, reading, [])})


def _columns_by_type(table: pa.Table) -> list[tuple[pa.DataType, list[int]]]:
    """Group the places of a table's columns: all of each numeric type, and each run of another."""
    groups: dict[object, tuple[pa.DataType, list[int]]] = {}
    for kind, run in itertools.groupby(enumerate(table.schema.types), lambda column: column[1]):
        # Only numbers need to be together, and another package's type may have no hash.
        key = kind if _is_plain_number(kind) else object()
        groups.setdefault(key, (kind, []))[1].extend(place for place, _ in run)
    return list(groups.values())


def _copy_numbers(table: pa.Table, columns: list[int], numbers: NDArray[np.float64]) -> None:
    """Copy some columns of one numeric type into the same rows of `numbers`, many at a time."""
    step = _CELLS_AT_ONCE // table.num_rows + 1
    for start in range(0, len(columns), step):
        checkpoint()
        some = columns[start : start + step]
        rows = 0
        for batch in table.select(some).to_batches():
            if len(batch):
                tensor = batch.to_tensor(null_to_nan=True, row_major=False)
                numbers[some, rows : (rows := rows + len(batch))] = tensor.to_numpy().T


def _categorical_columns(schema: pa.Schema) -> set[str]:
    """Return the names of the columns that hold categories, as pandas, polars and R write them.

    A dictionary of fractions is only a way to save space, unless pandas says otherwise.
    """
    marked = (schema.pandas_metadata or {}).get("columns", ())
    return {
        each.get("field_name") for each in marked if each.get("pandas_type") == "categorical"
    } | {
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type)
        and (_is_text_type(field.type) or pa.types.is_integer(field.type.value_type))
    }


def admit_table(rows: int, columns: int, reading: Reading) -> None:
    """Check a table of this size against the limit on a body, and claim the memory to read it."""
    reading.expand_to_table(rows * columns)
    reading.claim(20 * rows * columns + 200 * rows + _BYTES_PER_COLUMN * columns)


def _with_pandas_index(table: pa.Table, reading: Reading) -> tuple[pa.Table, list[str]]:
    """Return the table with pandas' index among its columns, and the index's column names.

    pandas stores evenly spaced numbers as a note in the schema. They become a column here if they
    are labels.
    """
    names = []
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, str):
            names.append(index)
            continue
        if len(run := range(index["start"], index["stop"], index["step"])) != table.num_rows:
            continue
        if labels_rows(run, reading):
            table = table.append_column(UNNAMED_INDEX, pa.array(run))
            names.append(UNNAMED_INDEX)
    return table, names


def labels_rows(run: range, reading: Reading) -> bool:
    """Tell whether an index of evenly spaced numbers holds labels, and does not only count rows.

    It does if they are years, or the names of the variables that the table describes.
    """
    may_name = reading.name in VARIABLE_ARRAYS and reading.variables and run[0]
    are_names = may_name and {*reading.variables} <= {*map(str, run)}
    return bool(are_names) or all(1600 < year < 2300 for year in run)


def _values_and_kinds(
    column: pa.ChunkedArray, reading: Reading
) -> tuple[NDArray[np.float64] | float, NDArray[np.uint8] | int]:
    """Return an Arrow column's cells as float64, and each one's `Kind`, such as number or date.

    Either result may be one scalar that stands for every cell.
    """
    if _is_number_type(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(), Kind.NUMBER
    if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type):
        return np.nan, np.where(column.is_null(), Kind.BLANK, Kind.DATE).astype(np.uint8)
    if not _is_text_type(column.type):
        return np.nan, Kind.TEXT
    texts, places = _distinct_texts(column)
    reading.spend(len(texts))
    cells = CellReader(reading.decimal or detect_decimal([texts]), reading.na_values)
    values, kinds = zip(*map(cells.read, texts), strict=True)
    return np.array(values)[places], np.array(kinds, np.uint8)[places]


def column_texts(column: pa.ChunkedArray) -> list[str]:
    """Return each cell of an Arrow column as text."""
    if _is_text_type(column.type):
        texts, places = _distinct_texts(column)
        return [texts[place] for place in places]
    try:
        return [cell_text(label) for label in column.cast(pa.string()).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if getattr(column.type, "tz", None):
            return _zoned_times_as_text(column)
        return _python_texts(column)


def _zoned_times_as_text(column: pa.ChunkedArray) -> list[str]:
    """Write times as Arrow would, though it cannot find their zone among the machine's files.

    Python has zone files of its own. Times in a zone that those lack too are written in UTC, which
    is how they are stored, so their order is right in any case.
    """
    in_utc = column.cast(pa.timestamp(column.type.unit))
    try:
        zone = zoneinfo.ZoneInfo(column.type.tz)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return [text and f"{text}Z" for text in column_texts(in_utc)]
    seconds = in_utc.cast(pa.timestamp("s"), safe=False).cast(pa.int64()).fill_null(0)
    times = [datetime.datetime.fromtimestamp(second, zone) for second in seconds.to_pylist()]
    offsets = pa.array([time.utcoffset() for time in times], pa.duration(column.type.unit))
    local = column_texts(pc.add(in_utc, offsets))
    return [text and f"{text}{time:%z}" for text, time in zip(local, times, strict=True)]


def _python_texts(column: pa.ChunkedArray) -> list[str]:
    """Write values that Arrow has no text for, such as bytes, lists and intervals, as Python does.

    Equal values get equal texts, so that they can still label rows or be a factor's levels.
    """
    texts = []
    for cell in _decode(column):
        checkpoint()
        texts.append(cell_text(cell.as_py())[:_LONGEST_LABEL])
    return texts


def _distinct_texts(column: pa.ChunkedArray) -> tuple[list[str], NDArray[np.intp]]:
    """Return a text column's dictionary, with "" last for nulls, and each row's index in it."""
    texts: list[str] = []
    places = []
    for chunk in column.chunks:
        coded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
        indices = coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        places.append(np.where(indices < 0, -1, indices + len(texts)))
        texts += map(cell_text, coded.dictionary.to_pylist())
    return [*texts, ""], np.concatenate(places)


def _is_number_type(kind: pa.DataType) -> bool:
    return any(is_kind(kind) for is_kind in _NUMBER_TYPES)


def _is_plain_number(kind: pa.DataType) -> bool:
    """Tell whether an Arrow type is one of those that pyarrow turns into a matrix at one go."""
    return bool(pa.types.is_integer(kind) or pa.types.is_float32(kind) or pa.types.is_float64(kind))


def _is_text_type(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return any(is_kind(kind) for is_kind in _TEXT_TYPES)


def _flatten(table: pa.Table, reading: Reading) -> pa.Table:
    """Return the table with a plain column for each field of a record and each place in a list."""
    schema = table.schema
    others = [place for place, kind in enumerate(schema.types) if not _is_flat(kind, schema, place)]
    if not others:
        return table
    parts = [[each] for each in zip(table.column_names, table.columns, strict=True)]
    for place in others:
        field, column = schema.field(place), table.column(place)
        parts[place] = [*_plain_columns(field.name, _periods_as_text(field, column), reading)]
    flat = list(itertools.chain.from_iterable(parts))
    return pa.table([own for _, own in flat], [name for name, _ in flat], metadata=schema.metadata)


def _is_flat(kind: pa.DataType, schema: pa.Schema, place: int) -> bool:
    """Tell whether the column at `place`, of this `kind`, can be read with no decoding."""
    if pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return True
    # A whole number with a note on it may be one of pandas' periods.
    return (pa.types.is_integer(kind) or _is_text_type(kind)) and not schema.field(place).metadata


def _periods_as_text(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert a column of pandas periods to dates in text, and leave any other as it is.

    Their type is known to pyarrow only in a process that has loaded pandas.
    """
    marks, kind = field.metadata or {}, field.type
    if getattr(kind, "extension_name", None) == "pandas.period":
        frequency, column = kind.freq, _decode(column)
    elif marks.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    else:
        return column
    counts, letters = column.fill_null(0).to_numpy(), frequency.lstrip("0123456789").split("-")[0]
    if letters == "B":
        dates = np.busday_offset(np.datetime64("1970-01-01"), counts)
    elif letters in _PERIODS:
        unit, size = _PERIODS[letters]
        dates = (size * counts - 4 * (letters == "W")).view(f"datetime64[{unit}]")
        dates = dates.astype("datetime64[m]") if unit == "h" else dates
    else:
        return column
    return pa.chunked_array([pa.array(dates.astype(str), mask=np.asarray(column.is_null()))])


def _plain_columns(name: str, column: Any, reading: Reading) -> Iterator[tuple[str, Any]]:
    """Yield the name and values of each flat column in an Arrow column of records or lists.

    Any other column is yielded as one.
    """
    checkpoint()
    kind = column.type
    # Other packages' own types, such as pandas' intervals, are stored as records but are labels.
    if isinstance(kind, pa.BaseExtensionType) and not kind.extension_name.startswith("arrow."):
        yield name, column
    elif pa.types.is_struct((column := _decode(column)).type):
        admit_table(len(column), column.type.num_fields, reading)
        for field, part in zip(column.type, column.flatten(), strict=True):
            yield from _plain_columns(f"{name}.{field.name}", part, reading)
    elif isinstance(column.type, _LIST_TYPES) and _holds_numbers(column.type):
        matrix = _as_matrix(column, name, reading)
        if order := getattr(kind, "permutation", None):  # a tensor that is stored on its side
            matrix = matrix[
                :, np.arange(matrix.shape[1]).reshape(kind.shape).transpose(order).ravel()
            ]
        matrix = np.asfortranarray(matrix)
        yield from ((f"{name}[{index}]", pa.array(own)) for index, own in enumerate(matrix.T))
    else:
        yield name, column


def _holds_numbers(kind: pa.DataType) -> bool:
    """Tell whether an Arrow type is numeric, or is lists of numbers nested to any depth."""
    inner = getattr(kind, "storage_type", None) or getattr(kind, "value_type", None)
    return (
        _is_number_type(kind) if inner is None or pa.types.is_map(kind) else _holds_numbers(inner)
    )


def _decode(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Undo extension, run-end, dictionary and union encodings.

    Text stays a dictionary: written out, one long repeated value could be of any size.
    """
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return _decode(pa.chunked_array([c.storage for c in column.chunks], kind.storage_type))
    if pa.types.is_run_end_encoded(kind):
        coded = pa.dictionary(pa.int32(), kind.value_type)
        return _decode(pa.chunked_array(list(map(_runs_as_codes, column.chunks)), coded))
    if pa.types.is_dictionary(kind) and pa.types.is_primitive(kind.value_type) | _is_number_type(
        kind.value_type
    ):
        return pa.chunked_array([c.dictionary_decode() for c in column.chunks], kind.value_type)
    if pa.types.is_union(kind) and all(_is_number_type(field.type) for field in kind):
        return pa.chunked_array([[np.nan if v is None else float(v) for v in column.to_pylist()]])
    return column


def _runs_as_codes(runs: pa.RunEndEncodedArray) -> pa.DictionaryArray:
    """Convert a run-end encoded Arrow array to a dictionary array, without copying its values."""
    codes = np.searchsorted(runs.run_ends.to_numpy(), runs.offset + np.arange(len(runs)), "right")
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), runs.values)


def _as_matrix(column: pa.ChunkedArray, name: str, reading: Reading) -> NDArray[Any]:
    """Convert a column of lists, however deeply nested, to a matrix with a row for each entry.

    A null list becomes a row of gaps.
    """
    if _is_number_type((column := _decode(column)).type):
        narrow = pa.types.is_float32(column.type) or pa.types.is_float16(column.type)
        floats = column if narrow else column.cast(pa.float64(), safe=False)
        return np.asarray(floats.to_numpy())[:, None]
    lengths = pc.list_value_length(column).cast(pa.int64()).fill_null(-1).to_numpy()
    width, present = int(lengths.max(initial=0)), lengths >= 0
    if len(short := np.flatnonzero(present & (lengths < width))):
        raise UnreadableError(
            "ragged_rows",
            f"Every list in {quote(name)} must have the same length, but row {short[0] + 1} has "
            f"{lengths[short[0]]} values where another has {width}. Write null for a gap.",
        )
    admit_table(len(column), width, reading)
    inner = _as_matrix(pc.list_flatten(column), name, reading)
    if inner.shape[1] > 1:
        admit_table(len(column), width * inner.shape[1], reading)
    matrix = np.full((len(column), width * inner.shape[1]), np.nan, inner.dtype)
    matrix[present] = inner.reshape(np.count_nonzero(present), matrix.shape[1])
    return matrix
