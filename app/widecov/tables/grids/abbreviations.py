"""Columns of numbers such as 155.66M, told from labels such as 3M and 1B."""

from dataclasses import replace

import numpy as np

from widecov.errors import listing
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.index_columns import Body
from widecov.vocabulary.warnings import FileWarning, Notice


def expand_abbreviations(body: Body, array: str) -> tuple[Body, list[Notice]]:
    """Decide, column by column, whether cells such as 1.5M are numbers or text.

    Return the body with each such cell settled, and a warning if any became numbers.
    """
    wordy = (body.kinds == Kind.FOREIGN) | (body.kinds == Kind.TEXT)
    columns = np.flatnonzero(wordy.any(axis=0))
    abbreviated = wordy[:, columns] & ~np.isnan(body.numbers[:, columns])
    if not abbreviated.any():
        return body, []
    numbers, kinds, found = body.numbers.copy(), body.kinds.copy(), list[int]()
    columns, abbreviated = columns[abbreviated.any(axis=0)], abbreviated[:, abbreviated.any(axis=0)]
    for column, cells in zip(columns.tolist(), abbreviated.T, strict=True):
        # Alone in the first column, the likes of 0.5M and 298.15K label the samples.
        is_label = column == 0 and 1 not in columns and np.all(kinds[:, 0] != Kind.NUMBER)
        if not is_label and _is_quantity(numbers[:, column], kinds[:, column], cells):
            kinds[cells, column] = Kind.NUMBER
            found.append(column)
        else:
            numbers[cells, column], kinds[cells, column] = np.nan, Kind.TEXT
    message = (
        f"In {listing([body.name(column) for column in found[:8]], len(found))} of `{array}`, K, "
        "M, B and T were read as thousands, millions, billions and trillions. If they are units or "
        "labels, leave those columns out with `exclude`."
    )
    notices = [FileWarning.ABBREVIATED_NUMBERS(message)] if found else []
    return replace(body, numbers=numbers, kinds=kinds), notices


def _is_quantity(numbers: np.ndarray, kinds: np.ndarray, abbreviated: np.ndarray) -> bool:
    """Return whether a column's abbreviated cells are amounts rather than labels."""
    if np.count_nonzero((kinds >= Kind.TEXT) & ~abbreviated) >= np.count_nonzero(
        ~np.isnan(numbers)
    ):
        return False
    if np.any(kinds[abbreviated] == Kind.FOREIGN):  # those with a fraction
        return True
    values = np.abs(numbers[abbreviated & (numbers != 0)])
    has_hundreds = np.any(np.floor(np.log10(values)) % 3 == 2)
    return bool(has_hundreds and 2 * len(np.unique(values)) > len(values))
