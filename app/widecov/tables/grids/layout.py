"""Finding a grid's header and its rows of samples, the second step in reading a table.

Titles, notes and totals are left out, and reported. `columns.py` then finds the variables.
"""

import itertools
from dataclasses import replace

import numpy as np

from widecov.errors import UnusableError, listing, quote
from widecov.tables.grids import header as headers
from widecov.tables.grids.body import TableBody
from widecov.tables.grids.cells import CellReader, Kind, detect_decimal, parse_complex
from widecov.tables.grids.columns import select_columns
from widecov.tables.grids.grid import Grid, RowSource, parse_grid
from widecov.tables.grids.header import Rows, infer_matrix_labels
from widecov.tables.grids.marks import is_flag, split_marks
from widecov.tables.grids.sample_rows import (
    CellCounts,
    count_cells,
    notes_under_numeric_header,
    sample_rows,
    without_closing_notes,
    without_lines_of_years,
    without_summaries,
)
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, Notice

_TOP_ROWS = 20  # in which a sample could be mistaken for a header


def read_typed_rows(source: RowSource, reading: Reading) -> Table:
    """Read a workbook's rows, whose cells are typed and end at their last value, as a table."""
    # A pass over a workbook is slow, so its first rows decide the mark of numbers stored as text.
    decimal = reading.decimal or detect_decimal(row for _, row in itertools.islice(source(), 50))
    cells = CellReader(decimal, reading.na_values)
    return read_grid(parse_grid(source, cells, reading, pad=True), reading)


def read_grid(grid: Grid, reading: Reading) -> Table:
    """Return the table in a grid: its header as names, and its rows of samples as values."""
    if reading.text_is_data:
        return _read_covariates(grid, reading)
    _mark_imaginary_cells(grid)
    _mark_flagged_samples(grid)
    reading = infer_matrix_labels(grid, reading) if reading.is_square else reading
    header_rows, rows, notices = _header_and_samples(grid, reading)
    if not len(rows):
        raise UnusableError(
            "too_few_samples", f"`{reading.name}` has no rows under its header. Send the samples."
        )
    _refuse_ragged_rows(grid, rows, header_rows, reading)
    names = None
    for index in header_rows:
        row_names = headers.column_names(grid, index, rows, reading)
        names = headers.combined_names(names, row_names) if names else row_names
    # In a matrix, a last row called Total belongs to the variable of that name.
    if not (reading.is_square and grid.first_cells[rows[-1]] in (names or ())):
        rows = without_summaries(grid, without_lines_of_years(grid, rows, reading), reading)
    notices += _ignored_rows_warnings(grid, np.append(rows, header_rows).astype(np.intp), reading)
    table = select_columns(_body_of_rows(grid, rows, names), reading, [*grid.notices, *notices])
    below = (
        grid.first_cells[rows[-1] + 1 :] if reading.is_square else ()
    )  # which `exclude` may name
    return replace(table, ignored=table.ignored.union(below))


def _header_and_samples(grid: Grid, reading: Reading) -> tuple[list[int], Rows, list[Notice]]:
    """Return the rows that name the columns, the rows of samples, and warnings of any doubt."""
    counts, header, numbered = count_cells(grid), None, None
    if reading.header is not False:
        header = numbered = headers.find_numbered_header(grid) if reading.is_square else None
        if header is None:
            header = headers.find_text_header(grid, counts.first, int(counts.numeric.sum()))
    rows = sample_rows(grid, counts, header, reading)
    if numbered is not None and grid.lengths[numbered + 1] == grid.kinds.shape[1]:
        rows = np.union1d(rows, [numbered + 1])  # empty, if the triangle has no diagonal
    if header is not None and headers.has_groups_above(grid, header):
        return [header - 1, header], rows, []
    if header is not None and headers.names_repeat(grid, header) and header + 1 not in rows:
        return [header, header + 1], rows, []
    header_rows = [] if header is None else [header]
    without_units = np.setdiff1d(rows, notes_under_numeric_header(grid, counts, rows), True)
    if len(rows) > 1 and _first_row_is_header(grid, counts, header, without_units, reading):
        message = (
            f"Row {grid.row_numbers[rows[0]]} of `{reading.name}` was taken as the header, "
            "though it holds numbers. If it is a sample, set header=false."
        )
        notices = [FileWarning.IGNORED_ROWS(message), FileWarning.ASSUMED_HEADER(message)]
        samples = _under_numeric_header(grid, counts, without_units)
        return [*header_rows, int(rows[0])], samples, [] if reading.header else notices
    is_suspect = header is None and reading.header is None and len(rows)
    if is_suspect and (
        headers.is_column_counter(grid, rows[0])
        or headers.is_header_of_codes(grid, rows[0], rows[1:], counts.numeric) is None
    ):
        message = (
            f"Row {grid.row_numbers[rows[0]]} of `{reading.name}` could be a header, but was taken "
            "as a sample. Set header=true to use it so, or header=false to silence this."
        )
        return [], rows, [FileWarning.SUSPECTED_HEADER(message)]
    return header_rows, rows, []


def _under_numeric_header(grid: Grid, counts: CellCounts, rows: Rows) -> Rows:
    """Return the samples among `rows`, of which the first is a header of numbers.

    That header may stand again under the table, or be followed by the same axis in other units, as
    wavenumbers are by nanometres.
    """
    header, rows = grid.numbers[rows[0]], rows[1:]
    if len(rows) > 1 and np.array_equal(header, grid.numbers[rows[-1]], equal_nan=True):
        rows = rows[:-1]
    may_have_two = len(rows) > 3 and counts.numeric.sum() >= 6
    has_two = may_have_two and headers.is_numeric_header(
        grid, int(rows[0]), rows[1:], counts.numeric
    )
    return rows[1:] if has_two else rows


def _mark_imaginary_cells(grid: Grid) -> None:
    """Mark cells such as 1j above complex numbers as numbers, so that they make no header."""
    unread = (grid.kinds[:_TOP_ROWS] == Kind.OTHER_NUMBER) & np.isnan(grid.numbers[:_TOP_ROWS])
    row, column = np.unravel_index(unread.argmax(), unread.shape)
    if not unread[row, column] or parse_complex(grid.row(row)[column]) is None:
        return
    for above in range(row + 1):
        for place, text in enumerate(grid.row(above)[: grid.kinds.shape[1]]):
            if grid.kinds[above, place] == Kind.TEXT and parse_complex(text) is not None:
                grid.kinds[above, place] = grid.cell_kinds[above, place] = Kind.OTHER_NUMBER


def _mark_flagged_samples(grid: Grid) -> None:
    """Mark cells such as 7.1 (p) as numbers right under a header, so that they make no other."""
    flagged = grid.cell_kinds[:_TOP_ROWS, 1:] == Kind.FLAGGED
    for row in map(int, np.flatnonzero(flagged[1:].any(axis=1)) + 1):
        above, columns = grid.cell_kinds[row - 1, 1:], np.flatnonzero(flagged[row]) + 1
        last = split_marks(grid.row(row)[columns[-1]])
        is_under_header = np.all(above == Kind.TEXT) and not headers.names_repeat(grid, row - 1)
        if is_under_header and last and all(map(is_flag, last.marks)):
            grid.kinds[row, columns] = Kind.NUMBER


def _read_covariates(grid: Grid, reading: Reading) -> Table:
    """Read a grid of covariates: an optional header and the samples, between titles and notes.

    Text is data here, so the places of the numbers say nothing about the layout.
    """
    rows, names, width = np.arange(len(grid.first_cells)), None, grid.kinds.shape[1]
    first_full = int(np.argmax(grid.used_lengths == width))
    tried = dict.fromkeys([first_full, 0]) if reading.header is not False else {}
    header = next((row for row in tried if headers.is_covariate_header(grid, row)), None)
    if header is not None:
        rows = without_closing_notes(grid, rows[header + 1 :])
        names = headers.column_names(grid, header, rows, reading)
    if len(long := rows[grid.used_lengths[rows] > width]):
        raise grid.ragged_error(int(long[0]), reading.name)
    used = rows if header is None else np.append(rows, header)
    notices = [*grid.notices, *_ignored_rows_warnings(grid, used, reading)]
    return select_columns(_body_of_rows(grid, rows, names), reading, notices)


def _body_of_rows(grid: Grid, rows: Rows, names: list[str] | None) -> TableBody:
    """Return these rows of a grid as a `TableBody`, whose columns have these names."""
    # A slice makes no copy.
    run = slice(rows[0], rows[-1] + 1) if len(rows) and np.ptp(rows) < len(rows) else rows
    return TableBody(
        grid.numbers[run],
        grid.cell_kinds[run],
        names,
        grid.row_numbers[rows],
        texts=lambda columns: grid.columns(rows, columns),
        cell=lambda row, column: grid.row(rows[row])[column],
        first_column=grid.margin + 1,
    )


def _first_row_is_header(
    grid: Grid, counts: CellCounts, header: int | None, rows: Rows, reading: Reading
) -> bool:
    """Return whether the first of `rows` names the columns, though it holds numbers.

    An ambiguous row is refused, unless the caller has set `header`.
    """
    first, rest = int(rows[0]), rows[1:]
    if reading.header is False or (header is not None and not headers.names_repeat(grid, header)):
        return False
    if (reading.header and header is None) or headers.is_marked_header(grid, first, rest, reading):
        return True
    verdict = headers.is_numeric_header(grid, first, rest, counts.numeric)
    verdict = headers.is_header_of_codes(grid, first, rest, counts.numeric) or verdict
    if verdict is None and not reading.header:
        raise UnusableError(
            "ambiguous_table",
            f"Row {grid.row_numbers[first]} of `{reading.name}` holds numbers, but they look more "
            "like column names than like the rows below. Set header=true or header=false.",
        )
    return verdict is not False


def _refuse_ragged_rows(grid: Grid, rows: Rows, header_rows: list[int], reading: Reading) -> None:
    """Refuse a row with too few or too many cells, or rows that were split at decimal commas."""
    width = grid.kinds.shape[1]
    needed = min(
        width, grid.used_lengths[rows].max(initial=grid.used_lengths[header_rows].max(initial=0))
    )
    ragged = rows[(grid.lengths[rows] < needed) | (grid.used_lengths[rows] > width)]
    if len(ragged):
        raise grid.ragged_error(int(ragged[0]), reading.name)
    # Half as many words as there are whole numbers below: decimal commas, split as separators.
    above = rows[0] - 1
    if not header_rows and reading.header is not False and above >= 0:
        adjacent = grid.row_numbers[above] + 1 == grid.row_numbers[rows[0]]
        if (
            adjacent
            and 2 * grid.used_lengths[above] == width
            and np.all(grid.numbers[rows] % 1 == 0)
        ):
            raise grid.ragged_error(above, reading.name)


def _ignored_rows_warnings(grid: Grid, used: Rows, reading: Reading) -> list[Notice]:
    """Warn that the grid's rows outside `used` were left out as titles, notes or totals."""
    left_out = np.delete(np.arange(len(grid.first_cells)), used)
    if not len(left_out):
        return []
    shown = [f"{grid.row_numbers[i]} ({quote(grid.first_cells[i], 20)})" for i in left_out[:8]]
    message = (
        f"These rows of `{reading.name}` are titles, notes or totals, not samples, and were left "
        f"out: {listing(shown, len(left_out))}."
    )
    return [FileWarning.IGNORED_ROWS(message)]
