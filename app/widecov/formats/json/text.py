"""Parsing JSON text into Python objects, within limits on nesting and memory."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from widecov.errors import LimitError, UnreadableError, WidecovError, quote
from widecov.tables.reader_settings import Reading

_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
_BYTES_PER_VALUE = 120


def loads(text: bytes, reading: Reading, depth: int = 0) -> Any:
    """Parse JSON with the standard parser, which reads the NaN that Python and pandas write.

    `depth` is that of the container around `text`, if it is a part of a document.
    """
    lists = text.count(b"[")
    reading.claim(3 * len(text) + _BYTES_PER_VALUE * (text.count(b",") + lists))
    reading.spend(lists)
    if depth + lists + text.count(b"{") > reading.max_depth:
        brackets = np.frombuffer(_STRING.sub(b"", text).translate(None, _NOT_BRACKETS), np.uint8)
        steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
        check_depth(depth + int(np.cumsum(steps, dtype=np.int32).max(initial=0)), reading)
    try:
        document = _DECODER.decode(text.decode())
        if _SURROGATE.search(text):  # half of a pair could never be written back as UTF-8
            json.dumps(document, ensure_ascii=False).encode()
    except WidecovError:
        raise
    except ValueError as error:
        cause = "a number or character that cannot be represented"
        if isinstance(error, json.JSONDecodeError):
            cause = f"{error.msg} at line {error.lineno}, column {error.colno}"
        elif isinstance(error, UnicodeDecodeError):
            cause = "it is not UTF-8; set `encoding` to its code page, such as cp1252"
        raise invalid(cause) from None
    return document


def invalid(cause: str) -> UnreadableError:
    """Return the error for a body that is not valid JSON, naming the cause."""
    return UnreadableError(
        "invalid_json",
        f"The body is not valid JSON: {cause}. Check that it is not truncated, and that its "
        "Content-Type is right.",
    )


def check_depth(depth: int, reading: Reading) -> None:
    """Refuse JSON that nests more deeply than `reading` allows."""
    if depth > reading.max_depth:
        raise LimitError(
            "json_too_deep",
            f"JSON may nest {reading.max_depth} levels deep; this nests {depth:,}. A matrix is a "
            "list of rows, each a list of numbers.",
        )


def refuse_repeats(keys: Iterable[str]) -> None:
    """Raise the error for a key that appears twice in one object, if `keys` holds any."""
    for key in keys:
        raise UnreadableError(
            "invalid_json", f"The key {quote(key)} appears twice in one object. Keep one."
        )


def _dict_of_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object's dict from its pairs, refusing a key that appears twice."""
    document = dict(pairs)
    if len(document) < len(pairs):
        refuse_repeats(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
    return document


_DECODER = json.JSONDecoder(object_pairs_hook=_dict_of_unique_keys)
