"""Finding the tables of a file that has several, one below the other."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, listing, quote
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import FileWarning, Notice

Counts = NDArray[np.intp]

_MOST_TABLES = 200


@dataclass(frozen=True)
class Outline:
    """Of the rows that are not empty."""

    row_numbers: Counts
    numbers: Counts  # how many of its cells are numbers or gaps
    texts: Counts
    leaders: Sequence[str]
    cells: Callable[[list[int]], list[list[str]]]  # of some rows, at the cost of a pass


def chosen_table(outline: Outline, reading: Reading) -> tuple[slice, list[Notice]]:
    """The rows of the table that `reading` asks for, with its titles."""
    starts = [0, *_later_starts(outline)]
    if reading.table > len(starts):
        raise UnusableError(
            "invalid_option",
            f"`table` is {reading.table}, but `{reading.name}` holds {len(starts)}. Count from 1.",
        )
    others = [
        f"{number} (from row {outline.row_numbers[start]}, {quote(outline.leaders[start])})"
        for number, start in enumerate(starts, 1)
        if number != reading.table
    ]
    message = (
        f"`{reading.name}` holds {len(starts)} tables, and only number {reading.table} was read. "
        f"`table` picks another: {listing(others)}."
    )
    rows = slice(starts[reading.table - 1], [*starts, None][reading.table])
    return rows, [FileWarning.IGNORED_TABLES(message)] if others else []


def _later_starts(outline: Outline) -> list[int]:
    """A table starts at a header that has rows of numbers both above it and right under it."""
    numeric = (outline.numbers >= 2) & (outline.numbers >= outline.texts)
    above = np.cumsum(numeric, dtype=np.int64) - numeric.astype(np.int64)
    if above[-1] < 2:
        return []
    first = int(numeric.argmax())
    # The first header is the row above the first numbers, or is itself a row of numbers.
    header = (
        first - 1 if first and 2 * outline.texts[first - 1] >= outline.numbers[first] else first
    )
    last_numeric = np.maximum.accumulate(np.where(numeric, np.arange(len(numeric)), 0))
    gaps = np.cumsum(np.append(0, np.diff(outline.row_numbers) > 1))
    parted = np.append(False, gaps[1:] > gaps[last_numeric[:-1]])  # by an empty row, from numbers
    possible = (above >= 2) & np.append(numeric[1:], False)
    worded = possible & (outline.numbers == 0) & (2 * outline.texts >= np.roll(outline.numbers, -1))
    leader = outline.leaders[header]
    same_corner = possible & np.array([own == leader for own in outline.leaders])
    # Where most rows share the leader, it is a class of the samples, not a header's corner.
    same_corner &= 3 * np.count_nonzero(same_corner) < len(numeric)
    candidates = np.flatnonzero((worded & parted) | same_corner)[:_MOST_TABLES].tolist()
    if not candidates:
        return []

    model, *rows = outline.cells([header, *candidates])
    named = header < first or outline.texts[header] > 0 or not model[0]
    starts = []
    for index, cells in zip(candidates, rows, strict=True):
        words = [cell for cell in cells if cell]
        if worded[index] and parted[index]:
            is_header = len(set(words)) == len(words) > 1
            # A few settings above the one table, with a number or two each, are no table.
            is_header &= named or 2 * outline.numbers[first] > outline.numbers[index + 1]
        else:
            is_header = (
                named and cells == model and (header < first or parted[index] or _ordered(cells))
            )
        if is_header:
            starts.append(int(last_numeric[index - 1]) + 1)
    return starts


def _ordered(cells: list[str]) -> bool:
    """As wavelengths are, unlike a sample that happens to repeat."""
    steps = {(len(a), a) < (len(b), b) for a, b in itertools.pairwise(cells[1:])}
    return len(cells) > 4 and len(steps) == 1 and len(set(cells)) == len(cells)
