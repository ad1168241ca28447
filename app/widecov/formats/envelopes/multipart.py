"""Splitting multipart/form-data."""

import io
from dataclasses import dataclass, field

from python_multipart.multipart import MultipartParser, parse_options_header

from widecov.errors import LimitError, UnreadableError
from widecov.formats.base import reading_as
from widecov.tables.reader_settings import Reading

MOST_PARTS = 64


@dataclass
class Part:
    """One named field or file of a form."""

    name: str = ""
    content: io.BytesIO = field(default_factory=io.BytesIO)
    content_type: str = ""
    is_file: bool = False

    def take_header(self, key: bytes, value: bytes) -> None:
        """Record what one of the part's headers, named in lower case, says about it."""
        if key == b"content-type":
            self.content_type = value.decode("latin-1")
        elif key == b"content-disposition":
            disposition = parse_options_header(value)[1]
            self.name = disposition.get(b"name", b"").decode(errors="replace")
            self.is_file = b"filename" in disposition


def too_many_parts() -> LimitError:
    """Return the error for a form that has more parts than are allowed."""
    return LimitError("too_many_parts", f"A form may have {MOST_PARTS} parts. Send fewer.")


def split(body: bytes, boundary: str, reading: Reading) -> list[Part]:
    """Split a multipart/form-data body into its parts."""
    parts: list[Part] = []
    key, value, ended = bytearray(), bytearray(), []

    def begin_part() -> None:
        if len(parts) == MOST_PARTS:
            raise too_many_parts()
        parts.append(Part())

    def end_header() -> None:
        parts[-1].take_header(bytes(key).lower(), bytes(value))
        key.clear()
        value.clear()

    def add_content(data: bytes, start: int, end: int) -> None:
        parts[-1].content.write(memoryview(data)[start:end])

    reading.claim(len(body))
    with reading_as("multipart form"):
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
