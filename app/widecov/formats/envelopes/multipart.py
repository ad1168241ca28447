"""Splitting multipart/form-data."""

import io
from dataclasses import dataclass, field

from python_multipart.multipart import MultipartParser, parse_options_header

from widecov.errors import LimitError, UnreadableError
from widecov.formats.base import reading_as
from widecov.tables.reader_settings import Reading

_MOST_PARTS = 64


@dataclass
class Part:
    headers: dict[bytes, bytes] = field(default_factory=dict)
    content: io.BytesIO = field(default_factory=io.BytesIO)

    @property
    def name(self) -> str:
        disposition = parse_options_header(self.headers.get(b"content-disposition"))[1]
        return disposition.get(b"name", b"").decode(errors="replace")

    @property
    def is_file(self) -> bool:
        return b"filename" in parse_options_header(self.headers.get(b"content-disposition"))[1]

    @property
    def content_type(self) -> str:
        return self.headers.get(b"content-type", b"").decode("latin-1")


def split(body: bytes, boundary: str, reading: Reading) -> list[Part]:
    parts: list[Part] = []
    key, value, ended = bytearray(), bytearray(), []

    def begin_part() -> None:
        if len(parts) == _MOST_PARTS:
            raise LimitError("too_many_parts", f"A form may have {_MOST_PARTS} parts. Send fewer.")
        parts.append(Part())

    def end_header() -> None:
        parts[-1].headers[bytes(key).lower()] = bytes(value)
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
