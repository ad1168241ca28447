"""Parsing a sheet's cells into a grid, the first step in reading a table.

If the sheet has several tables, one below the other, the grid holds the one that was asked for.
`layout.py` then finds its header and its samples.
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
from widecov.tables.grids.cells import CellReader, Kind, cell_text
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import FileWarning, Notice

# Each call starts from the top, and yields every row with its number in the file.
RowSource = Callable[[], Iterator[tuple[int, Sequence[object]]]]

_BYTES_PER_CELL, _BYTES_PER_ROW = 32, 200
_REMEMBERED_CELLS = 2**16
_MOST_TABLES = 200


@dataclass(frozen=True)
class Grid:
    """The parsed cells of a sheet's non-empty rows, cut or padded to the usual row's length.

    Text is not kept, except each row's first cell; `row` goes back to the source for the rest.
    """

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]  # in which a marked number counts as a number, or as text
    cell_kinds: NDArray[np.uint8]  # as the cells were read, for their columns to settle
    row_numbers: NDArray[np.intp]
    lengths: NDArray[np.intp]  # cells in the row as it was written
    used_lengths: NDArray[np.intp]  # the same, less trailing blanks
    first_cells: list[str]  # each row's first cell that is not blank
    source: RowSource
    head: list[Sequence[object]]  # the top rows as the source gave them, to save reading again
    margin: int  # empty columns on the left, which the arrays above leave out
    notices: list[Notice]

    def column(self, rows: NDArray[np.intp], column: int) -> list[str]:
        """Return the text of one column in the given rows, which must be in order."""
        if (self.kinds[rows, :column] == Kind.BLANK).all():
            blank = self.kinds[rows, column] == Kind.BLANK
            if len(rows) and np.ptp(rows) < len(rows) and not blank.any():
                return self.first_cells[rows[0] : rows[-1] + 1]
            return [
                "" if gap else self.first_cells[row]
                for row, gap in zip(rows.tolist(), blank, strict=True)
            ]
        return self._reread(rows, [column])[0]

    def columns(self, rows: NDArray[np.intp], columns: Sequence[int]) -> list[list[str]]:
        """Return the text of several columns in the given rows, in one pass over the source."""
        return [self.column(rows, columns[0])] if len(columns) == 1 else self._reread(rows, columns)

    def _reread(self, rows: NDArray[np.intp], columns: Sequence[int]) -> list[list[str]]:
        """Read the source again, and return the text of each of `columns` in these rows."""
        found: list[list[str]] = [[] for _ in columns]
        places = [self.margin + column for column in columns]
        for _, cells in _rows_numbered(self.source, self.row_numbers[rows]):
            for at, texts in zip(places, found, strict=True):
                texts.append(cell_text(cells[at]) if at < len(cells) else "")
        return found

    def row(self, index: int | np.integer) -> list[str]:
        """Return the text of each cell in one row."""
        if index < len(self.head):
            cells = self.head[index]
        else:
            cells = next(_rows_numbered(self.source, self.row_numbers[[int(index)]]))[1]
        return [cell_text(cell) for cell in cells[self.margin :]] or [""]

    def ragged_error(self, row: int, name: str) -> UnreadableError:
        """Return the error for a row of the array `name` whose length differs from the usual."""
        usual = self.kinds.shape[1] + self.margin
        return UnreadableError(
            "ragged_rows",
            f"Every row must have the same length, but row {self.row_numbers[row]} of `{name}` has "
            f"{self.lengths[row] + self.margin} cells where most have {usual}. Mend that row, "
            "check that the file is not truncated, or set `delimiter`, `decimal` or `skip_rows`.",
        )


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a text file, all of one length, already parsed into numbers and kinds."""

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]
    first_cells: list[str]
    slow_cells: int  # how many of them Python had to read


def parse_grid(
    source: RowSource,
    cells: CellReader,
    reading: Reading,
    *,
    pad: bool = False,
    pieces: Iterable[tuple[int, Sequence[object] | Block]] | None = None,
) -> Grid:
    """Parse the rows of `source`, and return the grid of the table that `reading` asks for.

    `pad` is for sources whose rows simply end at their last value. `pieces` are the same rows as
    the source's, with some of them already parsed in blocks.
    """
    parsed = _RowBuffer(cells, reading)
    for number, piece in source() if pieces is None else pieces:
        if isinstance(piece, Block):
            parsed.add_block(number, piece)
        elif number > reading.skip_rows:
            parsed.add_row(number, piece)
    extents = np.array(parsed.extents, np.intp).reshape(-1, 4)
    all_row_numbers, _, all_used_lengths, all_starts = extents.T
    flat_kinds = np.frombuffer(bytes(parsed.kinds), np.uint8)

    def count(*wanted: int) -> NDArray[np.intp]:
        """Count each row's cells of these kinds."""
        flags = functools.reduce(operator.ior, (flat_kinds == kind for kind in wanted))
        if np.count_nonzero(flags) > len(flags) // 16:
            return np.add.reduceat(flags, all_starts, dtype=np.int32).astype(np.intp)
        return np.diff(np.flatnonzero(flags).searchsorted(np.append(all_starts, len(flags))))

    def cells_of(rows: list[int]) -> list[list[str]]:
        found = dict(_rows_numbered(source, all_row_numbers[rows]))
        return [
            list(map(cell_text, found[all_row_numbers[i]][: all_used_lengths[i]])) for i in rows
        ]

    numeric, for_layout = count(Kind.NUMBER, Kind.OTHER_NUMBER), None
    if flat_kinds.max(initial=0) > Kind.DATE:
        for_layout = _kinds_for_layout(numeric + count(Kind.MARKED), count(Kind.FLAGGED))
        flat_kinds = np.frombuffer(parsed.kinds.translate(for_layout), np.uint8)
        numeric = count(Kind.NUMBER, Kind.OTHER_NUMBER)
    chosen, notices = slice(None), list[Notice]()
    if numeric.any():
        values, texts = numeric + count(Kind.MISSING) * (numeric > 0), count(Kind.TEXT, Kind.DATE)
        chosen, notices = _choose_table(
            _RowSummary(all_row_numbers, values, texts, parsed.first_cells, cells_of), reading
        )
    numeric = all_used_lengths if reading.text_is_data else numeric  # text is data there too
    row_numbers, lengths, used_lengths, starts = extents[chosen].T
    numeric, first_cells, head = numeric[chosen], parsed.first_cells[chosen], parsed.head[chosen]
    if not numeric.any():
        raise UnusableError(
            "no_numbers",
            f"`{reading.name}` holds no numbers. Send a table with one row for each sample; if it "
            "is one, set `delimiter`, `decimal` or `encoding`.",
        )
    if pad:
        lengths[:] = used_lengths.max()
    width = _usual_length(lengths[numeric > 0], numeric[numeric > 0])
    grid_numbers, cell_kinds = parsed.as_matrices(starts, used_lengths, width)
    grid_kinds = cell_kinds
    if for_layout:
        translated = bytearray(cell_kinds.tobytes()).translate(for_layout)
        grid_kinds = np.frombuffer(translated, np.uint8).reshape(cell_kinds.shape)
    # A lone title does not count in finding the empty columns on the left.
    filled = grid_kinds != Kind.BLANK
    counted = numeric > 0
    counted[~counted] = filled[~counted].sum(axis=1) > 1
    margin = int(filled[counted].any(axis=0).argmax())
    return Grid(
        grid_numbers[:, margin:],
        grid_kinds[:, margin:],
        cell_kinds[:, margin:],
        row_numbers,
        lengths - margin,
        np.maximum(used_lengths - margin, 0),
        first_cells,
        source,
        head,
        margin,
        notices,
    )


def _kinds_for_layout(numbers: NDArray[np.intp], flagged: NDArray[np.intp]) -> bytes:
    """Return a table for `bytes.translate` that makes each marked cell's kind a plain one.

    It takes the count of such cells in each row. The likes of 7.1 p count as text, since 400 nm may
    head a column, unless they outnumber the numbers below the first row that has any.
    """
    are_usual = flagged[(flagged > 0).argmax() + 1 :].sum() > numbers.sum()
    plain = [Kind.NUMBER, Kind.NUMBER if are_usual else Kind.TEXT, Kind.TEXT]
    return bytes.maketrans(bytes([Kind.MARKED, Kind.FLAGGED, Kind.DIGITS]), bytes(plain))


class _RowBuffer:
    """The non-empty rows parsed so far, laid end to end without their trailing blanks."""

    def __init__(self, cells: CellReader, reading: Reading) -> None:
        self._cells, self._reading = cells, reading
        self.numbers, self.kinds = array("d"), bytearray()
        self.extents = array("q")  # for each row: its number, length, used length and start
        self.first_cells: list[str] = []
        self.head: list[Sequence[object]] = []
        self.claimed = 0

    def add_row(self, number: int, row: Sequence[object]) -> None:
        """Parse the cells of the file's row `number`, and append them unless all are blank."""
        values, kinds, slow_cells = _parse_row(row, self._cells)
        self._reading.spend(slow_cells + len(row) / 4)
        if not (used := len(kinds.rstrip(bytes([Kind.BLANK])))):
            return
        self._claim_memory(used, 1)
        if len(self.numbers) < _REMEMBERED_CELLS and len(self.head) == len(self.first_cells):
            self.head.append(row)
        self.extents.extend((number, len(row), used, len(self.numbers)))
        self.first_cells.append(cell_text(row[len(row) - len(kinds.lstrip(bytes([Kind.BLANK])))]))
        self.numbers.extend(values[:used])
        self.kinds += kinds[:used]

    def add_block(self, first_number: int, block: Block) -> None:
        """Append rows that are already parsed, the first being the file's row `first_number`."""
        count, width = block.kinds.shape
        self._claim_memory(count * width, count)
        self._reading.spend(block.slow_cells + count + count * width / 20)
        rows, used = np.arange(count), np.full(count, width)
        if len(short := np.flatnonzero(block.kinds[:, -1] == Kind.BLANK)):
            filled = block.kinds[short, ::-1] != Kind.BLANK
            used[short] = (width - filled.argmax(axis=1)) * filled.any(axis=1)
        starts = len(self.numbers) + width * rows
        extents = [first_number + rows, np.full(count, width), used, starts]
        kept = used > 0
        self.extents.frombytes(np.column_stack(extents)[kept].astype(np.int64).tobytes())
        self.first_cells += itertools.compress(block.first_cells, kept)
        self.numbers.frombytes(block.numbers.data.cast("B"))
        self.kinds += block.kinds.data.cast("B")

    def as_matrices(
        self, starts: NDArray[np.intp], used_lengths: NDArray[np.intp], width: int
    ) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
        """Return the numbers and the kinds of the rows at `starts`, cut or padded to `width`."""
        self._reading.expand_to_table(width * len(starts))
        self._reading.claim(max(0, _BYTES_PER_CELL * width * len(starts) - self.claimed))
        self.numbers.frombytes(bytes(8 * width))
        self.kinds += bytes(width)
        # Rows that lie end to end already need no copy.
        is_even = np.all(np.diff(starts) == width)
        places = slice(starts[0], starts[-1] + 1, width) if is_even else starts
        numbers, kinds = (
            sliding_window_view(np.frombuffer(flat, kind), width, writeable=True)[places]
            for flat, kind in ((self.numbers, np.float64), (self.kinds, np.uint8))
        )
        if used_lengths.min() < width:
            beyond = np.arange(width) >= used_lengths[:, None]
            np.copyto(numbers, np.nan, where=beyond)
            np.copyto(kinds, np.uint8(Kind.BLANK), where=beyond)
        return numbers, kinds

    def _claim_memory(self, cells: int, rows: int) -> None:
        """Reserve memory for this many more cells and rows, or refuse a table that is too large."""
        cells, rows = cells + len(self.numbers), rows + len(self.first_cells)
        if (needed := _BYTES_PER_CELL * cells + _BYTES_PER_ROW * rows) > self.claimed:
            self._reading.expand_to_table(cells)
            self._reading.claim(more := needed - self.claimed + 2**20)
            self.claimed += more


def _parse_row(row: Sequence[object], cells: CellReader) -> tuple[list[float], bytes, int]:
    """Return a row's values, their kinds, and how many of its cells were read one by one."""
    if not row:
        return [], b"", 0
    first, first_kind = cells.read(row[0])  # often a label, before plain numbers
    if (rest := cells.plain_numbers(row[1:])) is not None:
        return [first, *rest], bytes([first_kind]) + bytes(len(rest)), 1
    return *cells.read_all(row), len(row)


def _rows_numbered(
    source: RowSource, numbers: NDArray[np.intp]
) -> Iterator[tuple[int, Sequence[object]]]:
    """Read the source again, and yield the rows that have these numbers in the file."""
    wanted = set(numbers.tolist())
    for number, row in source():
        checkpoint()
        if number in wanted:
            wanted.remove(number)
            yield number, row
        if not wanted:
            return


def _usual_length(lengths: NDArray[np.intp], numbers: NDArray[np.intp]) -> int:
    """Return the length of the table's rows, given each row's length and its count of numbers.

    Of the lengths that repeat, it is the one whose rows hold the most numbers, since a log may have
    more lines than its table. If none repeats, it is the first.
    """
    values, firsts, places, counts = np.unique(lengths, True, True, True)
    held = np.bincount(places, numbers) * (counts > 1)
    return int(values[np.lexsort((firsts, -held))[0]])


@dataclass(frozen=True)
class _RowSummary:
    """The counts of numbers and text in each non-empty row, which show where a new table starts."""

    row_numbers: NDArray[np.intp]
    numbers: NDArray[np.intp]  # how many of the row's cells are numbers or gaps
    texts: NDArray[np.intp]
    first_cells: Sequence[str]
    cells: Callable[[list[int]], list[list[str]]]  # the text of some rows, at the cost of a pass


def _choose_table(summary: _RowSummary, reading: Reading) -> tuple[slice, list[Notice]]:
    """Return the rows of the table that `reading` asks for, and a warning if there are others.

    A table's rows include the titles above it.
    """
    starts = [0, *_starts_of_later_tables(summary)]
    if reading.table > len(starts):
        raise UnusableError(
            "invalid_option",
            f"`table` is {reading.table}, but `{reading.name}` holds {len(starts)}. Count from 1.",
        )
    others = [
        f"{number} (from row {summary.row_numbers[start]}, {quote(summary.first_cells[start])})"
        for number, start in enumerate(starts, 1)
        if number != reading.table
    ]
    message = (
        f"`{reading.name}` holds {len(starts)} tables, and only number {reading.table} was read. "
        f"`table` picks another: {listing(others)}."
    )
    rows = slice(starts[reading.table - 1], [*starts, None][reading.table])
    return rows, [FileWarning.IGNORED_TABLES(message)] if others else []


def _starts_of_later_tables(summary: _RowSummary) -> list[int]:
    """Return the first row of each table after the first.

    A later table is known by a header that has rows of numbers both above it and right under it.
    """
    numeric = (summary.numbers >= 2) & (summary.numbers >= summary.texts)
    above = np.cumsum(numeric, dtype=np.int64) - numeric.astype(np.int64)
    if above[-1] < 2:
        return []
    first = int(numeric.argmax())
    # The first header is the row above the first numbers, or is itself a row of numbers.
    header = (
        first - 1 if first and 2 * summary.texts[first - 1] >= summary.numbers[first] else first
    )
    last_numeric = np.maximum.accumulate(np.where(numeric, np.arange(len(numeric)), 0))
    gaps = np.cumsum(np.append(0, np.diff(summary.row_numbers) > 1))
    after_blank_row = np.append(False, gaps[1:] > gaps[last_numeric[:-1]])
    possible = (above >= 2) & np.append(numeric[1:], False)
    worded = possible & (summary.numbers == 0) & (2 * summary.texts >= np.roll(summary.numbers, -1))
    corner = summary.first_cells[header]
    same_corner = possible & np.array([own == corner for own in summary.first_cells])
    # Where most rows share a first cell, it is a class of the samples and starts no header.
    same_corner &= 3 * np.count_nonzero(same_corner) < len(numeric)
    candidates = np.flatnonzero((worded & after_blank_row) | same_corner)[:_MOST_TABLES].tolist()
    if not candidates:
        return []

    header_cells, *rows = summary.cells([header, *candidates])
    named = header < first or summary.texts[header] > 0 or not header_cells[0]
    starts = []
    for index, cells in zip(candidates, rows, strict=True):
        words = [cell for cell in cells if cell]
        if worded[index] and after_blank_row[index]:
            is_header = len(set(words)) == len(words) > 1
            # A few settings above the one table, with a number or two each, are no table.
            is_header &= named or 2 * summary.numbers[first] > summary.numbers[index + 1]
        else:
            is_header = (
                named
                and cells == header_cells
                and (header < first or after_blank_row[index] or _are_monotonic(cells))
            )
        if is_header:
            starts.append(int(last_numeric[index - 1]) + 1)
    return starts


def _are_monotonic(cells: list[str]) -> bool:
    """Return whether the cells only rise or fall, as wavelengths do and a sample's do not."""
    steps = {(len(a), a) < (len(b), b) for a, b in itertools.pairwise(cells[1:])}
    return len(cells) > 4 and len(steps) == 1 and len(set(cells)) == len(cells)
