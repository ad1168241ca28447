"""NumPy's archive of named arrays."""

from dataclasses import replace

import numpy as np

from widecov.formats import npy
from widecov.formats.base import ARRAY_NAMES, Chunks, Payload, Result, check_array_name, reading_as
from widecov.formats.envelopes.compressed import inflate, open_zip
from widecov.formats.envelopes.stored_zip import stored_zip
from widecov.formats.json import dumps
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


def write(result: Result) -> Chunks:
    summary = dumps(result.summary)
    arrays = [("summary", np.frombuffer(summary, np.uint8)), *result.flat()]
    return stored_zip({f"{name}.npy": npy.array_chunks(array) for name, array in arrays})
