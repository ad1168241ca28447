"""Recognising a point as one of the rows that were fitted, without keeping those rows.

A fit has seen such a row, and so finds it far too usual. See "Training rows as points" in
docs/methods.md.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, blocks, evenly_spaced
from widecov.core.samples.dataset import Dataset

_PROJECTIONS = 4
_CELL = 1e-4  # of the grid on which projections are hashed, in their median distances from centre
_ROWS_A_VARIABLE, _FEWEST_VARIABLES = 20, 50  # among more rows, one hardly sways its own distance
_BLOCK_ENTRIES, _CHECKED_ROWS = 2**18, 256
_MULTIPLIERS = np.array(
    [0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F], np.uint64
)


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
class TrainingRows:
    """A hash of each of a fit's m influential rows, with the distance that it had when held out.

    The hash is of a few projections on a fine grid, so that rounding to float32 does not change it.
    """

    centre: Array  # p
    directions: Array  # 4 × p, scaled so that the grid's cells have the size 1
    hashes: NDArray[np.uint64]  # m, ascending
    logs: Array  # m: the log squared distance per cell, or NaN if the row could not be held out
    places: Indices  # m: the row's place in the `Calibration`, or −1

    @classmethod
    def of(cls, values: NDArray[Any], centre: Array, logs: Array, places: Indices) -> Self:
        """Hash the rows `values` (m × p), which lie about `centre`, and keep their scores."""
        some = np.abs(np.nan_to_num(values[evenly_spaced(len(values), _CHECKED_ROWS)] - centre))
        spread = some.mean(axis=0)
        directions = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(centre)))
        # A constant variable is weighed as the steadiest other, so that a move of its own counts.
        directions /= np.where(spread > 0, spread, spread[spread > 0].min(initial=1))
        projections = _projected(values, centre, directions)
        cell = _CELL * np.median(np.abs(projections - np.median(projections, axis=0)), axis=0)
        cell = np.where(cell > 0, cell, _CELL)
        hashes = _hashed(projections / cell)
        order = np.argsort(hashes, kind="stable")
        return cls(centre, directions / cell[:, None], hashes[order], logs[order], places[order])

    def find(self, points: Array) -> Indices:
        """Return the place here of each of `points` (k × p), or −1 if it is no training row."""
        projections, found = (
            _projected(points, self.centre, self.directions),
            np.full(len(points), -1),
        )
        # A point that rounding has moved across a line of the grid is in a neighbouring cell.
        for corner in [(0.0,) * _PROJECTIONS, *itertools.product((-0.5, 0.5), repeat=_PROJECTIONS)]:
            hashes = _hashed(projections + corner)
            places = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
            found = np.where((found < 0) & (self.hashes[places] == hashes), places, found)
        return found


def _projected(rows: NDArray[Any], centre: Array, directions: Array) -> Array:
    """Return the projections (k × 4) of `rows` less `centre`, with each gap at the centre."""
    projections = np.empty((len(rows), len(directions)))
    for some in blocks(len(rows), max(_BLOCK_ENTRIES // len(centre), 1)):
        deviations = rows[some] - centre
        deviations[np.isnan(deviations)] = 0
        projections[some] = deviations @ directions.T
    return projections


def _hashed(projections: Array) -> NDArray[np.uint64]:
    """Return one 64-bit number for the grid cell of each row of `projections` (k × 4)."""
    cells = np.floor(np.nan_to_num(projections).clip(-(2.0**62), 2.0**62)).astype(np.int64)
    return np.asarray((cells.view(np.uint64) * _MULTIPLIERS).sum(axis=1))
