"""Bare numbers, row-major and little-endian."""

import numpy as np

from widecov.errors import UnreadableError
from widecov.formats.base import Chunks, Payload, Result
from widecov.formats.npy import raw_chunks
from widecov.tables.reader_settings import Reading
from widecov.tables.table import as_table


def read(body: bytes, reading: Reading) -> Payload:
    if reading.shape is None:
        raise UnreadableError(
            "unreadable_body",
            f"`{reading.name}` is binary, but in no format that can be recognised. For bare "
            "numbers, add ?shape=n,p&dtype=float64; for text, give its `encoding`.",
        )
    dtype = np.dtype(reading.dtype).newbyteorder("<")
    rows, columns = reading.shape
    # Only `data` has a stated number of rows.
    rows = rows if rows >= 0 else len(body) // (columns * dtype.itemsize)
    if len(body) != (expected := rows * columns * dtype.itemsize):
        raise UnreadableError(
            "unreadable_body",
            f"A {rows} × {columns} matrix of {reading.dtype} takes {expected:,} bytes, but "
            f"`{reading.name}` has {len(body):,}. Check `shape` and `dtype`, and that the body is "
            "not truncated.",
        )
    array = np.frombuffer(body, dtype).reshape(rows, columns)
    return Payload({reading.name: as_table(array, reading.name)})


def write(result: Result) -> Chunks:
    return raw_chunks(result.single()[1].astype("<f8", copy=False))
