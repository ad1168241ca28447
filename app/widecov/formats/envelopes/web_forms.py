"""Splitting a web form, multipart or URL-encoded, into its parts."""

import io
import re
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from python_multipart.multipart import MultipartParser, parse_options_header

from widecov.errors import LimitError, UnreadableError
from widecov.formats.base import refusing_damaged
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.arrays import ARRAY_NAMES

_MOST_PARTS = 64


URLENCODED = "application/x-www-form-urlencoded"
_FIRST_KEY = re.compile(rb"[A-Za-z_]\w{0,63}=")
_PIECE_BYTES = 2**17


@dataclass
class Part:
    """One named field or file of a form."""

    name: str = ""
    content: io.BytesIO = field(default_factory=io.BytesIO)
    content_type: str = ""
    file_name: str | None = None  # None for a plain field

    def take_header(self, key: bytes, value: bytes) -> None:
        """Record what one of the part's headers, named in lower case, says about it."""
        if key == b"content-type":
            self.content_type = value.decode("latin-1")
        elif key == b"content-disposition":
            disposition = parse_options_header(value)[1]
            self.name = disposition.get(b"name", b"").decode(errors="replace")
            if b"filename" in disposition:
                self.file_name = disposition[b"filename"].decode(errors="replace")


def split_multipart(body: bytes, boundary: str, reading: Reading) -> list[Part]:
    """Split a multipart/form-data body into its parts."""
    parts: list[Part] = []
    key, value, ended = bytearray(), bytearray(), []

    def begin_part() -> None:
        if len(parts) == _MOST_PARTS:
            raise _too_many_parts()
        parts.append(Part())

    def end_header() -> None:
        parts[-1].take_header(bytes(key).lower(), bytes(value))
        key.clear()
        value.clear()

    def add_content(data: bytes, start: int, end: int) -> None:
        parts[-1].content.write(memoryview(data)[start:end])

    reading.claim(len(body))
    with refusing_damaged("multipart form"):
        parser = MultipartParser(
            boundary,
            {
                "on_part_begin": begin_part,
                "on_header_field": lambda data, start, end: key.extend(data[start:end]),
                "on_header_value": lambda data, start, end: value.extend(data[start:end]),
                "on_header_end": end_header,
                "on_part_data": add_content,
                "on_end": lambda: ended.append(True),
            },
        )
        for start in range(0, len(body), 2**22):
            parser.write(body[start : start + 2**22])
    if not ended:
        raise UnreadableError(
            "unreadable_body",
            "The form ends before its closing boundary: it is truncated, or the boundary in its "
            "Content-Type is wrong. Let your HTTP library write both.",
        )
    return parts


def is_urlencoded(body: bytes, reading: Reading) -> bool:
    """Return whether the body is truly a URL-encoded form, since curl labels any file as one.

    No file that can be read is one line which starts with a name and an equals sign.
    """
    end = len(body) - body.endswith(b"\n") - body.endswith(b"\r\n")
    if not _FIRST_KEY.match(body) or any(body.find(mark, 0, end) >= 0 for mark in (b"\n", b"\r")):
        return False
    keys = [f"{name}=".encode() for name in ARRAY_NAMES]  # since raw bytes can be anything
    return not reading.shape or any(body.startswith(key) or b"&" + key in body for key in keys)


def split_urlencoded(body: bytes, reading: Reading) -> list[Part]:
    """Split a URL-encoded form into its fields."""
    if body.count(b"&") >= _MOST_PARTS:
        raise _too_many_parts()
    reading.claim(3 * len(body) + 100 * _PIECE_BYTES)
    pairs = (field.partition(b"=") for field in body.rstrip(b"\r\n").split(b"&") if field)
    return [
        Part(_unquote(key, reading).getvalue().decode(errors="replace"), _unquote(value, reading))
        for key, _, value in pairs
    ]


def _unquote(text: bytes, reading: Reading) -> io.BytesIO:
    """Undo percent-encoding a piece at a time, never cutting inside an escape."""
    content, start = io.BytesIO(), 0
    while start < len(text):
        end = start + _PIECE_BYTES
        end = escape if (escape := text.find(b"%", end - 2, end)) >= 0 else end
        piece = text[start:end]
        reading.spend(piece.count(b"%") / 4)
        content.write(unquote_to_bytes(piece.replace(b"+", b" ")))
        start = end
    return content


def _too_many_parts() -> LimitError:
    """Return the error for a form that has more parts than are allowed."""
    return LimitError("too_many_parts", f"A form may have {_MOST_PARTS} parts. Send fewer.")
