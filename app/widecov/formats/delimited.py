"""CSV, TSV and their relatives, as spreadsheets, R and pandas really save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import orjson

from widecov.errors import UnreadableError
from widecov.formats.base import Chunks, Payload, Result, row_blocks
from widecov.formats.envelopes.charsets import as_utf8, looks_like_text
from widecov.tables.grids.cells import CellReader, detect_decimal, parse_number, text_of
from widecov.tables.grids.grid import parse_grid
from widecov.tables.grids.layout import read_grid
from widecov.tables.reading import Reading

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_EXCEL_HINT = re.compile(rb'"?sep=([\t;,| ])"?[\r\n]')
_TWO_LINES = re.compile(rb'((?:# |")[^\r\n]*)\r?\n([^\r\n]*)')
_END = "\x03"  # a last line of our own, which only an open quote can swallow


def read(body: bytes, reading: Reading) -> Payload:
    reading.claim(2 * len(body) if not body.isascii() else 0)
    body, notices = as_utf8(body, reading.encoding, reading.name)
    if not looks_like_text(body):
        raise UnreadableError(
            "unreadable_body",
            f"`{reading.name}` was sent as text but is binary. Correct its Content-Type, or leave "
            "that out so that the content decides.",
        )
    delimiter = DELIMITERS.get(reading.delimiter or "")
    if hint := _EXCEL_HINT.match(body):
        delimiter = delimiter or hint[1].decode()
        reading = replace(reading, skip_rows=max(reading.skip_rows, 1))
    commas_are_decimal = reading.decimal == "comma" and b'"' not in body
    possible = [mark for mark in DELIMITERS.values() if mark != "," or not commas_are_decimal]
    delimiter = delimiter or _detect_delimiter(body, possible)
    if reading.header is not False and not reading.skip_rows:
        body, marked = _unmark_header(body, delimiter)
        reading = replace(reading, header=True) if marked else reading
    _admit_longest_row(body, delimiter, reading)

    def rows() -> Iterator[tuple[int, list[str]]]:
        return _rows(io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""), delimiter, reading)

    decimal = reading.decimal
    if decimal is None and delimiter != ";" and (b'"' if delimiter == "," else b",") not in body:
        decimal = "point"
    decimal = decimal or detect_decimal((row for _, row in rows()), doubt_points=delimiter == ";")
    table = read_grid(parse_grid(rows, CellReader(decimal, reading.na_values), reading), reading)
    return Payload({reading.name: replace(table, notices=(*notices, *table.notices))})


def _unmark_header(body: bytes, delimiter: str) -> tuple[bytes, bool]:
    """Whether the first line is marked as a header, by numpy's # or by quotes alone."""
    lines = _TWO_LINES.match(body)
    if not lines or len(lines[0]) > 2**22:
        return body, False
    first, second = (line.decode() for line in lines.groups())
    bare = first.removeprefix("#").lstrip(" ")
    cells, below = (next(_split([line], delimiter), []) for line in (bare, second))
    if len(cells) < 2 or not below or parse_number(below[-1], "point") is None:
        return body, False
    if first.startswith("# ") and len(cells) == len(below) and not second.startswith("#"):
        return body[len(first) - len(bare) :], True
    quoted = first.count('"') == 2 * len(cells) and not any(delimiter in cell for cell in cells)
    return body, quoted and not second.rstrip().endswith('"')


def _admit_longest_row(body: bytes, delimiter: str, reading: Reading) -> None:
    """A row becomes Python objects all at once, at about 200 bytes a cell."""
    step, longest, run = 2**20, 0, 0
    for start in range(0, len(body), step):
        part = body[start : start + step]
        run = 0 if b"\n" in part or b"\r" in part else run + part.count(delimiter.encode())
        longest = max(longest, run)
    reading.claim(200 * longest)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(
    lines: Iterable[str], delimiter: str, reading: Reading
) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, row in enumerate(_split(itertools.chain(lines, [_END]), delimiter), 1):
            if row == [_END]:
                return
            if row and row[-1].rstrip().endswith(_END):
                number -= 1
                break
            yield number, row
    except csv.Error:
        pass
    raise UnreadableError(
        "unreadable_body",
        f"Row {number + 1} of `{reading.name}` has a quote that is never closed, or a cell of "
        "more than 128 KiB. Close the quote, check that the file is not truncated, or set "
        "`delimiter`.",
    )


def _detect_delimiter(body: bytes, possible: list[str]) -> str:
    """The one that leaves the most characters inside numbers, on lines past any title."""
    lines = body.splitlines() if len(body) < 2**20 else body[len(body) // 2 :][: 2**19].splitlines()
    texts = [line[:600].decode(errors="replace") for line in lines if line.strip()]
    texts = texts[:: max(1, len(texts) // 24)]

    def digits(delimiter: str) -> int:
        rows = [next(_split([text], delimiter)) for text in texts]
        cells = (text_of(cell) for row in rows if len(row) > 1 for cell in row)
        return sum(
            len(cell)
            for cell in cells
            if parse_number(cell, "point") is not None or parse_number(cell, "comma") is not None
        )

    scores = {delimiter: digits(delimiter) for delimiter in possible}
    scores[" "] = scores[" "] * 2 // 3  # spaces split at tabs too, and inside text
    best = max(scores, key=scores.__getitem__)
    # A number in the title of a single column is no reason to split at spaces.
    spaced = sum(len(text.split()) > 1 for text in texts)
    if scores[best] and (best != " " or 2 * spaced > len(texts)):
        return best
    return "," if "," in possible else "\t"


def inert(text: str) -> str:
    """A name that a spreadsheet will show, not run."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(inert(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n").encode()


def write(result: Result) -> Chunks:
    """A vector is one column. Where the variables have names, they head the columns or rows."""
    name, array = result.single()
    names, chunks = result.variables, Chunks()
    labels = iter(names) if names and (result.square or array.ndim == 1) else None
    if names:
        heads = [name] if array.ndim == 1 else names
        chunks.append(csv_line(["", *heads] if labels else heads) + b"\n")
    for block in row_blocks(array.reshape(len(array), -1)):
        lines = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
        if labels:
            lines = [csv_line([next(labels)]) + b"," + line for line in lines]
        chunks.append(b"\n".join(lines) + b"\n")
    return chunks
