"""Which rows of a grid are samples. Whatever else it holds is left out, and reported."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, listing, quote
from widecov.tables.annotations import COUNTER
from widecov.tables.dates import are_dates, parts_of
from widecov.tables.grids import header as headers
from widecov.tables.grids.cells import CellReader, Kind, detect_decimal, parse_complex
from widecov.tables.grids.columns import select_columns
from widecov.tables.grids.grid import Grid, RowSource, parse_grid
from widecov.tables.grids.header import Rows, with_its_labels
from widecov.tables.grids.index_columns import Body
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, Notice

# In capitals, most of these are as likely to be tickers or diagnoses.
_SUMMARY = re.compile(
    r"(?i:(grand |sub)?totals?|mean|average|median|variance|std\.? ?dev|st?dev|sd|sem?)"
    r"|[Ss]um|[Ss]td|[Mm]in|[Mm]ax|[Cc]ount|All"
)
_UNITS = re.compile(r"units?|[-–—]|[(\[].*|ticker|symbol", re.IGNORECASE)
_GLANCED_ROWS = 20


def read_typed_rows(source: RowSource, reading: Reading) -> Table:
    """Rows whose numbers are mostly numbers already, and which end at their last value."""
    # A pass over a workbook is slow, so its first rows decide the mark of numbers stored as text.
    decimal = reading.decimal or detect_decimal(row for _, row in itertools.islice(source(), 50))
    cells = CellReader(decimal, reading.na_values)
    return read_grid(parse_grid(source, cells, reading, pad=True), reading)


@dataclass(frozen=True)
class _Census:
    numeric: NDArray[np.bool_]  # the columns that hold mostly numbers
    numbers: NDArray[np.intp]  # by row, within those columns
    texts: NDArray[np.intp]

    @property
    def first(self) -> int:
        """The first row that is mostly numbers."""
        return int(np.argmax(2 * self.numbers > self.numbers.max()))


def _census(grid: Grid) -> _Census:
    is_number, is_text = grid.kinds <= Kind.FOREIGN, grid.kinds >= Kind.TEXT
    counted = is_number.any(axis=1)
    numbers, texts = (flags[counted].sum(axis=0, dtype=np.int32) for flags in (is_number, is_text))
    numeric = numbers >= np.maximum(texts, 1)
    if not numeric.any():
        numeric = is_number.any(axis=0)
    by_row = ((flags & numeric).sum(axis=1, dtype=np.int32) for flags in (is_number, is_text))
    return _Census(numeric, *(counts.astype(np.intp) for counts in by_row))


def read_grid(grid: Grid, reading: Reading) -> Table:
    if reading.is_of_covariates:
        return _read_covariates(grid, reading)
    _count_imaginary_rows(grid)
    reading = with_its_labels(grid, reading) if reading.is_square else reading
    census, header = _census(grid), None
    if reading.header is not False:
        header = headers.text_header(grid, census.first, int(census.numeric.sum()))
    rows = _sample_rows(grid, census, header)
    header_rows, notices = [] if header is None else [header], list(grid.notices)
    if header is not None and headers.has_groups_above(grid, header):
        header_rows.insert(0, header - 1)
    elif header is not None and headers.names_repeat(grid, header) and header + 1 not in rows:
        header_rows.append(header + 1)
    elif len(rows) > 1 and _starts_with_names(grid, census, header, rows, reading):
        header_rows.append(int(rows[0]))
        if not reading.header:
            message = (
                f"Row {grid.row_numbers[rows[0]]} of `{reading.name}` was taken as the header, "
                "though it holds numbers. If it is a sample, set header=false."
            )
            notices += [FileWarning.IGNORED_ROWS(message), FileWarning.ASSUMED_HEADER(message)]
        rows = rows[1:]
        # The same axis again in other units, as nanometres under wavenumbers.
        if (
            len(rows) > 3
            and census.numeric.sum() >= 6
            and headers.has_header_values(grid, int(rows[0]), rows[1:], census.numeric)
        ):
            rows = rows[1:]
    elif (
        header is None
        and reading.header is None
        and len(rows)
        and (
            headers.counts_columns(grid, rows[0])
            or headers.heads_by_codes(grid, rows[0], rows[1:], census.numeric) is None
        )
    ):
        message = (
            f"Row {grid.row_numbers[rows[0]]} of `{reading.name}` could be a header, but was taken "
            "as a sample. Set header=true to use it so, or header=false to silence this."
        )
        notices.append(FileWarning.SUSPECTED_HEADER(message))
    if not len(rows):
        raise UnusableError(
            "too_few_samples", f"`{reading.name}` has no rows under its header. Send the samples."
        )
    _check_lengths(grid, rows, header_rows, reading)
    names = None
    for index in header_rows:
        row_names = headers.column_names(grid, index, rows, reading)
        names = headers.combined_names(names, row_names) if names else row_names
    # In a matrix, a last row called Total belongs to the variable of that name.
    if not (reading.is_square and grid.leaders[rows[-1]] in (names or ())):
        rows = _without_summaries(grid, rows, reading)
    notices += _left_out(grid, np.append(rows, header_rows).astype(np.intp), reading)
    return select_columns(_body(grid, rows, names), reading, notices)


def _count_imaginary_rows(grid: Grid) -> None:
    """Above complex numbers, a row such as 1j,2j is no header."""
    unread = (grid.kinds[:_GLANCED_ROWS] == Kind.FOREIGN) & np.isnan(grid.numbers[:_GLANCED_ROWS])
    row, column = np.unravel_index(unread.argmax(), unread.shape)
    if not unread[row, column] or parse_complex(grid.row(row)[column]) is None:
        return
    for above in range(row + 1):
        for place, text in enumerate(grid.row(above)[: grid.kinds.shape[1]]):
            if grid.kinds[above, place] == Kind.TEXT and parse_complex(text) is not None:
                grid.kinds[above, place] = Kind.FOREIGN


def _read_covariates(grid: Grid, reading: Reading) -> Table:
    """Numbers tell nothing of this layout: there is a header or none, and then the samples."""
    rows, names = np.arange(len(grid.leaders)), None
    if len(rows) > 1 and reading.header is not False and headers.heads_covariates(grid):
        rows, names = rows[1:], headers.column_names(grid, 0, rows[1:], reading)
    if len(long := rows[grid.used[rows] > grid.kinds.shape[1]]):
        raise grid.ragged(int(long[0]), reading.name)
    return select_columns(_body(grid, rows, names), reading, list(grid.notices))


def _body(grid: Grid, rows: Rows, names: list[str] | None) -> Body:
    # A slice makes no copy.
    run = slice(rows[0], rows[-1] + 1) if len(rows) and np.ptp(rows) < len(rows) else rows
    return Body(
        grid.numbers[run],
        grid.kinds[run],
        names,
        grid.row_numbers[rows],
        texts=lambda columns: grid.columns(rows, columns),
        cell=lambda row, column: grid.row(rows[row])[column],
        first_column=grid.margin + 1,
    )


def _starts_with_names(
    grid: Grid, census: _Census, header: int | None, rows: Rows, reading: Reading
) -> bool:
    first, rest = int(rows[0]), rows[1:]
    if reading.header is False or (header is not None and not headers.names_repeat(grid, header)):
        return False
    if (reading.header and header is None) or headers.is_marked_header(grid, first, rest, reading):
        return True
    verdict = headers.has_header_values(grid, first, rest, census.numeric)
    verdict = headers.heads_by_codes(grid, first, rest, census.numeric) or verdict
    if verdict is None and not reading.header:
        raise UnusableError(
            "ambiguous_table",
            f"Row {grid.row_numbers[first]} of `{reading.name}` holds numbers, but they look more "
            "like column names than like the rows below. Set header=true or header=false.",
        )
    return verdict is not False


def _sample_rows(grid: Grid, census: _Census, header: int | None) -> Rows:
    """Rows that are samples, or that are too much like one to be dropped without an error."""
    numbers, texts, columns = census.numbers, census.texts, census.numeric.sum()
    position, corner = np.arange(len(numbers)), grid.kinds[:, 0]
    before, after = position < census.first, position > np.flatnonzero(numbers)[-1]
    misfit, short = grid.lengths != grid.kinds.shape[1], grid.lengths < grid.kinds.shape[1]
    # A date, or a label like those of the samples, makes a row a sample whatever else it holds.
    labelled = (corner == Kind.DATE) & ~short
    if header is not None and corner[census.first] == Kind.TEXT and not census.numeric[0]:
        named = (corner == Kind.TEXT) & ~misfit & ~after & ((texts > 0) | ~before)
        named[header + 1] &= not _UNITS.fullmatch(grid.leaders[header + 1])
        labelled |= named & ~(before & headers.names_repeat(grid, header))

    comment, worded = np.zeros(len(corner), dtype=bool), np.flatnonzero(corner == Kind.TEXT)
    comment[worded] = [grid.leaders[row].startswith("#") for row in worded.tolist()]
    note = after & ((2 * texts <= columns) | misfit)
    dropped = (numbers == 0) & ~labelled & ((texts == 0) | before | note)
    for row in np.flatnonzero(corner > Kind.NUMBER).tolist():
        if grid.leaders[row].startswith(("__", "N_")):
            dropped[row] |= bool(COUNTER.fullmatch(grid.leaders[row]))
    dropped |= comment & (2 * numbers <= columns)
    dropped |= (before | after) & (corner == Kind.TEXT) & short
    if header is None:
        dropped |= before & (texts > 0) & misfit
    else:
        dropped |= position <= header
        under = header + 1  # units, with a dash where there is none
        if not (np.isin(grid.kinds[under], (Kind.NUMBER, Kind.FOREIGN)).any() or labelled[under]):
            dropped[under] |= texts[under] > 0 or bool(_UNITS.fullmatch(grid.leaders[under]))
    return np.flatnonzero(~dropped)


def _check_lengths(grid: Grid, rows: Rows, header_rows: list[int], reading: Reading) -> None:
    width = grid.kinds.shape[1]
    needed = min(width, grid.used[rows].max(initial=grid.used[header_rows].max(initial=0)))
    ragged = rows[(grid.lengths[rows] < needed) | (grid.used[rows] > width)]
    if len(ragged):
        raise grid.ragged(int(ragged[0]), reading.name)
    # Half as many words as there are whole numbers below: decimal commas, split as separators.
    above = rows[0] - 1
    if not header_rows and reading.header is not False and above >= 0:
        adjacent = grid.row_numbers[above] + 1 == grid.row_numbers[rows[0]]
        if adjacent and 2 * grid.used[above] == width and np.all(grid.numbers[rows] % 1 == 0):
            raise grid.ragged(above, reading.name)


def _without_summaries(grid: Grid, rows: Rows, reading: Reading) -> Rows:
    """Drop closing totals, and the odd row whose label is no date among rows labelled by dates."""
    kinds = grid.kinds[rows, 0]
    worded = kinds == Kind.TEXT
    stamps = grid.numbers[rows, 0][kinds == Kind.NUMBER]
    dates = np.count_nonzero(kinds == Kind.DATE)
    if len(stamps) > 2 and np.all(np.diff(stamps) > 0) and are_dates(stamps):
        dates += len(stamps)
    if dates >= 2 * np.count_nonzero(worded):
        for odd in np.flatnonzero(worded):  # Dez 24 is a date as much as Nov 24 is
            worded[odd] = not any(parts_of(grid.leaders[rows[odd]])[0])
        return np.compress(~worded, rows)
    kept = len(rows)
    while kept > 2 and worded[kept - 1] and not reading.index:
        if not _SUMMARY.fullmatch(grid.leaders[rows[kept - 1]].rstrip(":.")):
            break
        kept -= 1
    return rows[:kept]


def _left_out(grid: Grid, used: Rows, reading: Reading) -> list[Notice]:
    left_out = np.delete(np.arange(len(grid.leaders)), used)
    if not len(left_out):
        return []
    shown = [f"{grid.row_numbers[i]} ({quote(grid.leaders[i], 20)})" for i in left_out[:8]]
    message = (
        f"These rows of `{reading.name}` are titles, notes or totals, not samples, and were left "
        f"out: {listing(shown, len(left_out))}."
    )
    return [FileWarning.IGNORED_ROWS(message)]
