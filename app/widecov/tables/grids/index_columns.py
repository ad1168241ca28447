"""Finding the columns of numbers that count, date or identify the rows, and so are no variables."""

import re

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError
from widecov.tables.dates import (
    DATE_NAME,
    PLAIN_DATE_NAME,
    are_dates,
    are_surely_dates,
    unix_ticks_per_second,
)
from widecov.tables.grids.body import Mask, TableBody
from widecov.tables.grids.cells import parse_number
from widecov.tables.timeline import are_all_dates
from widecov.vocabulary.warnings import FileWarning, Notice

_IDENTIFIER_NAME = re.compile(
    r"(?i:unnamed: ?[\d.]+|\.\.\.\d+|__index_level_\d+__|level_\d+|index|idx|row|row.?names?|obs"
    r"|no\.?|nr\.?|#|key|label|name|symbol|ticker|country|seqn|id_ref|(.*[ _.-])?id"
    r"|((stock|security|sec|ts|fund)[ _.]?)?code|permno|gvkey|cusip|sedol|stkcd|secid"
    r"|.*(コード|代码|代碼|코드)"
    r"|(sample|subject|patient|participant|gene|probe|run|scan|row)[ _.]?(id|no\.?|nr|number|#)?)"
    r"|.*[a-z]I[dD]"
)
_AXIS_NAME = re.compile(
    r"(.*[ _.])?(dates?|datum|datetime|time|timestamp|ts|elapsed|year|quarter|month|week|day"
    r"|period|t|wavelength|wavenumber|m/?z)([ _(\[].*)?",
    re.IGNORECASE,
)
_CALENDAR_NAMES = frozenset({"quarter", "month", "week", "day"})


def is_identifier(name: str) -> bool:
    """Return whether a column's name is that of a key, such as id, ticker or subject."""
    return len(name) < 64 and bool(_IDENTIFIER_NAME.fullmatch(name))


def is_label_name(name: str) -> bool:
    """Return whether a column's name is that of a key, or of an axis such as date or wavelength."""
    return len(name) < 64 and bool(_IDENTIFIER_NAME.fullmatch(name) or _AXIS_NAME.fullmatch(name))


def find_indexes(
    body: TableBody, candidates: Mask, leading: int, *, transposed: bool, has_variables: bool
) -> tuple[Mask, list[Notice]]:
    """Return which `candidates` are indexes, and any warning about the `leading` column.

    That is the first column that is not empty, which is also judged by its values alone.
    `transposed` says that the rows are variables. `has_variables` says that other columns are known
    to be variables, without which a lone candidate must be one.
    """
    found = np.zeros_like(candidates)
    values, n = body.numbers, len(body.numbers)
    is_alone = np.count_nonzero(candidates) < 2
    if is_alone and not has_variables:
        return found, []
    if n >= 8:
        found = candidates & np.all(np.diff(values[:8], axis=0) == 1, axis=0)
        found[found] = np.all(np.diff(values[:, found], axis=0) == 1, axis=0)
    unexplained = found[leading] and _assumed_index_warnings(body, leading)
    # Beside a date for each other column, the first holds the codes of what was measured.
    if body.names and candidates[leading] and are_all_dates(body.names[leading + 1 :]):
        is_other = not are_all_dates(body.names[leading:])
        found[leading] |= is_other and np.all(values[:, leading] % 1 == 0)
    among_labels = True  # whether every column so far has been a label
    for column, name in enumerate(body.names or ()):
        if candidates[column] and (is_label_name(name) or (among_labels and not name)):
            found[column] |= _values_fit_label_name(values[:, column], name, among_labels)
        among_labels &= bool(found[column] or not candidates[column])
    if is_alone or not candidates[leading] or found[leading]:
        return found, unexplained or []
    is_axis = _heads_spectra(body, leading, transposed) and _is_smooth_axis(body, leading)
    verdict = is_axis or _runs_like_index(body, leading, candidates)
    found[leading] = verdict is True
    if verdict is not None:
        return found, _assumed_index_warnings(body, leading) if verdict else []
    message = (
        f"The values in {body.name(leading)} could be an index, but were taken as a variable. "
        "Set index=true to leave them out, or index=false to silence this."
    )
    return found, [FileWarning.SUSPECTED_INDEX(message)]


def _assumed_index_warnings(body: TableBody, column: int) -> list[Notice]:
    """Warn that a column was left out on its values alone, unless its name explains that."""
    if body.names and (not body.names[column] or is_label_name(body.names[column])):
        return []
    message = (
        f"The values in {body.name(column)} run like an index or a time axis, and were left out. "
        "If they are a variable, set index=false."
    )
    return [FileWarning.ASSUMED_INDEX(message)]


def _values_fit_label_name(series: NDArray[np.float64], name: str, among_labels: bool) -> bool:
    """Return whether a column named like a label also has the values of one.

    `among_labels` says that no variable stands before it.
    """
    whole, steps, n = np.all(series % 1 == 0), np.diff(series), len(series)
    if not name or ("date" in name.lower() and np.all(series > 1e4)):
        return True
    if among_labels and PLAIN_DATE_NAME.fullmatch(name):
        return True
    if DATE_NAME.fullmatch(name) and (are_surely_dates(series) or unix_ticks_per_second(series)):
        return True
    if whole and among_labels and name.lower() in _CALENDAR_NAMES:
        return True
    keyed = among_labels or name.lower().endswith("id") or len(np.unique(series)) == n
    ordered = n >= (3 if whole else 6) and (np.all(steps >= 0) or np.all(steps <= 0))
    return bool(ordered or (whole and keyed and _IDENTIFIER_NAME.fullmatch(name)))


def _heads_spectra(body: TableBody, leading: int, transposed: bool) -> bool:
    """Tell from the header whether the first column could be an axis such as wavelength.

    A word must head it, and either the rows are variables or numbers head the other columns.
    """
    corner, *others = (body.names or ())[leading : leading + 4] or ["0"]
    are_numbers = all(parse_number(name.replace(",", "."), "point") for name in others)
    return not corner[-1:].isdigit() and (transposed or are_numbers)


def _is_smooth_axis(body: TableBody, column: int) -> bool:
    """Tell whether a column moves one way in nearly equal steps, and the next column does not.

    A spectrometer's wavelengths do so, though they are not evenly spaced.
    """
    own, *others = np.diff(body.numbers[:, column : column + 2], axis=0).T
    if len(own) < 5 or not np.all(own * own[0] > 0):
        return False
    is_smooth = [
        np.all(np.abs(np.diff(steps)) <= 0.2 * np.abs(steps[1:])) for steps in (own, *others)
    ]
    return is_smooth == [True, False]


def _runs_like_index(body: TableBody, column: int, candidates: Mask) -> bool | None:
    """Return whether the values alone show a column to be an index, or None for a suspicion.

    A strong suspicion is refused as ambiguous.
    """
    series, n = body.numbers[:, column], len(body.numbers)
    if are_surely_dates(series):
        return True
    if n < 3:
        return None if series.tolist() == [0, 1] else False
    steps, whole = np.diff(series), bool(np.all(series % 1 == 0))
    stands_out = whole and bool(np.mean(body.numbers[:50, candidates][:, 1:] % 1 > 0) > 0.5)
    counts = whole and series.min() in (0, 1) and bool(np.all(np.diff(np.sort(series)) == 1))
    if not (np.all(steps > 0) or np.all(steps < 0)):
        if counts and n >= 6:  # a shuffled counter
            return True
        return None if stands_out and len(np.unique(series)) == n else False
    even = np.ptp(steps) <= 1e-6 * abs(steps[0])
    if (even or are_dates(series)) and n >= (4 if stands_out else 5 if counts else 6):
        return True
    if (stands_out and even) or (whole and n >= (6 if stands_out else 8)):
        raise UnusableError(
            "ambiguous_table",
            f"The whole numbers in {body.name(column)} only rise or only fall, like an index. Set "
            "index=true to leave them out, or index=false if they are a variable.",
        )
    return None if stands_out or counts or n >= 7 else False
