"""Setting aside wild cells, such as typing errors, so that they affect their own variables alone.

Held out, one such cell outweighs all the others, and picks the members by itself. Among the
training rows, it sets the scale of every member that pools the variances. So `blend` is fitted
without it, and its variable then gets the variance that it brought, as independent noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from widecov.core.forms import Summed, Whitened
from widecov.core.forms.base import identity_rows
from widecov.core.linalg import Array, Indices, blocks, column_squares
from widecov.core.samples.sample import Sample

Cells = tuple[Indices, Indices]  # their rows, and their columns

# A wild cell lies beyond three bounds, in standard deviations of its variable's other cells.
_FEWEST_DEVIATIONS = 15.0  # which even heavy tails seldom reach
_SHARE_OF_CELLS = 0.05  # for its square; a smaller one hardly sways the weights
_FALSE_ALARMS = 1e-4  # the chance of so large a Gaussian cell, which matters if rows are few

_MOST_ROWS = 0.25  # as a share: more than a fold, so that no fit would lack them
_MOST_RARE_MOVES = 2  # more are how such a variable moves, as an indicator does
_MOST_VARIABLES = 40  # if more have wild cells, such leaps are the nature of the data
# In standard deviations. More would cancel too many digits, so the variable is rescaled instead.
_LARGEST_LIFT = 1e8
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class WildCells:
    """The wild cells of a sample, and the sample without them."""

    cells: Cells
    tamed: Sample  # with a prediction in the place of each
    variances: Array  # p: what they added to each variable's

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Find the wild cells of a sample. If there are none, `tamed` is that sample itself."""
        cells, variances = _find(sample), np.zeros(sample.p)
        if not len(columns := cells[1]):
            return cls(cells, sample, variances)
        tamed = sample.with_deviations(_with_predictions(sample, cells))
        variances[columns] = np.maximum(sample.variances - tamed.variances, 0)[columns]
        if sample.floors is not None:  # which were measured with the wild cells
            tamed = tamed.with_findings(floors=np.where(variances > 0, 0, sample.floors))
        return cls(cells, tamed, variances)

    def added_to(self, form: Whitened | Summed, order: Indices | None) -> Whitened | Summed:
        """Return a covariance of the tamed sample, with these cells' variances on its diagonal.

        `order` is that of the form's variables, unless it is the sample's.
        """
        variances = self.variances if order is None else self.variances[order]
        if not len(columns := np.flatnonzero(variances)):
            return form
        rows, excess = identity_rows(columns, form.size) * np.sqrt(variances), np.ones(form.size)
        excess[columns] = np.maximum(np.abs(form.whiten(rows)).max(axis=1) / _LARGEST_LIFT, 1)
        return form.lifted(rows / excess).rescaled(excess)


def _find(sample: Sample) -> Cells:
    """Return the cells that dwarf the rest of their variable, and the rest of their row too."""
    usual = _UsualCells.of(sample)
    if not len(suspects := np.flatnonzero(usual.peaks > usual.bound * usual.spreads)):
        return suspects, suspects
    sizes = sample.deviations(np.arange(sample.n))
    sizes -= usual.centres
    np.divide(np.abs(sizes, out=sizes), usual.spreads, out=sizes)
    is_wild = (own := sizes[:, suspects]) > usual.bound
    recurs = np.count_nonzero(is_wild, axis=0) > _MOST_RARE_MOVES * sample.parts
    is_wild[:, recurs & usual.seldom_moves[suspects]] = False
    # In a crash most variables are large together, which is no error and must stay.
    typical = np.quantile(sizes, 0.5, axis=1, method="lower", overwrite_input=True)
    is_wild &= own > usual.bound * typical[:, None]
    is_wild &= np.count_nonzero(is_wild.any(axis=0)) <= _MOST_VARIABLES
    rows, places = np.nonzero(is_wild)
    return rows, suspects[places]


@dataclass(frozen=True)
class _UsualCells:
    """Where each of p variables lies and how far it spreads, whatever wild cells it may have."""

    bound: float  # how many spreads from its centre a cell must lie to be wild
    centres: Array
    spreads: Array
    peaks: Array  # the distance of each one's farthest cell
    seldom_moves: NDArray[np.bool_]  # it holds one value in most rows

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Measure a sample's variables, a block of them at a time."""
        n, p = sample.values.shape
        most = sample.parts * max(int(_MOST_ROWS * sample.count), 1)
        by_chance = -stdtrit(max(sample.m - most, 1), _FALSE_ALARMS / (n * p))
        bound = max(_FEWEST_DEVIATIONS, np.sqrt(_SHARE_OF_CELLS * n * p), by_chance)
        multipliers = 1 if sample.multipliers is None else sample.multipliers
        centres, spreads, medians, peaks = np.zeros((4, p))
        for some in blocks(p, _CELLS_AT_ONCE // n):
            variables = np.divide(sample.values[:, some].T, multipliers, order="C")
            if sample.centered:  # again, by the median, since a wild cell has moved the mean
                variables.sort()
                centres[some] = variables[:, n // 2]
            squares = np.sort((variables - centres[some, None]) ** 2)
            spreads[some] = _deviations_below_a_gap(squares, most, bound)
            medians[some], peaks[some] = np.sqrt(squares[:, [n // 2, -1]].T)
        # A variable that seldom moves gives no measure of how far it may, so it gets the widest.
        seldom_moves = medians <= sample.rounding
        widest = spreads.max(initial=0, where=spreads > sample.rounding) or np.inf
        spreads[seldom_moves] = np.maximum(widest, sample.rounding[seldom_moves])
        return cls(bound, centres, spreads, peaks, seldom_moves)


def _deviations_below_a_gap(squares: Array, most: int, bound: float) -> Array:
    """Return k variables' standard deviations, without any cells that are `bound` times as large.

    `squares` (k × n) are their squared deviations, ascending. Up to `most` cells may be left out.
    """
    count = squares.shape[1] - most
    largest = squares[:, count:]
    sums = np.column_stack([squares[:, :count].sum(axis=1), largest]).cumsum(axis=1)
    variances = sums / (count + np.arange(most + 1))  # with none of the largest, with one, …
    is_gap_next = np.ones(variances.shape, dtype=bool)
    is_gap_next[:, :-1] = largest > bound**2 * variances[:, :-1]
    return np.asarray(np.sqrt(variances[np.arange(len(squares)), is_gap_next.argmax(axis=1)]))


def _with_predictions(sample: Sample, cells: Cells) -> Array:
    """Return the sample's deviations (n × p), with a prediction in the place of each wild cell.

    It comes from the most correlated variable, since a mean would be a spike in a smooth curve.
    """
    values = sample.deviations(np.arange(sample.n))
    usual = np.ones(values.shape, dtype=bool)
    usual[cells] = False
    if sample.centered:
        values -= values.mean(axis=0, where=usual)
    values[cells] = 0
    squares = np.maximum(column_squares(values), 1e-300)
    for column in np.unique(cells[1]):
        products = values[:, column] @ values
        products[cells[1]] = 0
        best, rows = np.argmax(products**2 / squares), ~usual[:, column]
        values[rows, column] = values[rows, best] * products[best] / squares[best]
    return values
