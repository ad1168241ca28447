"""How large an Arrow IPC body becomes, read from its flatbuffer metadata.

pyarrow allocates whatever a compressed buffer claims, and offers no way to ask first.

Arrow IPC (stream, file or Feather) and Parquet.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from widecov.errors import NotAcceptableError, UnusableError
from widecov.formats.arrow.column_types import admit, flattened, is_number, is_text
from widecov.formats.base import Chunks, Payload, Result, reading_as
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.cells import CellReader, Kind, detect_decimal, text_of
from widecov.tables.grids.columns import select_columns
from widecov.tables.grids.index_columns import Body
from widecov.tables.reader_settings import Reading

_PREFIXED_BYTES = 2**25  # the most that a batch of DELTA_BYTE_ARRAY may grow to, where it can be


def read_ipc(body: bytes, reading: Reading) -> Payload:
    with reading_as("Arrow IPC file or stream"):
        reading.expand_to(size := unpacked_size(body), "the Arrow data")
        reading.claim(size)
        opener = pa.ipc.open_file if body.startswith(FILE_MAGIC) else pa.ipc.open_stream
        table = opener(body, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        admit(table.num_rows, table.num_columns, reading)
        return _payload(table, reading)


def read_parquet(body: bytes, reading: Reading) -> Payload:
    with reading_as("Parquet file"):
        metadata = pq.read_metadata(pa.BufferReader(body))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        reading.expand_to(size, "the Parquet data")
        reading.claim(2 * size)
        admit(
            max(metadata.num_rows, *(g.num_rows for g in groups), 0), metadata.num_columns, reading
        )
        # Text stays a dictionary: written out, one long repeated value could be of any size.
        leaves = map(metadata.schema.column, range(metadata.num_columns))
        deltas = [chunk for chunk in chunks if any("BYTE_ARRAY" in e for e in chunk.encodings)]
        paths = {leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"}
        paths -= {chunk.path_in_schema for chunk in deltas}  # which pyarrow cannot read so
        file = pq.ParquetFile(pa.BufferReader(body), metadata=metadata, read_dictionary=[*paths])
        _admit_prefixed(file, [c for c in deltas if "DELTA_BYTE_ARRAY" in c.encodings], reading)
        try:
            table = file.read(use_threads=False)
        except pa.ArrowNotImplementedError:  # nested text, with a dictionary in each row group
            parts = (file.read_row_group(i, use_threads=False) for i in range(len(groups)))
            table = pa.concat_tables(parts)
        return _payload(table, reading)


def _admit_prefixed(file: pq.ParquetFile, chunks: list[Any], reading: Reading) -> None:
    """Each value may repeat all of the one before, so only reading them tells their size."""
    size, largest = 0, dict[str, int]()
    for chunk in chunks:
        path = chunk.path_in_schema
        largest[path] = max(largest.get(path, 1), chunk.total_uncompressed_size)
    for path, longest in largest.items():
        rows = min(max(_PREFIXED_BYTES // longest, 2), max(file.metadata.num_rows, 1))
        for batch in file.iter_batches(rows, columns=[path], use_threads=False):
            reading.expand_to(size := size + batch.nbytes, "the Parquet data")
            reading.claim(2 * batch.nbytes)


def _payload(table: pa.Table, reading: Reading) -> Payload:
    table.validate(full=True)
    if not table.num_rows or not table.num_columns:
        raise UnusableError("no_numbers", f"`{reading.name}` is an empty table. Send the samples.")
    table, declared = _with_index(flattened(table, reading))
    numbers = np.full((table.num_columns, table.num_rows), np.nan)
    kinds = np.zeros(numbers.shape, np.uint8)
    epsilon = np.full(table.num_columns, np.finfo(np.float64).eps)
    for index, column in enumerate(table.columns):
        checkpoint()
        numbers[index], kinds[index] = _column(column, reading)
        if pa.types.is_float32(column.type) or pa.types.is_float16(column.type):
            epsilon[index] = np.finfo(f"float{column.type.bit_width}").eps
    names = table.column_names
    body = Body(
        numbers.T,
        kinds.T,
        names,
        np.arange(1, table.num_rows + 1),
        texts=lambda columns: [_labels(table.column(column)) for column in columns],
        cell=lambda row, column: _labels(table.column(column).slice(row, 1))[0],
        declared_labels=frozenset(i for i, name in enumerate(names) if name in declared),
        epsilon=epsilon,
    )
    return Payload({reading.name: select_columns(body, reading, [])})


def _with_index(table: pa.Table) -> tuple[pa.Table, list[str]]:
    """Also the names of pandas' index. A run of years is no column, but a note in the schema."""
    names = []
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, str):
            names.append(index)
            continue
        years = range(index["start"], index["stop"], index["step"])
        if len(years) == table.num_rows and all(1600 < year < 2300 for year in years):
            table = table.append_column("__index_level_0__", pa.array(years))
            names.append("__index_level_0__")
    return table, names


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
    if is_number(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(), Kind.NUMBER
    if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type):
        return np.nan, np.where(column.is_null(), Kind.BLANK, Kind.DATE).astype(np.uint8)
    if not is_text(column.type):
        return np.nan, Kind.TEXT
    texts, places = _distinct_texts(column)
    reading.spend(len(texts))
    cells = CellReader(reading.decimal or detect_decimal([texts]), reading.na_values)
    values, kinds = zip(*map(cells.read, texts), strict=True)
    return np.array(values)[places], np.array(kinds, np.uint8)[places]


def _labels(column: pa.ChunkedArray) -> list[str]:
    if is_text(column.type):
        texts, places = _distinct_texts(column)
        return [texts[place] for place in places]
    try:
        return [text_of(label) for label in column.cast(pa.string()).to_pylist()]
    except pa.ArrowException:  # a type with no text form
        return [str(number) for number in range(1, len(column) + 1)]


def write(result: Result) -> Chunks:
    """An IPC stream: one column for a vector, one for each variable of a matrix."""
    if result.is_complex:
        raise NotAcceptableError(
            "not_acceptable", "Arrow has no complex numbers. Ask for npy, npz, raw, json or csv."
        )
    if result.table or len(result.shape) == 1:
        table = pa.table(result.table or result.outputs)
    else:
        array = result.single()[1]
        columns = array if result.square else array.T  # symmetric: its rows need no copy
        names = result.variables or [str(index) for index in range(len(columns))]
        table = pa.table([pa.array(column) for column in columns], names=list(names))
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return [memoryview(sink.getvalue()).cast("B")]


FILE_MAGIC = b"ARROW1"
_DICTIONARY_BATCH = "dictionary"


def unpacked_size(body: bytes) -> int:
    size = 0
    for message in _messages(body):
        if message.type == "schema":
            continue
        metadata, data = memoryview(message.metadata), memoryview(message.body)
        batch = _child(metadata, _unsigned(metadata, 0), 2)  # Message.header
        if batch is not None and message.type == _DICTIONARY_BATCH:
            batch = _child(metadata, batch, 1)  # DictionaryBatch.data
        if batch is None or _child(metadata, batch, 3) is None:  # RecordBatch.compression
            size += len(data)
            continue
        for offset, length in _structs(metadata, _child(metadata, batch, 2), "<qq"):
            # A compressed buffer starts with its full length.
            size += max(struct.unpack_from("<q", data, offset)[0], length) if length else 0
    return size


def _messages(body: bytes) -> Iterator[pa.ipc.Message]:
    if not body.startswith(FILE_MAGIC):
        yield from pa.ipc.MessageReader.open_stream(body)
        return
    footer = memoryview(body)[-10 - struct.unpack_from("<i", body, len(body) - 10)[0] : -10]
    for field in (2, 3):  # Footer.dictionaries, Footer.recordBatches
        for offset, _, _ in _structs(footer, _child(footer, _unsigned(footer, 0), field), "<qi4xq"):
            yield pa.ipc.read_message(pa.py_buffer(body).slice(offset))


def _unsigned(buffer: memoryview, at: int, code: str = "<I") -> int:
    return int(struct.unpack_from(code, buffer, at)[0])


def _child(buffer: memoryview, table: int, field: int) -> int | None:
    """Where a table's field points, if it is set."""
    slots = table - struct.unpack_from("<i", buffer, table)[0]
    slot = 4 + 2 * field
    offset = _unsigned(buffer, slots + slot, "<H") if slot < _unsigned(buffer, slots, "<H") else 0
    return table + offset + _unsigned(buffer, table + offset) if offset else None


def _structs(buffer: memoryview, vector: int | None, layout: str) -> Iterator[tuple[int, ...]]:
    if vector is None:
        return iter(())
    size = _unsigned(buffer, vector) * struct.calcsize(layout)
    return struct.iter_unpack(layout, buffer[vector + 4 : vector + 4 + size])
