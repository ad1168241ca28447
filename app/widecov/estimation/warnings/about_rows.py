"""Warnings of a few rows that outweigh the rest, and of runs in which a variable stands still."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from widecov.core.linalg import Array, Indices, blocks, centred_columns
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import robust
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import effective_dimension
from widecov.vocabulary.warnings import FitWarning, Notice

_LARGE = 10.0  # times the median row's square
_APART = 6.0  # between one row's square and the next: those above it are a group of their own
_FEWEST_ROWS = 6
_SHORTEST_RUN, _RUN_SHARE = 6, 0.1  # in rows, and of the effective samples
_FALSE_ALARMS = 0.003
_PRECHECK_CELLS = 2**14


def outlying_rows(data: Dataset, design: Design, *, are_capped: bool) -> list[Notice]:
    """Warn if a few rows carry most of the variance.

    If they `are_capped`, as by `robust`, only more than it can withstand are worth a warning.
    """
    n = len(data.values)
    if n < _FEWEST_ROWS or (
        design.is_plain and not may_have_outlying_rows(data.values, data.weights)
    ):
        return []
    sketch = robust.size_sketch(data, design)
    squares = sketch.squares
    ordered = np.unique(squares)[::-1]  # so that a row counts once, however often it repeats
    if (
        len(ordered) < _FEWEST_ROWS
        or not 0 < _LARGE * (usual := ordered[len(ordered) // 2]) < ordered[0]
    ):
        return []
    # In few dimensions, ordinary rows differ more in size.
    large = squares > _LARGE * (1 + 4 / effective_dimension(sketch.rows)) * usual
    carried = squares if data.weights is None else squares * data.weights
    top = ordered[: len(ordered) // 2 + 1]
    apart = np.flatnonzero(top[:-1] > _APART * top[1:])
    named = large & (squares >= top[apart[-1]]) if len(apart) else np.zeros(n, dtype=bool)
    are_many = np.count_nonzero(named) > robust.most_outlying_rows(n)
    if not are_many:
        heaviest = np.flatnonzero(large)[np.argsort(-carried[large])][
            : robust.most_outlying_rows(n)
        ]
        named[
            heaviest[: np.count_nonzero(np.cumsum(carried[heaviest]) <= carried.sum() / 2) + 1]
        ] = True
    if (share := carried[named].sum() / carried.sum()) <= 0.5 or (are_capped and not are_many):
        return []
    remedy = (
        "They are too many for `robust` to set aside, so the variances are mostly theirs."
        if are_many
        else "With robust=true a fit withstands them, but held-out scores and residuals do not."
    )
    message = (
        f"{share:.0%} of the variance comes from {data.samples.listing(named)}, up to "
        f"{np.sqrt(squares[named].max() / usual):.3g} times the size of a usual sample. Check "
        f"their units, and correct or remove them. {remedy}"
    )
    return [FitWarning.WILD_SAMPLES(message)]


def may_have_outlying_rows(values: NDArray[Any], weights: Array | None = None) -> NDArray[np.bool_]:
    """Mark the tables (… × n × p) in which a few rows may carry most of the variance.

    It is a quick precheck for `outlying_rows`, from a few columns.
    """
    n, p = values.shape[-2:]
    step = max(1, p // min(max(_PRECHECK_CELLS // n, 8), 32))
    some = centred_columns(values[..., ::step].astype(np.float64))
    some *= some
    squares = np.matvec(some, 1 / (np.ones(n) @ some + 1e-300))
    large = squares > _LARGE / 2 * np.partition(squares, n // 2)[..., n // 2, None]
    if not np.count_nonzero(large):
        return np.asarray(~(squares[..., 0] > 0))
    carried = squares if weights is None else squares * weights
    return np.asarray(~((carried * large).sum(axis=-1) < carried.sum(axis=-1) / 4))  # or has gaps


def _shortest_run(samples: float) -> int:
    """Return how many equal values in a row, among this many samples, may count as stale."""
    return max(_SHORTEST_RUN, int(_RUN_SHARE * samples))


def may_be_stale(values: NDArray[Any], samples: float) -> NDArray[np.bool_]:
    """Mark the variables of `values` (… × n × p) that may hold one value for many rows on end.

    It is a quick precheck for `stale_variables`: a long run of one value must take in three
    neighbours among some evenly spaced rows.
    """
    some = values[..., :: _shortest_run(samples) // 3, :]
    later, earlier = some[..., 1:, :], some[..., :-1, :]
    moves = (later < earlier) | (later > earlier)
    return np.asarray(~(moves[..., 1:, :] | moves[..., :-1, :]).all(axis=-2))


def stale_variables(data: Dataset, transform: str) -> list[Notice]:
    """Warn of a variable that mostly moves, but holds one value for an unlikely long run."""
    n, p = data.values.shape
    shortest = _shortest_run(data.effective_samples)
    if n < shortest + 3:
        return []
    if not len(suspects := may_be_stale(data.values, data.effective_samples).nonzero()[0]):
        return []
    lengths, ends, log_chances = np.zeros(p, np.intp), np.zeros(p, np.intp), np.zeros(p)
    for block in blocks(len(suspects), 2**18 // n):
        some = suspects[block]
        lengths[some], ends[some], log_chances[some] = _longest_runs(data.values[:, some])
    # Each variable with a long run is one more trial, so sparse data need a less likely one.
    long = lengths >= shortest
    stale = long & (log_chances < np.log(_FALSE_ALARMS / max(int(long.sum()), 1)))
    if not stale.any():
        return []
    column = int(np.argmax(lengths * stale))
    length, end = int(lengths[column]), int(ends[column])
    cells = "prices" if "returns" in transform else "cells"
    message = (
        f"These variables hold one value for a long run of samples: "
        f"{data.variables.listing(stale)}. The longest is {length:,} samples of "
        f"{data.variables.label(column)}, up to {data.samples.label(end)}. If they were padded, as "
        "after a delisting, their variances are too low and a portfolio will favour them. Leave "
        f"them out with `exclude`, or empty the padded {cells} and set missing=impute."
    )
    return [FitWarning.STALE_VARIABLES(message)]


def _longest_runs(columns: NDArray[Any]) -> tuple[Indices, Indices, Array]:
    """Return each column's longest run of one value: its length, last row and log probability.

    The probability is that of such a run in the shuffled column, and counts as 1 unless the column
    mostly moves outside the run. Gaps are passed over.
    """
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
    at_an_end = (counts[ends, across] == total) | (counts[ends, across] == lengths)
    log_chance += np.log(np.where(at_an_end, 2, total))  # the places that it could be in
    return lengths, ends, np.where((moves >= 2) & (2 * moves > total - lengths), log_chance, 0)
