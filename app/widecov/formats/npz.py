"""Reading and writing npz, NumPy's zip archive of named arrays."""

import struct
from collections.abc import Mapping

import numpy as np
from zlib_ng import zlib_ng

from widecov.errors import UnusableError, quote
from widecov.formats import npy
from widecov.formats.base import Chunks, Payload, Result, refusing_damaged
from widecov.formats.envelopes.compressed import inflate, open_zip
from widecov.formats.json import dumps
from widecov.runtime.guard import checkpoint
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.arrays import ARRAY_NAMES

_LARGEST_PLAIN = 2**31 - 1  # beyond which sizes and places need the 64-bit fields
_SEE_ZIP64 = 0xFFFFFFFF  # in a 32-bit field, says that the 64-bit one has the value
_FIRST_DAY = 0x21  # 1 January 1980, the earliest date that zip can write


def read(body: bytes, reading: Reading) -> Payload:
    """Read each member of an npz file as the array of its name. A lone member may have any name."""
    with refusing_damaged("npz file"):
        archive, size = open_zip(body, reading)
        reading.claim(2 * size)
        members, tables = archive.infolist(), {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            if name not in ARRAY_NAMES and len(members) == 1:
                name = reading.name
            else:
                _check_array_name(name)
            tables[name] = npy.read_table(inflate(archive, member), reading.but(name=name))
    return Payload(tables)


def write(result: Result) -> Chunks:
    """Encode a result as an npz file: a member for each array, and `summary` as bytes of JSON."""
    summary = dumps(result.summary)
    arrays = [("summary", np.frombuffer(summary, np.uint8)), *result.flat()]
    return _uncompressed_zip({f"{name}.npy": npy.array_chunks(array) for name, array in arrays})


def _uncompressed_zip(members: Mapping[str, Chunks]) -> Chunks:
    """Build a zip file around the members' chunks, without compressing or copying them.

    zipfile would do, but its checksum takes a tenth of a large reply's time, and cannot be
    replaced.
    """
    chunks, entries, place = Chunks(), list[bytes](), 0
    for text, content in members.items():
        name, size, checksum = text.encode("ascii"), sum(map(len, content)), 0
        for chunk in content:
            checkpoint()
            checksum = zlib_ng.crc32(chunk, checksum)
        is_large = max(size, place) > _LARGEST_PLAIN
        shown, start = (_SEE_ZIP64, _SEE_ZIP64) if is_large else (size, place)
        version = 45 if is_large else 20
        shared_fields = struct.pack(
            "<5H3LH", version, 0, 0, 0, _FIRST_DAY, checksum, shown, shown, len(name)
        )
        extra = struct.pack("<2H2Q", 1, 16, size, size) if is_large else b""
        header = b"PK\3\4" + shared_fields + struct.pack("<H", len(extra)) + name + extra
        extra = struct.pack("<2H3Q", 1, 24, size, size, place) if is_large else b""
        rest = struct.pack("<4H2L", len(extra), 0, 0, 0, 0, start)
        entries.append(b"PK\1\2" + struct.pack("<H", version) + shared_fields + rest + name + extra)
        chunks += [header, *content]
        place += len(header) + size

    directory, count, end = b"".join(entries), len(entries), b""
    if place > _LARGEST_PLAIN:
        end = b"PK\6\6" + struct.pack(
            "<Q2H2L4Q", 44, 45, 45, 0, 0, count, count, len(directory), place
        )
        end += b"PK\6\7" + struct.pack("<LQL", 0, place + len(directory), 1)
        place = _SEE_ZIP64
    end += b"PK\5\6" + struct.pack("<4H2LH", 0, 0, count, count, len(directory), place, 0)
    return [*chunks, directory + end]


def _check_array_name(name: str) -> None:
    """Refuse a name that is not that of any array a caller may send."""
    if name not in ARRAY_NAMES:
        raise UnusableError(
            "unknown_array",
            f"There is no array called {quote(name)}. Name each one of {', '.join(ARRAY_NAMES)}.",
        )
