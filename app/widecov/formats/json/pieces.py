"""Parsing large JSON a piece at a time, so that no call holds the interpreter for long.

A run of a container's children is cut at a likely place and wrapped in its brackets. If that
parses, the cut was right; if not, a shorter run is tried, and at last one child alone. Long rows of
numbers are packed into arrays as they come, to save memory.
"""

import io
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from widecov.errors import UnreadableError
from widecov.formats.json import text
from widecov.runtime.guard import checkpoint
from widecov.tables.reader_settings import Reading

_ITEMS_AT_ONCE = 2**17
_NUMBER_TYPES = {float, int}


LONGEST_RUN, _SHORTEST_RUN = 2**20, 64
_SHORTEST_PACKED = 32  # items; shorter lists and objects stay as they are
_SPACE = re.compile(rb"[ \t\r\n]*+")
_SCALAR = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"|[^\s,:\[\]{}"]++', re.DOTALL)
_KEY = re.compile(rb'("[^"\\]*+(?:\\.[^"\\]*+)*+")[ \t\r\n]*+:[ \t\r\n]*+', re.DOTALL)
_TWO_LINES = re.compile(rb"\s*+(?:\{[^\n]*\}|\[[^\n]*\])\s*\n\s*[{\[]")
_CLOSERS = {b"[": b"]", b"{": b"}"}


def loads(body: bytes, reading: Reading) -> Any:
    """Parse JSON or JSON Lines of any size.

    In a large document, long flat lists and objects below the top come as `PackedRow`s.
    """
    body = _lines_as_list(body, reading)
    if len(body) <= LONGEST_RUN:
        return text.loads(body, reading)
    parser = _Parser(body, reading)
    document = parser.value(0)
    if parser.skip_space() < len(body):
        raise parser.syntax_error("Extra data")
    return document


@dataclass(frozen=True, eq=False)
class PackedRow:
    """A flat JSON list or object of mostly numbers, held as an array and not as Python objects."""

    numbers: NDArray[np.float64]  # NaN for null, and for whatever is in `others`
    others: dict[int, Any]  # by position: text, true, false, and nested values
    keys: tuple[str, ...] | None = None  # if it was an object

    @classmethod
    def of(cls, value: "PackedRow | Sequence[Any] | dict[str, Any]") -> "PackedRow":
        """Pack a list or an object, whatever its items are."""
        if isinstance(value, PackedRow):
            return value
        keys, items = (
            (tuple(value), [*value.values()]) if isinstance(value, dict) else (None, value)
        )
        numbers, others = np.empty(len(items)), {}
        for start in range(0, len(items), _ITEMS_AT_ONCE):
            checkpoint()
            block = items[start : start + _ITEMS_AT_ONCE]
            if not set(map(type, block)) <= _NUMBER_TYPES:
                odd = [(k, item) for k, item in enumerate(block) if type(item) not in _NUMBER_TYPES]
                block = list(block)
                for position, item in odd:
                    block[position] = math.nan
                    if item is not None:
                        others[start + position] = item
            try:
                struct.pack_into(f"{len(block)}d", numbers, 8 * start, *block)  # type: ignore[arg-type]
            except (struct.error, OverflowError):  # a whole number beyond float64
                numbers[start : start + _ITEMS_AT_ONCE] = [
                    x if abs(x) < 2**1023 or x != x else math.inf for x in block
                ]
        return cls(numbers, others, keys)

    @classmethod
    def of_numbers(cls, items: list[Any]) -> "PackedRow | None":
        """Pack a short list with no booleans quickly, or return None unless it is all numbers."""
        try:
            packed = struct.pack(f"{len(items)}d", *items) if len(items) <= _ITEMS_AT_ONCE else None
        except (struct.error, OverflowError):
            return None
        return None if packed is None else cls(np.frombuffer(packed), {})

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: int) -> Any:
        number = float(self.numbers[position])
        if position in self.others or math.isnan(number):
            return self.others.get(position)
        return int(number) if number.is_integer() else number

    def plain(self) -> list[Any] | dict[str, Any]:
        """Return the list or the object that was packed."""
        items = [self[position] for position in range(len(self))]
        return items if self.keys is None else dict(zip(self.keys, items, strict=True))


def plain(value: Any) -> Any:
    """Return a parsed JSON value as ordinary Python objects, unpacking a `PackedRow`."""
    return value.plain() if isinstance(value, PackedRow) else value


def keys_of(value: Any) -> tuple[str, ...] | None:
    """Return the keys of a JSON object, packed or not; None for any other value."""
    if isinstance(value, PackedRow):
        return value.keys
    return tuple(value) if isinstance(value, dict) else None


def is_list(value: Any) -> bool:
    """Return whether a parsed JSON value is a list, packed or not."""
    return isinstance(value, list) or (isinstance(value, PackedRow) and value.keys is None)


def is_nested(value: Any) -> bool:
    """Return whether a parsed JSON value is a list or an object, packed or not."""
    return isinstance(value, list | dict | PackedRow)


def _lines_as_list(body: bytes, reading: Reading) -> bytes:
    """Rewrite JSON Lines as one JSON list, and leave other text as it is.

    In JSON Lines the first line closes, and the next opens with no comma between them.
    """
    if body.find(b"\n", 0, 2**25) in (-1, len(body) - 1) or not _TWO_LINES.match(body, 0, 2**25):
        return body
    reading.claim(2 * len(body))
    with io.BytesIO() as joined:
        for number, line in enumerate(io.BytesIO(body)):
            if not number % 1024:
                reading.spend(1024)
            joined.write(
                (b"," if joined.tell() else b"[") + line
                if line.strip()
                else b"\n" * bool(joined.tell())
            )
        joined.write(b"]")
        return joined.getvalue()


class _Parser:
    """A parser of large JSON that walks its lists and objects, parsing many items at a time."""

    def __init__(self, body: bytes, reading: Reading) -> None:
        self._body, self._reading, self._at = body, reading, 0
        self._unclaimed = reading.but(claim=lambda size: None)  # for what is soon freed
        self._keys: tuple[str, ...] = ()  # the last record's, which the next most likely shares
        self._has_booleans = True  # the last run may have, which would pass as 1 and 0
        reading.claim(40 * LONGEST_RUN)

    def skip_space(self) -> int:
        """Advance past any whitespace, and return the new position in bytes."""
        self._at = _SPACE.match(self._body, self._at).end()  # type: ignore[union-attr]
        return self._at

    def syntax_error(self, cause: str) -> UnreadableError:
        """Return the error for invalid JSON at the current line and column."""
        line, start = self._body.count(b"\n", 0, self._at), self._body.rfind(b"\n", 0, self._at)
        return text.invalid(f"{cause} at line {line + 1}, column {self._at - start}")

    def value(self, depth: int) -> Any:
        """Parse the next JSON value, which lies inside `depth` lists or objects."""
        opener = self._body[self.skip_space() : self._at + 1]
        self._reading.spend(4)
        if opener in _CLOSERS:
            text.check_depth(depth + 1, self._reading)
            return self._container(opener, depth + 1)
        return self._token(_SCALAR, 0, "Expecting value")

    def _token(self, pattern: re.Pattern[bytes], group: int, cause: str) -> Any:
        """Parse the scalar or key that `pattern` matches next, or raise `cause` as an error."""
        try:
            if found := pattern.match(self._body, self._at, self._at + 2**24):
                value, self._at = text.loads(found[group], self._reading), found.end()
                return value
        except UnreadableError:
            pass
        raise self.syntax_error(cause)

    def _container(self, opener: bytes, depth: int) -> Any:
        """Parse the list or object that opens at the current position, many items at a time."""
        closer, reach = _CLOSERS[opener], LONGEST_RUN
        children: Any = [] if opener == b"[" else {}
        self._at += 1
        while children or not self._body.startswith(closer, self.skip_space()):
            self.skip_space()
            while (run := self._parse_run(opener, reach, depth)) is None and reach > _SHORTEST_RUN:
                reach //= 8
            if run is None and opener == b"[":
                run, self._has_booleans = [self.value(depth)], True
            elif run is None:
                key = self._token(_KEY, 1, "Expecting a property name and a colon")
                run, self._has_booleans = {key: self.value(depth)}, True
            reach = min(8 * reach, LONGEST_RUN)
            self._add(children, run)
            if self._body.startswith(closer, self.skip_space()):
                break
            if not self._body.startswith(b",", self._at):
                raise self.syntax_error("Expecting ',' delimiter")
            self._at += 1
        self._at += 1
        return children

    def _parse_run(self, opener: bytes, reach: int, depth: int) -> Any:
        """Parse at once the items of a list or object that end within the next `reach` bytes.

        Returns None if the text cut off there does not parse.
        """
        body, start = self._body, self._at
        key = _KEY.match(body, start, start + reach) if opener == b"{" else None
        value = key.end() if key else start
        first = body[value : value + 1]
        end = body.rfind(_CLOSERS.get(first, b","), start, start + reach) + (first in _CLOSERS)
        if end <= start:
            return None
        piece = b"%s%s%s" % (opener, body[start:end], _CLOSERS[opener])
        self._reading.spend(len(piece) / 200)
        try:
            run = _parse_with_orjson(piece, depth, self._reading)
            if run is None:
                run = text.loads(piece, self._unclaimed, depth - 1)
        except UnreadableError:
            return None
        self._at = end if run else start
        self._has_booleans = _contains_word(piece, b"true") or _contains_word(piece, b"false")
        return run or None

    def _add(self, children: Any, run: Any) -> None:
        """Add the newly parsed items `run` to the list or object `children`, packing long rows."""
        values = [self._pack(v) for v in (run.values() if isinstance(run, dict) else run)]
        self._reading.claim(
            sum(map(_estimated_bytes, values)) + 100 * len(run) * isinstance(run, dict)
        )
        if isinstance(run, list):
            children += values
            return
        text.refuse_repeats(children.keys() & run.keys())
        children.update(zip(run, values, strict=True))

    def _pack(self, value: Any) -> Any:
        """Pack a long, flat list or object of mostly numbers; leave any other value as it is."""
        if not isinstance(value, list | dict) or len(value) < _SHORTEST_PACKED:
            return value
        if (
            isinstance(value, list)
            and not self._has_booleans
            and (packed := PackedRow.of_numbers(value))
        ):
            return packed
        packed = PackedRow.of(value)
        if 2 * len(packed.others) > len(packed) or any(map(is_nested, packed.others.values())):
            return value
        if packed.keys and packed.keys != self._keys:
            self._keys = packed.keys
            self._reading.claim(100 * len(packed))
        return replace(packed, keys=packed.keys and self._keys)


def _parse_with_orjson(piece: bytes, depth: int, reading: Reading) -> Any:
    """Parse with orjson if that surely gives what the standard parser would; else return None."""
    try:
        run = orjson.loads(piece)
    except orjson.JSONDecodeError as error:
        if b"NaN" in piece or b"Infinity" in piece or "infinity" in error.msg:
            return None
        raise text.invalid(error.msg) from None
    children = [*run.values()] if isinstance(run, dict) else run
    nested = [child for child in children if isinstance(child, list | dict)]
    octets = np.frombuffer(piece, np.uint8)  # numpy counts five times as fast as bytes do
    openers = np.count_nonzero(octets == ord("[")) + np.count_nonzero(octets == ord("{"))
    if openers != 1 + len(nested) or depth >= reading.max_depth:
        return None  # it may nest too deeply
    pairs = sum(len(each) for each in (run, *nested) if isinstance(each, dict))
    # orjson keeps the last of two equal keys in silence, and then there are colons to spare.
    if pairs == np.count_nonzero(octets == ord(":")):
        return run
    spaced = b" :" in piece or b"\t:" in piece or b"\n:" in piece or b"\r:" in piece
    return run if not spaced and pairs == piece.count(b'":') else None


def _contains_word(piece: bytes, word: bytes) -> bool:
    """Return whether "true" or "false" is in the text, looking first for its third letter.

    A search for one byte is many times quicker, and numbers have no u and no l.
    """
    return word[2:3] in piece and word in piece


def _estimated_bytes(value: Any) -> int:
    """Estimate the memory that a parsed JSON value takes, with all that is nested in it."""
    if isinstance(value, PackedRow):
        return 400 + 8 * len(value) + 200 * len(value.others)
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return 100 + 100 * len(value) * isinstance(value, dict) + sum(map(_estimated_bytes, items))
    return 60 + len(value) if isinstance(value, str) else 40
