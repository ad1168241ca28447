"""A sheet of cells, parsed but not yet understood."""

import itertools
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError
from widecov.tables.grids.cells import CellReader, Kind, text_of
from widecov.tables.reading import Reading

# Each call starts again, and yields every row with its number in the file.
RowSource = Callable[[], Iterator[tuple[int, Sequence[object]]]]

_BYTES_PER_CELL, _BYTES_PER_ROW = 32, 200
_REMEMBERED_CELLS = 2**16


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, cut or padded to the usual length of a row with numbers.

    Text is not kept, except each row's first; `row` goes back to the source for it.
    """

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]
    row_numbers: NDArray[np.intp]
    lengths: NDArray[np.intp]  # cells in the row as it was written
    used: NDArray[np.intp]  # the same, less trailing blanks
    leaders: list[str]  # each row's first cell that is not blank
    source: RowSource
    head: list[Sequence[object]]
    margin: int  # empty columns on the left, which everything above leaves out

    def row(self, index: int | np.integer) -> list[str]:
        if index < len(self.head):
            cells = self.head[index]
        else:
            cells = next(row for number, row in self.source() if number == self.row_numbers[index])
        return [text_of(cell) for cell in cells[self.margin :]] or [""]

    def ragged(self, row: int, name: str) -> UnreadableError:
        usual = self.kinds.shape[1] + self.margin
        return UnreadableError(
            "ragged_rows",
            f"Every row must have the same length, but row {self.row_numbers[row]} of `{name}` has "
            f"{self.lengths[row] + self.margin} cells where most have {usual}. Mend that row, "
            "check that the file is not truncated, or set `delimiter`, `decimal` or `skip_rows`.",
        )


def parse_grid(
    source: RowSource, cells: CellReader, reading: Reading, *, pad: bool = False
) -> Grid:
    """`pad` is for sources whose rows simply end at their last value."""
    numbers, kinds, facts = array("d"), bytearray(), array("q")
    leaders: list[str] = []
    head: list[Sequence[object]] = []
    claimed = 0
    for number, row in itertools.dropwhile(lambda item: item[0] <= reading.skip_rows, source()):
        values, row_kinds = _parse_row(row, cells)
        used = len(row_kinds.rstrip(bytes([Kind.BLANK])))
        if not used:
            continue
        needed = _BYTES_PER_CELL * (len(numbers) + used) + _BYTES_PER_ROW * len(leaders)
        if needed > claimed:
            reading.expand_to_table(len(numbers) + used)
            reading.claim(more := needed - claimed + 2**20)
            claimed += more
        if len(numbers) < _REMEMBERED_CELLS:
            head.append(row)
        facts.extend((number, len(row), used, len(numbers), Kind.NUMBER in row_kinds))
        leaders.append(text_of(row[len(row) - len(row_kinds.lstrip(bytes([Kind.BLANK])))]))
        numbers.extend(values[:used])
        kinds += row_kinds[:used]

    row_numbers, lengths, used_lengths, starts, numeric = np.array(facts, np.intp).reshape(-1, 5).T
    if not numeric.any():
        raise UnusableError(
            "no_numbers",
            f"`{reading.name}` holds no numbers. Send a table with one row for each sample; if it "
            "is one, set `delimiter`, `decimal` or `encoding`.",
        )
    if pad:
        lengths[:] = used_lengths.max()
    width = _usual_length(lengths[numeric > 0])
    reading.expand_to_table(width * len(starts))
    reading.claim(max(0, _BYTES_PER_CELL * width * len(starts) - claimed))
    numbers.frombytes(bytes(8 * width))
    kinds += bytes(width)
    grid_numbers = sliding_window_view(np.frombuffer(numbers), width)[starts]
    grid_kinds = sliding_window_view(np.frombuffer(kinds, np.uint8), width)[starts]
    beyond = np.arange(width) >= used_lengths[:, None]
    grid_numbers[beyond], grid_kinds[beyond] = np.nan, Kind.BLANK
    filled = grid_kinds != Kind.BLANK
    margin = int(filled[(numeric > 0) | (filled.sum(axis=1) > 1)].any(axis=0).argmax())
    return Grid(
        grid_numbers[:, margin:],
        grid_kinds[:, margin:],
        row_numbers,
        lengths - margin,
        np.maximum(used_lengths - margin, 0),
        leaders,
        source,
        head,
        margin,
    )


def _parse_row(row: Sequence[object], cells: CellReader) -> tuple[list[float], bytes]:
    if not row:
        return [], b""
    first, first_kind = cells.read(row[0])  # often a label, before plain numbers
    if (rest := cells.plain_numbers(row[1:])) is not None:
        return [first, *rest], bytes([first_kind]) + bytes(len(rest))
    values, kinds = zip(*map(cells.read, row), strict=True)
    return list(values), bytes(kinds)


def _usual_length(lengths: NDArray[np.intp]) -> int:
    """The commonest; among equals, the one that comes first."""
    values, firsts, counts = np.unique(lengths, return_index=True, return_counts=True)
    return int(values[np.lexsort((firsts, -counts))[0]])
