"""Writing a result as CSV."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import orjson
from numpy.typing import NDArray

from widecov.formats.base import Chunks, Result, format_complex, row_blocks


def write(result: Result) -> Chunks:
    """Encode a result's single output as CSV.

    A vector is one column. Where the variables have names, they head the columns or rows.
    The rows of `effects` begin with their labels.
    """
    if table := result.table:
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        return [b"".join(csv_line(cells) + b"\n" for cells in (table, *rows))]
    name, array = result.single()
    names, chunks = result.variables, Chunks()
    labels = iter(names) if names and (result.square or array.ndim == 1) else None
    labels = iter(result.effect_labels) if result.effect_labels else labels
    if names:
        heads = [name] if array.ndim == 1 else names
        chunks.append(csv_line(["", *heads] if labels else heads) + b"\n")
    for block in row_blocks(array.reshape(len(array), -1)):
        lines = _number_lines(block)
        if labels:
            lines = [csv_line([next(labels)]) + b"," + line for line in lines]
        chunks.append(b"\n".join(lines) + b"\n")
    return chunks


def csv_line(cells: Iterable[object]) -> bytes:
    """Encode cells as one line of CSV with no line ending, escaping any that look like formulas."""
    line = io.StringIO()
    csv.writer(line).writerow(map(_format_cell, cells))
    return line.getvalue().removesuffix("\r\n").encode()


def _escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _format_cell(cell: object) -> object:
    """Prepare a cell for CSV: a complex number as text, and formula-like text escaped."""
    if isinstance(cell, complex):
        return format_complex(cell)
    return _escape_formula(cell) if isinstance(cell, str) else cell


def _number_lines(block: NDArray[Any]) -> list[bytes]:
    """Encode each row of a matrix as comma-separated numbers, with no line ending."""
    if block.dtype.kind == "c":
        return list(map(csv_line, block.tolist()))
    return orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
