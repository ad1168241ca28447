"""Decoding a request's body, or the parts of a form, into named tables.

This module unpacks any compression, chooses the reader by the media type or the content, and
refuses files that no reader takes.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from python_multipart.multipart import parse_options_header

from widecov.errors import UnreadableError, UnsupportedTypeError, UnusableError, quote
from widecov.formats import npy
from widecov.formats.arrow.frames import read_frame
from widecov.formats.base import Frame, Payload, are_column_names
from widecov.formats.envelopes import charsets, compressed, web_forms
from widecov.formats.registry import FORMATS, MULTIPART, Format
from widecov.formats.unsupported import refuse_unsupported_file
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, as_table
from widecov.vocabulary.arrays import ARRAY_NAMES, ARRAYS_OR_COLUMNS, BARE_ROWS, WEIGHTS

_BY_TYPE = {media_type: entry for entry in FORMATS.values() for media_type in entry.media_types}
# What curl, browsers and Windows send when they do not know.
_UNINFORMATIVE_TYPES = frozenset(
    {
        "",
        web_forms.URLENCODED,
        "application/vnd.ms-excel",
        "application/gzip",
        "application/x-gzip",
        *("application/zip", "application/x-zip-compressed", "application/x-tar"),
        *("application/x-bzip2", "application/x-xz", "application/zstd"),
        *("application/x-matlab-data", "application/x-hdf5", "application/x-netcdf"),
        "text/plain",
    }
)
# Also under a comment or a code fence, so that the error is about JSON and not about a table.
_JSON_START = re.compile(r"(?:(?://|```).*\n)?\s*(?:\{|\[\s*(?:[-\d\[\]{]|$))")

# How many bytes a quick reader takes in while Python reads one cell, which is what `spend` counts.
_TEXT_BYTES_A_CELL, _BYTES_A_CELL = 100, 1000

ReadingFor = Callable[[dict[str, Any], str], Reading]
Content = bytes | NDArray[Any] | Frame  # an array stands for its npy file, and a frame for Arrow


def decode(body: bytes, content_type: str, reading_for: ReadingFor, bare: str = "data") -> Payload:
    """Decode a request's body, in any format or as a form, into its arrays and options.

    `reading_for(fields, name)` says how to read an array, given a form's own option fields. `bare`
    is the name for an array that comes alone and unnamed.
    """
    media_type, parameters = _parse_content_type(content_type)
    if media_type == MULTIPART:
        parts = web_forms.split_multipart(
            body, parameters.get("boundary", ""), reading_for({}, "data")
        )
    elif media_type == web_forms.URLENCODED and web_forms.is_urlencoded(
        body, reading_for({}, bare)
    ):
        parts = web_forms.split_urlencoded(body, reading_for({}, "data"))
    else:
        return _decode_file(body, content_type, reading_for({}, bare))
    arrays: dict[str, tuple[Content, str]] = {}
    fields: dict[str, Any] = {}
    for part in parts:
        if part.name in arrays or part.name in fields:
            raise UnusableError(
                "invalid_option", f"The form has two parts called {quote(part.name)}. Send one."
            )
        if part.name in ARRAY_NAMES and not _names_a_column(part):
            arrays[part.name] = (part.content.getvalue(), part.content_type)
        else:
            fields[part.name] = part.content.getvalue().decode(errors="replace")
    # A client that has no file to name calls it after its part.
    named = [part for part in parts if part.name in arrays and part.file_name != part.name]
    file_names = {part.name: part.file_name for part in named if part.file_name}
    return replace(decode_parts(arrays, fields, reading_for), file_names=file_names)


def decode_parts(
    arrays: Mapping[str, tuple[Content, str]], fields: dict[str, Any], reading_for: ReadingFor
) -> Payload:
    """Decode a form's arrays, given each one's content and media type, and its option `fields`."""
    tables: dict[str, Table] = {}
    for name in sorted(arrays, key=ARRAY_NAMES.index):
        reading = reading_for(fields, name).after(tables, arrays)
        payload = _decode_part(*arrays[name], reading, beside_data="data" in tables)
        if name not in payload.tables:
            raise UnusableError(
                "missing_array", f"The part `{name}` holds no array of that name. Rename it."
            )
        tables = {**payload.tables, **tables, name: payload.tables[name]}
        fields = {**payload.options, **fields}
    return Payload(tables, fields)


def _names_a_column(part: web_forms.Part) -> bool:
    """Return whether a part for weights or covariates names columns of `data`, and is no array."""
    is_file = part.file_name is not None
    if part.name not in ARRAYS_OR_COLUMNS or is_file or part.content.tell() > 2**14:
        return False
    text = part.content.getvalue().decode(errors="replace")
    if part.name == WEIGHTS:
        return len(text) <= 256 and text.isprintable() and not text.startswith("[")
    try:
        return are_column_names(orjson.loads(text)) or text.isdigit()
    except orjson.JSONDecodeError:
        return text.isprintable() and not text.startswith(("[", "{"))


def _decode_part(body: Content, media_type: str, reading: Reading, *, beside_data: bool) -> Payload:
    """Decode one array of a form.

    The options on a table's layout describe `data`, and apply to another array only where that
    would otherwise be ambiguous.
    """
    if isinstance(body, np.ndarray):
        _refuse_inapplicable_options(FORMATS["npy"], reading)
        npy.require_numbers(body.dtype, reading.name)
        return Payload({reading.name: as_table(body, reading.name, stacks=reading.stacks)})
    if beside_data:
        reading = reading.but(skip_rows=0, sheet=None, table=1)
        unguided = reading.but(header=reading.header and None, index=reading.index and None)
        try:
            return _decode_file(body, media_type, unguided)
        except UnusableError as error:
            if error.code != "ambiguous_table" or unguided == reading:
                raise
    return _decode_file(body, media_type, reading)


def _parse_content_type(content_type: str) -> tuple[str, dict[str, str]]:
    """Split a Content-Type header into its lower-case media type and its parameters."""
    try:
        media_type, parameters = parse_options_header(content_type)
    except (ValueError, TypeError):
        return content_type, {}
    decoded = {key.decode("latin-1"): value.decode("latin-1") for key, value in parameters.items()}
    return media_type.decode("latin-1").lower(), decoded


def _decode_file(body: bytes | Frame, content_type: str, reading: Reading) -> Payload:
    """Unpack one file, choose its format, and read it."""
    if isinstance(body, Frame):
        _refuse_inapplicable_options(FORMATS["arrow"], reading)
        return read_frame(body, reading)
    media_type, parameters = _parse_content_type(content_type)
    entry = _BY_TYPE.get(media_type)
    if entry is None and media_type not in _UNINFORMATIVE_TYPES:
        refuse_unsupported_file(body)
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
    if not could_be_raw:
        body = compressed.unwrap(body, reading)
        refuse_unsupported_file(body)
    if could_be_raw and reading.name in ("data", BARE_ROWS):
        entry = FORMATS["raw"]
    elif entry in (None, FORMATS["raw"]) or body.startswith(FORMATS["mtx"].magic):
        entry = _detect_format(body, reading)
    elif entry is FORMATS["tsv"] and b"\t" in body[:65536]:
        reading = reading.but(delimiter=reading.delimiter or "tab")
    assert entry is not None
    _refuse_inapplicable_options(entry, reading)
    if (charset := parameters.get("charset")) and charset.lower() not in ("utf-8", "utf8"):
        reading = reading.but(encoding=reading.encoding or charset)
    reading.spend(len(body) / (_TEXT_BYTES_A_CELL if entry.is_text else _BYTES_A_CELL))
    return entry.read(body, reading)


def _refuse_inapplicable_options(entry: Format, reading: Reading) -> None:
    """Refuse a layout option, such as `header`, that this file format has no use for."""
    for option in ("header", "index", "skip_rows", "table", "pivot"):
        given = reading.table > 1 if option == "table" else getattr(reading, option)
        if reading.name in ("data", BARE_ROWS) and given and option not in entry.heeds:
            raise UnusableError(
                "invalid_option",
                f"`{option}` has no meaning for {entry.name}. Leave it out, or use `exclude`.",
            )


def _detect_format(body: bytes, reading: Reading) -> Format:
    """Return a file's format by its first bytes: a known signature, else raw, JSON or CSV."""
    for entry in FORMATS.values():
        if entry.magic and body.startswith(entry.magic):
            is_workbook = entry.name == "npz" and compressed.is_workbook(body, reading)
            return FORMATS["xlsx"] if is_workbook else entry
    if not charsets.looks_like_text(body):
        return FORMATS["raw"]
    return FORMATS["json" if _JSON_START.match(charsets.preview(body)) else "csv"]
