"""Recognising a point as one of the rows that were fitted, without keeping those rows.

A fit has seen such a row, and so finds it far too usual. So it keeps a 64-bit hash of each row,
beside the distance that the row had when it was held out. A point with that hash gets the p-value
of that distance among those of the other rows. See "Held-out rows" in docs/methods.md.

The hash is of four random projections of the row's cells and covariates, on a grid of 1e-4 of their
size, and the neighbouring cells of the grid are tried too. With more than 1,000 rows and more than
20 for each variable, a row hardly sways its own distance. Only rows with more than that share of
the weight are then hashed.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, blocks, evenly_spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.sketch import median_cells

_ROWS_A_VARIABLE, _FEWEST_VARIABLES = 20, 50  # among more rows, one hardly sways its own distance
_PROJECTIONS = 4
_CELL = 1e-4  # of the grid, over the root mean square of the rows' projections
_GAP = 0.7390851  # stands for a gap; any number will do that no cell is likely to give
# Rounding may move a point across a line of the grid, so the cells next to it are tried too.
_NUDGES = np.array([(0,) * _PROJECTIONS, *itertools.product((-0.5, 0.5), repeat=_PROJECTIONS)])
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_BLOCK_ENTRIES, _CHECKED_ROWS, _POINTS_AT_ONCE = 2**16, 16, 256


def most_recognised(n: int, p: int) -> int:
    """Return the most rows of n × p data that a fit recognises as its own."""
    return min(n, _ROWS_A_VARIABLE * max(p, _FEWEST_VARIABLES))


def influential_rows(data: Dataset) -> NDArray[np.bool_]:
    """Mark the rows (n) that have enough of the weight to sway their own distances."""
    n, p = data.values.shape
    if (most := most_recognised(n, p)) == n:
        return np.ones(n, bool)
    return np.zeros(n, bool) if data.weights is None else most * data.weights > data.weights.sum()


@dataclass(frozen=True, eq=False)
class Grid:
    """A fine grid over a few projections of a row, whose cell rounding to float32 hardly moves.

    A row is its q = p + c cells and regressors. Each is taken as the inverse hyperbolic sine of its
    distance from the centre, so that the rounding of a huge cell counts for no more than another's.
    """

    centre: Array  # q
    spread: Array  # q
    directions: Array  # 4 × q, scaled so that the grid's cells have the size 1

    @classmethod
    def of(cls, values: NDArray[Any], regressors: Array | None) -> Self:
        """Return a grid that suits the rows `values` (m × p), with their `regressors` (m × c)."""
        some = evenly_spaced(len(values), _CHECKED_ROWS)
        rows = _joined(values, regressors, some)
        sizes = np.abs(rows - (centre := median_cells(rows)))
        spread = median_cells(np.where(sizes > 0, sizes, np.nan))
        # A constant is weighed as the steadiest other variable, so that a move of its own counts.
        spread[spread == 0] = spread[spread > 0].min(initial=1)
        grid = cls(
            centre, spread, np.random.default_rng(0).normal(size=(_PROJECTIONS, len(centre)))
        )
        cell = _CELL * np.sqrt(np.mean(grid.positions(rows, None) ** 2, axis=0))
        return replace(grid, directions=grid.directions / np.where(cell, cell, _CELL)[:, None])

    def positions(self, values: NDArray[Any], regressors: Array | None) -> Array:
        """Return the position on the grid (k × 4) of each row of `values`, which may have gaps."""
        positions = np.empty((len(values), _PROJECTIONS))
        for some in blocks(len(values), max(_BLOCK_ENTRIES // len(self.centre), 1)):
            cells = np.arcsinh((_joined(values, regressors, some) - self.centre) / self.spread)
            positions[some] = (
                np.nan_to_num(cells, copy=False, nan=_GAP, posinf=1e3, neginf=-1e3)
                @ self.directions.T
            )
        return positions


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """A hash of each of a fit's m influential rows, with the distance that it had when held out."""

    grid: Grid
    hashes: NDArray[np.uint64]  # m, ascending: of the rows' cells of the grid
    logs: Array  # m: the log squared distance per cell, or NaN if the row could not be held out
    places: Indices  # m: the row's place in the `Calibration`, or −1

    @classmethod
    def of(cls, data: Dataset, logs: Array, places: Indices) -> Self:
        """Hash the m rows of `data`, and keep their scores."""
        grid = Grid.of(data.values, data.covariates)
        hashes = _hashed(grid.positions(data.values, data.covariates))
        order = np.argsort(hashes, kind="stable")
        return cls(grid, hashes[order], logs[order], places[order])

    def find(self, points: Array, regressors: Array | None) -> Indices:
        """Return the place here of each of `points` (k × p), or −1 if it is no training row."""
        found = np.empty(len(points), np.intp)
        for some in blocks(len(points), _POINTS_AT_ONCE):
            own = self.grid.positions(
                points[some], None if regressors is None else regressors[some]
            )
            hashes = _hashed(own[:, None] + _NUDGES)
            places = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
            known = self.hashes[places] == hashes
            first = places[np.arange(len(places)), known.argmax(axis=1)]
            found[some] = np.where(known.any(axis=1), first, -1)
        return found


def _joined(values: NDArray[Any], regressors: Array | None, rows: slice) -> Array:
    """Return these `rows` of `values`, with their regressors after them if there are any."""
    return values[rows] if regressors is None else np.hstack([values[rows], regressors[rows]])


def _hashed(positions: Array) -> NDArray[np.uint64]:
    """Return one 64-bit number for the grid's cell at each of the `positions` (… × 4)."""
    cells = np.floor(positions).astype(np.int64).view(np.uint64)
    hashes = np.zeros(cells.shape[:-1], np.uint64)
    for axis in range(_PROJECTIONS):  # mixed after each, or a lattice reduction would undo it
        hashes = (hashes ^ cells[..., axis]) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes
