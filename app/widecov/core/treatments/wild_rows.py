"""Rows far beyond the tail that the others show, as one in the wrong units is."""

from dataclasses import replace

import numpy as np

from widecov.core.linalg import Array, spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, middle_cells, spread_columns

_COLUMNS = 64
_FEWEST_ROWS = 6
_LEAST_STEP = np.log(4)
_CHANCE = 7.0  # a power-law tail makes a step this many times its usual one once in 1,000 samples
_LIGHTEST_TAIL = 0.3  # a few steps may all be small by chance, so the usual one counts as no less


def most_wild(n: int) -> int:
    """More than this many large rows are a regime of their own."""
    return min(max(3, n // 10), (n - 3) // 3)


def within_tail(squares: Array) -> Array:
    """The rows' squared sizes, with a wild one at the largest that the others' tail allows.

    In a power-law tail, j times the step from the j-th largest logarithm to the next has the same
    exponential law for every j. Hill's estimate of its mean comes from the steps below.
    """
    n = len(squares)
    if n < _FEWEST_ROWS or not np.median(squares) > 0:
        return squares
    logs = np.log(-np.sort(-squares)[: n // 2 + 1])
    steps, most = -np.diff(logs), most_wild(n)
    for wild in np.flatnonzero(steps[:most] > _LEAST_STEP)[::-1] + 1:
        below = steps[wild:][: max(5, n // 5)]
        usual = float(np.mean(below * np.arange(1, len(below) + 1))) if len(below) else 0.0
        if wild * steps[wild - 1] > _CHANCE * max(usual, _LIGHTEST_TAIL):
            return np.asarray(np.minimum(squares, np.exp(logs[wild] + min(usual, _LEAST_STEP))))
    return squares


def sketch_of(data: Dataset, design: Design) -> Sketch:
    """Without the variables that move in only a few rows, beside which any move looks wild."""
    values = data.values.take(spread_columns(data.values, _COLUMNS), axis=1)
    n = len(values)
    middle = middle_cells(values[spaced(n, 256)])
    moves = np.count_nonzero((values < middle) | (values > middle), axis=0)
    return Sketch.of(values[:, moves > max(most_wild(n), 1)], design)


def tamed(data: Dataset, design: Design) -> Dataset:
    """With each wild row drawn in, before it can spoil a mean, a unit or the filling of a gap."""
    sketch = sketch_of(data, design)
    allowed = within_tail(sketch.squares)
    if not (wild := allowed < sketch.squares).any():
        return data
    shrink = allowed[wild] / sketch.squares[wild]
    trust = np.ones(len(wild))
    trust[wild] = shrink
    values = data.values.astype(np.float64)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nan_to_num(np.fmax.reduce(values[~wild])) * design.center
    expected = design.fitted(values - origin, trust)[wild] + origin
    values[wild] = expected + (values[wild] - expected) * np.sqrt(shrink)[:, None]
    return replace(data, values=values)
