"""Floors: the least variance that a variable is trusted to have, given all the others.

The rows so far can make a variable look more predictable than it is. Two binary markers that agree
in every row may differ in the next, and an estimate that rules this out is then ruined by one cell.
A floor fⱼ asks that 1 / (Σ̂⁻¹)ⱼⱼ ≥ fⱼ. There are four kinds:

    kind       for a variable that           its floor                           used by
    rare move  often holds one value         its mean squared move / (n + 2)     auto, blend
    jump       jumped once, with few others  half that jump's square / (n + 2)   blend
    shared     leaps out of near silence     what a factor model would give it   wide blend
    constant   has not moved yet             from the variables that moved once  wide blend

The divisor n + 2 is the rule of succession's chance of a thing that n rows have not shown.

The first half of this module finds the floors. The second raises an estimate's diagonal to them, by
the shortfall alone: the whole floor would cost likelihood wherever it is not needed.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from widecov.core.forms import Factors, Form, LowRank, Summed, Whitened
from widecov.core.forms.scaled import diagonal_plus_low_rank
from widecov.core.linalg import Array, add_to_diagonal, blocks, evenly_spaced, row_squares
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample

# A variable's usual value is held by at least this share of its cells, and this many.
_HELD_SHARE, _FEWEST_HELD = 0.25, 3
_PRECHECK_ROWS = 48  # among these, a value that a quarter of all rows hold is sure enough to repeat

_JUMP_SHARE = 0.5  # of a variable's sum of squares, in one row
_JUMP_DEVIATIONS = 6.0  # of its other rows: far beyond a Gaussian cell, however few the rows are
_FEW_VARIABLES = 0.25  # a share; if more jump, the whole row is large, which is no lone jump

_LEAPING = 5.0  # the mean whitened square, were each cell held against the others of its variable
_DRIVERS, _PRIOR_DEGREES = 3, 4  # of the factor model that gives the shared floor


def rare_move_floors(data: Dataset) -> Array | None:
    """Return a least variance (p) for each variable that often holds one value.

    This floor is the mean squared move from that value, over n + 2, in the caller's units. Other
    variables get 0, and the result is None if all do.
    """
    n, p = data.values.shape
    some_rows = np.sort(data.values[evenly_spaced(n, _PRECHECK_ROWS)], axis=0)
    suspects, found = np.flatnonzero((some_rows[1:] == some_rows[:-1]).any(axis=0)), np.zeros(p)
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


def scaled_rare_move_floors(sample: Sample) -> Array:
    """Return the least variances `sample.floors` (p) in the units of `sample.values`, or zeros."""
    return np.zeros(sample.p) if sample.floors is None else sample.floors / sample.units**2


def jump_floors(sample: Sample) -> Array:
    """Return a least variance (p) for each variable with one great jump, in the sample's units.

    A few that jumped together may next jump apart. The jump is taken to recur once in n + 2 rows,
    and alone in half of those. Other variables get 0.
    """
    rows = np.abs(sample.values).argmax(axis=0)
    jumps, totals = sample.values[rows, np.arange(sample.p)] ** 2, sample.m * sample.variances
    beyond_chance = _JUMP_DEVIATIONS**2 * (totals - jumps) / sample.degrees
    jumped = jumps > np.maximum(_JUMP_SHARE * totals, beyond_chance)
    jumped &= np.bincount(rows, jumped)[rows] <= max(2, _FEW_VARIABLES * sample.p)
    return np.where(jumped, jumps / (2 * (sample.n + 2)), 0)


def shared_floors(sample: Sample) -> Array | None:
    """Return one least variance for the variables (p) that mostly hold one value, or None.

    It applies only if some of them leap out of near silence, as in mass spectra, where one cell can
    outweigh all the others. In counts they do not, and the result is None. Two folds are too few to
    show such cells, so this looks at every row. The floor is the one that `factor` would give these
    variables; the others, and those already above it, get 0.
    """
    if not (rare := (scaled_rare_move_floors(sample) > 0) & (sample.variances > 0)).any():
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


def with_variances_for_constants(form: Summed, sample: Sample) -> Summed:
    """Return the form, with each constant variable given the variance that it may yet show.

    By Good and Turing's rule, constants will move as the variables did that moved in one row alone.
    If none did, they may yet move once in n + 2 rows, and then as little as any variable does.
    """
    constant = sample.variances == 0
    if not constant.any():
        return form
    rows = sample.deviations(np.arange(sample.n))
    close = 1e-9 * np.ptp(rows, axis=0)
    usual = np.median(rows[:3], axis=0)
    moves = np.abs(np.subtract(rows, usual, out=rows), out=rows)
    moved_once = np.count_nonzero(moves > close, axis=0) == 1
    expected = sample.variances[moved_once].sum() / (constant.sum() + moved_once.sum() / sample.n)
    given = form.sparse_whitener.diagonal() ** -2.0
    least = np.minimum(given, sample.positive_variances) / (sample.n + 2)
    variances = np.maximum(min(expected, sample.variances.mean()), least)
    return replace(form, spread=form.spread * np.where(constant, np.sqrt(variances / given), 1))


def shortfall(floors: Array, precisions: Array) -> Array | None:
    """Return how far each variable's variance, given the others, is below its floor (p).

    `precisions` (p) is the diagonal of Σ̂⁻¹. The result is None if no variance is below.
    """
    lacking = np.maximum(floors - 1 / precisions, 0)
    return lacking if lacking.any() else None


def floored_dense(form: Whitened, floors: Array) -> Whitened:
    """Raise a dense covariance's diagonal, so that conditional variances reach `floors` (p).

    A variable's conditional variance is its variance given all the others, 1 / (Σ̂⁻¹)ⱼⱼ.
    """
    if (extra := shortfall(floors, row_squares(form.upper))) is None:
        return form
    return Whitened.of(add_to_diagonal(form.dense(), extra))


def floored_sum(form: Summed, floors: Array) -> Summed:
    """Raise a wide `blend` estimate's conditional variances toward `floors` (p).

    No p × p matrix is made. Each variable's regression on the earlier ones is kept, and its
    residual widened by what noise the size of the shortfall would put into it.
    """
    squares = form.sparse_whitener**2
    if (extra := shortfall(floors, squares.sum(axis=0))) is None:
        return form
    return replace(form, spread=form.spread * np.sqrt(1 + squares @ extra))


def floored_low_rank(form: Form, floors: Array) -> Form:
    """Raise a diagonal-plus-low-rank covariance's conditional variances to `floors` (p).

    The shortfall is added to the diagonal, in memory linear in p.
    """
    factors = form.factors()
    if (extra := shortfall(floors, low_rank_precision_diagonal(factors))) is None:
        return form
    return diagonal_plus_low_rank(
        factors["diagonal"] + extra, factors["loadings"].T, factors["weights"]
    )


def low_rank_precision_diagonal(factors: Factors) -> Array:
    """Return the diagonal (p) of Σ̂⁻¹, from the factors of a diagonal plus a low rank."""
    form = diagonal_plus_low_rank(factors["diagonal"], factors["loadings"].T, factors["weights"])
    inner = cast(LowRank, form.inner)
    outside = np.maximum(1 - np.einsum("ij,ij->j", inner.vectors, inner.vectors), 0)
    along = np.einsum("i,ij,ij->j", 1 / inner.values, inner.vectors, inner.vectors)
    return np.asarray((along + outside) / form.scale**2)


def band_precision_diagonal(factors: Factors) -> Array:
    """Return the diagonal (p) of Σ̂⁻¹ = TᵀD⁻¹T, from the factors of a banded precision."""
    band, variances = factors["precision_band"], factors["residual_variances"]
    total = np.zeros(len(variances))
    for lag, entries in enumerate(band):
        total[: len(total) - lag] += entries[: len(total) - lag] ** 2 / variances[lag:]
    return total
