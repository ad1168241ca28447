"""Detecting the character encoding of text, and converting it to UTF-8."""

import codecs

from widecov.errors import UnreadableError, quote
from widecov.vocabulary.warnings import FileWarning, Notice

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python's registry also has codecs that are not character sets, some of them very slow.
_NOT_CHARACTER_SETS = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7")


def marked_encoding(body: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark or by UTF-16's zero bytes, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if body.startswith(mark):
            return encoding
    even, odd = body[:400:2], body[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high and high.count(0) > 0.7 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def preview(body: bytes, size: int = 4096) -> str:
    """Decode the first `size` bytes, well enough to guess the format and without ever failing."""
    return body[:size].decode(marked_encoding(body) or "latin-1", errors="replace")


def looks_like_text(body: bytes) -> bool:
    """Return whether the start of the body is free of the control characters of binary files."""
    return not any(char < " " and char not in "\t\n\r\f\x1a" for char in preview(body, 1024))


def as_utf8(body: bytes, declared: str | None, name: str) -> tuple[bytes, list[Notice]]:
    """Return the text as UTF-8 with no byte-order mark, and a warning if its encoding was guessed.

    A mark outranks the `declared` encoding. `name` is the array's, for messages.
    """
    if encoding := marked_encoding(body) or declared:
        try:
            if codecs.lookup(encoding).name in _NOT_CHARACTER_SETS:
                raise LookupError(encoding)
            return body.decode(encoding).encode(), []
        except (LookupError, ValueError) as error:
            place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
            raise UnreadableError(
                "unreadable_body",
                f"`{name}` cannot be read as {quote(encoding)}{place}. Check that it is not "
                "truncated, and set `encoding` to a name such as utf-8, cp1252 or shift_jis.",
            ) from None
    try:
        if not body.isascii():
            body.decode()
    except UnicodeDecodeError:
        message = (
            f"`{name}` is not UTF-8 and was read as Windows-1252. If its names look wrong, set "
            "`encoding`."
        )
        return body.decode("cp1252", "replace").encode(), [FileWarning.ASSUMED_ENCODING(message)]
    return body, []
