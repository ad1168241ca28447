"""A sheet of cells, parsed but not yet understood.

Finding the tables of a file that has several, one below the other.
"""

import functools
import itertools
import operator
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError, listing, quote
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.cells import CellReader, Kind, text_of
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import FileWarning, Notice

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
    notices: list[Notice]

    def column(self, rows: NDArray[np.intp], column: int) -> list[str]:
        """Its text in those rows, which are in order."""
        if (self.kinds[rows, :column] == Kind.BLANK).all():
            blank = self.kinds[rows, column] == Kind.BLANK
            if len(rows) and np.ptp(rows) < len(rows) and not blank.any():
                return self.leaders[rows[0] : rows[-1] + 1]
            return [
                "" if gap else self.leaders[row]
                for row, gap in zip(rows.tolist(), blank, strict=True)
            ]
        return self._reread(rows, [column])[0]

    def columns(self, rows: NDArray[np.intp], columns: Sequence[int]) -> list[list[str]]:
        return [self.column(rows, columns[0])] if len(columns) == 1 else self._reread(rows, columns)

    def _reread(self, rows: NDArray[np.intp], columns: Sequence[int]) -> list[list[str]]:
        found: list[list[str]] = [[] for _ in columns]
        places = [self.margin + column for column in columns]
        for _, cells in _rows_numbered(self.source, self.row_numbers[rows]):
            for at, texts in zip(places, found, strict=True):
                texts.append(text_of(cells[at]) if at < len(cells) else "")
        return found

    def row(self, index: int | np.integer) -> list[str]:
        if index < len(self.head):
            cells = self.head[index]
        else:
            cells = next(_rows_numbered(self.source, self.row_numbers[[int(index)]]))[1]
        return [text_of(cell) for cell in cells[self.margin :]] or [""]

    def ragged(self, row: int, name: str) -> UnreadableError:
        usual = self.kinds.shape[1] + self.margin
        return UnreadableError(
            "ragged_rows",
            f"Every row must have the same length, but row {self.row_numbers[row]} of `{name}` has "
            f"{self.lengths[row] + self.margin} cells where most have {usual}. Mend that row, "
            "check that the file is not truncated, or set `delimiter`, `decimal` or `skip_rows`.",
        )


@dataclass(frozen=True)
class Block:
    """Consecutive rows of one length, already parsed."""

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]
    leaders: list[str]
    slow_cells: int  # how many of them Python had to read


class _Cells:
    """Rows that are not empty, laid end to end without their trailing blanks."""

    def __init__(self, cells: CellReader, reading: Reading) -> None:
        self._cells, self._reading = cells, reading
        self.numbers, self.kinds = array("d"), bytearray()
        self.facts = array("q")  # for each row: its number, length, used length and start
        self.leaders: list[str] = []
        self.head: list[Sequence[object]] = []
        self.claimed = 0

    def add_row(self, number: int, row: Sequence[object]) -> None:
        values, kinds, slow_cells = _parse_row(row, self._cells)
        self._reading.spend(slow_cells + len(row) / 4)
        if not (used := len(kinds.rstrip(bytes([Kind.BLANK])))):
            return
        self._make_room(used, 1)
        if len(self.numbers) < _REMEMBERED_CELLS and len(self.head) == len(self.leaders):
            self.head.append(row)
        self.facts.extend((number, len(row), used, len(self.numbers)))
        self.leaders.append(text_of(row[len(row) - len(kinds.lstrip(bytes([Kind.BLANK])))]))
        self.numbers.extend(values[:used])
        self.kinds += kinds[:used]

    def add_block(self, first_number: int, block: Block) -> None:
        count, width = block.kinds.shape
        self._make_room(count * width, count)
        self._reading.spend(block.slow_cells + count + count * width / 20)
        rows, used = np.arange(count), np.full(count, width)
        if len(short := np.flatnonzero(block.kinds[:, -1] == Kind.BLANK)):
            filled = block.kinds[short, ::-1] != Kind.BLANK
            used[short] = (width - filled.argmax(axis=1)) * filled.any(axis=1)
        facts = [first_number + rows, np.full(count, width), used, len(self.numbers) + width * rows]
        kept = used > 0
        self.facts.frombytes(np.column_stack(facts)[kept].astype(np.int64).tobytes())
        self.leaders += itertools.compress(block.leaders, kept)
        self.numbers.frombytes(block.numbers.data.cast("B"))
        self.kinds += block.kinds.data.cast("B")

    def _make_room(self, cells: int, rows: int) -> None:
        cells, rows = cells + len(self.numbers), rows + len(self.leaders)
        if (needed := _BYTES_PER_CELL * cells + _BYTES_PER_ROW * rows) > self.claimed:
            self._reading.expand_to_table(cells)
            self._reading.claim(more := needed - self.claimed + 2**20)
            self.claimed += more


def parse_grid(
    source: RowSource,
    cells: CellReader,
    reading: Reading,
    *,
    pad: bool = False,
    pieces: Iterable[tuple[int, Sequence[object] | Block]] | None = None,
) -> Grid:
    """`pad` is for sources whose rows simply end at their last value.

    `pieces` are the same rows as the source's, with some of them already parsed in blocks.
    """
    parsed = _Cells(cells, reading)
    for number, piece in source() if pieces is None else pieces:
        if isinstance(piece, Block):
            parsed.add_block(number, piece)
        elif number > reading.skip_rows:
            parsed.add_row(number, piece)
    numbers, kinds, claimed = parsed.numbers, parsed.kinds, parsed.claimed
    facts = np.array(parsed.facts, np.intp).reshape(-1, 4)

    flat_kinds = np.frombuffer(bytes(kinds), np.uint8)

    def count(*wanted: int) -> NDArray[np.intp]:
        flags = functools.reduce(operator.ior, (flat_kinds == kind for kind in wanted))
        if np.count_nonzero(flags) > len(flags) // 16:
            return np.add.reduceat(flags, facts[:, 3], dtype=np.int32).astype(np.intp)
        return np.diff(np.flatnonzero(flags).searchsorted(np.append(facts[:, 3], len(flags))))

    def cells_of(rows: list[int]) -> list[list[str]]:
        found = dict(_rows_numbered(source, facts[rows, 0]))
        return [list(map(text_of, found[facts[row, 0]][: facts[row, 2]])) for row in rows]

    numeric = count(Kind.NUMBER, Kind.FOREIGN)
    chosen, notices = slice(None), list[Notice]()
    if reading.is_of_covariates:  # where text is data too
        numeric = facts[:, 2]
    elif numeric.any():
        values, texts = numeric + count(Kind.MARKER) * (numeric > 0), count(Kind.TEXT, Kind.DATE)
        chosen, notices = chosen_table(
            Outline(facts[:, 0], values, texts, parsed.leaders, cells_of), reading
        )
    row_numbers, lengths, used_lengths, starts = facts[chosen].T
    numeric, leaders, head = numeric[chosen], parsed.leaders[chosen], parsed.head[chosen]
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
    # Rows that lie end to end already need no copy.
    is_even = np.all(np.diff(starts) == width)
    places = slice(starts[0], starts[-1] + 1, width) if is_even else starts
    grid_numbers, grid_kinds = (
        sliding_window_view(np.frombuffer(flat, kind), width, writeable=True)[places]
        for flat, kind in ((numbers, np.float64), (kinds, np.uint8))
    )
    if used_lengths.min() < width:
        beyond = np.arange(width) >= used_lengths[:, None]
        np.copyto(grid_numbers, np.nan, where=beyond)
        np.copyto(grid_kinds, np.uint8(Kind.BLANK), where=beyond)
    filled = grid_kinds != Kind.BLANK
    counted = numeric > 0
    counted[~counted] = filled[~counted].sum(axis=1) > 1
    margin = int(filled[counted].any(axis=0).argmax())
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
        notices,
    )


def _rows_numbered(
    source: RowSource, numbers: NDArray[np.intp]
) -> Iterator[tuple[int, Sequence[object]]]:
    wanted = set(numbers.tolist())
    for number, row in source():
        checkpoint()
        if number in wanted:
            wanted.remove(number)
            yield number, row
        if not wanted:
            return


def _parse_row(row: Sequence[object], cells: CellReader) -> tuple[list[float], bytes, int]:
    """Also how many of its cells were read one by one."""
    if not row:
        return [], b"", 0
    first, first_kind = cells.read(row[0])  # often a label, before plain numbers
    if (rest := cells.plain_numbers(row[1:])) is not None:
        return [first, *rest], bytes([first_kind]) + bytes(len(rest)), 1
    return *cells.read_all(row), len(row)


def _usual_length(lengths: NDArray[np.intp]) -> int:
    """The commonest; among equals, the one that comes first."""
    values, firsts, counts = np.unique(lengths, return_index=True, return_counts=True)
    return int(values[np.lexsort((firsts, -counts))[0]])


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
