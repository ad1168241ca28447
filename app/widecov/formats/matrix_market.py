"""Reading Matrix Market files: a dense matrix by columns, or the coordinates of a sparse one."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnreadableError
from widecov.formats.base import Payload, refusing_damaged
from widecov.tables.reader_settings import Reading
from widecov.tables.table import as_table

MAGIC = b"%%MatrixMarket"
_HEAD = re.compile(
    rb"%%MatrixMarket\s+matrix\s+(array|coordinate)\s+(\w+)\s+(general|symmetric|skew-symmetric|"
    rb"hermitian)\s*\n(?:\s*%[^\n]*\n)*+\s*(\d{1,12})[ \t]+(\d{1,12})(?:[ \t]+(\d{1,12}))?\s",
    re.IGNORECASE,
)
_BLOCK_BYTES = 2**20


def read(body: bytes, reading: Reading) -> Payload:
    """Read a Matrix Market file as one dense table, filling in the half that symmetry omits."""
    head = _HEAD.match(body[: 2**22])
    if not head or (head[1].lower() == b"coordinate") != bool(head[6]):
        raise _damaged_file_error("its first lines are not a banner and the matrix's size")
    storage, field, symmetry = (word.decode().lower() for word in head.groups()[:3])
    kind, parts = (np.complex128, 2) if field == "complex" else (np.float64, 1)
    rows, columns, listed = (int(size or 0) for size in head.groups()[3:])
    reading.expand_to_table(parts * max(rows, 1) * max(columns, 1))
    reading.claim(32 * parts * rows * columns + 12 * len(body))
    numbers, mirrored = _parse_numbers(body, head.end(), reading), symmetry != "general"
    if mirrored and rows != columns:
        raise _damaged_file_error("it claims to be symmetric, but is not square")
    matrix: NDArray[Any] = np.zeros((rows, columns), kind)
    if storage == "coordinate":
        width = 2 if field == "pattern" else 2 + parts
        _check_count(numbers, listed * width)
        entries = numbers.reshape(listed, width)
        places = entries[:, :2]
        if not np.all((places >= 1) & (places <= (rows, columns)) & (places % 1 == 0)):
            raise _damaged_file_error("an entry lies outside the matrix")
        row, column = places.T.astype(np.intp) - 1
        np.add.at(matrix, (row, column), entries[:, 2:].copy().view(kind)[:, 0] if width > 2 else 1)
    else:
        stored = np.tri(rows, k=-(symmetry == "skew-symmetric"), dtype=bool) if mirrored else True
        stored = np.broadcast_to(stored, matrix.shape)
        _check_count(numbers, parts * int(np.count_nonzero(stored)))
        matrix.T[stored.T] = numbers.view(kind)
    if mirrored:
        lower = np.tril(matrix.conj() if symmetry == "hermitian" else matrix, -1)
        matrix += (-1 if symmetry == "skew-symmetric" else 1) * lower.T
    return Payload({reading.name: as_table(matrix, reading.name)})


def _parse_numbers(body: bytes, start: int, reading: Reading) -> NDArray[np.float64]:
    """Parse all the numbers from byte `start` on, a block of lines at a time."""
    blocks = [np.empty(0)]
    with refusing_damaged("Matrix Market file"):
        while start < len(body):
            end = body.find(b"\n", start + _BLOCK_BYTES, start + 2 * _BLOCK_BYTES) + 1 or len(body)
            if end - start > 2 * _BLOCK_BYTES:
                raise _damaged_file_error("a line is far too long")
            blocks.append(np.array(body[start:end].split(), dtype=np.float64))
            reading.spend(len(blocks[-1]) / 5)
            start = end
    return np.concatenate(blocks)


def _check_count(numbers: NDArray[np.float64], expected: int) -> None:
    """Refuse a file that holds more or fewer numbers than its header promises."""
    if len(numbers) != expected:
        raise _damaged_file_error(
            f"its size promises {expected:,} numbers, but {len(numbers):,} follow"
        )


def _damaged_file_error(cause: str) -> UnreadableError:
    detail = f"This is no whole Matrix Market file: {cause}. Check that it is not truncated."
    return UnreadableError("unreadable_body", detail)
