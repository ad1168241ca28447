"""URL-encoded forms. curl sends any file under their media type, so the content decides."""

import io
import re
from urllib.parse import unquote_to_bytes

from widecov.formats.envelopes.multipart import MOST_PARTS, Part, too_many_parts
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.arrays import ARRAY_NAMES

MEDIA_TYPE = "application/x-www-form-urlencoded"
_FIRST_KEY = re.compile(rb"[A-Za-z_]\w{0,63}=")
_PIECE_BYTES = 2**17


def is_form(body: bytes, reading: Reading) -> bool:
    """Return whether the body is truly a URL-encoded form, since curl labels any file as one.

    No file that can be read is one line which starts with a name and an equals sign.
    """
    end = len(body) - body.endswith(b"\n") - body.endswith(b"\r\n")
    if not _FIRST_KEY.match(body) or any(body.find(mark, 0, end) >= 0 for mark in (b"\n", b"\r")):
        return False
    keys = [f"{name}=".encode() for name in ARRAY_NAMES]  # since raw bytes can be anything
    return not reading.shape or any(body.startswith(key) or b"&" + key in body for key in keys)


def split(body: bytes, reading: Reading) -> list[Part]:
    """Split a URL-encoded form into its fields."""
    if body.count(b"&") >= MOST_PARTS:
        raise too_many_parts()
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
