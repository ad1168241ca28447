"""Deciding, column by column, whether cells such as 1.5M, 7.1 p and R$ 2,50 are numbers or labels.

Whatever is taken off a number is reported, and so is a column of digits that stays unread.
"""

import re
from dataclasses import replace

import numpy as np

from widecov.errors import listing, quote
from widecov.tables.dates import DATE_NAME
from widecov.tables.grids.body import Mask, TableBody
from widecov.tables.grids.cells import Kind, are_non_detects
from widecov.tables.grids.index_columns import is_identifier, is_label_name
from widecov.tables.grids.marks import is_currency, is_flag, split_marks
from widecov.tables.names import are_in_use
from widecov.tables.reader_settings import Reading
from widecov.vocabulary.warnings import FileWarning, Notice

_MOST_LEVELS = 12  # of a dose or a time point; a column with more values is a measurement
_MEASUREMENT = re.compile(r"\d[.,]\d|\d \D")


def settle_marked_cells(
    body: TableBody, covariates: Mask, reading: Reading
) -> tuple[TableBody, Mask, list[Notice]]:
    """Make each abbreviated or marked cell a number or text, as its column suggests.

    Returns the body, the columns whose text is mostly digits, and warnings of what was read as
    numbers. `covariates` marks the columns in which such text may be a factor's levels.
    """
    odd = (body.kinds >= Kind.TEXT) & (body.kinds != Kind.DATE) | (body.kinds == Kind.OTHER_NUMBER)
    columns = np.flatnonzero(odd.any(axis=0))
    valued = odd[:, columns] & ~np.isnan(body.numbers[:, columns])
    digits = valued | (body.kinds[:, columns] == Kind.DIGITS)
    unread, abbreviated, marked = np.zeros((3, len(covariates)), dtype=bool)
    if not digits.any():
        return body, unread, []
    second_has_values = 1 in columns[valued.any(axis=0)]
    for column, cells in zip(columns.tolist(), valued.T, strict=True):
        if cells.any() and not _holds_labels(body, column, second_has_values):
            numbers, kinds = body.numbers[:, column], body.kinds[:, column]
            short = cells & (kinds < Kind.MARKED)
            if not reading.text_is_data and short.any():
                abbreviated[column] = _are_amounts(numbers, kinds, short)
            marked[column] = _may_be_measured(numbers, kinds, is_covariate=covariates[column])
    marks = _marks_to_take_off(body, marked, reading)
    marked &= np.isin(np.arange(len(marked)), list(marks))

    kinds = body.kinds[:, columns]
    is_number = valued & np.where(kinds < Kind.MARKED, abbreviated[columns], marked[columns])
    unread[columns] = 2 * (digits & ~is_number).sum(axis=0) > odd[:, columns].sum(axis=0)
    settled = replace(body, kinds=body.kinds.copy())
    kinds[digits], kinds[is_number] = Kind.TEXT, Kind.NUMBER
    settled.kinds[:, columns] = kinds
    if (labels := valued & ~is_number).any():
        settled = replace(settled, numbers=body.numbers.copy())
        settled.numbers[:, columns] = np.where(labels, np.nan, body.numbers[:, columns])
    if not (marks or abbreviated.any()):
        return settled, unread, []
    used = _columns_in_use(body, reading)
    notices = _abbreviation_warnings(body, abbreviated & used, reading.name)
    notices += _mark_warnings(body, {j: own for j, own in marks.items() if used[j]}, reading.name)
    return settled, unread, notices


def _holds_labels(body: TableBody, column: int, second_has_values: bool) -> bool:
    """Tell whether a column's name or place shows it to hold labels, whatever its cells are.

    Alone in the first column, the likes of 0.5M and 24 h label the samples; but not if the second
    column has such values too.
    """
    name, kinds = body.names[column] if body.names else None, body.kinds[:, column]
    if column in body.declared_labels:
        return True
    is_key = name is not None and (
        is_label_name(name) or not name if column == 0 else is_identifier(name)
    )
    if is_key and (kinds >= Kind.MARKED).any():
        return True
    is_alone = column == 0 and not second_has_values
    is_sure = Kind.NUMBER in kinds or (Kind.MARKED in kinds and Kind.FLAGGED not in kinds)
    return is_alone and not is_sure


def _is_mostly_valued(numbers: np.ndarray, kinds: np.ndarray) -> bool:
    """Tell whether more of a column's cells hold a number, marked or not, than hold only text."""
    gaps = np.isnan(numbers)
    return bool(np.count_nonzero((kinds >= Kind.TEXT) & gaps) < np.count_nonzero(~gaps))


def _are_amounts(numbers: np.ndarray, kinds: np.ndarray, abbreviated: Mask) -> bool:
    """Tell whether a column's cells such as 850K are amounts, and not labels as 3M may be."""
    if not _is_mostly_valued(numbers, kinds):
        return False
    if np.any(kinds[abbreviated] == Kind.OTHER_NUMBER):  # those with a fraction
        return True
    values = np.abs(numbers[abbreviated & (numbers != 0)])
    has_hundreds = np.any(np.floor(np.log10(values)) % 3 == 2)
    return bool(has_hundreds and 2 * len(np.unique(values)) > len(values))


def _may_be_measured(numbers: np.ndarray, kinds: np.ndarray, *, is_covariate: bool) -> bool:
    """Tell whether a column has marked numbers that could be measurements.

    A few values that repeat, such as 5 mg and 10 mg, are the levels of a design.
    """
    if not np.isin(kinds, (Kind.MARKED, Kind.FLAGGED)).any() or not _is_mostly_valued(
        numbers, kinds
    ):
        return False
    values, unsure = numbers[~np.isnan(numbers)], np.count_nonzero(kinds == Kind.FLAGGED)
    most_levels = min(len(values) * (0.8 if is_covariate else 0.5), _MOST_LEVELS)
    are_few = 2 * unsure <= len(values) and not is_covariate
    return bool(not unsure or are_few or len(np.unique(values)) > most_levels)


def _marks_to_take_off(body: TableBody, columns: Mask, reading: Reading) -> dict[int, list[str]]:
    """Return, by column, the marks that can be taken off; a column where they cannot is absent.

    Flags and stars may vary. Anything else must be one unit, which every cell has; only a currency
    may be left unwritten in some.
    """
    found = {}
    for column, texts in body.texts_by_column(columns, reading):
        kinds = body.kinds[:, column]
        rows = np.flatnonzero((kinds == Kind.MARKED) | (kinds == Kind.FLAGGED)).tolist()
        cells = filter(None, map(split_marks, dict.fromkeys(texts[row] for row in rows)))
        each = [cell.marks for cell in cells]
        marks = list(dict.fromkeys(mark for own in each for mark in own))
        # Whole numbers that all have a word, as 12 B, 200 mg and 7203 JP do, may well be labels.
        is_measured = np.any(body.numbers[:, column] % 1 > 0) or np.any(
            (kinds == Kind.NUMBER) | (kinds == Kind.MARKED)
        )
        match [mark for mark in marks if not is_flag(mark)]:
            case [unit] if is_currency(unit):
                found[column] = marks
            case [] if is_measured:
                found[column] = marks
            case [unit] if (
                is_measured and Kind.NUMBER not in kinds and all(unit in x for x in each)
            ):
                found[column] = marks
    return found


def _columns_in_use(body: TableBody, reading: Reading) -> Mask:
    """Return the columns that the options will keep."""
    count = body.numbers.shape[1]
    return are_in_use(body.names or [""] * count, np.arange(count) + body.first_column, reading)


def _abbreviation_warnings(body: TableBody, columns: Mask, array: str) -> list[Notice]:
    """Warn that K, M, B and T were read as powers of a thousand in these columns."""
    message = (
        f"In {body.listing(np.flatnonzero(columns).tolist())} of `{array}`, K, M, B and T were "
        "read as thousands, millions, billions and trillions. If they are units or labels, leave "
        "those columns out with `exclude`."
    )
    return [FileWarning.ABBREVIATED_NUMBERS(message)] if columns.any() else []


def _mark_warnings(body: TableBody, marks: dict[int, list[str]], array: str) -> list[Notice]:
    """Warn that these `marks`, by column, were taken off their numbers."""
    kinds: dict[str, list[str]] = {}
    for mark in dict.fromkeys(mark for own in marks.values() for mark in own):
        kind = "flags" if is_flag(mark) else "currency" if is_currency(mark) else "units"
        kinds.setdefault(kind, []).append(quote(mark))
    shown = " and ".join(f"the {kind} {listing(own)}" for kind, own in kinds.items())
    message = (
        f"The numbers in {body.listing(list(marks))} of `{array}` were read without {shown}. "
        "Nothing was converted. If such cells are labels, leave their columns out with `exclude`."
    )
    return [FileWarning.MARKED_NUMBERS(message)] if marks else []


def unread_number_warnings(
    body: TableBody, left_out: list[int], digits: Mask, leading: int, reading: Reading
) -> list[Notice]:
    """Warn of the columns that were `left_out` as labels, though they look like measurements.

    `digits` marks those whose text is mostly digits. The `leading` column is expected to hold
    labels, so it counts only if it has fractions or units.
    """
    columns = np.array(left_out, np.intp)
    columns = columns[digits[columns] | are_non_detects(body.numbers[:1, columns], surely=True)[0]]
    if not len(columns):
        return []

    def example(column: int) -> str:
        return body.cell(int(np.argmax(body.kinds[:, column] == Kind.TEXT)), column)

    def is_suspect(column: int) -> bool:
        name = body.names[column] if body.names else None
        if name and (is_identifier(name) or DATE_NAME.fullmatch(name)):
            return False
        if column != leading:
            return True
        is_expected = reading.index or reading.transposed or reading.is_square or name == ""
        is_expected = is_expected or is_label_name(name or "")
        return not is_expected and bool(_MEASUREMENT.search(example(column)))

    if not (suspects := list(filter(is_suspect, columns.tolist()))):
        return []
    used = _columns_in_use(body, reading)
    if not (suspects := [column for column in suspects if used[column]]):
        return []
    message = (
        f"Cells such as {quote(example(suspects[0]))} are mostly digits, but could not be read as "
        f"numbers, so `{reading.name}` lacks {body.listing(suspects)}. If those are measurements, "
        "write one plain number in each cell; if they are labels, `exclude` silences this."
    )
    return [FileWarning.UNREAD_NUMBERS(message)]
