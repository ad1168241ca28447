"""Large JSON, parsed a piece at a time, so that no call holds the interpreter for long.

A run of a container's children is cut at a likely place and wrapped in its brackets. If that
parses, the cut was right; if not, a shorter run is tried, and at last one child alone.

A flat list or object of mostly numbers, held as an array instead of as Python objects.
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

_BLOCK = 2**17
_NUMBERS = {float, int}


LONGEST_RUN, _SHORTEST_RUN = 2**20, 64
_LONG_LINE = 32  # shorter ones stay as they are
_SPACE = re.compile(rb"[ \t\r\n]*+")
_SCALAR = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"|[^\s,:\[\]{}"]++', re.DOTALL)
_KEY = re.compile(rb'("[^"\\]*+(?:\\.[^"\\]*+)*+")[ \t\r\n]*+:[ \t\r\n]*+', re.DOTALL)
_TWO_LINES = re.compile(rb"\s*+(?:\{[^\n]*\}|\[[^\n]*\])\s*\n\s*[{\[]")
_CLOSERS = {b"[": b"]", b"{": b"}"}


def loads(body: bytes, reading: Reading) -> Any:
    """Long flat lists and objects below the top come as Lines."""
    body = _lines_as_list(body, reading)
    if len(body) <= LONGEST_RUN:
        return text.loads(body, reading)
    parser = _Parser(body, reading)
    document = parser.value(0)
    if parser.skip_space() < len(body):
        raise parser.fault("Extra data")
    return document


@dataclass(frozen=True, eq=False)
class Line:
    numbers: NDArray[np.float64]  # NaN for null, and for whatever is in `others`
    others: dict[int, Any]  # by position: text, true, false, and nested values
    keys: tuple[str, ...] | None = None  # if it was an object

    @classmethod
    def of(cls, value: "Line | Sequence[Any] | dict[str, Any]") -> "Line":
        if isinstance(value, Line):
            return value
        keys, items = (
            (tuple(value), [*value.values()]) if isinstance(value, dict) else (None, value)
        )
        numbers, others = np.empty(len(items)), {}
        for start in range(0, len(items), _BLOCK):
            checkpoint()
            block = items[start : start + _BLOCK]
            if not set(map(type, block)) <= _NUMBERS:
                odd = [(k, item) for k, item in enumerate(block) if type(item) not in _NUMBERS]
                block = list(block)
                for position, item in odd:
                    block[position] = math.nan
                    if item is not None:
                        others[start + position] = item
            try:
                struct.pack_into(f"{len(block)}d", numbers, 8 * start, *block)  # type: ignore[arg-type]
            except (struct.error, OverflowError):  # a whole number beyond float64
                numbers[start : start + _BLOCK] = [
                    x if abs(x) < 2**1023 or x != x else math.inf for x in block
                ]
        return cls(numbers, others, keys)

    @classmethod
    def of_numbers(cls, items: list[Any]) -> "Line | None":
        """The quick way, for a short list with no booleans. None unless they are all numbers."""
        try:
            packed = struct.pack(f"{len(items)}d", *items) if len(items) <= _BLOCK else None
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
        items = [self[position] for position in range(len(self))]
        return items if self.keys is None else dict(zip(self.keys, items, strict=True))


def plain(value: Any) -> Any:
    return value.plain() if isinstance(value, Line) else value


def keys_of(value: Any) -> tuple[str, ...] | None:
    """None unless it is an object."""
    return (
        value.keys if isinstance(value, Line) else tuple(value) if isinstance(value, dict) else None
    )


def is_list(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, Line) and value.keys is None)


def is_nested(value: Any) -> bool:
    return isinstance(value, list | dict | Line)


def _lines_as_list(body: bytes, reading: Reading) -> bytes:
    """JSON Lines: the first line closes, and the next opens with no comma between them."""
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
    def __init__(self, body: bytes, reading: Reading) -> None:
        self._body, self._reading, self._at = body, reading, 0
        self._unclaimed = replace(reading, claim=lambda size: None)  # for what is soon freed
        self._keys: tuple[str, ...] = ()  # the last record's, which the next most likely shares
        self._has_booleans = True  # the last run may have, which would pass as 1 and 0
        reading.claim(40 * LONGEST_RUN)

    def skip_space(self) -> int:
        self._at = _SPACE.match(self._body, self._at).end()  # type: ignore[union-attr]
        return self._at

    def fault(self, cause: str) -> UnreadableError:
        line, start = self._body.count(b"\n", 0, self._at), self._body.rfind(b"\n", 0, self._at)
        return text.invalid(f"{cause} at line {line + 1}, column {self._at - start}")

    def value(self, depth: int) -> Any:
        opener = self._body[self.skip_space() : self._at + 1]
        self._reading.spend(4)
        if opener in _CLOSERS:
            text.check_depth(depth + 1, self._reading)
            return self._container(opener, depth + 1)
        return self._token(_SCALAR, 0, "Expecting value")

    def _token(self, pattern: re.Pattern[bytes], group: int, fault: str) -> Any:
        try:
            if found := pattern.match(self._body, self._at, self._at + 2**24):
                value, self._at = text.loads(found[group], self._reading), found.end()
                return value
        except UnreadableError:
            pass
        raise self.fault(fault)

    def _container(self, opener: bytes, depth: int) -> Any:
        closer, reach = _CLOSERS[opener], LONGEST_RUN
        children: Any = [] if opener == b"[" else {}
        self._at += 1
        while children or not self._body.startswith(closer, self.skip_space()):
            self.skip_space()
            while (run := self._run(opener, reach, depth)) is None and reach > _SHORTEST_RUN:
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
                raise self.fault("Expecting ',' delimiter")
            self._at += 1
        self._at += 1
        return children

    def _run(self, opener: bytes, reach: int, depth: int) -> Any:
        """Some children from here on, or None."""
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
            run = _quickly(piece, depth, self._reading)
            if run is None:
                run = text.loads(piece, self._unclaimed, depth - 1)
        except UnreadableError:
            return None
        self._at = end if run else start
        self._has_booleans = _holds(piece, b"true") or _holds(piece, b"false")
        return run or None

    def _add(self, children: Any, run: Any) -> None:
        values = [self._compact(v) for v in (run.values() if isinstance(run, dict) else run)]
        self._reading.claim(sum(map(_bytes_of, values)) + 100 * len(run) * isinstance(run, dict))
        if isinstance(run, list):
            children += values
            return
        text.refuse_repeats(children.keys() & run.keys())
        children.update(zip(run, values, strict=True))

    def _compact(self, value: Any) -> Any:
        if not isinstance(value, list | dict) or len(value) < _LONG_LINE:
            return value
        if isinstance(value, list) and not self._has_booleans and (line := Line.of_numbers(value)):
            return line
        line = Line.of(value)
        if 2 * len(line.others) > len(line) or any(map(is_nested, line.others.values())):
            return value
        if line.keys and line.keys != self._keys:
            self._keys = line.keys
            self._reading.claim(100 * len(line))
        return replace(line, keys=line.keys and self._keys)


def _quickly(piece: bytes, depth: int, reading: Reading) -> Any:
    """By orjson, where that surely gives what the standard parser would; else None."""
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


def _holds(piece: bytes, word: bytes) -> bool:
    """A search for one byte is many times quicker, and numbers have no u and no l."""
    return word[2:3] in piece and word in piece


def _bytes_of(value: Any) -> int:
    if isinstance(value, Line):
        return 400 + 8 * len(value) + 200 * len(value.others)
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return 100 + 100 * len(value) * isinstance(value, dict) + sum(map(_bytes_of, items))
    return 60 + len(value) if isinstance(value, str) else 40
