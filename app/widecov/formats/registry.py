"""The table of all formats, and the choice of a reply's format by the Accept header."""

from collections.abc import Callable
from dataclasses import dataclass

import mimeparse

from widecov.errors import NotAcceptableError, quote
from widecov.formats import delimited, matrix_market, npy, npz, workbook
from widecov.formats import json as json_format
from widecov.formats.arrow import files as arrow
from widecov.formats.base import Chunks, Payload, Result
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.outputs import Output


@dataclass(frozen=True)
class Format:
    """A file format: how it is recognised, read and written, and what it can hold."""

    name: str
    media_types: tuple[str, ...]  # the first is the one we write
    read: Callable[[bytes, Reading], Payload]
    write: Callable[[Result], Chunks] | None = None
    magic: tuple[bytes, ...] = ()  # what its files may start with
    holds_many: bool = False  # several outputs and the summary, rather than one output
    is_text: bool = False
    heeds: tuple[str, ...] = ()  # the layout options, such as `header`, that its reader obeys
    holds_a_table: bool = False  # its one output may be a table of named columns

    def holds(self, output: Output) -> bool:
        """Return whether a reply in this format can hold the output."""
        return self.holds_many or output.is_one_array or (output.is_table and self.holds_a_table)


_COLUMN_OPTIONS = ("header", "index", "pivot")
_SHEET_OPTIONS = (*_COLUMN_OPTIONS, "skip_rows", "table")


FORMATS = {
    entry.name: entry
    for entry in (
        Format(
            "json",
            ("application/json", "application/x-ndjson", "application/jsonl"),
            json_format.read,
            json_format.write,
            holds_many=True,
            is_text=True,
            heeds=("index", "pivot"),
        ),
        Format("npz", ("application/x-npz",), npz.read, npz.write, (b"PK\3\4",), holds_many=True),
        Format("npy", ("application/x-npy",), npy.read, npy.write, (b"\x93NUMPY",)),
        Format("raw", ("application/octet-stream",), npy.read_raw, npy.write_raw),
        Format(
            "csv",
            ("text/csv", "application/csv"),
            delimited.read,
            delimited.write,
            is_text=True,
            heeds=_SHEET_OPTIONS,
            holds_a_table=True,
        ),
        Format(
            "tsv", ("text/tab-separated-values", "text/tsv"), delimited.read, heeds=_SHEET_OPTIONS
        ),
        Format(
            "arrow",
            ("application/vnd.apache.arrow.stream", "application/vnd.apache.arrow.file"),
            arrow.read_ipc,
            arrow.write,
            (b"ARROW1", b"\xff\xff\xff\xff"),
            heeds=_COLUMN_OPTIONS,
            holds_a_table=True,
        ),
        Format(
            "parquet",
            ("application/vnd.apache.parquet", "application/x-parquet"),
            arrow.read_parquet,
            magic=(b"PAR1",),
            heeds=_COLUMN_OPTIONS,
        ),
        Format(
            "xlsx",
            (
                "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
                "application/vnd.oasis.opendocument.spreadsheet",
            ),
            workbook.read,
            magic=(workbook.OLD_EXCEL_MAGIC,),
            heeds=_SHEET_OPTIONS,
        ),
        Format("mtx", ("text/x-matrix-market",), matrix_market.read, magic=(matrix_market.MAGIC,)),
    )
}
WRITABLE = {name: entry for name, entry in FORMATS.items() if entry.write}
BATCH_FORMATS = ("json", "npz", "npy", "raw")  # the others hold no third axis
MULTIPART = "multipart/form-data"


def negotiate(accept: str | None, offered: dict[str, str]) -> str:
    """Return the key of the offered media type that best suits an Accept header.

    If the header accepts anything, that is the first key.
    """
    if not accept or accept == "*/*":
        return next(iter(offered))
    by_type = {media_type: name for name, media_type in reversed(offered.items())}
    try:
        return by_type[mimeparse.best_match(by_type, accept.lower())]
    except (KeyError, ValueError):
        raise NotAcceptableError(
            "not_acceptable",
            f"Nothing matches Accept: {quote(accept, 80)}. On offer: "
            f"{', '.join(offered.values())}.",
        ) from None
