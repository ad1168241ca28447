"""Finding lost directions: mixtures of the rows in which no variable varies.

A regression leaves one in its residuals for each regressor, and the rows' Gram matrix then has a
zero eigenvalue for each. Rounding and gaps only blur those zeros.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, add_to_diagonal, column_squares, evenly_spaced
from widecov.core.samples.sample import Sample
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, search_width, spread_columns

_JUMP = 30.0  # between two eigenvalues, if nothing else suggests that the rows are residuals
_BLURRED_JUMP = 1.5  # if gaps blur the jump, or something else suggests residuals
_FEWEST_LEFT = 6  # fewer directions than this above a jump are strong common factors
_ZERO = 1e-12  # of the largest eigenvalue


@dataclass(frozen=True)
class LostDirections:
    """The k linear combinations of n rows in which a search found that no variable varies."""

    directions: Array  # n × k
    exact: bool = False  # whether the variance along them is zero to rounding
    ambiguous: int = 0  # directions without variance, whose cause may be the variables instead


def find(sketch: Sketch, values: NDArray[Any], design: Design, declared: int) -> LostDirections:
    """Find the linear combinations of rows in which no variable varies, as a regression leaves.

    They show as a jump in the eigenvalues of the rows' Gram matrix. `sketch` was made from `values`
    (n × q). The directions of `design` are known already, and the caller says that `declared` more
    are lost.
    """
    n, width = sketch.rows.shape
    nothing = LostDirections(np.empty((n, 0)))
    if n > 2 * width + declared:
        return nothing
    # At equal lengths, so that neither a small row nor a large one shows in the spectrum.
    roots = 1 / np.sqrt(np.maximum(sketch.squares, 0.1 * np.median(sketch.squares)) + 1e-300)
    known = design.basis(roots)
    free = n - known.shape[1]
    if free < 3:
        return nothing
    rows = sketch.rows * roots[:, None]
    rows -= known @ (known.T @ rows)
    gram = rows @ rows.T
    # The known directions are lifted to the top of the spectrum, out of the way.
    gram += 2 * np.trace(gram) * (known @ known.T)
    blurred = sketch.seen is not None
    like_residuals = bool(declared) or have_zero_means(values)
    is_suspect = blurred or like_residuals
    if not is_suspect and _has_nothing_small(gram if width >= free else rows.T @ rows):
        return nothing

    beyond_width = max(free - width, 0)  # zeros that too few variables leave in any case
    spectrum = np.linalg.eigvalsh(gram)[beyond_width:free]
    jump = _BLURRED_JUMP if is_suspect else _JUMP
    most = max(free // 2 + 1, declared) - beyond_width
    count = _count_below_jump(spectrum, min(most, len(spectrum) - 2), jump)
    count += beyond_width * bool(count)
    if count and not declared:
        if free - count < _FEWEST_LEFT and spectrum[0] > _ZERO * spectrum[-1]:
            return nothing
        if (distinct := _count_distinct_variables(rows)) < width and distinct <= free - count + 2:
            return nothing
        if beyond_width and count == beyond_width + 1:  # as compositions and totals leave
            return nothing
    if beyond_width <= declared < free - 1 and declared > count:
        # The caller has said where to look, so far less is evidence enough.
        own = declared - beyond_width
        if (
            blurred
            or not own
            or spectrum[own] > _JUMP * max(spectrum[own - 1], _ZERO * spectrum[-1])
        ):
            count = declared
    if not count:
        most = len(spectrum) - max(len(spectrum) // 5, 4)
        further = _count_below_jump(spectrum, most, _JUMP) if like_residuals and most > 0 else 0
        return LostDirections(
            nothing.directions, ambiguous=(further + beyond_width) * bool(further)
        )
    spectrum, vectors = np.linalg.eigh(gram)
    exact = bool(spectrum[0] <= _ZERO * spectrum[free - 1])
    # With fewer variables than rows, it may as well be they that depend on each other.
    ambiguous = count if beyond_width and not declared else 0
    return LostDirections(vectors[:, :count] * roots[:, None], exact, ambiguous)


def find_declared(values: NDArray[Any], design: Design, count: int) -> Array:
    """Return up to `count` linear combinations of the rows (n × k) in which no variable varies.

    The caller says that `values` (n × p) have lost so many, and they are returned as far as the
    data show them. No other kind of dependence is looked for.
    """
    values = values.take(spread_columns(values, search_width(len(values))), axis=1)
    return find(Sketch.of(values, design), values, design, count).directions[:, :count]


def unused_by_variables(values: NDArray[Any], design: Design, count: int) -> Array:
    """Return `count` mixtures of the rows (n × count) that are orthogonal to every variable.

    They serve for tall residuals, whose own lost directions cannot be recovered.
    """
    unit = values.astype(np.float64)
    unit = np.nan_to_num(unit - np.nan_to_num(np.nanmean(unit, axis=0)) * design.center)
    unit /= np.sqrt(np.maximum(column_squares(unit), 1e-300))
    others = np.random.default_rng(0).standard_normal((len(unit), count))
    used = design.beside(unit).basis()
    return np.asarray(others - used @ (used.T @ others))


def are_suspected(sample: Sample) -> bool:
    """Return whether a sample's rank or spectrum suggests that its rows depend on each other.

    The fit needs that factorisation anyway, so most data need no search. Weights could hide the
    signs, so a weighted sample is always suspected.
    """
    if sample.weights is not None or sample.rank < min(sample.m, sample.p):
        return True
    return bool(has_suspect_jump(sample.spectrum))


def has_suspect_jump(spectra: Array) -> NDArray[np.bool_]:
    """Return which sets of eigenvalues (… × r, full rank) jump as if rows were dependent."""
    most = spectra.shape[-1] * 7 // 8
    return np.asarray(_jumps(np.sort(spectra), most, _BLURRED_JUMP, chance=0.5).any(axis=-1))


def have_zero_means(values: NDArray[Any], weights: Array | None = None) -> bool:
    """Return whether the variables' means are far nearer to zero than chance would leave them."""
    values = values[:, evenly_spaced(values.shape[1], 64)].astype(np.float64)
    terms = np.nan_to_num(values if weights is None else values * weights[:, None])
    squares = column_squares(terms)
    shares = terms.sum(axis=0)[squares > 0] ** 2 / squares[squares > 0]
    return bool(len(shares)) and bool(shares.mean() < 0.01 + 2 * np.isnan(values).mean())


def _count_below_jump(values: Array, most: int, least_jump: float) -> int:
    """Return how many of the ascending `values`, up to `most`, lie below their last jump."""
    return int(np.flatnonzero(_jumps(values, most, least_jump)).max(initial=-1)) + 1


def _jumps(values: Array, most: int, least_jump: float, *, chance: float = 1) -> NDArray[np.bool_]:
    """Return which of the first `most` steps between ascending eigenvalues are too wide for chance.

    A step is the ratio of two neighbours in `values` (… × k), and must exceed `least_jump`.
    Independent rows leave wide steps too, at the very bottom of the spectrum and all along a steep
    one. So a jump must dwarf the steps just above it, the more so the fewer values it parts off. A
    `chance` below 1 asks for less.
    """
    zero = _ZERO * values[..., -1:]
    logs = np.log(np.maximum(values, zero))
    steps = logs[..., 1:] - logs[..., :-1]
    wide = steps[..., :most] > math.log(least_jump)
    if not wide.any():
        return np.asarray(wide)
    places, lower, upper, counts = _steps_above(steps.shape[-1], wide.shape[-1])
    above = np.concatenate([steps, np.full_like(zero, np.inf)], axis=-1)[..., places]
    following, rows, has_median = above[..., 0].copy(), np.arange(len(counts)), upper > 0
    above.sort()
    usual = np.where(has_median, (above[..., rows, lower] + above[..., rows, upper]) / 2, 1) + 1e-3
    # However steep the spectrum, j values fall this much further with a chance of exp(−9).
    needed = np.minimum(
        usual * (7 + 36 / counts), 3 * usual + np.maximum(18 / counts, math.log(_JUMP))
    )
    # A direction that is only partly lost stands in the jump, and splits it in two.
    rest = np.where(has_median & (counts > 1), np.maximum(following - 5 * usual, 0), 0)
    steps = steps[..., :most]
    is_exact = (values[..., : len(counts)] <= zero) & (steps > math.log(1e6))
    return np.asarray(wide & (is_exact | (steps + rest > chance * needed)))


@functools.lru_cache(64)
def _steps_above(total: int, most: int) -> tuple[Indices, Indices, Indices, Indices]:
    """Return index tables for the median of the six eigenvalue steps that follow each step.

    For each of the first `most` of `total` steps, they give the following steps' indices, the lower
    and the upper middle rank among those, and the number of eigenvalues below the step.
    """
    counts = np.arange(1, most + 1)
    present = np.minimum(total - counts, 6)
    places = np.minimum(counts[:, None] + np.arange(6), total)
    return places, np.maximum(present - 1, 0) // 2, present // 2, counts


def _has_nothing_small(gram: Array) -> bool:
    """Return whether a Gram matrix has no eigenvalue far below its usual ones.

    The test takes two Cholesky factors, which cost a fraction of the eigenvalues.
    """
    try:
        pivots = np.diagonal(np.linalg.cholesky(gram))
        usual = pivots[len(pivots) // 3 :][:6].max() ** 2
        np.linalg.cholesky(add_to_diagonal(gram.copy(), -usual / _JUMP))
    except np.linalg.LinAlgError:
        return False
    return True


def _count_distinct_variables(rows: Array) -> int:
    """Count the columns of `rows`, taking those that are almost perfectly correlated as one.

    A low count would itself limit the rank.
    """
    # One outlying row before a regression, or one strong factor, makes them all look alike.
    leading = np.linalg.qr(rows @ (rows.T @ (rows @ (rows.T @ rows[:, :2]))))[0]
    rows = rows - leading @ (leading.T @ rows)
    unit, count = rows / np.sqrt(np.maximum(column_squares(rows), 1e-300)), 0
    for start in range(0, unit.shape[1], 256):
        alike = np.abs(unit[:, start : start + 256].T @ unit[:, : start + 256]) > 0.99
        count += int(np.count_nonzero(~np.tril(alike, start - 1).any(axis=1)))
    return count
