"""Arrow IPC (stream, file or Feather) and Parquet."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError, quote
from widecov.formats.arrow.size import FILE_MAGIC, unpacked_size
from widecov.formats.base import Chunks, Payload, Result, reading_as
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.cells import CellReader, Kind, detect_decimal, text_of
from widecov.tables.grids.columns import select_columns
from widecov.tables.grids.index_columns import Body
from widecov.tables.reader_settings import Reading

_BYTES_PER_COLUMN = 4096  # of pyarrow's own bookkeeping


def read_ipc(body: bytes, reading: Reading) -> Payload:
    with reading_as("Arrow IPC file or stream"):
        reading.expand_to(size := unpacked_size(body), "the Arrow data")
        reading.claim(size)
        opener = pa.ipc.open_file if body.startswith(FILE_MAGIC) else pa.ipc.open_stream
        table = opener(body, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        _admit(table.num_rows, table.num_columns, reading)
        return _payload(table, reading)


def read_parquet(body: bytes, reading: Reading) -> Payload:
    with reading_as("Parquet file"):
        metadata = pq.read_metadata(pa.BufferReader(body))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        reading.expand_to(size, "the Parquet data")
        reading.claim(2 * size)
        _admit(
            max(metadata.num_rows, *(g.num_rows for g in groups), 0), metadata.num_columns, reading
        )
        # Text stays a dictionary: written out, one long repeated value could be of any size.
        leaves = map(metadata.schema.column, range(metadata.num_columns))
        paths = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(body), metadata=metadata, read_dictionary=paths)
        return _payload(file.read(use_threads=False), reading)


def _admit(rows: int, columns: int, reading: Reading) -> None:
    reading.expand_to_table(rows * columns)
    reading.claim(20 * rows * columns + 200 * rows + _BYTES_PER_COLUMN * columns)


def _payload(table: pa.Table, reading: Reading) -> Payload:
    table.validate(full=True)
    if not table.num_rows or not table.num_columns:
        raise UnusableError("no_numbers", f"`{reading.name}` is an empty table. Send the samples.")
    table = _flattened(table, reading)
    numbers = np.full((table.num_columns, table.num_rows), np.nan)
    kinds = np.zeros(numbers.shape, np.uint8)
    epsilon = np.full(table.num_columns, np.finfo(np.float64).eps)
    for index, column in enumerate(table.columns):
        checkpoint()
        numbers[index], kinds[index] = _column(column, reading)
        if pa.types.is_float32(column.type) or pa.types.is_float16(column.type):
            epsilon[index] = np.finfo(f"float{column.type.bit_width}").eps
    names = table.column_names
    declared = (table.schema.pandas_metadata or {}).get("index_columns", ())
    body = Body(
        numbers.T,
        kinds.T,
        names,
        np.arange(1, table.num_rows + 1),
        labels=lambda column: _labels(table.column(column)),
        cell=lambda row, column: text_of(table.column(column)[row].as_py()),
        declared_labels=frozenset(i for i, name in enumerate(names) if name in declared),
        epsilon=epsilon,
    )
    return Payload({reading.name: select_columns(body, reading, [])})


def _flattened(table: pa.Table, reading: Reading) -> pa.Table:
    """With a column for each place in a list of numbers, and coded numbers written out."""
    if not any(
        pa.types.is_nested(kind) or pa.types.is_dictionary(kind) for kind in table.schema.types
    ):
        return table
    names, columns = list[str](), []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not _is_number(getattr(column.type, "value_type", pa.string())):
            names.append(name)
            columns.append(column)
        elif pa.types.is_dictionary(column.type):
            names.append(name)
            columns.append(column.cast(column.type.value_type))
        else:
            matrix = _lists_as_matrix(column, name, reading)
            names += [f"{name}[{index}]" for index in range(matrix.shape[1])]
            columns += map(pa.array, matrix.T)
    return pa.table(columns, names=names, metadata=table.schema.metadata)


def _lists_as_matrix(column: pa.ChunkedArray, name: str, reading: Reading) -> NDArray[Any]:
    """A row whose list is null is all gaps."""
    lengths = pc.list_value_length(column).cast(pa.int64()).fill_null(-1).to_numpy()
    width, present = max(int(lengths.max()), 0), lengths >= 0
    if len(short := np.flatnonzero(present & (lengths < width))):
        raise UnreadableError(
            "ragged_rows",
            f"Every list in {quote(name)} must have the same length, but row {short[0] + 1} has "
            f"{lengths[short[0]]} values where another has {width}. Write null for a gap.",
        )
    _admit(len(column), width, reading)
    flat = pc.list_flatten(column)
    flat = flat if pa.types.is_float32(flat.type) else flat.cast(pa.float64(), safe=False)
    values = flat.to_numpy()
    matrix = np.full((len(column), width), np.nan, values.dtype, order="F")
    matrix[present] = values.reshape(np.count_nonzero(present), width)
    return matrix


def _is_number(kind: pa.DataType) -> bool:
    return any(is_kind(kind) for is_kind in _NUMBER_TYPES)


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return any(is_kind(kind) for is_kind in _TEXT_TYPES)


_TEXT_TYPES = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)
_NUMBER_TYPES = (
    pa.types.is_floating,
    pa.types.is_integer,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)


def _distinct_texts(column: pa.ChunkedArray) -> tuple[list[str], NDArray[np.intp]]:
    """Each text once, the empty one last, and every row's place among them."""
    texts: list[str] = []
    places = []
    for chunk in column.chunks:
        coded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
        indices = coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        places.append(np.where(indices < 0, -1, indices + len(texts)))
        texts += map(text_of, coded.dictionary.to_pylist())
    return [*texts, ""], np.concatenate(places)


def _column(
    column: pa.ChunkedArray, reading: Reading
) -> tuple[NDArray[np.float64] | float, NDArray[np.uint8] | int]:
    if _is_number(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(), Kind.NUMBER
    if not _is_text(column.type):
        return np.nan, Kind.TEXT
    texts, places = _distinct_texts(column)
    reading.spend(len(texts))
    cells = CellReader(reading.decimal or detect_decimal([texts]), reading.na_values)
    values, kinds = zip(*map(cells.read, texts), strict=True)
    return np.array(values)[places], np.array(kinds, np.uint8)[places]


def _labels(column: pa.ChunkedArray) -> list[str]:
    if _is_text(column.type):
        texts, places = _distinct_texts(column)
        return [texts[place] for place in places]
    try:
        return [text_of(label) for label in column.cast(pa.string()).to_pylist()]
    except pa.ArrowException:  # a type with no text form
        return [str(number) for number in range(1, len(column) + 1)]


def write(result: Result) -> Chunks:
    """An IPC stream: one column for a vector, one for each variable of a matrix."""
    name, array = result.single()
    if array.ndim == 1:
        table = pa.table({name: array})
    else:
        columns = array if result.square else array.T  # symmetric: its rows need no copy
        names = result.variables or [str(index) for index in range(len(columns))]
        table = pa.table([pa.array(column) for column in columns], names=list(names))
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return [memoryview(sink.getvalue()).cast("B")]
