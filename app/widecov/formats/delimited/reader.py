"""Reading CSV, TSV and their relatives, as spreadsheets, R and pandas really save them."""

import csv
import heapq
import io
import itertools
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace

from widecov.errors import UnreadableError
from widecov.formats.base import Payload
from widecov.formats.delimited import dialects
from widecov.formats.delimited.blocks import parse_block
from widecov.formats.envelopes.charsets import as_utf8, looks_like_text, marked_encoding
from widecov.runtime.threads import map_on_threads
from widecov.tables.grids.cells import (
    CellReader,
    cell_text,
    detect_decimal,
    parse_complex,
    parse_number,
)
from widecov.tables.grids.grid import Block, parse_grid
from widecov.tables.grids.layout import read_grid
from widecov.tables.grids.marks import split_marks
from widecov.tables.grids.triangles import padded_triangle
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import Notice

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_EXCEL_HINT = re.compile(rb'"?sep=([\t;,| ])"?[\r\n]')
_TWO_LINES = re.compile(rb'((?:# |")[^\r\n]*)\r?\n([^\r\n]*)')
_QUOTED_COMMA = re.compile(rb'"[^",\r\n]{0,60},\d')
_SHORT_DECIMAL = re.compile(r"-?[0-9]{1,99}([.,][0-9]{1,99})?")
_SPACED_SIGN = re.compile(rb" (?<=\d )([+-]) {0,20}(?=[\d.][\d.,eE+-]{0,40}(?:[ij]|im)\b)")
HEAD_BYTES, BLOCK_BYTES = 2**15, 2**21
_END_SENTINEL = "\x03"  # a last line of our own, which only an open quote can swallow


def read(body: bytes, reading: Reading) -> Payload:
    """Read delimited text as a table, detecting its encoding, delimiter and decimal mark."""
    notices: list[Notice] = []
    if not (is_ascii := body.isascii()) or reading.encoding or marked_encoding(body):
        reading.claim(0 if is_ascii else 2 * len(body))
        body, notices = as_utf8(body, reading.encoding, reading.name)
    if not looks_like_text(body):
        raise UnreadableError(
            "unreadable_body",
            f"`{reading.name}` was sent as text but is binary. Correct its Content-Type, or leave "
            "that out so that the content decides.",
        )
    body, reading, about_dialect = dialects.extract_table(body, reading)
    delimiter = DELIMITERS.get(reading.delimiter or "")
    if hint := _EXCEL_HINT.match(body):
        delimiter = delimiter or hint[1].decode()
        reading = reading.but(skip_rows=max(reading.skip_rows, 1))
    commas_are_decimal = reading.decimal == "comma" and b'"' not in body
    possible = [mark for mark in DELIMITERS.values() if mark != "," or not commas_are_decimal]
    if reading.text_is_data:
        delimiter = delimiter or _detect_covariate_delimiter(body)
    delimiter = delimiter or _detect_delimiter(body, possible)
    body = _join_spaced_complex(body, reading) if delimiter == " " else body
    if reading.header is not False and not reading.skip_rows:
        body, marked = _strip_header_mark(body, delimiter)
        reading = reading.but(header=True) if marked else reading
    _claim_longest_row(body, delimiter, reading)

    def rows() -> Iterator[tuple[int, list[str]]]:
        return _numbered_rows(
            io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""), delimiter, reading
        )

    decimal = reading.decimal
    if decimal is None and delimiter != ";" and not _may_have_decimal_commas(body, delimiter):
        decimal = "point"
    decimal = decimal or detect_decimal(
        (row for _, row in rows()), points_may_group=delimiter == ";"
    )
    cells = CellReader(decimal, reading.na_values)
    with closing(_rows_and_blocks(body, delimiter, cells, reading)) as pieces:
        grid = parse_grid(rows, cells, reading, pieces=pieces)
    if reading.is_square and (padded := padded_triangle(grid)):
        grid = parse_grid(padded, cells, reading)
    table = read_grid(grid, reading)
    said = {notice.code for notice in about_dialect}
    own = [notice for notice in table.notices if notice.code not in said]
    return Payload({reading.name: replace(table, notices=(*notices, *about_dialect, *own))})


def _join_spaced_complex(body: bytes, reading: Reading) -> bytes:
    """Close up 1 + 2i, which a space as the delimiter would split. Alone, 1 -2i is two cells."""
    if all(found[0] == b" -" for found in _SPACED_SIGN.finditer(body, 0, HEAD_BYTES)):
        return body
    reading.claim(8 * len(body))
    return b"".join(_SPACED_SIGN.sub(rb"\1", body[span]) for span in _spans(body))


def _may_have_decimal_commas(body: bytes, delimiter: str) -> bool:
    """Tell whether the text has a comma that is no delimiter, and so could be a decimal mark."""
    if delimiter != ",":
        return b"," in body
    starts = range(0, len(body), 4 * BLOCK_BYTES) if b'"' in body else ()
    return any(_QUOTED_COMMA.search(body, start, start + 5 * BLOCK_BYTES) for start in starts)


def _rows_and_blocks(
    body: bytes, delimiter: str, cells: CellReader, reading: Reading
) -> Generator[tuple[int, list[str] | Block], None, None]:
    """Yield the text's rows with their numbers in the file, as parsed blocks wherever possible.

    The first lines come one by one, since they hold the header.
    """

    def parse(span: slice) -> tuple[slice, Block | None]:
        suits = span.start and span.stop - span.start < 2**28
        return span, parse_block(body[span], delimiter, cells) if suits else None

    spans, number = list(_spans(body)), 0
    reading.claim(24 * sum(heapq.nlargest(4, (span.stop - span.start for span in spans[1:]))))
    with closing(
        map_on_threads(parse, spans) if spans[2:] else (parse(s) for s in spans)
    ) as parsed:
        for span, block in parsed:
            if block and number >= reading.skip_rows:
                yield number + 1, block
                number += len(block.first_cells)
            else:
                lines = io.TextIOWrapper(io.BytesIO(body[span]), "utf-8", newline="")
                for number, row in _numbered_rows(lines, delimiter, reading, number):  # noqa: B020
                    yield number, row


def _spans(body: bytes) -> Iterator[slice]:
    """Cut the text into runs of whole lines, none of which ends inside a quoted cell."""
    start = 0
    while start < len(body):
        end = body.find(b"\n", start + (BLOCK_BYTES if start else HEAD_BYTES)) + 1 or len(body)
        if body.find(b'"', start, end) >= 0 and body.count(b'"', start, end) % 2:
            end = len(body)
        yield slice(start, end)
        start = end


def _strip_header_mark(body: bytes, delimiter: str) -> tuple[bytes, bool]:
    """Return the text without numpy's leading #, and whether its first line is marked as a header.

    The mark is that #, or quotes around every cell of the first line alone.
    """
    lines = _TWO_LINES.match(body)
    if not lines or len(lines[0]) > 2**22:
        return body, False
    first, second = (line.decode() for line in lines.groups())
    bare = first.removeprefix("#").lstrip(" ")
    cells, below = (next(_split_lines([line], delimiter), []) for line in (bare, second))
    if len(cells) < 2 or not below or parse_number(below[-1], "point") is None:
        return body, False
    if first.startswith("# ") and len(cells) == len(below) and not second.startswith("#"):
        return body[len(first) - len(bare) :], True
    quoted = first.count('"') == 2 * len(cells) and not any(delimiter in cell for cell in cells)
    return body, quoted and not second.rstrip().endswith('"')


def _claim_longest_row(body: bytes, delimiter: str, reading: Reading) -> None:
    """Claim memory for the longest row, which becomes Python objects at about 200 bytes a cell."""
    step, longest, run = 2**20, 0, 0
    for start in range(0, len(body), step):
        ends = any(body.find(mark, start, start + step) >= 0 for mark in (b"\n", b"\r"))
        run = 0 if ends else run + body.count(delimiter.encode(), start, start + step)
        longest = max(longest, run)
    reading.claim(200 * longest)


def _split_lines(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split each line into cells with the csv module. A space delimiter means any whitespace."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbered_rows(
    lines: Iterable[str], delimiter: str, reading: Reading, before: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number in the file and its cells, given that `before` rows came earlier."""
    number = before
    try:
        for number, row in enumerate(
            _split_lines(itertools.chain(lines, [_END_SENTINEL]), delimiter), before + 1
        ):
            if row == [_END_SENTINEL]:
                return
            if row and row[-1].rstrip().endswith(_END_SENTINEL):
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


def _detect_covariate_delimiter(body: bytes) -> str | None:
    """Return the delimiter of a table that may be all words, or None to let its numbers decide.

    It must be on every line between any titles and notes. Spaces separate only numbers, since a
    factor's level may hold one.
    """
    lines = [line for line in body[:HEAD_BYTES].splitlines()[:50] if line.strip()]

    def longest_run(mark: str) -> int:
        runs = itertools.groupby(lines, lambda line: mark.encode() in line)
        return max((len(list(run)) for has_mark, run in runs if has_mark), default=0)

    marks = sorted(
        (m for m in "\t;,|" if longest_run(m) > 0.7 * len(lines)), key=longest_run, reverse=True
    )
    if not re.search(rb"[A-DF-Za-df-z]", b"".join(lines[1:] or lines)):
        return marks[0] if marks and marks[0] != "," else None
    return marks[0] if marks else "\t"


def _is_number(cell: str) -> bool:
    """Tell whether a cell is a number: marked or not, under either decimal mark, or complex."""
    if _SHORT_DECIMAL.fullmatch(cell) or parse_complex(cell, surely=True) is not None:
        return True
    cell = marked.number if (marked := split_marks(cell)) else cell
    return parse_number(cell, "point") is not None or parse_number(cell, "comma") is not None


def _detect_delimiter(body: bytes, possible: list[str]) -> str:
    """Return the delimiter that leaves the most characters inside numbers, past any title."""
    middle = len(body) // 2
    lines = (body if len(body) < 2**20 else body[middle : middle + 2**19]).splitlines()
    # Tabs are seldom inside cells, so an even count of them outweighs any lists of numbers there.
    tabs = {line.count(b"\t") for line in lines[1:-1][-200:] if line.strip()}
    if len(tabs) == 1 and min(tabs) > 2 and len(lines) > 4:
        return "\t"
    texts = [line[:600].decode(errors="replace") for line in lines if line.strip()]
    texts = texts[:: max(1, len(texts) // 24)]

    def digits(delimiter: str) -> int:
        marks = " \t" if delimiter == " " else delimiter
        split = (text for text in texts if any(mark in text for mark in marks))
        rows = [next(_split_lines([text], delimiter)) for text in split]
        cells = (cell_text(cell) for row in rows if len(row) > 1 for cell in row)
        return sum(map(len, filter(_is_number, cells)))

    scores = {delimiter: digits(delimiter) for delimiter in possible}
    scores[" "] = scores[" "] * 2 // 3  # spaces split at tabs too, and inside text
    best = max(scores, key=scores.__getitem__)
    # A number in the title of a single column is no reason to split at spaces.
    spaced = sum(len(text.split()) > 1 for text in texts)
    if scores[best] and (best != " " or 2 * spaced > len(texts)):
        return best
    return "," if "," in possible else "\t"
