"""Every format in one table, and the choice among them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import mimeparse
from python_multipart.multipart import parse_options_header

from widecov.errors import (
    NotAcceptableError,
    UnreadableError,
    UnsupportedTypeError,
    UnusableError,
    quote,
)
from widecov.formats import arrow, delimited, npy, npz, raw, xlsx
from widecov.formats import json as json_format
from widecov.formats.base import ARRAY_NAMES, Chunks, Payload, Result
from widecov.formats.envelopes import charsets, multipart
from widecov.formats.envelopes.compressed import GZIP_MAGIC, gunzip
from widecov.tables.reading import Reading
from widecov.tables.table import Table


@dataclass(frozen=True)
class Format:
    name: str
    media_types: tuple[str, ...]  # the first is the one we write
    read: Callable[[bytes, Reading], Payload]
    write: Callable[[Result], Chunks] | None = None
    magic: tuple[bytes, ...] = ()
    holds_many: bool = False  # several outputs and the summary, rather than one output
    is_text: bool = False
    heeds: tuple[str, ...] = ()  # of the options that would change which numbers are read


_SHEET, _NAMED_COLUMNS = ("header", "index", "skip_rows"), ("header", "index")


FORMATS = {
    entry.name: entry
    for entry in (
        Format(
            "json",
            ("application/json",),
            json_format.read,
            json_format.write,
            holds_many=True,
            is_text=True,
            heeds=("index",),
        ),
        Format("npz", ("application/x-npz",), npz.read, npz.write, (b"PK\3\4",), holds_many=True),
        Format("npy", ("application/x-npy",), npy.read, npy.write, (b"\x93NUMPY",)),
        Format("raw", ("application/octet-stream",), raw.read, raw.write),
        Format(
            "csv",
            ("text/csv", "application/csv"),
            delimited.read,
            delimited.write,
            is_text=True,
            heeds=_SHEET,
        ),
        Format("tsv", ("text/tab-separated-values", "text/tsv"), delimited.read, heeds=_SHEET),
        Format(
            "arrow",
            ("application/vnd.apache.arrow.stream", "application/vnd.apache.arrow.file"),
            arrow.read_ipc,
            arrow.write,
            (b"ARROW1", b"\xff\xff\xff\xff"),
            heeds=_NAMED_COLUMNS,
        ),
        Format(
            "parquet",
            ("application/vnd.apache.parquet", "application/x-parquet"),
            arrow.read_parquet,
            magic=(b"PAR1",),
            heeds=_NAMED_COLUMNS,
        ),
        Format(
            "xlsx",
            ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",),
            xlsx.read,
            heeds=_SHEET,
        ),
    )
}
WRITABLE = {name: entry for name, entry in FORMATS.items() if entry.write}
MULTIPART = "multipart/form-data"

_BY_TYPE = {media_type: entry for entry in FORMATS.values() for media_type in entry.media_types}
# What curl, browsers and Windows send when they do not know.
_UNINFORMATIVE = frozenset(
    {
        "",
        "application/x-www-form-urlencoded",
        "application/vnd.ms-excel",
        "application/gzip",
        "application/x-gzip",
        "application/zip",
        "text/plain",
    }
)
# Also under a comment or a code fence, so that the error is about JSON and not about a table.
_JSON_START = re.compile(r"(?:(?://|```).*\n)?\s*(?:\{|\[\s*(?:[-\d\[\]{]|$))")
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"

OptionsToReading = Callable[[dict[str, Any], str], Reading]


def decode(body: bytes, content_type: str, reading_for: OptionsToReading) -> Payload:
    """`reading_for(fields, name)` says how to read an array, given a form's own option fields."""
    media_type, parameters = _parse_type(content_type)
    if media_type != MULTIPART:
        return _decode_one(body, content_type, reading_for({}, "data"))
    reading = reading_for({}, "data")
    parts = multipart.split(body, parameters.get("boundary", ""), reading)
    fields: dict[str, Any] = {}
    for part in parts:
        if sum(other.name == part.name for other in parts) > 1:
            raise UnusableError(
                "invalid_option", f"The form has two parts called {quote(part.name)}. Send one."
            )
        if part.name not in ARRAY_NAMES:
            fields[part.name] = part.content.getvalue().decode(errors="replace")
    tables: dict[str, Table] = {}
    arrays = [part for part in parts if part.name in ARRAY_NAMES]
    for part in sorted(arrays, key=lambda part: ARRAY_NAMES.index(part.name)):
        reading = reading_for(fields, part.name)
        payload = _decode_part(part, reading.after(tables), beside_data="data" in tables)
        if part.name not in payload.tables:
            raise UnusableError(
                "missing_array", f"The part `{part.name}` holds no array of that name. Rename it."
            )
        tables = {**payload.tables, **tables, part.name: payload.tables[part.name]}
        fields = {**payload.options, **fields}
    return Payload(tables, fields)


def _decode_part(part: multipart.Part, reading: Reading, *, beside_data: bool) -> Payload:
    """Options on a table's layout describe `data`; for other arrays they only settle a doubt."""
    body = part.content.getvalue()
    if beside_data:
        reading = replace(reading, skip_rows=0, sheet=None)
        unguided = replace(reading, header=reading.header and None, index=reading.index and None)
        try:
            return _decode_one(body, part.content_type, unguided)
        except UnusableError as error:
            if error.code != "ambiguous_table" or unguided == reading:
                raise
    return _decode_one(body, part.content_type, reading)


def _parse_type(content_type: str) -> tuple[str, dict[str, str]]:
    try:
        media_type, parameters = parse_options_header(content_type)
    except (ValueError, TypeError):
        return content_type, {}
    decoded = {key.decode("latin-1"): value.decode("latin-1") for key, value in parameters.items()}
    return media_type.decode("latin-1").lower(), decoded


def _decode_one(body: bytes, content_type: str, reading: Reading) -> Payload:
    media_type, parameters = _parse_type(content_type)
    entry = _BY_TYPE.get(media_type)
    if entry is None and media_type not in _UNINFORMATIVE:
        offered = ", ".join([*(entry.media_types[0] for entry in FORMATS.values()), MULTIPART])
        raise UnsupportedTypeError(
            "unsupported_media_type",
            f"Content-Type {quote(media_type, 80)} cannot be read. Send one of {offered}; or "
            "leave it out, and the content decides.",
        )
    if not body:
        raise UnreadableError(
            "empty_body",
            f"`{reading.name}` is empty. Send a matrix; with curl, by --data-binary @FILE.",
        )
    could_be_raw = reading.shape is not None and entry in (None, FORMATS["raw"])
    if body.startswith(GZIP_MAGIC) and not could_be_raw:
        body = gunzip(body, reading)
    if could_be_raw and reading.name == "data":
        entry = FORMATS["raw"]
    elif entry in (None, FORMATS["raw"]):
        entry = _sniff(body)
    elif entry is FORMATS["tsv"] and b"\t" in body[:65536]:
        reading = replace(reading, delimiter=reading.delimiter or "tab")
    assert entry is not None
    for option in ("header", "index", "skip_rows"):
        if reading.name == "data" and getattr(reading, option) and option not in entry.heeds:
            raise UnusableError(
                "invalid_option",
                f"`{option}` has no meaning for {entry.name}. Leave it out, or use `exclude`.",
            )
    if (charset := parameters.get("charset")) and charset.lower() not in ("utf-8", "utf8"):
        reading = replace(reading, encoding=reading.encoding or charset)
    return entry.read(body, reading)


def _sniff(body: bytes) -> Format:
    for entry in FORMATS.values():
        if entry.magic and body.startswith(entry.magic):
            is_workbook = entry.name == "npz" and b"xl/workbook" in body[-(2**20) :]
            return FORMATS["xlsx"] if is_workbook else entry
    if body.startswith(_OLD_EXCEL_MAGIC):
        raise UnsupportedTypeError(
            "unsupported_media_type",
            "This is an .xls or a password-protected workbook. Save it as .xlsx or CSV.",
        )
    if not charsets.looks_like_text(body):
        return FORMATS["raw"]
    return FORMATS["json" if _JSON_START.match(charsets.preview(body)) else "csv"]


def negotiate(accept: str | None, offered: dict[str, str]) -> str:
    """The key of the best media type in `offered`; the first if the caller does not mind."""
    if not accept or accept == "*/*":
        return next(iter(offered))
    by_type = {media_type: name for name, media_type in reversed(offered.items())}
    try:
        return by_type[mimeparse.best_match(by_type, accept)]
    except (KeyError, ValueError):
        raise NotAcceptableError(
            "not_acceptable",
            f"Nothing matches Accept: {quote(accept, 80)}. On offer: "
            f"{', '.join(offered.values())}.",
        ) from None
