"""Inflating gzip and zip, never past the limit on a body."""

import gzip
import io
import zipfile

from widecov.errors import UnreadableError
from widecov.formats.base import reading_as
from widecov.tables.reading import Reading

GZIP_MAGIC = b"\x1f\x8b\x08"
_STEP = 2**20


def gunzip(body: bytes, reading: Reading) -> bytes:
    with reading_as("gzip stream"), gzip.GzipFile(fileobj=io.BytesIO(body)) as stream:
        # Counted first, keeping nothing: the size in the trailer may be false.
        size = 0
        while chunk := stream.read(_STEP):
            size += len(chunk)
            reading.expand_to(size, "the gzip stream")
        reading.claim(2 * size)
        stream.seek(0)
        return stream.read(size)


def open_zip(body: bytes, reading: Reading) -> tuple[zipfile.ZipFile, int]:
    """The archive and its size once inflated, which zipfile holds each member to."""
    reading.claim(min(16 * len(body), 800 * body.count(b"PK\x01\x02")))  # the directory
    archive = zipfile.ZipFile(io.BytesIO(body))
    members = archive.infolist()
    # The other methods inflate a whole block at once, however large.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise UnreadableError(
            "unreadable_body", "A zip member must be stored or deflated. Save the file again."
        )
    size = sum(member.file_size for member in members)
    reading.expand_to(size, "the archive")
    return archive, size


def inflate(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """`ZipFile.read` would inflate all that is there before cutting it to the stated size."""
    with archive.open(member) as stream:
        return b"".join(iter(lambda: stream.read(_STEP), b""))
