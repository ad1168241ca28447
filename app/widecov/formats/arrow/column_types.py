"""From all of Arrow's types and encodings to plain columns of numbers, text or dates."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from widecov.errors import UnreadableError, quote
from widecov.runtime.guard import checkpoint
from widecov.tables.reader_settings import Reading

_BYTES_PER_COLUMN = 4096  # of pyarrow's own bookkeeping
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
_PERIODS |= {"D": ("D", 1), "h": ("h", 1), "H": ("h", 1), "min": ("m", 1), "s": ("s", 1)}


def admit(rows: int, columns: int, reading: Reading) -> None:
    reading.expand_to_table(rows * columns)
    reading.claim(20 * rows * columns + 200 * rows + _BYTES_PER_COLUMN * columns)


def is_number(kind: pa.DataType) -> bool:
    return any(is_kind(kind) for is_kind in _NUMBER_TYPES)


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return any(is_kind(kind) for is_kind in _TEXT_TYPES)


def flattened(table: pa.Table, reading: Reading) -> pa.Table:
    """With a column for each field of a record and each place in a list, and codes written out."""
    schema = table.schema
    if all(pa.types.is_floating(f.type) or (is_text(f.type) and not f.metadata) for f in schema):
        return table
    names, columns = list[str](), []
    for field, column in zip(schema, table.columns, strict=True):
        for name, plain in _plain_columns(field.name, _periods(field, column), reading):
            names.append(name)
            columns.append(plain)
    return pa.table(columns, names=names, metadata=schema.metadata)


def _periods(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As text. Their type is known to pyarrow only in a process that has loaded pandas."""
    marks, kind = field.metadata or {}, field.type
    if getattr(kind, "extension_name", None) == "pandas.period":
        frequency, column = kind.freq, _decoded(column)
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
    checkpoint()
    kind = column.type
    # Other packages' own types, such as pandas' intervals, are stored as records but are labels.
    if isinstance(kind, pa.BaseExtensionType) and not kind.extension_name.startswith("arrow."):
        yield name, column
    elif pa.types.is_struct((column := _decoded(column)).type):
        admit(len(column), column.type.num_fields, reading)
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
    inner = getattr(kind, "storage_type", None) or getattr(kind, "value_type", None)
    return is_number(kind) if inner is None or pa.types.is_map(kind) else _holds_numbers(inner)


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text stays a dictionary: written out, one long repeated value could be of any size."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return _decoded(pa.chunked_array([c.storage for c in column.chunks], kind.storage_type))
    if pa.types.is_run_end_encoded(kind):
        coded = pa.dictionary(pa.int32(), kind.value_type)
        return _decoded(pa.chunked_array(list(map(_runs_as_codes, column.chunks)), coded))
    if pa.types.is_dictionary(kind) and pa.types.is_primitive(kind.value_type) | is_number(
        kind.value_type
    ):
        return pa.chunked_array([c.dictionary_decode() for c in column.chunks], kind.value_type)
    if pa.types.is_union(kind) and all(is_number(field.type) for field in kind):
        return pa.chunked_array([[np.nan if v is None else float(v) for v in column.to_pylist()]])
    return column


def _runs_as_codes(runs: pa.RunEndEncodedArray) -> pa.DictionaryArray:
    codes = np.searchsorted(runs.run_ends.to_numpy(), runs.offset + np.arange(len(runs)), "right")
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), runs.values)


def _as_matrix(column: pa.ChunkedArray, name: str, reading: Reading) -> NDArray[Any]:
    """A row for each entry, however deeply its numbers are nested. A null list is all gaps."""
    if is_number((column := _decoded(column)).type):
        narrow = pa.types.is_float32(column.type) or pa.types.is_float16(column.type)
        return np.asarray((column if narrow else column.cast(pa.float64(), safe=False)).to_numpy())[
            :, None
        ]
    lengths = pc.list_value_length(column).cast(pa.int64()).fill_null(-1).to_numpy()
    width, present = int(lengths.max(initial=0)), lengths >= 0
    if len(short := np.flatnonzero(present & (lengths < width))):
        raise UnreadableError(
            "ragged_rows",
            f"Every list in {quote(name)} must have the same length, but row {short[0] + 1} has "
            f"{lengths[short[0]]} values where another has {width}. Write null for a gap.",
        )
    admit(len(column), width, reading)
    inner = _as_matrix(pc.list_flatten(column), name, reading)
    if inner.shape[1] > 1:
        admit(len(column), width * inner.shape[1], reading)
    matrix = np.full((len(column), width * inner.shape[1]), np.nan, inner.dtype)
    matrix[present] = inner.reshape(np.count_nonzero(present), matrix.shape[1])
    return matrix
