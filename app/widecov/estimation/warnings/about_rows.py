"""Warnings of a few rows that outweigh the rest, and of runs in which a variable stands still."""

import numpy as np
from scipy.special import gammaln

from widecov.core.linalg import blocks, row_squares
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import wild_rows
from widecov.core.treatments.pipeline import design_of
from widecov.core.treatments.sketch import dimensions
from widecov.vocabulary.warnings import FitWarning, Notice

_LARGE = 10.0  # times the median row's square
_FEWEST_ROWS = 6
_SHORTEST_RUN, _RUN_SHARE = 6, 0.1  # in rows, and of the effective samples
_FALSE_ALARMS = 0.01
_TALL = 600  # rows, beyond which a glance comes before the sketch


def wild_samples(data: Dataset, center: bool) -> list[Notice]:
    n = len(data.values)
    if n < _FEWEST_ROWS or (n > _TALL and data.covariates is None and not _may_be_wild(data)):
        return []
    sketch = wild_rows.sketch_of(data, design_of(data, center))
    squares = sketch.squares
    if not 0 < _LARGE * (usual := float(np.median(squares))) < squares.max():
        return []
    # In few dimensions, ordinary rows differ more in size.
    bound = _LARGE * (1 + 4 / dimensions(sketch.rows))
    large = np.flatnonzero(squares > bound * usual)
    if 5 * len(large) > n:  # no few, so it is the others that are odd, as stuck rows are
        large = np.flatnonzero(squares > bound * (usual := float(np.median(squares[large]))))
    carried = squares if data.weights is None else squares * data.weights
    large = large[np.argsort(-carried[large])][: wild_rows.most_wild(n)]
    shares = np.cumsum(carried[large]) / carried.sum()
    if not len(large) or shares[-1] <= 0.5:
        return []
    named = np.isin(np.arange(n), large) & (wild_rows.within_tail(squares) < squares)
    named[large[: np.argmax(shares > 0.5) + 1]] = True
    if np.count_nonzero(named) > wild_rows.most_wild(n):
        return []
    message = (
        f"{carried[named].sum() / carried.sum():.0%} of the variance comes from "
        f"{data.samples.several(named)}, up to {np.sqrt(squares[named].max() / usual):.3g} times "
        "the size of a usual sample. Check their units, and correct or remove them; or set "
        "robust=true, which withstands a few such samples."
    )
    return [FitWarning.WILD_SAMPLES(message)]


def _may_be_wild(data: Dataset) -> bool:
    """Whether a few columns, in the units of a few rows, leave room for it."""
    n, p = data.values.shape
    some = data.values[:, :: max(1, p // 8)].astype(np.float64)
    some -= np.nan_to_num(np.nanmedian(np.nan_to_num(some[:: n // 200]), axis=0))
    some = np.nan_to_num(some, copy=False)
    some /= np.median(np.abs(some[:: n // 200]), axis=0) + 1e-150
    squares = row_squares(some)
    carried = squares if data.weights is None else squares * data.weights
    return (
        not carried[squares > _LARGE / 2 * np.median(squares[:: n // 200])].sum()
        < carried.sum() / 4
    )


def stale_variables(data: Dataset, transform: str) -> list[Notice]:
    """A variable that otherwise moves at most steps, with a run that no shuffle would give."""
    n, p = data.values.shape
    shortest = max(_SHORTEST_RUN, int(_RUN_SHARE * data.effective_samples))
    if n < shortest + 3:
        return []
    # Such a run takes in three evenly spaced rows in a row.
    spaced = data.values[:: shortest // 3]
    still = ~((spaced[1:] < spaced[:-1]) | (spaced[1:] > spaced[:-1]))
    suspects = np.flatnonzero((still[1:] & still[:-1]).any(axis=0))
    stale, longest = np.zeros(p, dtype=bool), (0, 0, 0)
    for block in blocks(len(suspects), 2**18 // n):
        columns = suspects[block]
        lengths, ends, is_stale = _longest_runs(data.values[:, columns], shortest, n * p)
        stale[columns] = is_stale
        best = int(np.argmax(lengths * is_stale))
        longest = max(
            longest, (int(lengths[best] * is_stale[best]), int(ends[best]), int(columns[best]))
        )
    if not stale.any():
        return []
    length, end, column = longest
    cells = "prices" if "returns" in transform else "cells"
    message = (
        f"These variables hold one value for a long run of samples: "
        f"{data.variables.several(stale)}. The longest is {length:,} samples of "
        f"{data.variables.one(column)}, up to {data.samples.one(end)}. If they were padded, as "
        "after a delisting, their variances are too low and a portfolio will favour them. Leave "
        f"them out with `exclude`, or empty the padded {cells} and set missing=impute."
    )
    return [FitWarning.STALE_VARIABLES(message)]


def _longest_runs(
    columns: np.ndarray, shortest: int, trials: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's length of run, its last row, and whether it is stale. Gaps are passed over."""
    seen, across = ~np.isnan(columns), np.arange(columns.shape[1])
    counts = np.cumsum(seen, axis=0)
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(columns))[:, None], 0), axis=0)
    starts = seen.copy()
    starts[1:] &= columns[1:] != columns[latest[:-1], across]
    runs = counts - np.maximum.accumulate(np.where(starts, counts - 1, 0), axis=0)
    ends, total = runs.argmax(axis=0), counts[-1]
    lengths, moves = runs[ends, across], starts.sum(axis=0) - 1
    alike = np.maximum(np.count_nonzero(columns == columns[ends, across], axis=0), lengths)
    log_chance = gammaln(alike + 1) - gammaln(alike - lengths + 1)
    log_chance -= gammaln(total + 1) - gammaln(total - lengths + 1)
    is_stale = (lengths >= shortest) & (moves >= 3) & (2 * moves > total - lengths)
    return lengths, ends, is_stale & (log_chance < np.log(_FALSE_ALARMS / trials))
