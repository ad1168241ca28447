"""A few of the variables in standard units, which are enough to compare the rows cheaply."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, column_squares, evenly_spaced, row_squares
from widecov.core.treatments.regression import Design

_LARGE = 6.0  # times the median square; a row counts as no larger than this in the mean and units
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Sketch:
    """A few (q) of the variables, centred and robustly standardised, by which to compare n rows.

    Any covariates are regressed out, and large rows count for less in the means and the units.
    """

    rows: Array  # n × q: residuals in units that no few large rows have set, with 0 in a gap
    seen: NDArray[np.bool_] | None  # n × q: the observed cells, if there are gaps
    squares: Array  # n: each row's mean square
    trust: Array  # n: each row's weight in the mean and the units, which is below 1 if it is large

    @classmethod
    def of(cls, values: NDArray[Any], design: Design) -> "Sketch":
        """Centre and robustly standardise `values` (n × q, NaN in gaps), less constant columns."""
        seen = ~np.isnan(values) if np.isnan(values.min(initial=0)) else None
        shifted = values.astype(np.float64)
        if design.center:
            shifted -= median_cells(shifted[evenly_spaced(len(values), 9)])
        sketch = cls._with_trust(np.ones(len(values)), shifted, seen, design)
        for number in range(_ROUNDS):
            bound = _LARGE * np.median(sketch.squares)
            trust = bound / np.maximum(sketch.squares, bound) if bound else sketch.trust
            if np.all(trust > sketch.trust / 2):
                break
            if not number:
                trust = np.minimum(trust, _trust_by_medians(shifted))
            sketch = cls._with_trust(trust, shifted, seen, design)
        return sketch

    @classmethod
    def _with_trust(
        cls, trust: Array, values: Array, seen: NDArray[np.bool_] | None, design: Design
    ) -> "Sketch":
        """Regress `values` on `design` and standardise them, with the rows weighted by `trust`."""
        if design.is_plain and seen is None:
            rows = values - trust @ values / trust.sum() * design.center
        else:
            rows = np.nan_to_num(values - design.fitted(values, trust), copy=False)
        totals = np.einsum("i,ij,ij->j", trust, rows, rows)
        varies = totals > (0 if design.is_plain else 1e-24 * column_squares(np.nan_to_num(values)))
        if not varies.all():
            rows, totals = rows[:, varies], totals[varies]
            seen = None if seen is None else seen[:, varies]
        rows /= np.sqrt(totals / (len(rows) if seen is None else seen.sum(axis=0)))
        counts = rows.shape[1] if seen is None else seen.sum(axis=1)
        return cls(rows, seen, row_squares(rows) / np.maximum(counts, 1), trust)


def spread_columns(values: NDArray[Any], count: int) -> Indices:
    """Return the indices of up to `count` evenly spaced columns of `values` (n × p).

    Columns that vary are preferred, and among them those with no gaps.
    """
    p = values.shape[1]
    if p <= count:
        return np.arange(p)
    chosen = _evenly_chosen(np.arange(p), count)
    some = values.take(chosen, axis=1)
    if np.all(some.min(axis=0) < some.max(axis=0)):
        return chosen
    complete = values.min(axis=0) < values.max(axis=0)  # NaN fails this too
    if 4 * np.count_nonzero(complete) >= 3 * count:
        return _evenly_chosen(np.flatnonzero(complete), count)
    return _evenly_chosen(np.flatnonzero(np.fmin.reduce(values) < np.fmax.reduce(values)), count)


def search_width(n: int, *, gaps: bool = False) -> int:
    """Return how many variables to search for dependence among n rows.

    Gaps blur the dependence, and more variables sharpen it.
    """
    return max(128, 2 * n) * (4 if gaps else 1)


def effective_dimension(rows: Array) -> float:
    """Estimate how many dimensions the directions of `rows` (n × q) fill, which is at most n."""
    some = rows[evenly_spaced(len(rows), 128)]
    some = some / np.sqrt(row_squares(some) + 1e-300)[:, None]
    return float(len(some) ** 2 / (np.sum((some @ some.T) ** 2) + 1e-300))


def median_cells(values: NDArray[Any]) -> Array:
    """Return an observed value near each column's median, or 0 for a column that has none."""
    ordered = np.sort(values, axis=0)
    places = np.count_nonzero(~np.isnan(ordered), axis=0) // 2
    return np.asarray(np.nan_to_num(ordered[places, np.arange(len(places))]), np.float64)


def _trust_by_medians(shifted: Array) -> Array:
    """Return row weights that are below 1 for rows vastly larger than the columns' median sizes.

    They start off the reweighting, one round of which would uncover only part of such a row's size.
    """
    sizes = np.abs(shifted)
    usual = median_cells(sizes)
    ratios = np.nan_to_num(sizes[:, usual > 0] / usual[usual > 0])
    return np.asarray(np.clip(ratios.mean(axis=1) / 100, 1, 1e140) ** -2.0 if ratios.size else 1.0)


def _evenly_chosen(places: Indices, count: int) -> Indices:
    """Return up to `count` evenly spaced entries of `places`."""
    return places if len(places) <= count else places[np.arange(count) * len(places) // count]
