"""What held-out rows cannot show, and is drawn at random in its place, for the error bars.

A gap shows no error, and nor does a variable that happened to stay still. Taken as they are, both
would seem free of it.

A held-out row's gaps are drawn from the fit given its other cells, and scaled by the row's
distance. Each quiet variable gets a random move of the size that they show together, at the rate of
one in n + 2 rows. That assumes that they share their units, so `rough_error_bars` names any whose
own moves were under a hundredth of that size.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core import marginals
from widecov.core.forms import Form
from widecov.core.linalg import Array, Indices, blocks, evenly_spaced
from widecov.core.treatments.sketch import median_cells

_MOST_MOVES = 2  # of a quiet variable; more give it a usable size of its own
_RESTS_A_MOVE = 4  # the fewest rows in which it rests, for each in which it moves
_TINY = 0.01  # of the usual move
_PRECHECK_ROWS = 8


def filled_and_surprises(form: Form, rows: Array, seed: int) -> tuple[Array, Array]:
    """Return centred `rows` (k × p) with their gaps filled, and a random error for each filling.

    A gap gets its conditional mean under `form`. The errors (k × p) are drawn from the gaps'
    conditional law about that mean, and are 0 in the observed cells.
    """
    noise, gaps = form.draw(np.random.default_rng(seed), len(rows)), np.isnan(rows)
    both = np.vstack([rows, np.where(gaps, np.nan, noise)])
    filled, expected = np.split(marginals.fill_with_expected(form, both)[0], 2)
    return filled, np.subtract(noise, expected, out=noise)


@dataclass(frozen=True)
class QuietVariables:
    """The variables that hold one value in all rows but two at most, as an image's border does.

    One that has moved once by a hair gets a huge weight, and may next move as far as any other.
    """

    places: Indices
    variance: float  # of a move of the size that they show together, once in n + 2 rows
    tiny: Indices  # the places of those whose own moves were far smaller than that

    @classmethod
    def of(cls, values: NDArray[Any]) -> Self:
        """Find the quiet variables among the columns of `values` (n × p), which may have gaps."""
        n = len(values)
        some = values[evenly_spaced(n, _PRECHECK_ROWS)]
        differ = np.count_nonzero(np.abs(np.diff(some, axis=0)) > 0, axis=0)
        suspects = np.flatnonzero(differ <= 2 * _MOST_MOVES)
        moves, squares = np.zeros(len(suspects), np.intp), np.zeros(len(suspects))
        rests = moves.copy()
        for block in blocks(len(suspects), max(2**18 // n, 1)):
            columns = values[:, suspects[block]].astype(np.float64)
            columns -= median_cells(columns)
            moves[block] = np.count_nonzero(np.abs(columns) > 0, axis=0)
            rests[block] = np.count_nonzero(columns == 0, axis=0)
            squares[block] = np.nansum(columns**2, axis=0)
        quiet = (moves <= _MOST_MOVES) & (rests >= _RESTS_A_MOVE * moves)
        usual = float(squares[quiet].sum() / max(moves[quiet].sum(), 1))
        tiny = quiet & (squares < _TINY**2 * usual * moves)
        return cls(suspects[quiet], usual / (n + 2), suspects[tiny])

    def moves(self, form: Form, distances: Array) -> Array:
        """Draw moves (k × the quiet variables) for held-out rows with these `distances` (k).

        If none of them has moved yet, they get the variances of the fit `form`, raised as those
        distances show that its other variances must be.
        """
        random = np.random.default_rng(0)
        if self.variance:
            return random.normal(0, self.variance**0.5, (len(distances), len(self.places)))
        drawn = form.draw(random, len(distances))[:, self.places]
        return np.asarray(drawn * np.sqrt(distances)[:, None])
