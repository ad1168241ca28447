"""Bare numbers, little-endian. A complex one is its real part and then its imaginary one."""

import math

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
    shape, columns = reading.shape, reading.shape[-1]
    # Only `data` has a stated number of rows.
    shape = shape if shape[0] >= 0 else (len(body) // (columns * dtype.itemsize), columns)
    if len(body) != (expected := math.prod(shape) * dtype.itemsize):
        raise UnreadableError(
            "unreadable_body",
            f"A {' × '.join(map(str, shape))} matrix of {reading.dtype} takes {expected:,} bytes, "
            f"but `{reading.name}` has {len(body):,}. Check `shape` and `dtype`, and that the body "
            "is not truncated.",
        )
    array = np.frombuffer(body, dtype).reshape(shape, order=reading.order)
    return Payload({reading.name: as_table(array, reading.name, stacks=reading.stacks)})


def write(result: Result) -> Chunks:
    array = result.single()[1]
    array = array.astype("<c16" if array.dtype.kind == "c" else "<f8", copy=False)
    return raw_chunks(array.T if result.order == "F" else array)
