"""The quick path for JSON: lifting matrices of plain numbers out of the text, in blocks.

Only one block at a time exists as Python objects, and no call holds the interpreter for long.
Anything unusual is left in place for the general parser, which can say what is wrong with it.
"""

import re
import secrets
import struct

import numpy as np
import orjson
from numpy.typing import NDArray

from widecov.tables.reader_settings import Reading
from widecov.vocabulary.arrays import ARRAY_NAMES

_KEY = re.compile(rf'"({"|".join(ARRAY_NAMES)})"\s*:\s*\[\s*(?=\[)'.encode())
_BARE = re.compile(rb"\s*\[\s*(?=\[)")
_BLOCK, _LONGEST_ROW = 2**18, 2**23
_KEY_REACH = 2**24  # how far to look for a key, as a search holds the interpreter
_UNGUESSABLE = secrets.token_hex(8)  # so that no text of the body passes for a placeholder

Matrices = dict[str, NDArray[np.float64]]


def lift_matrices(body: bytes, reading: Reading) -> tuple[bytes, Matrices]:
    """Parse the all-number matrices in JSON text, and put a placeholder string in place of each.

    Return the remaining text, and the matrices by placeholder.
    """
    parts, matrices, position = [], Matrices(), 0
    match = _BARE.match(body) or _KEY.search(body, 0, _KEY_REACH)
    while match and len(matrices) < len(ARRAY_NAMES):
        # No key can follow before the next quote, so the matrix ends at the last bracket before it.
        quote = body.find(b'"', match.end())
        stop = body.rfind(b"]", match.end(), len(body) if quote < 0 else quote)
        matrix = _matrix(body, match.end(), stop, reading)
        if matrix is None:
            break
        matrices[placeholder := f"{_UNGUESSABLE}{len(matrices)}"] = matrix
        parts += [body[position : body.rfind(b"[", 0, match.end())], b'"%s"' % placeholder.encode()]
        position = stop + 1
        match = _KEY.search(body, position, position + _KEY_REACH)
    return b"".join([*parts, body[position:]]) if parts else body, matrices


def _matrix(body: bytes, start: int, stop: int, reading: Reading) -> NDArray[np.float64] | None:
    """Parse the JSON rows in body[start:stop]; None unless all are equally long lists of numbers.

    A null or NaN counts as a number.
    """
    blocks: list[NDArray[np.float64]] = []
    width, total = None, 0
    while start < stop:
        end = body.find(b"]", min(start + _BLOCK, stop), stop) + 1 or stop
        if end - start > _LONGEST_ROW:
            return None
        text = body[start:end]
        if len(text) > 4 * _BLOCK:
            reading.claim(80 * text.count(b",") if not blocks else 0)
        if b"t" in text or b"f" in text:  # true and false would pass as 1 and 0
            return None
        try:
            rows = orjson.loads(b"[%s]" % (text.replace(b"NaN", b"null") if b"N" in text else text))
            width = width or len(rows[0])
            block = _pack_rows(rows, width, has_nulls=b"n" in text or b"N" in text)
        except (ValueError, TypeError, IndexError, struct.error):
            return None
        reading.expand_to(total := total + block.nbytes, "the matrix, as float64,")
        reading.claim(2 * block.nbytes)
        blocks.append(block)
        start = body.find(b"[", end, stop)
        if start < 0:
            return None if body[end:stop].strip() else np.concatenate(blocks)
        if body[end:start].strip() != b",":
            return None
    return None


def _pack_rows(
    rows: list[list[float | None]], width: int, *, has_nulls: bool
) -> NDArray[np.float64]:
    """Convert rows to a float64 matrix, raising unless each is a list of `width` numbers."""
    if has_nulls:
        rows = [[np.nan if value is None else value for value in row] for row in rows]
    pack = struct.Struct(f"{width}d").pack  # several times quicker than numpy.array on lists
    return np.frombuffer(b"".join([pack(*row) for row in rows])).reshape(-1, width)
