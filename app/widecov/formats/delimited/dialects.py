"""Finding the table in text files that announce their layout: GEO, GCT, featureCounts, Orange."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from widecov.errors import UnreadableError
from widecov.tables.annotations import genes_in_rows_warning
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import Notice

_SIGNATURE_BYTES = 2**20


@dataclass(frozen=True)
class _TableExtent:
    """Where the table lies in a file. Lines count from 0, and columns from 1."""

    header: int  # the line that names the columns; those above it are no data
    notes_below: int = 0  # lines under the header that describe the samples
    annotations: Sequence[int] = ()  # columns that describe the rows
    has_genes_in_rows: bool = True  # each named in the first column
    end: int | None = None  # the byte at which the table stops


def _locate_geo(body: bytes, found: re.Match[bytes]) -> _TableExtent:
    """Locate a GEO series matrix's table, which lies between two marker lines."""
    begin, end = body.find(b"!series_matrix_table_begin"), body.rfind(b"!series_matrix_table_end")
    if not 0 <= begin < end:
        raise UnreadableError(
            "unreadable_body",
            "This GEO series matrix lacks its closing !series_matrix_table_end line, so it is "
            "truncated. Download it again.",
        )
    return _TableExtent(body.count(b"\n", 0, begin) + 1, end=body.rfind(b"\n", 0, end))


def _locate_gct(body: bytes, found: re.Match[bytes]) -> _TableExtent:
    """Locate a GCT file's table.

    Version 1.3 counts its rows and columns of metadata; 1.2 has one column of descriptions.
    """
    columns, rows = (int(count) for count in found.groups()) if found[1] else (1, 0)
    return _TableExtent(2, rows, range(2, 2 + columns))


def _locate_feature_counts(body: bytes, found: re.Match[bytes]) -> _TableExtent:
    """Locate a featureCounts table, whose columns 2 to 6 describe the genes."""
    return _TableExtent(found[0].count(b"\n"), annotations=range(2, 7))


def _locate_orange(body: bytes, found: re.Match[bytes]) -> _TableExtent:
    """Locate an Orange table, whose second line gives each column's type and third its role."""
    lines = (re.split(rb"[\t,;]", line.replace(b'"', b"")) for line in found.groups())
    described = enumerate(itertools.zip_longest(*lines, fillvalue=b""), 1)
    others = [
        number
        for number, (kind, roles) in described
        if kind not in (b"c", b"continuous", b"") or {*roles.split()} & {*_ORANGE_NON_DATA_ROLES}
    ]
    return _TableExtent(0, 2, others, has_genes_in_rows=False)


_ORANGE_NON_DATA_ROLES = (b"meta", b"m", b"ignore", b"i", b"weight", b"w")
_ORANGE_TYPE = rb'"?(?:[^\s,;"]++(?: [^\s,;"]++)++|continuous|discrete|string|time|[cdst])?"?'
_ORANGE_ROLE = rb'"?(?:(?:[^\s,;"=]++=[^\s,;"]*+|class|meta|ignore|weight|[cmiw]) ?)*+"?'
# By the name that a warning gives it: the pattern that starts such a file, and its locator.
_DIALECTS: dict[str, tuple[bytes, Callable[[bytes, re.Match[bytes]], _TableExtent]]] = {
    "a GEO series matrix": (rb'\s*"?!Series_', _locate_geo),
    "a GCT file": (rb"#1\.[23][^\n]*\n\d+\t\d+(?:\t(\d{1,4})\t(\d{1,4}))?\s", _locate_gct),
    "a featureCounts table": (
        rb"(?:#[^\n]*\n)?Geneid\tChr\tStart\tEnd\tStrand\tLength\t",
        _locate_feature_counts,
    ),
    "an Orange table": (
        rb"[^\n]*+\n(?=(?:[^\n]*?[\t,;])?\"?(?:c|continuous)\"?[\t,;\r\n])"
        + b"".join(
            rb"(%b(?:[\t,;]%b)*+)\r?\n" % (one, one) for one in (_ORANGE_TYPE, _ORANGE_ROLE)
        ),
        _locate_orange,
    ),
}


def extract_table(body: bytes, reading: Reading) -> tuple[bytes, Reading, list[Notice]]:
    """Return a known dialect's table, the settings that read it, and any warning.

    Other lines become empty, so that rows keep their numbers in the file. Text in no known dialect
    is returned whole.
    """
    if b"\n" not in body and b"\r" in body:  # as Excel for Mac ends its lines
        reading.claim(len(body))
        body = body.replace(b"\r", b"\n")
    for name, (signature, locate) in _DIALECTS.items():
        if not reading.skip_rows and (found := re.match(signature, body[:_SIGNATURE_BYTES])):
            extent = locate(body, found)
            reading.claim(3 * len(body))
            *lines, rest = body[: extent.end].split(b"\n", extent.header + 1 + extent.notes_below)
            kept = [line if index == extent.header else b"" for index, line in enumerate(lines)]
            known = reading.but(header=True, annotations=extent.annotations)
            known, notices = replace(known, decimal=reading.decimal or "point"), []
            if extent.has_genes_in_rows:
                known = replace(known, index=True, delimiter=reading.delimiter or "tab")
                notices = [] if reading.transposed else [genes_in_rows_warning(reading.name, name)]
            return b"\n".join([*kept, rest]), known, notices
    return body, reading, []
