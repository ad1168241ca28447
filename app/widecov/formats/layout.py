"""Which rows of a grid are titles, the header and the samples.

Whatever is left out is reported, and a first row that could be either a header or a sample is
refused with the option that settles it.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from widecov.errors import Notice, UnreadableError, UnusableError, listing, quote
from widecov.formats.base import Reading, Table
from widecov.formats.cells import CellReader, Kind, detect_decimal
from widecov.formats.columns import Body, is_label_name, select_columns
from widecov.formats.grid import Grid, RowSource, parse_grid

_SUMMARY_LABELS = frozenset(
    {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
)


def read_typed_rows(source: RowSource, reading: Reading) -> Table:
    """Rows whose numbers are mostly numbers already, and which end at their last value."""
    # A pass over a workbook is slow, so its first rows decide the mark of numbers stored as text.
    decimal = reading.decimal or detect_decimal(row for _, row in itertools.islice(source(), 50))
    cells = CellReader(decimal, reading.na_values)
    return read_grid(parse_grid(source, cells, reading, pad=True), reading)


def read_grid(grid: Grid, reading: Reading) -> Table:
    is_number, is_text = grid.kinds <= Kind.FOREIGN, grid.kinds >= Kind.TEXT
    has_numbers = is_number.any(axis=1)
    numeric = is_number[has_numbers].sum(axis=0) >= np.maximum(is_text[has_numbers].sum(axis=0), 1)
    if not numeric.any():
        numeric = is_number.any(axis=0)
    numbers, texts = is_number[:, numeric].sum(axis=1), is_text[:, numeric].sum(axis=1)
    first = int(np.argmax(2 * numbers > numbers.max()))

    header = _text_header(grid, first, int(numeric.sum()), reading)
    rows = _sample_rows(grid, header, first, numbers, texts, int(numeric.sum()))
    notices = []
    if header is None and reading.header is not False and len(rows) > 1:
        first_row, rest = rows[0], rows[1:]
        if reading.header or _is_numeric_header(grid, first_row, rest, numeric):
            header, rows = int(first_row), rest
            if not reading.header:
                message = (
                    f"Row {grid.row_numbers[header]} of `{reading.name}` was taken as the header, "
                    "though it holds numbers. If it is a sample, set header=false."
                )
                notices.append(Notice("ignored_rows", message))
    if not len(rows):
        raise UnusableError(
            "too_few_samples", f"`{reading.name}` has no rows under its header. Send the samples."
        )
    _check_lengths(grid, rows, header, reading)
    names = None if header is None else _names(grid, header, rows, reading)
    rows = _without_summaries(grid, rows)

    left_out = np.setdiff1d(np.arange(len(grid.leaders)), [*rows, -1 if header is None else header])
    if len(left_out):
        shown = [f"{grid.row_numbers[i]} ({quote(grid.leaders[i], 20)})" for i in left_out[:8]]
        message = (
            f"These rows of `{reading.name}` are titles, notes or totals, not samples, and were "
            f"left out: {listing(shown, len(left_out))}."
        )
        notices.append(Notice("ignored_rows", message))
    body = Body(
        grid.numbers[rows],
        grid.kinds[rows],
        names,
        grid.row_numbers[rows],
        labels=lambda column: [grid.leaders[index] for index in rows],
        cell=lambda row, column: grid.row(rows[row])[column],
    )
    return select_columns(body, reading, notices)


def _text_header(grid: Grid, first: int, columns: int, reading: Reading) -> int | None:
    """The fullest row of text above the first row of numbers."""
    above = grid.kinds[:first]
    filled = np.where((above >= Kind.TEXT).any(axis=1), (above != Kind.BLANK).sum(axis=1), 0)
    filled[(above >= Kind.TEXT).sum(axis=1) < (above == Kind.NUMBER).sum(axis=1)] = 0
    filled[(above[:, 0] == Kind.DATE) & ((above >= Kind.TEXT).sum(axis=1) == 1)] = 0
    fits = grid.used[:first] <= grid.kinds.shape[1]
    if (2 * filled * fits).max(initial=0) > columns:
        filled *= fits  # or a long title, split at its commas or spaces, would win
    if reading.header is False or 2 * filled.max(initial=0) <= columns:
        return None
    # A second full row holds units, unless an empty row or a lone column makes the first a title.
    fullest = np.flatnonzero(filled == filled.max())
    breaks = np.flatnonzero((np.diff(grid.row_numbers[fullest]) > 1) | (columns == 1))
    return int(fullest[breaks[-1] + 1 if len(breaks) else 0])


def _sample_rows(
    grid: Grid,
    header: int | None,
    first: int,
    numbers: NDArray[np.intp],
    texts: NDArray[np.intp],
    columns: int,
) -> NDArray[np.intp]:
    """Rows that are samples, or that are too much like one to be dropped without an error."""
    position = np.arange(len(numbers))
    last = np.flatnonzero(numbers)[-1]
    short = grid.lengths < grid.kinds.shape[1]
    dated = (grid.kinds[:, 0] == Kind.DATE) & ~short
    comment = np.array([leader.startswith("#") for leader in grid.leaders])
    comment &= (grid.kinds[:, 0] == Kind.TEXT) & (2 * numbers <= columns)
    note = (position > last) & ((2 * texts <= columns) | (grid.lengths != grid.kinds.shape[1]))
    wordy = (numbers == 0) & ~dated & ((texts == 0) | (position < first) | note)
    outside = (position < first) | (position > last)
    title = outside & (grid.kinds[:, 0] == Kind.TEXT) & short
    if header is None:
        title |= (position < first) & (texts > 0) & (grid.lengths != grid.kinds.shape[1])
    else:
        title |= position <= header
        under = header + 1  # units, with a dash where there is none
        if not (grid.kinds[under] == Kind.NUMBER).any() and not dated[under]:
            title[under] |= texts[under] > 0 or grid.leaders[under] in ("-", "–", "—")
    return np.flatnonzero(~(wordy | comment | title))


def _is_numeric_header(
    grid: Grid, row: int, rest: NDArray[np.intp], numeric: NDArray[np.bool_]
) -> bool:
    """Whether a row of numbers names the columns, as wavelengths, years and 0, 1, 2… do."""
    kinds, below = grid.kinds[row], grid.kinds[rest]
    corner = grid.row(row)[0]
    if (
        grid.lengths[row] == grid.kinds.shape[1] - 1
        and (grid.lengths[rest] > grid.lengths[row]).all()
    ):
        columns = np.flatnonzero(kinds[:-1] == Kind.NUMBER)
        values, others = grid.numbers[row, columns], grid.numbers[np.ix_(rest, columns + 1)]
    else:
        labelled = (below[:, 0] >= Kind.TEXT).all()
        counted = bool(np.all(np.diff(grid.numbers[rest, 0]) == 1)) and len(rest) > 1
        if (labelled or counted) and (not corner or is_label_name(corner)):
            return True
        if kinds[0] == Kind.TEXT and (below[:, 0] == Kind.DATE).all():
            return True
        columns = np.flatnonzero(numeric & (kinds == Kind.NUMBER))
        values, others = grid.numbers[row, columns], grid.numbers[np.ix_(rest, columns)]
    if not len(values) or not np.isfinite(values).all():
        return False

    steps = np.diff(values)
    low, high = np.fmin.reduce(others, axis=0), np.fmax.reduce(others, axis=0)
    apart = np.mean((values > high + 3 * (high - low)) | (values < low - 3 * (high - low)))
    whole_over_fractions = bool(np.all(values % 1 == 0) and np.mean(others[:50] % 1 > 0) > 0.5)
    if values[0] in (0, 1) and np.all(steps == 1) and (len(values) > 1 or values[0] == 0):
        # Only digits count: 0.0,1.0 was written by whatever wrote the samples.
        digits = all(text.isdigit() for text in np.array(grid.row(row))[columns])
        if (whole_over_fractions and digits) or len(values) >= 6:
            return True
        doubtful = len(values) >= 3 and len(rest) >= 4
    elif len(values) >= 3 and (np.all(steps > 0) or np.all(steps < 0)):
        even = bool(np.ptp(steps) <= 0.02 * abs(steps[0]))
        if (apart > 0.9 and len(rest) >= 3 and (even or len(values) >= 6)) or (
            even and whole_over_fractions and len(values) >= 4
        ):
            return True
        doubtful = (even and len(values) >= 6) or (len(rest) >= 5 and apart > 0.5)
        doubtful |= whole_over_fractions and len(rest) >= 3
    else:
        # Unordered numbers such as sample or gene identifiers.
        distinct = len(values) >= 3 and len(np.unique(values)) == len(values)
        doubtful = distinct and whole_over_fractions and len(rest) >= 3 and apart > 0.9
    if doubtful:
        raise UnusableError(
            "ambiguous_table",
            f"Row {grid.row_numbers[row]} holds numbers, but they look more like column names "
            "than like the rows below. Set header=true or header=false.",
        )
    return False


def _check_lengths(
    grid: Grid, rows: NDArray[np.intp], header: int | None, reading: Reading
) -> None:
    width = grid.kinds.shape[1]
    needed = min(width, max(grid.used[rows].max(), 0 if header is None else grid.used[header]))
    ragged = rows[(grid.lengths[rows] < needed) | (grid.used[rows] > width)]
    if len(ragged):
        raise _ragged(grid, int(ragged[0]), reading)
    # Half as many words as there are whole numbers below: decimal commas, split as separators.
    above = rows[0] - 1
    if header is None and reading.header is not False and above >= 0:
        adjacent = grid.row_numbers[above] + 1 == grid.row_numbers[rows[0]]
        if adjacent and 2 * grid.used[above] == width and np.all(grid.numbers[rows] % 1 == 0):
            raise _ragged(grid, above, reading)


def _ragged(grid: Grid, row: int, reading: Reading) -> UnreadableError:
    return UnreadableError(
        "ragged_rows",
        f"Every row must have the same length, but row {grid.row_numbers[row]} of "
        f"`{reading.name}` has {grid.lengths[row]} cells where most have {grid.kinds.shape[1]}. "
        "Mend that row, check that the file is not truncated, or set `delimiter`, `decimal` or "
        "`skip_rows`.",
    )


def _names(grid: Grid, header: int, rows: NDArray[np.intp], reading: Reading) -> list[str]:
    names, width = grid.row(header)[: grid.used[header]], int(grid.used[rows].max())
    if names[0].startswith("#") and len(names) > 1:  # numpy.savetxt
        names[0] = names[0].lstrip("# ")
        names = names[1:] if not names[0] and len(names) > width else names
    if len(names) == width - 1 and grid.lengths[header] < grid.kinds.shape[1]:
        # R writes no name over the row names.
        row_names = [grid.leaders[index] for index in rows]
        counted = bool(np.all(grid.numbers[rows, 0] % 1 == 0))
        if width == 2 and counted:  # or these are decimal commas
            counted = bool(np.all(np.diff(grid.numbers[rows, 0]) == 1))
        distinct = len(set(row_names)) == len(rows)
        if reading.index or (grid.kinds[rows, 0] >= Kind.TEXT).all() or (distinct and counted):
            names = ["", *names]
    if len(names) > grid.kinds.shape[1] or max(len(names), grid.lengths[header]) < width:
        raise _ragged(grid, header, reading)
    # Our own CSV puts an apostrophe before a name that a spreadsheet would run as a formula.
    names = [name[1:] if name[:2] in ("'=", "'+", "'-", "'@") else name for name in names]
    return names + [""] * (grid.kinds.shape[1] - len(names))


def _without_summaries(grid: Grid, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Drop a closing total, and the odd row whose label is no date among rows labelled by dates."""
    kinds = grid.kinds[rows, 0]
    dropped = kinds == Kind.TEXT
    dates = np.count_nonzero(kinds == Kind.DATE)
    stamps = grid.numbers[rows, 0][kinds == Kind.NUMBER]
    if len(stamps) > 2 and np.all(stamps % 1 == 0) and np.all(np.diff(stamps) > 0):
        dates += len(stamps) * bool(stamps[0] > 1000)  # years, or dates such as 196001
    if dates < 2 * np.count_nonzero(dropped):
        closing = np.arange(len(rows)) >= max(len(rows) - 3, 2)
        for index in np.flatnonzero(dropped & closing):
            closing[index] = grid.leaders[rows[index]].lower().strip(":") in _SUMMARY_LABELS
        dropped &= closing
    return np.compress(~dropped, rows)
