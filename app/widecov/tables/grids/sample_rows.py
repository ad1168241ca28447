"""Telling a grid's rows of samples from the titles, units, notes, logs and totals around them."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.tables.annotations import SUMMARY_COUNTER
from widecov.tables.dates import are_dates, parse_date
from widecov.tables.grids import header as headers
from widecov.tables.grids.body import Mask
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.grid import Grid
from widecov.tables.grids.header import Rows
from widecov.tables.reader_settings import Reading

# In capitals, most of these are as likely to be tickers or diagnoses.
_SUMMARY = re.compile(
    r"(?i:(grand |sub)?totals?|mean|average|median|variance|std\.? ?dev|st?dev|sd|sem?)"
    r"|[Ss]um|[Ss]td|[Mm]in|[Mm]ax|[Cc]ount|All"
)
_UNITS = re.compile(r"units?|[-–—]|[(\[].*|ticker|symbol", re.IGNORECASE)
_MOST_BARE_LINES = 3  # of numbers with no word, that may stand above a table or below it


@dataclass(frozen=True)
class CellCounts:
    """How many numbers and texts each row of a grid holds in its numeric columns."""

    numeric: NDArray[np.bool_]  # the columns that hold mostly numbers
    numbers: NDArray[np.intp]  # by row, within those columns
    texts: NDArray[np.intp]
    notes: Mask  # the rows that stand outside the table, whose numbers are not counted

    @property
    def first(self) -> int:
        """The first row that is mostly numbers."""
        return int(np.argmax(2 * self.numbers > self.numbers.max()))


def count_cells(grid: Grid) -> CellCounts:
    """Find a grid's mostly numeric columns, and count each row's numbers and texts in them."""
    is_number, is_text = grid.kinds <= Kind.OTHER_NUMBER, grid.kinds >= Kind.TEXT
    by_row = is_number.sum(axis=1, dtype=np.int32)
    is_number[notes := _outside_the_table(grid, by_row)] = False
    counted = (by_row > 0) & ~notes
    numbers, texts = (flags[counted].sum(axis=0, dtype=np.int32) for flags in (is_number, is_text))
    numeric = numbers >= np.maximum(texts, 1)
    if not numeric.any():
        numeric = is_number.any(axis=0)
    # Only a few columns hold labels, and only a few rows text, so these sums are quick.
    numbers = np.where(notes, 0, by_row) - is_number[:, ~numeric].sum(axis=1)
    is_text &= numeric
    texts, worded = np.zeros(len(notes), np.intp), is_text.any(axis=1)
    texts[worded] = is_text[worded].sum(axis=1)
    return CellCounts(numeric, numbers, texts, notes)


def _outside_the_table(grid: Grid, numbers: NDArray[np.int32]) -> Mask:
    """Mark the notes above and below the table, given the count of `numbers` in each row.

    The table runs from its first row that is mostly numbers to its last. A row beyond those may
    still be a sample with gaps, or one that was cut short. It is a note only if it starts otherwise
    than the samples do, or if an empty line or another note parts it from them.
    """
    corner, width, position = grid.kinds[:, 0], grid.kinds.shape[1], np.arange(len(numbers))
    full, misfit = 2 * numbers > numbers.max(), grid.lengths != width
    is_word = corner == Kind.TEXT
    have_names = 2 * np.count_nonzero(is_word & full & ~misfit) > np.count_nonzero(full & ~misfit)
    stray_word = is_word & (not have_names)
    inside = np.flatnonzero(full & ~(stray_word & misfit))
    if not len(inside) or (full[0] and inside[-1] == position[-1]):
        return np.zeros(len(numbers), dtype=bool)
    above, below = position < full.argmax(), position > inside[-1]
    in_step, out_of_step = _steps_in_first_column(grid, inside, above)
    under_header = np.logical_or.accumulate((numbers == 0) & (abs(grid.used_lengths - width) <= 1))
    is_title = above & ~under_header
    # A row of full length that has values may be a sample, however oddly it is labelled.
    has_no_values = numbers == (corner == Kind.NUMBER)
    is_sparse = 2 * grid.used_lengths <= width
    starts_otherwise = out_of_step & (misfit | has_no_values | _spans_table(grid, inside))
    starts_otherwise |= stray_word & (misfit | (is_sparse & (has_no_values | is_title)))

    parted = np.logical_or.accumulate(
        below & (starts_otherwise | _starts_a_log(grid, numbers, inside))
    )
    # A few short lines of numbers alone, such as a table's size, may stand before it or its notes.
    bare = (corner == Kind.NUMBER) & (grid.lengths < width)
    is_whole = ~np.any(grid.numbers[:, :2] % 1 > 0, axis=1)
    for lines in (bare & is_title & is_whole, bare & below & ~parted & parted.any()):
        starts_otherwise |= lines & (np.count_nonzero(lines) <= _MOST_BARE_LINES)
    outside = (above & (numbers > 0)) | below
    notes: Mask = outside & (starts_otherwise | parted) & (~in_step | (parted & misfit))
    return notes


def _starts_a_log(grid: Grid, numbers: NDArray[np.int32], inside: Rows) -> Mask:
    """Mark the rows that would end the table, whatever its labels, if they stood below it.

    They are lines of words and settings such as "Gain, 1.5". One of full length must follow an
    empty line. A short one need not, unless it is a lone setting, which could be a cut sample.
    """
    width, is_word = grid.kinds.shape[1], grid.kinds[:, 0] == Kind.TEXT
    misfit, only_words = grid.lengths != width, is_word & (numbers == 0)
    after_blank = np.append(False, np.diff(grid.row_numbers) > 1)
    after_blank &= not after_blank[inside[1:]].any()  # where samples have them, they part nothing
    is_setting = is_word & (grid.used_lengths <= min(2, width / 2))
    before_another = np.append((is_setting & misfit)[1:], False)
    found: Mask = after_blank & (misfit | is_setting | only_words)
    found |= misfit & (only_words | (is_setting & before_another))
    return found


def _spans_table(grid: Grid, inside: Rows) -> Mask:
    """Mark the rows that only give the first and last label of the rows `inside`, as 1950 2024."""
    ends = grid.numbers[inside[[0, -1]], 0]
    spans: Mask = (grid.used_lengths == 2) & (grid.numbers[:, :2] == ends).all(axis=1)
    return spans


def _steps_in_first_column(grid: Grid, inside: Rows, above: Mask) -> tuple[Mask, Mask]:
    """Mark the rows whose first cell carries on from the table's, and those whose cell goes back.

    A date always carries on. A number must lie a little beyond the end of the rows `inside` the
    table, and is judged only if those are dates, or count evenly as wavelengths do.
    """
    corner, values = grid.kinds[:, 0], grid.numbers[:, 0]
    is_date, is_number = corner == Kind.DATE, corner == Kind.NUMBER
    axis, never = values[inside][is_number[inside]], np.zeros(len(corner), dtype=bool)
    steps = np.diff(axis)
    if len(axis) > 3 and steps[0] and np.ptp(steps) <= 0.05 * abs(steps[0]):
        beyond = np.where(above, axis[0] - values, values - axis[-1]) / steps[0]
        return is_date | (is_number & (beyond > 0.5) & (beyond < 10)), is_number & (beyond <= 0.5)
    if len(axis) > 1 and are_dates(axis):
        return is_date | (is_number & (abs(values / axis[0] - 1) < 0.1)), never
    return is_date, never


def notes_under_numeric_header(grid: Grid, counts: CellCounts, rows: Rows) -> Rows:
    """Return the rows of units and notes that follow the first of `rows`, if that is a header."""
    rest = rows[1:]
    full = 2 * counts.numbers[rest] > counts.numbers.max()
    if not full.any():
        return rest[:0]
    between, corner = rest[: full.argmax()], grid.kinds[:, 0]
    is_note = (corner[between] == Kind.TEXT) & (corner[rest[full.argmax()]] != Kind.TEXT)
    for place, row in enumerate(between.tolist()):
        starts_as_units = corner[row] == Kind.BLANK or _UNITS.fullmatch(grid.first_cells[row])
        is_note[place] |= bool(starts_as_units and counts.texts[row] and not counts.numbers[row])
    return np.compress(is_note, between)


def sample_rows(grid: Grid, counts: CellCounts, header: int | None, reading: Reading) -> Rows:
    """Return the rows that are samples, or too much like one to be dropped without an error."""
    numbers, texts, columns = counts.numbers, counts.texts, counts.numeric.sum()
    position, corner = np.arange(len(numbers)), grid.kinds[:, 0]
    before, after = position < counts.first, position > np.flatnonzero(numbers)[-1]
    misfit, short = grid.lengths != grid.kinds.shape[1], grid.lengths < grid.kinds.shape[1]
    # A date, or a label like those of the samples, makes a row a sample whatever else it holds.
    labelled = (corner == Kind.DATE) & ~short
    if header is not None and corner[counts.first] == Kind.TEXT and not counts.numeric[0]:
        named = (corner == Kind.TEXT) & ~misfit & ~after & ((texts > 0) | ~before)
        named[header + 1] &= not _UNITS.fullmatch(grid.first_cells[header + 1])
        labelled |= named & ~(before & headers.names_repeat(grid, header))

    comment, worded = np.zeros(len(corner), dtype=bool), np.flatnonzero(corner == Kind.TEXT)
    comment[worded] = [grid.first_cells[row].startswith("#") for row in worded.tolist()]
    note = after & ((2 * texts <= columns) | misfit)
    dropped = counts.notes | (numbers == 0) & ~labelled & ((texts == 0) | before | note)
    for row in np.flatnonzero(corner > Kind.NUMBER).tolist():
        if grid.first_cells[row].startswith(("__", "N_")):
            dropped[row] |= bool(SUMMARY_COUNTER.fullmatch(grid.first_cells[row]))
    dropped |= comment & (2 * numbers <= columns)
    dropped |= (before | after) & (corner == Kind.TEXT) & short
    if header is None:
        dropped |= before & (texts > 0) & misfit
    else:
        dropped |= position <= header
        under = header + 1  # units, with a dash where there is none
        has_values = np.isin(grid.kinds[under], (Kind.NUMBER, Kind.OTHER_NUMBER)).any()
        if not (has_values or labelled[under]):
            starts_so = not reading.is_square and _UNITS.fullmatch(grid.first_cells[under])
            dropped[under] |= texts[under] > 0 or bool(starts_so)
    return np.flatnonzero(~dropped)


def without_closing_notes(grid: Grid, rows: Rows) -> Rows:
    """Drop the footnotes under covariates: lone cells of text that an empty line sets apart."""
    starts = np.flatnonzero(np.diff(grid.row_numbers[rows]) > 1) + 1
    is_note = (grid.kinds[rows, 0] == Kind.TEXT) & (grid.used_lengths[rows] == 1)
    is_note &= grid.kinds.shape[1] > 1
    to_the_end = np.logical_and.accumulate(is_note[::-1])[::-1]
    return rows[: next((start for start in starts if to_the_end[start]), len(rows))]


def without_lines_of_years(grid: Grid, rows: Rows, reading: Reading) -> Rows:
    """Drop a first or last row that gives a year for each column, where no other row does.

    It stays if an option names it, or if the caller has set header=false.
    """
    is_named = {grid.first_cells[row] for row in rows[[0, -1]]} & {
        *reading.wanted,
        *reading.covariates,
    }
    if min(len(rows), grid.kinds.shape[1]) < 4 or is_named or reading.header is False:
        return rows
    ends = grid.numbers[rows[[0, -1, 1, len(rows) // 2, -2]], 1:]
    are_years = (ends >= 1900) & (ends <= 2100) & (ends % 1 == 0)
    is_near = np.any((ends[2:] > 1500) & (ends[2:] < 2500), axis=0)
    is_line = (are_years | np.isnan(ends)).all(axis=1) & (are_years.sum(axis=1) >= 3)
    first, last = is_line[:2] & (is_near.mean() < 0.5) & (grid.kinds[rows[[0, -1]], 0] != Kind.DATE)
    return rows[int(first) : len(rows) - int(last)]


def without_summaries(grid: Grid, rows: Rows, reading: Reading) -> Rows:
    """Drop closing totals, and any stray row whose label is no date among dated rows."""
    kinds = grid.kinds[rows, 0]
    worded = (kinds == Kind.TEXT) & (grid.cell_kinds[rows, 0] != Kind.FLAGGED)  # not 2023 (p)
    numeric_labels = grid.numbers[rows, 0][kinds == Kind.NUMBER]
    dates = np.count_nonzero(kinds == Kind.DATE)
    if (
        len(numeric_labels) > 2
        and np.all(np.diff(numeric_labels) > 0)
        and are_dates(numeric_labels)
    ):
        dates += len(numeric_labels)
    if dates >= 2 * np.count_nonzero(worded):
        for odd in np.flatnonzero(worded):  # Dez 24 is a date as much as Nov 24 is
            worded[odd] = not any(parse_date(grid.first_cells[rows[odd]])[0])
        return np.compress(~worded, rows)
    kept = len(rows)
    while kept > 2 and worded[kept - 1] and not reading.index:
        label, *below = (grid.first_cells[row].rstrip(":.") for row in rows[kept - 1 : kept + 1])
        if not (_SUMMARY.fullmatch(label) or [label, *below] == ["M", "SD"]):
            break
        kept -= 1
    return rows[:kept]
