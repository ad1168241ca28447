"""Converting the library's arguments and results just as a request to the service would."""

from typing import Any

import numpy as np
import orjson

from widecov.calls.arguments import as_parts
from widecov.estimation.operations import READ_OPTIONS, Operation
from widecov.estimation.options.requests import Options
from widecov.formats.base import Result
from widecov.formats.decoding import decode_parts
from widecov.formats.json import dumps
from widecov.runtime.guard import UNGUARDED
from widecov.tables.table import Table

_Json = dict[str, Any]


def read_arguments(
    operation: Operation[Options], arrays: _Json, options: _Json
) -> tuple[dict[str, Table], Options]:
    """Turn a call's arguments into tables and checked options, with the service's readers."""
    parts, fields = as_parts(arrays, options)
    plain = {name: part for name, (part, _) in parts.items() if isinstance(part, np.ndarray)}
    if len(plain) == len(parts) and fields.keys().isdisjoint(READ_OPTIONS):
        return operation.of_arrays(plain, fields)
    payload, checked = operation.read(
        lambda reading_for: decode_parts(parts, {}, reading_for), fields, UNGUARDED
    )
    return payload.tables, checked


def as_json(summary: _Json) -> _Json:
    """Return a summary as it would come back from JSON: plain lists, dicts and numbers."""
    return dict(orjson.loads(dumps(summary)))


def as_reply(result: Result) -> _Json:
    """Return a result as the dict that the client decodes: JSON values, and arrays as they are."""
    mean = result.summary.pop("mean")
    return {**as_json(result.summary), "mean": mean, **result.outputs}
