"""Reading and writing a JSON body: an object of arrays and options, or one array alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from widecov.errors import UnreadableError, UnusableError
from widecov.formats.base import Chunks, Payload, Result, are_column_names, row_blocks
from widecov.formats.envelopes.charsets import as_utf8, marked_encoding
from widecov.formats.json import arrays, pieces
from widecov.formats.json.arrays import PANDAS_KEYS, table_from_json
from widecov.formats.json.matrix import Matrices, lift_matrices
from widecov.formats.json.pieces import is_nested, plain
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, as_table
from widecov.vocabulary.arrays import ARRAY_NAMES, COVARIATES, WEIGHTS


def read(body: bytes, reading: Reading) -> Payload:
    """Read a JSON body as its arrays, and the options that stand beside them."""
    if marked_encoding(body) or reading.encoding:
        reading.claim(3 * len(body))
        body, _ = as_utf8(body, reading.encoding, reading.name)
    document, matrices = _parse(body, reading)
    if isinstance(document, dict) and document.keys() >= arrays.BIOM_KEYS:
        return Payload({reading.name: arrays.table_from_biom(document, reading)})
    names: tuple[str, ...] = ARRAY_NAMES
    if key := _key_of_lone_array(document):
        document[reading.name] = document.pop(key)
        names = (reading.name,)
    elif _is_bare_array(document, matrices, reading):
        document, names = {reading.name: document}, (reading.name,)
    if not isinstance(document, dict):
        raise UnusableError(
            "invalid_shape", 'The JSON body must be an object such as {"data": [[1, 2], [3, 5]]}.'
        )
    options = {key: plain(value) for key, value in document.items() if key not in names}
    column = document.get(WEIGHTS)
    column = column[0] if isinstance(column, list) and len(column) == 1 else column
    if isinstance(column, str) and column not in matrices:
        options[WEIGHTS] = document.pop(WEIGHTS)
    named = document.get(COVARIATES)
    if named and are_column_names(named) and not (isinstance(named, str) and named in matrices):
        options[COVARIATES] = document.pop(COVARIATES)
    reading = reading.but(**reading.check_options(options))
    tables: dict[str, Table] = {}
    sent = [name for name in names if not _is_absent(document.get(name), name)]
    for name in sent:
        value, own = document[name], reading.after(tables, sent).but(name=name)
        if isinstance(value, str) and value in matrices:
            tables[name] = as_table(matrices[value], name)
        else:
            tables[name] = table_from_json(value, own)
        if name == "data" and reading.index and tables[name].columns is None:
            raise UnusableError(
                "invalid_option", "`index` is for tables with names. For plain rows, set exclude=1."
            )
    return Payload(tables, options)


def write(result: Result) -> Chunks:
    """Encode a result as one JSON object that holds its summary and its outputs."""
    return list(_encode_in_chunks({**result.summary, **result.outputs}))


def dumps(value: Any) -> bytes:
    """Encode a small value as JSON in one call. A complex array becomes its `real` and `imag`."""
    return orjson.dumps(value, default=_complex_as_object, option=orjson.OPT_SERIALIZE_NUMPY)


def _key_of_lone_array(document: Any) -> str | None:
    """Return the key of the only table in a JSON object such as {"returns": [[…]]}.

    The result is None if the object has any key that the API defines as an array, such as `data`,
    or if it has no table or several.
    """
    if not isinstance(document, dict) or len(document) > 64 or document.keys() & {*ARRAY_NAMES}:
        return None

    def is_table(value: Any) -> bool:
        parts = (
            value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        )
        return is_nested(next(iter(parts), None))

    tables = [key for key, value in document.items() if is_table(value) and key != "methods"]
    return tables[0] if len(tables) == 1 else None


def _is_absent(value: Any, name: str) -> bool:
    """Return whether an array's value means that it was not sent.

    R writes NULL as {}, and generated clients write a list that was never set as [].
    """
    return value is None or (name != "data" and value in ([], {}))


def _is_bare_array(document: Any, matrices: Matrices, reading: Reading) -> bool:
    """Return whether the document is itself one array, and not an object that holds arrays."""
    if not isinstance(document, dict):
        return isinstance(document, list) or (isinstance(document, str) and document in matrices)
    if "data" in document and document.keys() <= PANDAS_KEYS:
        return bool(document.keys() & {"columns", "schema"})
    nested = bool(document) and all(map(is_nested, document.values()))
    return not document.keys() & set(ARRAY_NAMES) and (nested or reading.name != "data")


def _parse(body: bytes, reading: Reading) -> tuple[Any, Matrices]:
    """Parse a JSON body, and return the document with its matrices of numbers held apart.

    Where the quick path can read a matrix, the document has a placeholder string, which is its key.
    """
    rest, matrices = lift_matrices(body, reading)
    if matrices:
        try:
            document = pieces.loads(rest, reading)
            found = document.values() if isinstance(document, dict) else [document]
            if isinstance(document, dict) and "columns" in document:
                found = []  # a table, whose columns must be looked at one by one
            if set(matrices) <= {value for value in found if isinstance(value, str)}:
                return document, matrices
        except UnreadableError:
            pass  # parsed again below, so that the message gives the true position
    return pieces.loads(body, reading), {}


def _complex_as_object(array: Any) -> dict[str, Any]:
    """Convert a complex array to {"real": …, "imag": …} for orjson; else raise TypeError."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind == "c"):
        raise TypeError
    return {"real": array.real.copy(), "imag": array.imag.copy()}


def _encode_in_chunks(value: Any) -> Iterator[bytes | memoryview]:
    """Yield a value's JSON text in pieces, with large arrays a block of rows at a time."""
    if isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            opening = (b"," if index else b"{") + orjson.dumps(key) + b":"
            if isinstance(item, int | str | None):
                yield opening + orjson.dumps(item)
            else:
                yield opening
                yield from _encode_in_chunks(item)
        yield b"}" if value else b"{}"
    elif isinstance(value, np.ndarray) and value.dtype.kind == "c":
        yield from _encode_in_chunks({"real": value.real, "imag": value.imag})
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        yield orjson.dumps(value.tolist())
    elif isinstance(value, np.ndarray) and value.ndim > 2 and value[:1].size > 2**16:
        for index, matrix in enumerate(value):
            yield b"," if index else b"["
            yield from _encode_in_chunks(matrix)
        yield b"]"
    elif isinstance(value, np.ndarray):
        for index, block in enumerate(row_blocks(value)):
            yield b"," if index else b"["
            yield memoryview(orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY))[1:-1]
        yield b"]" if len(value) else b"[]"
    else:
        yield orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
