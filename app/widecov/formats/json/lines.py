"""A flat list or object of mostly numbers, held as an array instead of as Python objects."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.runtime.guard import checkpoint

_BLOCK = 2**17
_NUMBERS = {float, int}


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
