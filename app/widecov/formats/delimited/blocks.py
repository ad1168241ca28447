"""The quick path for delimited text: parsing a block of lines at once, outside the interpreter.

Only the cells that are not plain numbers reach Python, and each distinct one only once.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from widecov.tables.dates import ISO_DATE
from widecov.tables.grids.cells import CellReader, Kind, cell_text
from widecov.tables.grids.grid import Block

_PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_LABEL_COLUMNS = 256  # among which labels that end in a digit are expected
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_LONGEST_CELL = 2**17  # as the csv module has it


def parse_block(text: bytes, delimiter: str, cells: CellReader) -> Block | None:
    """Parse whole lines at once, or return None if they need the csv module.

    The lines must have one length, and any quotes must be around whole, simple cells.
    """
    if b"\r" in text and b"\r" in (text := text.replace(b"\r\n", b"\n")):
        return None
    if (split := _split_cells(text, delimiter)) is None:
        return None
    flat, shape = split
    if b'"' in text:
        quoted = pc.and_(pc.starts_with(flat, '"'), pc.ends_with(flat, '"'))
        quoted = pc.and_(quoted, pc.greater(pc.binary_length(flat), 1))
        if 2 * pc.sum(quoted).as_py() != text.count(b'"'):
            return None
        flat = pc.ascii_trim(flat, '"')
    flat = pc.ascii_trim(flat, " ") if b" " in text and delimiter != " " else flat
    step, offsets = len(flat) // (shape[0] * shape[1]), _offsets(flat)
    ends = offsets[1::step]
    if (lengths := ends - offsets[:-1:step]).max() > _LONGEST_CELL:
        return None

    numbers, plain = _plain_numbers(flat, ends, lengths > 0, shape[1], cells)
    kinds, odd = np.zeros(len(plain), np.uint8), np.flatnonzero(~plain)
    words = flat.take(step * odd).dictionary_encode() if len(odd) else None
    if words is not None:
        values, found = _read_words(words.dictionary, cells)
        places = words.indices.to_numpy()
        numbers[odd], kinds[odd] = values[places], found[places]
    first = (kinds.reshape(shape) != Kind.BLANK).argmax(axis=1) + shape[1] * np.arange(shape[0])
    first_cells = list(
        map(cell_text, flat.take(step * first).to_numpy(zero_copy_only=False).tolist())
    )
    slow_cells = 0 if words is None else len(words.dictionary)
    return Block(numbers.reshape(shape), kinds.reshape(shape), first_cells, slow_cells)


def _offsets(flat: pa.StringArray) -> NDArray[np.int32]:
    """Return the byte at which each string of an Arrow array starts, and the end of the last."""
    return np.frombuffer(flat.buffers()[1], np.int32, len(flat) + 1)


def _split_cells(text: bytes, delimiter: str) -> tuple[pa.StringArray, tuple[int, int]] | None:
    """Return every cell in one array, and the block's shape; None if the lines differ in length.

    So that the text need not be copied, each cell may be followed by an entry for its delimiter.
    """
    text = text if text.endswith(b"\n") else text + b"\n"
    octets = np.frombuffer(text, np.uint8)
    marks = octets == ord("\n")
    if delimiter == " ":
        line_ends = np.flatnonzero(marks)
        starts = pa.py_buffer(np.append(0, line_ends + 1).astype(np.int32))
        lines = pa.StringArray.from_buffers(len(line_ends), starts, pa.py_buffer(text))
        rows = pc.ascii_split_whitespace(pc.ascii_trim(lines, " \t\n"))
        lengths = np.diff(rows.offsets.to_numpy())
        shape = len(lines), int(lengths[0])
        return (rows.flatten(), shape) if lengths.min() == lengths.max() else None
    marks |= octets == ord(delimiter)
    ends = np.flatnonzero(marks)
    lasts = np.flatnonzero(octets.take(ends) == ord("\n"))
    width = int(lasts[0]) + 1
    if np.any(np.diff(lasts) != width):
        return None
    offsets = np.zeros(2 * len(ends) + 1, np.int32)
    offsets[1::2] = ends
    np.add(offsets[1::2], 1, out=offsets[2::2])
    flat = pa.StringArray.from_buffers(2 * len(ends), pa.py_buffer(offsets), pa.py_buffer(text))
    return flat, (len(lasts), width)


def _read_words(
    words: pa.StringArray, cells: CellReader
) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    """Return the values and kinds of the distinct cells that are not plain numbers."""
    values, kinds = np.full(len(words), np.nan), np.full(len(words), Kind.DATE, np.uint8)
    dates = np.asarray(pc.match_substring_regex(words, ISO_DATE.pattern))
    others = np.flatnonzero(~dates | cells.dates_mark_gaps)
    values[others], found = cells.read_all(words.take(others).to_pylist())
    kinds[others] = np.frombuffer(found, np.uint8)
    return values, kinds


def _plain_numbers(
    flat: pa.StringArray,
    ends: NDArray[np.int32],
    are_filled: NDArray[np.bool_],
    width: int,
    cells: CellReader,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return each cell's value, and a mask of those written as simple decimals, such as -1.5e3.

    The values of the other cells are arbitrary.
    """
    (_, offsets, data), step = flat.buffers(), len(flat) // len(ends)
    if data is None or not data.size:
        return np.empty(len(ends)), np.zeros(len(ends), dtype=bool)
    if cells.decimal == "comma":
        data = pa.py_buffer(data.to_pybytes().translate(_SWAP_MARKS))
        flat = pa.StringArray.from_buffers(len(flat), offsets, data)
    # A guess that is quick, and that the cast checks: a number ends in a digit, unlike most gaps
    # and words, and stands under a number of the first line, unlike dates and identifiers.
    plain = (np.frombuffer(data, np.uint8).take(ends - 1) - ord("0") < 10) & are_filled
    left = min(width, _LABEL_COLUMNS)
    plain.reshape(-1, width)[:, :left] &= (
        _are_plain_numbers(flat[: step * left])[::step] | ~plain[:left]
    )
    try:
        return _cast_to_float(flat, plain), plain
    except pa.ArrowInvalid:
        plain = _are_plain_numbers(flat)[::step]
        return _cast_to_float(flat, plain), plain


def _are_plain_numbers(texts: pa.StringArray) -> NDArray[np.bool_]:
    """Mark the strings that are simple decimals, such as -1.5e3, with no grouping or units."""
    return np.asarray(pc.match_substring_regex(texts, _PLAIN_NUMBER))


def _cast_to_float(flat: pa.StringArray, plain: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Convert the cells marked in `plain` to float64; the other entries are arbitrary."""
    step = len(flat) // len(plain)
    chosen = plain.astype(f"<u{step}").view(np.uint8)
    valid = pa.py_buffer(np.packbits(chosen, bitorder="little"))
    masked = pa.StringArray.from_buffers(len(flat), *flat.buffers()[1:], valid)
    numbers = np.frombuffer(masked.cast(pa.float64()).buffers()[1], np.float64, len(flat))
    return numbers[::step].copy()
