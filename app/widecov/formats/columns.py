"""Which columns of a table are variables, and which only label its rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import Notice, UnusableError, listing, quote
from widecov.formats.base import Reading, Table
from widecov.formats.cells import Kind

_IDENTIFIER = re.compile(
    r"(?i:unnamed: ?\d+|__index_level_\d+__|index|idx|row|row.?names?|obs|no\.?|nr\.?|#|key|label"
    r"|name|sample|subject|patient|gene|probe|(.*[ _.-])?id)|.*[a-z]I[dD]"
)
_AXIS = re.compile(
    r"(.*[ _.])?(date|datum|datetime|time|timestamp|year|month|week|day|period|t|wavelength"
    r"|wavenumber)([ _(\[].*)?",
    re.IGNORECASE,
)
_FAULTS_DESCRIBED = 4  # each costs a pass over the file


@dataclass(frozen=True)
class Body:
    """The rows that are samples."""

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]
    names: Sequence[str] | None
    row_numbers: NDArray[np.intp]
    labels: Callable[[int], list[str]]  # the text of the leading label column
    cell: Callable[[int, int], str]
    declared_labels: frozenset[int] = frozenset()
    epsilon: NDArray[np.float64] | None = None

    def name(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({quote(self.names[column])})" if self.names else "")


def is_label_name(name: str) -> bool:
    return len(name) < 64 and bool(_IDENTIFIER.fullmatch(name) or _AXIS.fullmatch(name))


def select_columns(body: Body, reading: Reading, notices: list[Notice]) -> Table:
    texts = np.count_nonzero(body.kinds >= Kind.TEXT, axis=0)
    numbers = np.count_nonzero((body.kinds == Kind.NUMBER) | (body.kinds == Kind.FOREIGN), axis=0)
    empty = (body.kinds == Kind.BLANK).all(axis=0)
    if body.names:
        empty &= np.array([not name for name in body.names])
    else:  # without a header, only the margins are padding; an empty column inside is missing
        empty &= np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]
    labels = texts > numbers
    labels[list(body.declared_labels)] = True
    leading = int(np.argmin(empty))
    if reading.index:
        labels[leading] = True
    counters = np.zeros_like(labels)
    if reading.index is None:
        counters = _counters(body, ~labels & ~empty, leading)
    labels |= counters

    kept = ~labels & ~empty
    if not kept.any():
        raise UnusableError(
            "no_numbers",
            f"Every column of `{reading.name}` holds text or an index, so there is no variable. "
            "Check `delimiter` and `decimal`, or set index=false.",
        )
    ignored = np.flatnonzero(labels)
    if len(ignored):
        shown = listing([body.name(column) for column in ignored[:8].tolist()], len(ignored))
        remedy = " To keep a column of numbers, set index=false." if counters.any() else ""
        message = f"Labels, dates or an index in `{reading.name}` were left out: {shown}.{remedy}"
        notices = [*notices, Notice("ignored_columns", message)]
    names, columns = body.names, np.flatnonzero(kept)
    label_column = leading if labels[leading] else min(body.declared_labels, default=None)
    return Table(
        body.numbers if kept.all() else body.numbers.take(columns, axis=1),
        columns=[names[j] or f"column {j + 1}" for j in columns.tolist()] if names else None,
        labels=None if label_column is None else body.labels(label_column),
        row_numbers=body.row_numbers,
        column_numbers=columns + 1,
        epsilon=None if body.epsilon is None else body.epsilon[kept],
        ignored=frozenset([*map(str, ignored + 1), *(names[j] for j in ignored.tolist() if names)]),
        faults=_faults(body, kept, reading.name),
        notices=tuple(notices),
    )


def _counters(body: Body, candidates: NDArray[np.bool_], leading: int) -> NDArray[np.bool_]:
    """Columns of numbers that count, date or identify the rows."""
    found = np.zeros_like(candidates)
    values, n = body.numbers, len(body.numbers)
    if np.count_nonzero(candidates) < 2:
        return found
    if n >= 8:
        found = candidates & np.all(np.diff(values[:8], axis=0) == 1, axis=0)
        found[found] = np.all(np.diff(values[:, found], axis=0) == 1, axis=0)
    for column, name in enumerate(body.names or ()):
        if candidates[column] and is_label_name(name):
            series = values[:, column]
            whole, steps = np.all(series % 1 == 0), np.diff(series)
            keyed = column == leading or name.lower().endswith("id") or len(np.unique(series)) == n
            identifies = bool(_IDENTIFIER.fullmatch(name)) and whole and keyed
            orders = n >= (3 if whole else 6) and (np.all(steps >= 0) or np.all(steps <= 0))
            stamps = "date" in name.lower() and np.all(series > 1e4)
            found[column] |= identifies or orders or stamps
    if candidates[leading] and not found[leading]:
        found[leading] = _is_leading_index(body, leading, candidates)
    return found


def _is_leading_index(body: Body, column: int, candidates: NDArray[np.bool_]) -> bool:
    if body.names and not body.names[column]:
        return True
    series = body.numbers[:, column]
    steps = np.diff(series)
    if len(series) < 3 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    whole = bool(np.all(series % 1 == 0))
    others = body.numbers[:50, candidates][:, 1:]
    stands_out = whole and np.mean(others % 1 > 0) > 0.5
    even = np.ptp(steps) <= 1e-6 * abs(steps[0])
    if (even or (whole and _are_dates(series))) and len(series) >= (4 if stands_out else 6):
        return True
    if (stands_out and even) or (whole and len(series) >= (6 if stands_out else 8)):
        raise UnusableError(
            "ambiguous_table",
            f"The whole numbers in {body.name(column)} only rise or only fall, like an index. Set "
            "index=true to leave them out, or index=false if they are a variable.",
        )
    return False


def _are_dates(series: NDArray[np.float64]) -> bool:
    """YYYYMM or YYYYMMDD."""
    months = series // 100 if series.min() > 1e7 else series
    return bool(np.all((months > 160000) & (months < 230000) & np.isin(months % 100, range(1, 13))))


def _faults(body: Body, kept: NDArray[np.bool_], name: str) -> dict[int, str]:
    wrong = ((body.kinds >= Kind.TEXT) | (body.kinds == Kind.FOREIGN)) & kept
    faults: dict[int, str] = {}
    for column in map(int, np.flatnonzero(wrong.any(axis=0))):
        row = int(wrong[:, column].argmax())
        text = quote(body.cell(row, column)) if len(faults) < _FAULTS_DESCRIBED else "text"
        remedy = "list it in `na_values` if it marks a gap, or leave the column out with `exclude`"
        if body.kinds[row, column] == Kind.FOREIGN:
            remedy = "or set `decimal`: its decimal mark differs from that of the other cells"
        elif not row and not body.names:
            remedy += "; if the row is a header, set header=true"
        faults[column + 1] = (
            f"Cells must be numbers, but `{name}` has {text} at row {body.row_numbers[row]}, "
            f"{body.name(column)}. Correct the cell, {remedy}."
        )
    return faults
