"""NumPy's archive of named arrays."""

import io
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from widecov.formats import npy
from widecov.formats.base import ARRAY_NAMES, Chunks, Payload, Result, check_array_name, reading_as
from widecov.formats.envelopes.compressed import inflate, open_zip
from widecov.tables.reader_settings import Reading


def read(body: bytes, reading: Reading) -> Payload:
    with reading_as("npz file"):
        archive, size = open_zip(body, reading)
        reading.claim(2 * size)
        members, tables = archive.infolist(), {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            if name not in ARRAY_NAMES and len(members) == 1:
                name = reading.name
            else:
                check_array_name(name)
            tables[name] = npy.read_table(inflate(archive, member), replace(reading, name=name))
    return Payload(tables)


class _ChunkFile(io.RawIOBase):
    """Keeps what is written without copying it. zipfile only ever rewrites whole headers."""

    def __init__(self) -> None:
        self.chunks: dict[int, bytes | memoryview] = {}
        self._position = 0

    def write(self, chunk: Any) -> int:
        if len(chunk):
            self.chunks[self._position] = chunk
        self._position += len(chunk)
        return len(chunk)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (self._position if whence else 0)
        return self._position


def write(result: Result) -> Chunks:
    summary = orjson.dumps(result.summary, option=orjson.OPT_SERIALIZE_NUMPY)
    file = _ChunkFile()
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in [("summary", np.frombuffer(summary, np.uint8)), *result.flat()]:
            large = array.nbytes > zipfile.ZIP64_LIMIT // 2
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=large) as member:
                for chunk in npy.array_chunks(array):
                    member.write(chunk)
    return list(file.chunks.values())
