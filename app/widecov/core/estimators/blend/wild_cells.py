"""Setting aside wild cells, such as typing errors, so that they affect their own variables alone.

Held out, one such cell outweighs all the others, and picks the members by itself. Among the
training rows, it sets the scale of every member that pools the variances. So `blend` is fitted
without it, and its variable then gets the variance that it brought, as independent noise.

That is wrong for a true leap, which says something of the other variables. So most of the rules
here are for leaving such leaps alone.

A variable's farthest cell is wild only if it passes all four tests. Its other cells beyond six
standard deviations are then wild too.

- It lies far out. Its distance from its variable's median is measured in standard deviations, for
  which any cells that stand far above the rest are left out. It must exceed 20, and √(np / 20), and
  what chance could reach with so few rows. A variable that mostly holds one value is measured in
  units of 20 standard deviations of the widest variable.
- Such distances are unusual in these data. Each variable has a farthest cell. The distance must
  exceed twice the square of their upper quartile, which is high for skewed data.
- It is alone in its row. It lies five times as far out as any other cell there, or 20 times beyond
  those bounds.
- It does not recur. Its variable has at most three cells of a like size, or they lie within a
  quarter of the rows and reach five times those bounds.

Nothing is set aside if over 40 variables, or over a quarter of them, have such cells.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from widecov.core.forms import Summed, Whitened
from widecov.core.forms.base import identity_rows
from widecov.core.linalg import Array, Indices, blocks, column_squares
from widecov.core.samples.sample import Sample

Cells = tuple[Indices, Indices]  # their rows, and their columns

# The bound for a wild cell, in spreads of its variable, is the largest of four.
_FEWEST_SPREADS = 20.0
_SHARE_OF_CELLS = 0.05  # for its square; a smaller one hardly sways the weights
_FALSE_ALARMS = 1e-4  # the chance of so large a Gaussian cell, which matters if rows are few
_OVER_USUAL_PEAKS = 2.0  # times their upper quartile squared, since skewed data have far peaks

_DWARFING = 5.0  # two cells are of a like size unless one is so many times the other
_BEYOND_DOUBT = 20.0  # times the bound, from which even variables that jump together are in error
_ROOM_FOR_RARE_MOVES = 20.0  # times the widest spread, as that of a variable that seldom moves
_MOST_SCATTERED, _LONGEST_BURST = 3, 0.25  # a count, and a share of the rows
_GAP = 6.0  # standard deviations of the smaller cells, from which a cell is no part of the spread
_MOST_VARIABLES = 40  # since each adds one to the rank of a wide form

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
        """Find a sample's wild cells, and make a copy of it with predictions in their place.

        If there are none, no copy is made.
        """
        cells, variances = _find(sample), np.zeros(sample.p)
        if not len(columns := cells[1]):
            return cls(cells, sample, variances)
        tamed = sample.with_deviations(_with_predictions(sample, cells))
        variances[columns] = np.maximum(sample.variances - tamed.variances, 0)[columns]
        if sample.floors is not None:  # which were measured with the wild cells
            tamed = tamed.with_findings(floors=np.where(variances > 0, 0, sample.floors))
        return cls(cells, tamed, variances)

    def with_at_least(self, variances: Array) -> Self:
        """Return a copy in which each variable's added variance is at least `variances` (p)."""
        return replace(self, variances=np.maximum(self.variances, variances))

    def added_to(self, form: Whitened | Summed, order: Indices | None) -> Whitened | Summed:
        """Add the wild cells' variances to the diagonal of `form`, which was fitted without them.

        If the form has its variables in another order than the sample, `order` gives it.
        """
        variances = self.variances if order is None else self.variances[order]
        if not len(columns := np.flatnonzero(variances)):
            return form
        rows, excess = identity_rows(columns, form.size) * np.sqrt(variances), np.ones(form.size)
        excess[columns] = np.maximum(np.abs(form.whiten(rows)).max(axis=1) / _LARGEST_LIFT, 1)
        lifted = form.lifted(rows / excess)
        return lifted.rescaled(excess) if excess.max() > 1 else lifted


def _find(sample: Sample) -> Cells:
    """Return the wild cells, the largest first.

    A variable is judged by its farthest cell. If that is wild, so are its other outlying ones.
    """
    usual, none = _UsualCells.of(sample), np.empty(0, np.intp)
    if not len(suspects := np.flatnonzero(usual.peaks > usual.bound)):
        return none, none
    whole = sample.deviations(np.arange(sample.n))
    whole -= usual.centres
    np.divide(np.abs(whole, out=whole), usual.spreads, out=whole)
    sizes, peaks = whole[:, suspects], usual.peaks[suspects]

    # Variables that jump together show a true event.
    whole.sort()
    next_in_row = whole[sizes.argmax(axis=0), -1 - sample.parts]
    is_alone = peaks > np.minimum(_DWARFING * next_in_row, _BEYOND_DOUBT * usual.bound)
    # Large cells that recur are a state of their variable, unless they are one great burst.
    is_large = _DWARFING * sizes > peaks
    are_few = np.count_nonzero(is_large, axis=0) <= _MOST_SCATTERED * sample.parts
    spans = sample.n - is_large.argmax(axis=0) - is_large[::-1].argmax(axis=0)
    is_burst = (spans <= _LONGEST_BURST * sample.n) & (peaks > _DWARFING * usual.bound)
    is_spoilt = is_alone & (are_few | is_burst)
    if np.count_nonzero(is_spoilt) > _MOST_VARIABLES * sample.parts:
        return none, none

    rows, places = np.nonzero(is_spoilt & (sizes > _GAP))
    largest_first = np.argsort(-sizes[rows, places], kind="stable")
    return rows[largest_first], suspects[places[largest_first]]


@dataclass(frozen=True)
class _UsualCells:
    """Where each of p variables lies and how far it spreads, whatever wild cells it may have."""

    centres: Array
    spreads: Array
    peaks: Array  # how many spreads from its centre each one's farthest cell lies
    bound: float  # and how many a wild cell must

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Measure each variable's centre, spread and farthest cell, and set the bound from them."""
        n, p = sample.values.shape
        most = sample.parts * max(int(_LONGEST_BURST * sample.count), 1)
        multipliers = 1 if sample.multipliers is None else sample.multipliers
        centres, spreads, medians, farthest = np.zeros((4, p))
        for some in blocks(p, _CELLS_AT_ONCE // n):
            variables = np.divide(sample.values[:, some].T, multipliers, order="C")
            if sample.centered:  # again, by the median, since a wild cell has moved the mean
                variables.sort()
                centres[some] = variables[:, n // 2]
            squares = np.sort((variables - centres[some, None]) ** 2)
            spreads[some] = _deviations_below_a_gap(squares, most)
            medians[some], farthest[some] = np.sqrt(squares[:, [n // 2, -1]].T)
        # A variable that seldom moves, such as an indicator, gives no measure of how far it may.
        seldom_moves = medians <= sample.rounding
        widest = spreads.max(initial=0, where=spreads > sample.rounding) or np.inf
        spreads = np.where(
            seldom_moves, np.maximum(_ROOM_FOR_RARE_MOVES * widest, sample.rounding), spreads
        )
        peaks = farthest / spreads
        bound = max(
            _FEWEST_SPREADS,
            np.sqrt(_SHARE_OF_CELLS * n * p),
            -stdtrit(max(sample.m - most, 1), _FALSE_ALARMS / (n * p)),
            _OVER_USUAL_PEAKS * np.quantile(peaks, 0.75, method="lower") ** 2,
        )
        return cls(centres, spreads, peaks, bound)


def _deviations_below_a_gap(squares: Array, most: int) -> Array:
    """Return k variables' standard deviations, without any cells that stand far above the others.

    `squares` (k × n) are their squared deviations, ascending. Up to `most` cells may be left out.
    """
    count = squares.shape[1] - most
    largest = squares[:, count:]
    sums = np.column_stack([squares[:, :count].sum(axis=1), largest]).cumsum(axis=1)
    variances = sums / (count + np.arange(most + 1))  # with none of the largest, with one, …
    is_gap_next = np.ones(variances.shape, dtype=bool)
    is_gap_next[:, :-1] = largest > _GAP**2 * variances[:, :-1]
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
