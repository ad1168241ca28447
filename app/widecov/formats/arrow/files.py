"""Reading Arrow IPC (stream, file or Feather) and Parquet, and writing Arrow IPC.

Both may be compressed, so the size that a file unpacks to is admitted before pyarrow reads it.
"""

import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from widecov.errors import NotAcceptableError
from widecov.formats.arrow.columns import admit_table, payload_of
from widecov.formats.base import Chunks, Payload, Result, refusing_damaged
from widecov.tables.reader_settings import Reading

_DELTA_BATCH_BYTES = 2**25  # the most that a batch of DELTA_BYTE_ARRAY should grow to


_FILE_MAGIC = b"ARROW1"


def read_ipc(body: bytes, reading: Reading) -> Payload:
    """Read an Arrow IPC stream or file as one table."""
    with refusing_damaged("Arrow IPC file or stream"):
        reading.expand_to(size := _unpacked_ipc_size(body), "the Arrow data")
        reading.claim(size)
        opener = pa.ipc.open_file if body.startswith(_FILE_MAGIC) else pa.ipc.open_stream
        table = opener(body, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        admit_table(table.num_rows, table.num_columns, reading)
        return payload_of(table, reading, lambda: table.schema)


def read_parquet(body: bytes, reading: Reading) -> Payload:
    """Read a Parquet file as one table."""
    with refusing_damaged("Parquet file"):
        metadata = pq.read_metadata(pa.BufferReader(body))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        reading.expand_to(size, "the Parquet data")
        reading.claim(2 * size)
        admit_table(
            max(metadata.num_rows, *(g.num_rows for g in groups), 0), metadata.num_columns, reading
        )
        # Text stays a dictionary: written out, one long repeated value could be of any size.
        leaves = map(metadata.schema.column, range(metadata.num_columns))
        deltas = [chunk for chunk in chunks if any("BYTE_ARRAY" in e for e in chunk.encodings)]
        paths = {leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"}
        paths -= {chunk.path_in_schema for chunk in deltas}  # which pyarrow cannot read so
        file = pq.ParquetFile(pa.BufferReader(body), metadata=metadata, read_dictionary=[*paths])
        _admit_delta_encoded(
            file, [c for c in deltas if "DELTA_BYTE_ARRAY" in c.encodings], reading
        )
        try:
            table = file.read(use_threads=False)
        except pa.ArrowNotImplementedError:  # nested text, with a dictionary in each row group
            parts = (file.read_row_group(i, use_threads=False) for i in range(len(groups)))
            table = pa.concat_tables(parts)
        return payload_of(table, reading, metadata.schema.to_arrow_schema)


def write(result: Result) -> Chunks:
    """Encode a result's single output as an Arrow IPC stream.

    A vector is one column, and a matrix has a column for each variable.
    """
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
    # It is measured first, since a buffer that grows would take up to three times its size.
    _write_stream(table, measure := pa.MockOutputStream())
    _write_stream(table, pa.FixedSizeBufferWriter(whole := pa.allocate_buffer(measure.size())))
    return [memoryview(whole).cast("B")]


def _write_stream(table: pa.Table, sink: pa.NativeFile) -> None:
    """Write a table as an Arrow IPC stream."""
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def _admit_delta_encoded(file: pq.ParquetFile, chunks: list[Any], reading: Reading) -> None:
    """Claim memory for DELTA_BYTE_ARRAY columns, by reading them in small batches.

    Each value may repeat all of the one before, so only reading them tells their size.
    """
    size, largest = 0, dict[str, int]()
    for chunk in chunks:
        path = chunk.path_in_schema
        largest[path] = max(largest.get(path, 1), chunk.total_uncompressed_size)
    for path, longest in largest.items():
        rows = min(max(_DELTA_BATCH_BYTES // longest, 2), max(file.metadata.num_rows, 1))
        for batch in file.iter_batches(rows, columns=[path], use_threads=False):
            reading.expand_to(size := size + batch.nbytes, "the Parquet data")
            reading.claim(2 * batch.nbytes)


def _unpacked_ipc_size(body: bytes) -> int:
    """Return how many bytes an IPC body unpacks to, from its flatbuffer metadata.

    pyarrow allocates whatever a compressed buffer claims, and offers no way to ask first.
    """
    size = 0
    for message in _messages(body):
        if message.type == "schema":
            continue
        metadata, data = memoryview(message.metadata), memoryview(message.body)
        batch = _field_target(metadata, _read_unsigned(metadata, 0), 2)  # Message.header
        if batch is not None and message.type == "dictionary":
            batch = _field_target(metadata, batch, 1)  # DictionaryBatch.data
        if batch is None or _field_target(metadata, batch, 3) is None:  # RecordBatch.compression
            size += len(data)
            continue
        for offset, length in _read_structs(metadata, _field_target(metadata, batch, 2), "<qq"):
            # A compressed buffer starts with its full length.
            size += max(struct.unpack_from("<q", data, offset)[0], length) if length else 0
    return size


def _messages(body: bytes) -> Iterator[pa.ipc.Message]:
    """Yield the messages of an Arrow IPC stream, or those that an IPC file's footer lists."""
    if not body.startswith(_FILE_MAGIC):
        yield from pa.ipc.MessageReader.open_stream(body)
        return
    footer = memoryview(body)[-10 - struct.unpack_from("<i", body, len(body) - 10)[0] : -10]
    for field in (2, 3):  # Footer.dictionaries, Footer.recordBatches
        for offset, _, _ in _read_structs(
            footer, _field_target(footer, _read_unsigned(footer, 0), field), "<qi4xq"
        ):
            yield pa.ipc.read_message(pa.py_buffer(body).slice(offset))


def _read_unsigned(buffer: memoryview, at: int, code: str = "<I") -> int:
    """Return the unsigned integer at byte `at`, in the `struct` format `code`."""
    return int(struct.unpack_from(code, buffer, at)[0])


def _field_target(buffer: memoryview, table: int, field: int) -> int | None:
    """Return the position that a flatbuffer table's field points to, or None if it is unset."""
    slots = table - struct.unpack_from("<i", buffer, table)[0]
    slot = 4 + 2 * field
    offset = (
        _read_unsigned(buffer, slots + slot, "<H")
        if slot < _read_unsigned(buffer, slots, "<H")
        else 0
    )
    return table + offset + _read_unsigned(buffer, table + offset) if offset else None


def _read_structs(buffer: memoryview, vector: int | None, layout: str) -> Iterator[tuple[int, ...]]:
    """Iterate over the structs of the flatbuffer vector at byte `vector`; none if that is None."""
    if vector is None:
        return iter(())
    size = _read_unsigned(buffer, vector) * struct.calcsize(layout)
    return struct.iter_unpack(layout, buffer[vector + 4 : vector + 4 + size])
