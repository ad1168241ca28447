"""A quick test that every column of numbers is a variable, which spares `select_columns`.

It says yes only where no rule for indexes, dates or long tables could apply. A test holds the two
ways together, on tables at the edge of each rule.
"""

import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.tables.dates import DATE_NAME, PLAIN_DATE_NAME
from widecov.tables.grids.time_columns import is_calendar_name
from widecov.tables.names import cached_by_names
from widecov.tables.reader_settings import Reading
from widecov.tables.reshaping.long_tables import is_key_name
from widecov.tables.timeline import are_all_dates

_Numbers = NDArray[np.float64]
_TOP_ROWS = 24  # by which a column is judged
# Numbers can be dates above the first of these if their column's name says so, and above the
# second if they are whole.
_LEAST_NAMED_DATE, _LEAST_WHOLE_DATE = 1e4, 1e5


def are_all_variables(values: _Numbers, names: Sequence[str], reading: Reading) -> bool:
    """Tell whether all the columns of `values` (n × p) are surely variables, with no warning.

    `names` are theirs, and then that of the rows' labels if there are any. False means only that
    the table needs a closer look.
    """
    if reading.has_covariates or reading.follows_time or reading.pivot or reading.index:
        return False
    n, p = values.shape
    if p < 2 or not n or (suspects := _suspect_names(names, p)) is None:
        return False
    if not values[0].max() <= _LEAST_WHOLE_DATE:  # or the row has a gap
        large = values[:_TOP_ROWS, ~(values[0] <= _LEAST_WHOLE_DATE)]
        if not ((large % 1 > 0) | (large <= _LEAST_NAMED_DATE)).any(axis=0).all():
            return False
    first, *named = values[:_TOP_ROWS, [0, *suspects]].T.tolist()
    if not all(_has_fraction(top) and top[0] <= _LEAST_NAMED_DATE for top in named):
        return False
    if reading.variables and {*names[:p]} <= {*reading.variables}:  # which are never an index
        return True
    if not all(map(_rises_and_falls, (first, *named))) or _may_count_rows(values):
        return False
    # Whole numbers that all differ could be the rows' numbers or codes, shuffled.
    is_unlike_codes = _has_fraction(first) or len({*first}) < len(first)
    return is_unlike_codes or (max(first) - min(first) >= n and not (values[:50] % 1 > 0).any())


@cached_by_names
def _suspect_names(names: Sequence[str], count: int) -> list[int] | None:
    """Return which of the first `count` columns would be labels, if their values suited that.

    Return None if some name needs a closer look whatever the values are.
    """
    suspects = [0] if are_all_dates(names[1:]) else []
    for column, name in enumerate(names[:count]):
        if not name or PLAIN_DATE_NAME.fullmatch(name) or name.lower().startswith(("date", "wave")):
            return None
        if is_key_name(name) or DATE_NAME.fullmatch(name) or is_calendar_name(name):
            suspects.append(column)
    return suspects


def _has_fraction(numbers: list[float]) -> bool:
    return any(number % 1 > 0 for number in numbers)


def _rises_and_falls(numbers: list[float]) -> bool:
    return any(map(operator.lt, numbers, numbers[1:])) and any(
        map(operator.gt, numbers, numbers[1:])
    )


def _may_count_rows(values: _Numbers) -> bool:
    """Tell whether some column rises by 1 in each of its first eight rows."""
    if not np.count_nonzero(starts := values[1] - values[0] == 1):
        return False
    return bool((np.diff(values[:8, starts], axis=0) == 1).all(axis=0).any())
