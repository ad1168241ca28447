"""A few of the variables in standard units: enough to tell how the rows stand to each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, column_squares, row_squares, spaced
from widecov.core.treatments.regression import Design

_LARGE = 6.0  # times the median square; a row counts as no larger than this in the mean and units
_ROUNDS = 4


def width_for(n: int, *, gaps: bool = False) -> int:
    """How many variables to search for links. Gaps blur the links, and more sharpen them."""
    return max(128, 2 * n) * (4 if gaps else 1)


def spread_columns(values: NDArray[Any], count: int) -> Indices:
    """Up to `count`, evenly spaced. Those that vary, and then those with no gaps, come first."""
    p = values.shape[1]
    if p <= count:
        return np.arange(p)
    chosen = _some_of(np.arange(p), count)
    some = values.take(chosen, axis=1)
    if np.all(some.min(axis=0) < some.max(axis=0)):
        return chosen
    complete = values.min(axis=0) < values.max(axis=0)  # NaN fails this too
    if 4 * np.count_nonzero(complete) >= 3 * count:
        return _some_of(np.flatnonzero(complete), count)
    return _some_of(np.flatnonzero(np.fmin.reduce(values) < np.fmax.reduce(values)), count)


def dimensions(rows: Array) -> float:
    """About how many the rows' directions fill, and at most their number."""
    some = rows[spaced(len(rows), 128)]
    some = some / np.sqrt(row_squares(some) + 1e-300)[:, None]
    return float(len(some) ** 2 / (np.sum((some @ some.T) ** 2) + 1e-300))


def middle_cells(values: NDArray[Any]) -> Array:
    """For each column an observed value near its median, or 0 if it has none."""
    ordered = np.sort(values, axis=0)
    places = np.count_nonzero(~np.isnan(ordered), axis=0) // 2
    return np.asarray(np.nan_to_num(ordered[places, np.arange(len(places))]), np.float64)


def _trust_by_medians(shifted: Array) -> Array:
    """A start for rows so vast that each round would uncover only part of their size."""
    sizes = np.abs(shifted)
    usual = middle_cells(sizes)
    ratios = np.nan_to_num(sizes[:, usual > 0] / usual[usual > 0])
    return np.asarray(np.clip(ratios.mean(axis=1) / 100, 1, 1e140) ** -2.0 if ratios.size else 1.0)


def _some_of(places: Indices, count: int) -> Indices:
    return places if len(places) <= count else places[np.arange(count) * len(places) // count]


@dataclass(frozen=True, eq=False)
class Sketch:
    rows: Array  # n × q: residuals in units that no few large rows have set, with 0 in a gap
    seen: NDArray[np.bool_] | None  # n × q, if there are gaps
    squares: Array  # n: each row's mean square
    trust: Array  # n: 1, or less for a large row

    @classmethod
    def of(cls, values: NDArray[Any], design: Design) -> "Sketch":
        """`values` are the chosen columns. Those that do not vary are left out."""
        seen = ~np.isnan(values) if np.isnan(values.min(initial=0)) else None
        shifted = values.astype(np.float64)
        if design.center:
            shifted -= middle_cells(shifted[spaced(len(values), 9)])
        sketch = cls._under(np.ones(len(values)), shifted, seen, design)
        for number in range(_ROUNDS):
            bound = _LARGE * np.median(sketch.squares)
            trust = bound / np.maximum(sketch.squares, bound) if bound else sketch.trust
            if np.all(trust > sketch.trust / 2):
                break
            if not number:
                trust = np.minimum(trust, _trust_by_medians(shifted))
            sketch = cls._under(trust, shifted, seen, design)
        return sketch

    @classmethod
    def _under(
        cls, trust: Array, values: Array, seen: NDArray[np.bool_] | None, design: Design
    ) -> "Sketch":
        if design.is_plain and seen is None:
            rows = values - trust @ values / trust.sum() * design.center
        else:
            rows = np.nan_to_num(values - design.fitted(values, trust), copy=False)
        totals = np.einsum("i,ij,ij->j", trust, rows, rows)
        varies = totals > (0 if design.is_plain else 1e-24 * column_squares(np.nan_to_num(values)))
        if not varies.all():
            rows, totals, seen = (
                rows[:, varies],
                totals[varies],
                seen if seen is None else seen[:, varies],
            )
        rows /= np.sqrt(totals / (len(rows) if seen is None else seen.sum(axis=0)))
        counts = rows.shape[1] if seen is None else seen.sum(axis=1)
        return cls(rows, seen, row_squares(rows) / np.maximum(counts, 1), trust)
