"""How large an Arrow IPC body becomes, read from its flatbuffer metadata.

pyarrow allocates whatever a compressed buffer claims, and offers no way to ask first.
"""

import struct
from collections.abc import Iterator

import pyarrow as pa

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
