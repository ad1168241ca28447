"""Reading and writing one array: as NumPy's npy file, or as the raw numbers with no header.

An npy header is checked before the data, and nothing is unpickled. Raw numbers are little-endian,
and a complex one is its real part and then its imaginary one.
"""

import functools
import io
import math

import numpy as np
from numpy.lib import format as npy_format

from widecov.errors import UnreadableError, UnusableError, quote
from widecov.formats.base import Chunks, Payload, Result, refusing_damaged, row_blocks
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, as_table

_USUAL_HEADER_BYTES = 128  # as numpy writes that of any matrix, in version 1.0


def read(body: bytes, reading: Reading) -> Payload:
    """Read an npy file as a request's one array."""
    return Payload({reading.name: read_table(body, reading)})


def read_table(body: bytes, reading: Reading) -> Table:
    """Return the array in an npy file as a table, without copying its numbers."""
    with refusing_damaged("npy file"):
        start = body[:_USUAL_HEADER_BYTES]
        is_usual = start[6:10] == bytes([1, 0, _USUAL_HEADER_BYTES - 10, 0])
        shape, fortran, dtype, offset = _usual_header(start) if is_usual else _header(body)
        require_numbers(dtype, reading.name)
        expected, present = math.prod(shape) * dtype.itemsize, len(body) - offset
        reading.expand_to(expected, f"the array in `{reading.name}`, by its header,")
        if present != expected or min(shape, default=0) < 0:
            raise UnreadableError(
                "unreadable_body",
                f"The npy header of `{reading.name}` promises {expected:,} bytes, but {present:,} "
                "follow: the file is truncated or has extra bytes. Send it whole (with curl, by "
                "--data-binary).",
            )
        flat = np.frombuffer(body, dtype, offset=offset)
        array = flat.reshape(shape, order="F" if fortran else "C")
        return as_table(array, reading.name, stacks=reading.stacks)


def _header(body: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Return an npy file's shape, whether it is column-major, its dtype and its header's size."""
    stream = io.BytesIO(body)
    first = npy_format.read_magic(stream) == (1, 0)
    header = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
    return *header(stream), stream.tell()


_usual_header = functools.lru_cache(64)(_header)  # parsing one takes longer than scoring a point


def require_numbers(dtype: np.dtype, name: str) -> None:
    """Refuse the array `name` unless its dtype is boolean, integer, real or complex."""
    if dtype.kind not in "fiubc":
        raise UnusableError(
            "invalid_dtype",
            f"`{name}` must hold real or complex numbers; its dtype is {quote(dtype)}. Convert it "
            "with astype(float) or astype(complex).",
        )


def read_raw(body: bytes, reading: Reading) -> Payload:
    """Read raw numbers as an array of the shape, dtype and order that `reading` gives."""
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
    """Encode a result's single output as an npy file."""
    return array_chunks(result.single()[1])


def write_raw(result: Result) -> Chunks:
    """Encode a result's single output as raw float64 or complex128 numbers."""
    array = result.single()[1]
    array = array.astype("<c16" if array.dtype.kind == "c" else "<f8", copy=False)
    return _row_major_chunks(array.T if result.order == "F" else array)


def array_chunks(array: np.ndarray) -> Chunks:
    """Encode an array as the chunks of an npy file: the header, and then the numbers."""
    header = io.BytesIO()
    layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    npy_format.write_array_header_1_0(header, layout)
    return [header.getvalue(), *_row_major_chunks(array)]


def _row_major_chunks(array: np.ndarray) -> Chunks:
    """Return the array's bytes in row-major order, with no copy where it is laid out so."""
    return [
        block.reshape(-1).view(np.uint8).data for block in row_blocks(array, 2**17) if array.size
    ]
