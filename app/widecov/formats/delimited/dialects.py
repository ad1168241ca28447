"""Text files that announce what they are. Each is one entry, which says where its table lies."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from widecov.errors import UnreadableError
from widecov.tables.annotations import about_genes
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import Notice

_HEAD = 2**16


@dataclass(frozen=True)
class Shape:
    """Lines count from 0, and columns from 1."""

    header: int  # the line that names the columns; those above it are no data
    notes_below: int = 0  # lines under the header that describe the samples
    annotations: Sequence[int] = ()  # columns that describe the rows
    of_genes: bool = True  # a row for each, named in the first column
    end: int | None = None  # the byte at which the table stops


def _geo(body: bytes, found: re.Match[bytes]) -> Shape:
    begin, end = body.find(b"!series_matrix_table_begin"), body.rfind(b"!series_matrix_table_end")
    if not 0 <= begin < end:
        raise UnreadableError(
            "unreadable_body",
            "This GEO series matrix lacks its closing !series_matrix_table_end line, so it is "
            "truncated. Download it again.",
        )
    return Shape(body.count(b"\n", 0, begin) + 1, end=body.rfind(b"\n", 0, end))


def _gct(body: bytes, found: re.Match[bytes]) -> Shape:
    """Version 1.3 counts its rows and columns of metadata; 1.2 has one column of descriptions."""
    columns, rows = (int(count) for count in found.groups()) if found[1] else (1, 0)
    return Shape(2, rows, range(2, 2 + columns))


def _feature_counts(body: bytes, found: re.Match[bytes]) -> Shape:
    return Shape(found[0].count(b"\n"), annotations=range(2, 7))


def _orange(body: bytes, found: re.Match[bytes]) -> Shape:
    """Its second line has each column's type, and its third says what the column is for."""
    lines = (re.split(rb"[\t,;]", line.replace(b'"', b"")) for line in found.groups())
    described = enumerate(itertools.zip_longest(*lines, fillvalue=b""), 1)
    others = [
        number
        for number, (kind, roles) in described
        if kind not in (b"c", b"continuous", b"") or {*roles.split()} & {*_ORANGE_ASIDE}
    ]
    return Shape(0, 2, others, of_genes=False)


_ORANGE_ASIDE = (b"meta", b"m", b"ignore", b"i", b"weight", b"w")
_ORANGE_TYPE = rb'"?(?:[^\s,;"]++(?: [^\s,;"]++)++|continuous|discrete|string|time|[cdst])?"?'
_ORANGE_ROLE = rb'"?(?:(?:[^\s,;"=]++=[^\s,;"]*+|class|meta|ignore|weight|[cmiw]) ?)*+"?'
_DIALECTS: dict[str, tuple[bytes, Callable[[bytes, re.Match[bytes]], Shape]]] = {
    "a GEO series matrix": (rb'\s*"?!Series_', _geo),
    "a GCT file": (rb"#1\.[23][^\n]*\n\d+\t\d+(?:\t(\d{1,4})\t(\d{1,4}))?\s", _gct),
    "a featureCounts table": (
        rb"(?:#[^\n]*\n)?Geneid\tChr\tStart\tEnd\tStrand\tLength\t",
        _feature_counts,
    ),
    "an Orange table": (
        rb"[^\n]*+\n(?=(?:[^\n]*?[\t,;])?\"?(?:c|continuous)\"?[\t,;\r\n])"
        + b"".join(
            rb"(%b(?:[\t,;]%b)*+)\r?\n" % (one, one) for one in (_ORANGE_TYPE, _ORANGE_ROLE)
        ),
        _orange,
    ),
}


def unwrap(body: bytes, reading: Reading) -> tuple[bytes, Reading, list[Notice]]:
    """The table alone. Other lines become empty, so that rows keep their numbers in the file."""
    if b"\n" not in body and b"\r" in body:  # as Excel for Mac ends its lines
        reading.claim(len(body))
        body = body.replace(b"\r", b"\n")
    for name, (signature, locate) in _DIALECTS.items():
        if not reading.skip_rows and (found := re.match(signature, body[: 16 * _HEAD])):
            shape = locate(body, found)
            reading.claim(3 * len(body))
            *lines, rest = body[: shape.end].split(b"\n", shape.header + 1 + shape.notes_below)
            kept = [line if index == shape.header else b"" for index, line in enumerate(lines)]
            known = replace(reading, header=True, annotations=shape.annotations)
            known, notices = replace(known, decimal=reading.decimal or "point"), []
            if shape.of_genes:
                known = replace(known, index=True, delimiter=reading.delimiter or "tab")
                notices = [] if reading.transposed else [about_genes(reading.name, name)]
            return b"\n".join([*kept, rest]), known, notices
    return body, reading, []
