"""Unpacking one file from gzip, bzip2, xz, zstd, zip or tar, never past the limit on a body."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from widecov.errors import UnreadableError, UnusableError, listing, quote
from widecov.formats.base import refusing_damaged
from widecov.tables.reader_settings import Reading

ZIP_MAGIC = b"PK\3\4"
_STREAMS: dict[str, tuple[re.Pattern[bytes], Callable[[bytes], Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b\x08"), lambda body: gzip.open(io.BytesIO(body))),  # noqa: SIM115
    "bzip2": (re.compile(rb"BZh[1-9]1AY&SY"), lambda body: bz2.BZ2File(io.BytesIO(body))),
    "xz": (re.compile(rb"\xfd7zXZ\0"), lambda body: lzma.LZMAFile(io.BytesIO(body))),  # noqa: SIM115
    "zstd": (
        re.compile(rb"\x28\xb5\x2f\xfd"),
        lambda body: pa.CompressedInputStream(pa.BufferReader(body), "zstd"),
    ),
}
# What marks a zip file as a format of its own: a workbook, or numpy's archive.
_WORKBOOK = re.compile(r"xl/workbook\.(xml|bin)|content\.xml")
# Work, in the cells that Python would read meanwhile: to unpack a first block, and the slow kinds.
_OPENING_CELLS, _BYTES_A_CELL = 2000, {"bzip2": 25, "xz": 50}
_CLUTTER = re.compile(r"__MACOSX/.*|(.*/)?(\._.*|\.DS_Store|Thumbs\.db)|.*/")
_STEP, _MOST_LAYERS = 2**20, 3


def unwrap(body: bytes, reading: Reading) -> bytes:
    """Return the file inside up to three layers of compression or archiving.

    A workbook or an npz file is a format of its own, and stays zipped.
    """
    for _ in range(_MOST_LAYERS):
        if kind := next((k for k, (magic, _) in _STREAMS.items() if magic.match(body)), None):
            body = decompress(kind, body, reading)
        elif body[257:263] in (b"ustar\0", b"ustar "):
            body = _only_tar_member(body, reading)
        elif body.startswith(ZIP_MAGIC) and (inner := _only_zip_member(body, reading)) is not None:
            body = inner
        else:
            break
    return body


def decompress(kind: str, body: bytes, reading: Reading) -> bytes:
    """Decompress a stream whose `kind` is gzip, bzip2, xz or zstd, within the limit on a body."""
    with refusing_damaged(f"{kind} stream"), _STREAMS[kind][1](body) as stream:
        reading.spend(_OPENING_CELLS)
        plain = _read_within_limit(stream, f"the {kind} stream", reading)
    reading.spend(len(plain) / _BYTES_A_CELL.get(kind, 300))
    return plain


def _read_within_limit(stream: Any, what: str, reading: Reading) -> bytes:
    """Read a stream to its end, counting bytes as they come, since a stated size may be false."""
    with io.BytesIO() as plain:
        while chunk := stream.read(_STEP):
            reading.expand_to(plain.tell() + len(chunk), what)
            reading.claim(len(chunk) * 9 // 8)
            plain.write(chunk)
        return plain.getvalue()


def is_workbook(body: bytes, reading: Reading) -> bool:
    """Return whether a zip file is an Excel or OpenDocument workbook."""
    with refusing_damaged("zip archive"):
        return any(map(_WORKBOOK.fullmatch, open_zip(body, reading)[0].namelist()))


def _only_zip_member(body: bytes, reading: Reading) -> bytes | None:
    """Return the one file in a zip archive, or None for a workbook or an npz file."""
    with refusing_damaged("zip archive"):
        archive, _ = open_zip(body, reading)
        names = [name for name in archive.namelist() if not _CLUTTER.fullmatch(name)]
        if any(map(_WORKBOOK.fullmatch, names)) or all(name.endswith(".npy") for name in names):
            return None
        with archive.open(_require_one_file(names)) as stream:
            return _read_within_limit(stream, "the archive", reading)


def _only_tar_member(body: bytes, reading: Reading) -> bytes:
    """Return the content of the one file in a tar archive, refusing none or several."""
    reading.claim(3 * len(body))
    with (
        refusing_damaged("tar archive"),
        tarfile.open(fileobj=io.BytesIO(body), mode="r:") as archive,
    ):
        names = [m.name for m in archive if m.isfile() and not _CLUTTER.fullmatch(m.name)]
        return _read_within_limit(
            archive.extractfile(_require_one_file(names)), "the archive", reading
        )


def _require_one_file(names: list[str]) -> str:
    if len(names) != 1:
        raise UnusableError(
            "unknown_array",
            f"An archive must hold one file, and this one has {len(names)}: "
            f"{listing([quote(name) for name in names[:8]], len(names))}. Unzip it, and send one.",
        )
    return names[0]


def open_zip(body: bytes, reading: Reading) -> tuple[zipfile.ZipFile, int]:
    """Open a zip archive, and return it with its size once inflated.

    That is the stated size, to which zipfile holds each member.
    """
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
    """Return the content of one zip member, inflated a step at a time.

    `ZipFile.read` would inflate all that is there before cutting it to the stated size.
    """
    with archive.open(member) as stream:
        return b"".join(iter(lambda: stream.read(_STEP), b""))
