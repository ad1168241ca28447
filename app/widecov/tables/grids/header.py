"""Finding the row of a grid that names its columns, and reading the names."""

import numpy as np
from numpy.typing import NDArray

from widecov.tables.dates import are_surely_dates
from widecov.tables.grids.cells import Kind, canonical_name
from widecov.tables.grids.grid import Grid
from widecov.tables.grids.index_columns import is_label_name
from widecov.tables.names import COLUMN_NUMBER, places_by_number
from widecov.tables.reader_settings import Reading

Rows = NDArray[np.intp]

_TOP_ROWS, _MOST_NUMBERED = 8, 200  # in which a printed matrix has its header, and its most columns


def find_text_header(grid: Grid, first: int, columns: int) -> int | None:
    """Return the fullest row of text above row `first`, or None if none could be a header.

    `first` is the first row of numbers, and `columns` is the count of numeric columns.
    """
    if first and _is_last_comment_a_header(grid, first):
        return first - 1
    above = grid.kinds[:first]
    texts = (above >= Kind.TEXT).sum(axis=1)
    filled = np.where(texts > 0, (above != Kind.BLANK).sum(axis=1), 0)
    filled[texts < (above == Kind.NUMBER).sum(axis=1)] = 0
    filled[(above[:, 0] == Kind.DATE) & (texts == 1)] = 0
    # A header over several unnamed index columns is half empty, but reaches the last column.
    indented = (filled > 0) & (above[:, 0] == Kind.BLANK)
    enough = (2 * filled > columns) | (
        indented & (grid.used_lengths[:first] == grid.used_lengths[first])
    )
    fits = grid.used_lengths[:first] <= grid.kinds.shape[1]
    enough &= (
        fits | [not cell.startswith("#") for cell in grid.first_cells[:first]] if first else fits
    )
    # A long title, split at its commas or spaces, must not outweigh a header that fits.
    filled *= enough & fits if (enough & fits).any() else enough
    if not filled.any():
        return None
    # A second full row holds units, unless an empty row or a lone column makes the first a title.
    fullest = np.flatnonzero(filled == filled.max())
    breaks = np.flatnonzero((np.diff(grid.row_numbers[fullest]) > 1) | (columns == 1))
    return int(fullest[breaks[-1] + 1 if len(breaks) else 0])


def _is_last_comment_a_header(grid: Grid, first: int) -> bool:
    """Tell whether only comments precede row `first`, and the last has a word for each column."""
    if not all(cell.startswith("#") for cell in grid.first_cells[:first]):
        return False
    words = grid.used_lengths[first - 1] - 1
    is_next = grid.row_numbers[first - 1] + 1 == grid.row_numbers[first]
    return bool(grid.first_cells[first - 1] == "#" and words == grid.kinds.shape[1] > 1 and is_next)


def find_numbered_header(grid: Grid) -> int | None:
    """Return the row that numbers a matrix's columns 1, 2, 3, as papers do, or None if none does.

    Enough labelled rows must follow it, so that a first row of such covariances is not taken.
    """
    is_labelled = (grid.kinds[:, 0] == Kind.TEXT) & (grid.used_lengths > 1)
    has_fractions = np.any(grid.numbers[:_TOP_ROWS] % 1 > 0, axis=1)
    for row in map(int, np.flatnonzero(~has_fractions)):
        numbered = places_by_number(grid.row(row)[:_MOST_NUMBERED], COLUMN_NUMBER)
        is_whole = len(numbered) >= np.count_nonzero(
            grid.kinds[row, :_MOST_NUMBERED] == Kind.NUMBER
        )
        has_rows = np.count_nonzero(is_labelled[row + 1 :]) >= len(numbered)
        if min(numbered, default=0) in (1, 2) and is_whole and has_rows:
            return row
    return None


def is_covariate_header(grid: Grid, row: int) -> bool:
    """Return whether a row could head covariates: it has words that do not recur, and no number.

    A row that is not the first must also stand over numbers.
    """
    cells, rest = grid.row(row), np.arange(row + 1, len(grid.first_cells))
    words = np.flatnonzero(grid.kinds[row] == Kind.TEXT).tolist()
    if not (words and len(rest)) or (grid.kinds[row] == Kind.NUMBER).any():
        return False
    over_numbers = (grid.kinds[rest[:_TOP_ROWS]] == Kind.NUMBER).any(axis=0)
    if row and not (over_numbers[words].any() and (grid.kinds[row] != Kind.MISSING).all()):
        return False  # among words alone, the first sample looks no different
    return not any(cells[column] in grid.column(rest, column) for column in words[:8])


def is_marked_header(grid: Grid, row: int, rest: Rows, reading: Reading) -> bool:
    """Return whether something other than its values shows a row of numbers to be the header.

    The signs are known names, text cells over number cells, and a telling first cell. `rest` are
    the rows below.
    """
    cells, corner = grid.row(row), grid.row(row)[0]
    if reading.variables and len(cells) > 1:
        known = set(map(canonical_name, reading.variables))
        if known <= set(map(canonical_name, cells)):
            return True
    if row + 1 < len(grid.head):  # a workbook's text cells over its number cells
        upper, lower = ([type(c) for c in r if c is not None] for r in grid.head[row : row + 2])
        if set(upper) == {str} and len(upper) > 1 and lower[-1] in (int, float):
            return True
    below = grid.kinds[rest, 0]
    counted = len(rest) > 1 and bool(np.all(np.diff(grid.numbers[rest, 0]) == 1))
    if ((below >= Kind.TEXT).all() or counted) and (not corner or is_label_name(corner)):
        return True
    if grid.kinds[row, 0] == Kind.TEXT and (below == Kind.NUMBER).all():  # a word over numbers
        others = grid.numbers[row, 1:][grid.kinds[row, 1:] == Kind.NUMBER]
        is_key = is_label_name(corner) or are_surely_dates(grid.numbers[rest, 0])
        return is_key or are_surely_dates(others)
    if not corner and are_surely_dates(grid.numbers[rest, 0]):
        return True
    return bool(grid.kinds[row, 0] == Kind.TEXT and (below == Kind.DATE).all())


def _are_codes(values: NDArray[np.float64]) -> bool:
    """Return whether the values could be identifiers: three or more distinct whole numbers."""
    whole = np.all(np.isfinite(values)) and np.all((values % 1 == 0) & (values >= 0))
    return bool(len(values) >= 3 and whole and len(np.unique(values)) == len(values))


def is_header_of_codes(grid: Grid, row: int, rest: Rows, numeric: NDArray[np.bool_]) -> bool | None:
    """Return whether a row holds whole-number codes that name the columns; None if unsure.

    Codes have nothing to do with the values below them, whereas a sample that is merely large is so
    in proportion to the others.
    """
    columns = np.flatnonzero((grid.kinds[row] == Kind.NUMBER) & numeric)
    if len(rest) < 3 or not _are_codes(values := grid.numbers[row, columns]):
        return False
    texts, below = (np.array(grid.row(index)) for index in (row, rest[0]))
    if any(map(_is_zero_padded, texts[columns])) and not any(map(_is_zero_padded, below[1:])):
        return True
    values, others = values[:500], grid.numbers[np.ix_(rest[:200], columns[:500])]
    if (in_proportion := _differ_by_common_factor(values, others)) is None:
        return False
    lengths = {len(text) for text in texts[columns]}
    is_sure = not in_proportion and all(text.isdigit() for text in texts[columns])
    is_sure &= len(lengths) == 1 and min(lengths) >= 4 and len(values) >= 4 and len(rest) >= 5
    return is_sure or None


def _differ_by_common_factor(
    values: NDArray[np.float64], others: NDArray[np.float64]
) -> bool | None:
    """Return whether `values` differ from the rows of `others` by one common factor.

    None unless they are far from those rows in most columns.
    """
    steps = np.abs(np.diff(others, axis=0))
    if np.count_nonzero(seen := np.isfinite(steps[:5]).any(axis=0) & (values > 0)) < 3:
        return None
    values, usual = values[seen], np.nanmedian(others[:6, seen], axis=0)
    step, ratios = np.nanmedian(steps[:, seen], axis=0), usual / values
    spread = np.median(np.abs(ratios - np.median(ratios)))
    apart = np.mean((np.abs(values - usual) > 6 * step) & (step > 0))
    return bool(spread <= 0.1 * abs(np.median(ratios))) if apart >= 0.7 else None


def _is_zero_padded(text: str) -> bool:
    """Tell whether text is four or more digits with a leading zero, as a code such as 0042 is."""
    return len(text) > 3 and text.isdigit() and text[0] == "0"


def is_numeric_header(grid: Grid, row: int, rest: Rows, numeric: NDArray[np.bool_]) -> bool | None:
    """Return whether a row's numbers look like names, as wavelengths, years and 0, 1, 2… do.

    None if unsure. `rest` are the rows below, and `numeric` marks the columns of numbers.
    """
    kinds, length = grid.kinds[row], grid.lengths[row]
    # R writes no name over the row names.
    shift = int(length == len(kinds) - 1 and (grid.lengths[rest] > length).all())
    columns = np.flatnonzero((kinds == Kind.NUMBER) & (numeric | bool(shift)))
    values, others = grid.numbers[row, columns], grid.numbers[np.ix_(rest, columns + shift)]
    if not len(values) or not np.isfinite(values).all():
        return False

    count, steps = len(values), np.diff(values)
    low, high = np.fmin.reduce(others, axis=0), np.fmax.reduce(others, axis=0)
    apart = np.mean((values > high + 3 * (high - low)) | (values < low - 3 * (high - low)))
    whole = bool(np.all(values % 1 == 0))
    whole_over_fractions = whole and bool(np.mean(others[:50] % 1 > 0) > 0.5)
    if values[0] in (0, 1) and np.all(steps == 1) and (count > 1 or values[0] == 0):
        # Only digits count: 0.0,1.0 was written by whatever wrote the samples.
        texts = np.array(grid.row(row))[columns]
        digits = all(text.isdigit() for text in texts)
        sure = (whole_over_fractions and digits) or count >= (4 if values[0] == 0 else 6)
        sure |= count >= 3 and any(text.endswith("*") for text in texts)  # as reversed items are
        suspected = count >= 3 and len(rest) >= 4
    elif count >= 3 and (np.all(steps > 0) or np.all(steps < 0)):
        even = bool(np.ptp(steps) <= 0.02 * abs(steps[0]))
        years = whole and abs(steps[0]) in (1, 5, 10) and 1800 < values.min() < values.max() < 2200
        # Whether the rows below lack this order.
        alone = np.mean(np.diff(others[:50], axis=1) * steps[0] > 0) < 0.75
        sure = bool(apart > 0.9 and len(rest) >= 3 and (even or count >= 6))
        sure |= whole and 1900 <= values.min() < values.max() <= 2100 and _differ_from_years(others)
        sure |= even and (years or (whole_over_fractions and count >= 4))
        suspected = count >= 6 and (even or bool(alone))
        suspected |= (len(rest) >= 5 and apart > 0.5) or (len(rest) >= 3 and whole_over_fractions)
    else:  # unordered numbers such as sample or gene identifiers
        distinct = count >= 3 and len(np.unique(values)) == count
        sure, suspected = (
            False,
            distinct and whole_over_fractions and len(rest) >= 3 and apart > 0.9,
        )
    return None if suspected and not sure else sure


def _differ_from_years(values: NDArray[np.float64]) -> bool:
    """Tell whether there are rows enough to judge, and few of their values are near 2000."""
    return len(values) > 2 and bool(np.mean(np.abs(values[:50] - 2000) < 500) < 0.3)


def is_column_counter(grid: Grid, row: int) -> bool:
    """Return whether the row reads 0, 1, …, as pandas heads columns that have no names."""
    return grid.row(row) == [str(column) for column in range(grid.lengths[row])]


def names_repeat(grid: Grid, header: int) -> bool:
    """Return whether a header's names repeat or span merged cells, as an upper header's do."""
    names = (
        grid.row(header)[1 : grid.kinds.shape[1]]
        if grid.used_lengths[header] > 2
        else grid.row(header)
    )
    return len({name for name in names if name}) < min(
        len(names), grid.used_lengths[header + 1] - 1
    )


def has_groups_above(grid: Grid, header: int) -> bool:
    """Return whether the header's names repeat under a row of merged cells that groups them."""
    if not header or np.diff(grid.row_numbers[header - 1 : header + 1]) != 1:
        return False
    corner, *cells = grid.row(header)
    names = [name for name in cells if name]
    groups = grid.kinds[header - 1, 0 if corner in names else 1 :]  # each may have its own dates
    return int(np.count_nonzero(groups == Kind.TEXT)) > 1 and len(set(names)) < len(names)


def column_names(grid: Grid, header: int, rows: Rows, reading: Reading) -> list[str]:
    """Return a name for each column from the header's row, empty where it has none."""
    names, width = grid.row(header)[: grid.used_lengths[header]], int(grid.used_lengths[rows].max())
    names[0] = names[0].removeprefix("# ")  # numpy.savetxt, under other comments
    names = names[1:] if names[0] == "#" and len(names) > width else names
    if len(names) == width - 1 and grid.lengths[header] < grid.kinds.shape[1]:
        # R's row names, unless these are decimal commas split in two.
        numbers = grid.numbers[rows, 0]
        counted = np.all(np.diff(numbers) == 1) if width == 2 else np.all(numbers % 1 == 0)
        distinct = len({grid.first_cells[index] for index in rows}) == len(rows)
        if reading.index or (grid.kinds[rows, 0] >= Kind.TEXT).all() or (distinct and counted):
            names = ["", *names]
    if len(names) > grid.kinds.shape[1] or max(len(names), grid.lengths[header]) < width:
        raise grid.ragged_error(header, reading.name)
    # Our own CSV puts an apostrophe before a name that a spreadsheet would run as a formula.
    names = [name[1:] if name[:2] in ("'=", "'+", "'-", "'@") else name for name in names]
    return names + [""] * (grid.kinds.shape[1] - len(names))


def combined_names(upper: list[str], lower: list[str]) -> list[str]:
    """Return one name for each column of a two-row header.

    The lower row serves if it tells the columns apart; otherwise both rows are joined.
    """
    if len(set(lower)) == len(lower):
        return [below or above for above, below in zip(upper, lower, strict=True)]
    names, group = [], ""
    for above, below in zip(upper, lower, strict=True):
        group = above or group
        names.append(f"{group} {below}".strip() if above or below else "")
    return names


def infer_matrix_labels(grid: Grid, reading: Reading) -> Reading:
    """Return `reading` with `header` and `index` set from the shape of a square matrix.

    Nothing changes if the caller has set them otherwise, or the grid holds more than the matrix.
    """
    if (found := _matrix_header_and_index(grid)) is None:
        return reading
    header, index = found
    is_free = reading.header in (None, header) and reading.index in (None, index)
    return reading.but(header=header, index=index) if is_free else reading


def _matrix_header_and_index(grid: Grid) -> tuple[bool, bool] | None:
    """Return whether a square matrix has a header and row labels, or None if that is unclear."""
    (rows, columns), is_text = grid.kinds.shape, grid.kinds >= Kind.TEXT
    if min(rows, columns) < 2:
        return None
    if rows == columns and grid.kinds[0, 0] != Kind.NUMBER:
        mirrored = sorted(grid.row(0)[1:columns]) == sorted(grid.first_cells[1:])
        numbered = np.array_equal(grid.numbers[0, 1:], grid.numbers[1:, 0])
        # A correlation matrix whose diagonal was left empty has no labels.
        is_labelled = (mirrored or numbered) and grid.kinds[1, 1] == Kind.NUMBER
        return (True, True) if is_labelled else None
    if not is_text.any():
        return (False, False) if rows == columns else None
    has_labels_alone = columns == rows + 1 and is_text[:, 0].all() and not is_text[:, 1:].any()
    return (False, True) if has_labels_alone else None
