"""The variances of variables that have hardly moved yet, of which wide data may have thousands.

How little variance a variable that seldom moves can be trusted to have, given the others.

Two binary markers that agree in every row so far may differ in the next. By the rule of succession
a variable that often holds one value may leave it alone once in n + 2 rows.

A floor for the few variables that made one great jump together, and may next jump apart.

Raising an estimate's diagonal until each variable keeps its floor, given all the others.

Only the shortfall is added. The whole floor would cost likelihood wherever it is not needed.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from widecov.core.forms import Factors, Form, LowRank, Summed, Whitened
from widecov.core.forms.scaled import diagonal_plus
from widecov.core.linalg import Array, add_to_diagonal, blocks, row_squares, spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample

_HELD_SHARE, _FEWEST_HELD = 0.25, 3
_GLANCE = 48  # rows, among which a value that a quarter of all hold is sure enough to repeat


def rare_move_floors(data: Dataset) -> Array | None:
    """Each variable's mean squared move from its usual value, over n + 2; 0 if it has none."""
    n, p = data.values.shape
    glance = np.sort(data.values[spaced(n, _GLANCE)], axis=0)
    suspects, found = np.flatnonzero((glance[1:] == glance[:-1]).any(axis=0)), np.zeros(p)
    for block in blocks(len(suspects), 2**18 // n):
        columns = np.sort(data.values[:, suspects[block]].astype(np.float64), axis=0)
        counts = np.count_nonzero(~np.isnan(columns), axis=0)
        # A value that a quarter of the cells hold stands at one of these places once sorted.
        places = (np.arange(1, 8)[:, None] * counts) // 8
        candidates = np.take_along_axis(columns, places, axis=0)
        held = np.array([np.count_nonzero(columns == value, axis=0) for value in candidates])
        usual, held = candidates[held.argmax(axis=0), np.arange(len(counts))], held.max(axis=0)
        squares = np.nansum((columns - usual) ** 2, axis=0) / np.maximum(counts - held, 1)
        found[suspects[block]] = squares * (held >= np.maximum(_HELD_SHARE * counts, _FEWEST_HELD))
    return found / (data.effective_samples + 2) if found.any() else None


_SHARE = 0.5  # of its sum of squares, in one row
_DEVIATIONS = 6.0  # of its other rows: far beyond a Gaussian cell, however few the rows are
_FEW = 0.25  # of the variables; if more jump, the whole row is large, which is no lone jump


def jump_floors(sample: Sample) -> Array:
    """In the sample's units. By the rule of succession it recurs once in n + 2, alone in half."""
    rows = np.abs(sample.values).argmax(axis=0)
    jumps, totals = sample.values[rows, np.arange(sample.p)] ** 2, sample.m * sample.variances
    jumped = jumps > np.maximum(_SHARE * totals, _DEVIATIONS**2 * (totals - jumps) / sample.degrees)
    jumped &= np.bincount(rows, jumped)[rows] <= max(2, _FEW * sample.p)
    return np.where(jumped, jumps / (2 * (sample.n + 2)), 0)


def floors_of(sample: Sample) -> Array:
    """In the units of its values."""
    return np.zeros(sample.p) if sample.floors is None else sample.floors / sample.units**2


def shortfall(floors: Array, precisions: Array) -> Array | None:
    """Given the precision's diagonal. None if no variable is short."""
    lacking = np.maximum(floors - 1 / precisions, 0)
    return lacking if lacking.any() else None


def floored_dense(form: Whitened, floors: Array) -> Whitened:
    if (extra := shortfall(floors, row_squares(form.upper))) is None:
        return form
    return Whitened.of(add_to_diagonal(form.dense(), extra))


def floored_sum(form: Summed, floors: Array) -> Summed:
    """Keeps each regression, and widens its residual by what the added noise would put into it."""
    squares = form.local_part**2
    if (extra := shortfall(floors, squares.sum(axis=0))) is None:
        return form
    return replace(form, spread=form.spread * np.sqrt(1 + squares @ extra))


def floored_low_rank(form: Form, floors: Array) -> Form:
    """With memory linear in p."""
    factors = form.factors()
    if (extra := shortfall(floors, low_rank_precisions(factors))) is None:
        return form
    return diagonal_plus(factors["diagonal"] + extra, factors["loadings"].T, factors["weights"])


def low_rank_precisions(factors: Factors) -> Array:
    """The precision's diagonal."""
    form = diagonal_plus(factors["diagonal"], factors["loadings"].T, factors["weights"])
    inner = cast(LowRank, form.inner)
    outside = np.maximum(1 - np.einsum("ij,ij->j", inner.vectors, inner.vectors), 0)
    along = np.einsum("i,ij,ij->j", 1 / inner.values, inner.vectors, inner.vectors)
    return np.asarray((along + outside) / form.scale**2)


def band_precisions(factors: Factors) -> Array:
    band, variances = factors["precision_band"], factors["residual_variances"]
    total = np.zeros(len(variances))
    for lag, entries in enumerate(band):
        total[: len(total) - lag] += entries[: len(total) - lag] ** 2 / variances[lag:]
    return total


_LEAPING = 5.0  # the mean whitened square, were each cell held against the others of its variable
_DRIVERS, _PRIOR_DEGREES = 3, 4


def shared_floors(sample: Sample) -> Array | None:
    """For the variables that mostly hold one value, if some of those leap out of near silence.

    In mass spectra they do, and one such cell can outweigh all the others; in counts they do not.
    Two folds are too few to show such cells, so this looks at every row. The floor is the one that
    `factor` would give these variables.
    """
    if not (rare := (floors_of(sample) > 0) & (sample.variances > 0)).any():
        return None
    values, variances = sample.values[:, rare], sample.variances[rare]
    shares = np.maximum(values.max(axis=0), -values.min(axis=0)) ** 2 / sample.m
    others = np.maximum(variances - shares * sample.n / sample.m, variances.min())
    if np.mean(shares / others) < _LEAPING:
        return None
    quiet = rare | (sample.variances == 0)
    gram = values @ values.T if sample.n < rare.sum() else values.T @ values
    unexplained = np.linalg.eigvalsh(gram)[:-_DRIVERS].sum() / (sample.m * quiet.sum())
    floor = unexplained * _PRIOR_DEGREES / (sample.m + _PRIOR_DEGREES)
    return np.where(quiet & (sample.variances < floor), floor, 0)


def with_constants_set(form: Summed, sample: Sample) -> Summed:
    """By Good and Turing's rule: they will move as those did that moved in one row alone.

    If none did, by the rule of succession they may yet move once in n + 2 rows, and then as little
    as any variable does.
    """
    constant = sample.variances == 0
    if not constant.any():
        return form
    rows = sample.deviations(np.arange(sample.n))
    close = 1e-9 * np.ptp(rows, axis=0)
    usual = np.median(rows[:3], axis=0)
    moved_once = (
        np.count_nonzero(np.abs(np.subtract(rows, usual, out=rows), out=rows) > close, 0) == 1
    )
    expected = sample.variances[moved_once].sum() / (constant.sum() + moved_once.sum() / sample.n)
    given = form.local_part.diagonal() ** -2.0
    least = np.minimum(given, sample.positive_variances) / (sample.n + 2)
    variances = np.maximum(min(expected, sample.variances.mean()), least)
    return replace(form, spread=form.spread * np.where(constant, np.sqrt(variances / given), 1))
