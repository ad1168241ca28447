"""How far along the rows a row still resembles its neighbours, and so would vouch for them."""

import numpy as np

from widecov.core.linalg import Array, row_squares
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, spread_columns

_COLUMNS, _ROWS = 256, 2000
_FELT = 0.1  # a likeness that takes a hundredth off a held-out row's distance
_STRONG = 0.2
_MOST_APART = 0.125  # of the rows, on each side of a fold


def rows_apart(values: Array, design: Design) -> tuple[int, float]:
    """How many rows to leave out beside a fold; and the likeness beyond those, if it is strong."""
    some = np.arange(len(values))[-_ROWS:]
    rows = Sketch.of(values[-_ROWS:, spread_columns(values, _COLUMNS)], design.only(some)).rows
    rows /= np.sqrt(row_squares(rows) + 1e-300)[:, None]
    most = int(_MOST_APART * len(rows))
    cosines = np.einsum("ij,ij->i", rows[1:], rows[:-1])
    first = float(cosines.mean())
    first = min(first + design.center * (1 + 3 * first) / len(rows), 1)  # centring takes this away
    if first < max(_FELT, 2 * cosines.std() / np.sqrt(len(cosines))):
        return 0, 0.0
    likeness = first
    # A short series understates its later correlations, so they count as falling no faster than so.
    for lag in range(2, most + 2):
        measured = float(np.einsum("ij,ij->", rows[lag:], rows[:-lag])) / (len(rows) - lag)
        if (likeness := max(measured, first**lag)) < _FELT / 2:
            return lag - 1, 0.0
    return most, likeness if likeness > _STRONG else 0.0
