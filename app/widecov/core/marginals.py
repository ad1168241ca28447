"""Rows with gaps under a Gaussian N(0, Σ): the gaps' expected values, and the rows' scores.

With o for a row's observed variables and g for its gaps, the gaps are expected at
xₒ Σ[o, o]⁻¹ Σ[o, g]. A row that is filled with those values has, under the whole of Σ, the distance
that its observed cells have under Σ[o, o]. So each structure of Σ needs to supply only the expected
values and log det Σ[o, o].
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from widecov.core.forms import Factors, Form, Reordered, Scaled, Summed
from widecov.core.linalg import Array, Indices, blocks, invert_upper, row_squares
from widecov.core.linalg.kalman import LowRankFilter
from widecov.runtime.guard import checkpoint

_Mask = NDArray[np.bool_]

DENSE_VARIABLES = 1500  # up to which a p × p matrix is small, and much the quickest way
FEW_GAPS = 64  # up to which the gaps' rows of Σ⁻¹ cost less than a filter over the rest
_ROWS_AT_ONCE = 256
# Rows with rare patterns of gaps are filled as a stack of small blocks, whose work is in cells.
PATTERN_CELLS = 4000  # take as long as setting up one pattern's own solve
_ROW_CELLS = 30.0  # take as long as a stacked row does, besides its block
_FEWEST_STACKED = 32  # rare patterns, below which no stack is worth making
_STACKED_CELLS = 2**17  # at once
_MOST_ITERATIONS, _TOLERANCE = 1000, 1e-13  # of conjugate gradients


def fill_with_expected(form: Form, rows: Array, *, densities: bool = False) -> tuple[Array, Array]:
    """Return centred `rows` (k × p) with each NaN replaced by its expected value under `form`.

    The second result (k) is zero unless `densities` is set. It is then the log-density that each
    row's observed cells would have at the mean.
    """
    whole, peak_densities = np.nan_to_num(rows), np.zeros(len(rows))
    patterns = GapPatterns(rows)
    is_stacked = patterns.are_stacked() & (form.size <= DENSE_VARIABLES or form.is_dense)
    for gaps in np.unique(patterns.gaps[is_stacked]).tolist():
        alike = patterns.rows_of(is_stacked & (patterns.gaps == gaps))
        side = _stacked_side(gaps, form.size)
        for some in blocks(len(alike), _STACKED_CELLS // (form.size + side * side)):
            whole[alike[some]], log_dets = _filled_one_by_one(form, rows[alike[some]], gaps)
            constant = (form.size - gaps) * np.log(2 * np.pi)
            peak_densities[alike[some]] = -(constant + log_dets) / 2 * densities
    for observed, alike in patterns.each(~is_stacked):
        marginal = _marginal(form, observed)
        for some in blocks(len(alike), _ROWS_AT_ONCE):
            whole[np.ix_(alike[some], ~observed)] = marginal.expected(whole[alike[some]])
        if densities:
            peak_densities[alike] = -(observed.sum() * np.log(2 * np.pi) + marginal.log_det()) / 2
    return whole, peak_densities


def observed_scores(form: Form, rows: Array) -> tuple[Array, Array]:
    """Return the squared Mahalanobis distance and log-density of each of `rows` (k × p).

    The rows are centred, and only their cells that are not NaN count.
    """
    whole, peak_densities = fill_with_expected(form, rows, densities=True)
    distances = form.mahalanobis(whole)
    return distances, peak_densities - distances / 2


def observed_products(form: Form, observed: _Mask, rows: Array) -> tuple[float, Array]:
    """Return log det C, and x C⁻¹ yᵀ for each pair of `rows` x and y (k × k).

    C is the covariance `form` among the `observed` variables. The rows (k × p) are few, and zero in
    the gaps.
    """
    marginal, whole = _marginal(form, observed), rows.copy()
    whole[:, ~observed] = marginal.expected(rows)
    return marginal.log_det(), form.solve(whole) @ whole.T


def conditional_products(form: Form, observed: _Mask, rows: Array) -> Array:
    """Return `rows` (k × g) times the covariance of the g gaps, given the `observed` variables."""
    marginal, products = _marginal(form, observed), np.empty(rows.shape)
    if marginal.root is not None:
        return rows @ marginal.root @ marginal.root.T
    for some in blocks(len(rows), _ROWS_AT_ONCE):
        padded = np.zeros((len(rows[some]), form.size))
        padded[:, ~observed] = rows[some]
        image = form.multiply(padded)
        products[some] = image[:, ~observed] - marginal.expected(image * observed)
    return products


def draw_gaps(form: Form, rows: Array, random: np.random.Generator) -> Array:
    """Return centred `rows` (k × p) with their NaNs drawn from N(0, `form`), given the other cells.

    A free draw is moved by what its miss on the observed cells predicts, which is Matheron's rule.
    """
    free = form.draw(random, len(rows))
    return np.where(np.isnan(rows), free + fill_with_expected(form, rows - free)[0], rows)


class GapPatterns:
    """The distinct patterns of NaNs in some rows (k × p), in the order of first appearance."""

    def __init__(self, rows: Array) -> None:
        self._observed = ~np.isnan(rows)
        bits = np.ascontiguousarray(np.packbits(self._observed, axis=1))
        keys = bits.view(f"V{bits.shape[1]}" if bits.shape[1] > 1 else np.uint8).ravel()
        _, firsts, own, counts = np.unique(keys, True, True, True)
        order = firsts.argsort()
        self._firsts, self._own = firsts[order], order.argsort()[own]
        self.counts: Indices = counts[order]  # of the rows that have each pattern
        self.gaps: Indices = np.count_nonzero(~self._observed[self._firsts], axis=1)

    def cells(self) -> Array:
        """Return the work of filling each pattern's rows one by one, in cells of their blocks."""
        sides = _stacked_side(self.gaps, self._observed.shape[1])
        return np.asarray(self.counts * (sides * sides + _ROW_CELLS))

    def are_stacked(self) -> _Mask:
        """Mark the patterns whose rows are filled sooner one by one, in stacks of small blocks."""
        is_rare = (self.cells() < PATTERN_CELLS) & (self.gaps % self._observed.shape[1] > 0)
        return np.asarray(is_rare & (np.count_nonzero(is_rare) >= _FEWEST_STACKED))

    def rows_of(self, chosen: _Mask) -> Indices:
        """Return the rows that have any of the `chosen` patterns."""
        return np.flatnonzero(chosen[self._own])

    def each(self, chosen: _Mask | None = None) -> Iterator[tuple[_Mask, Indices]]:
        """Yield each pattern, or each `chosen` one, as its mask of observed cells and its rows."""
        by_pattern, ends = self._own.argsort(kind="stable"), self.counts.cumsum()
        for number in range(len(ends)) if chosen is None else np.flatnonzero(chosen).tolist():
            checkpoint()
            alike = by_pattern[ends[number] - self.counts[number] : ends[number]]
            yield self._observed[alike[0]], alike


def _stacked_side(gaps: Any, p: int) -> Any:
    """Return the side of the block that is factorised for a row with so many `gaps` of p cells."""
    return np.where(4 * (p - gaps) < gaps, p - gaps, gaps)


def _filled_one_by_one(form: Form, rows: Array, gaps: int) -> tuple[Array, Array]:
    """Fill `rows` (k × p) that have the same number of `gaps`, by a stack of small blocks.

    The second result (k) is log det Σ among each row's observed variables.
    """
    absent, whole = np.isnan(rows), np.nan_to_num(rows)
    by_gaps = _stacked_side(gaps, form.size) == gaps
    places = np.nonzero(absent == by_gaps)[1].reshape(len(rows), -1)
    matrix = form.precision if by_gaps else form.covariance
    lower = np.linalg.cholesky(matrix[places[:, :, None], places[:, None, :]])
    diagonal = np.einsum("kii->ki", lower)
    solved = np.take_along_axis(-form.solve(whole) if by_gaps else whole, places, axis=1)
    # numpy has no triangular solve for stacks, and scipy's loops over them.
    for j in range(places.shape[1]):
        solved[:, j] = (solved[:, j] - np.vecdot(lower[:, j, :j], solved[:, :j])) / diagonal[:, j]
    for j in reversed(range(places.shape[1])):
        later = np.vecdot(lower[:, j + 1 :, j], solved[:, j + 1 :])
        solved[:, j] = (solved[:, j] - later) / diagonal[:, j]
    spread, log_dets = np.zeros(rows.shape), 2 * np.log(diagonal).sum(axis=1)
    np.put_along_axis(spread, places, solved, axis=1)
    if by_gaps:
        return whole + spread, log_dets + form.log_det()
    return np.where(absent, form.multiply(spread), whole), log_dets


@dataclass(frozen=True)
class _Marginal:
    """A covariance restricted to one set of observed variables, for rows that lack the others.

    It gives the missing cells' conditional means, and the observed block's log-determinant.
    """

    expected: Callable[[Array], Array]  # from rows with zeros in the gaps, to the gaps' values
    log_det: Callable[[], float]  # of Σ among the observed
    root: Array | None = None  # U, where U Uᵀ is the gaps' covariance given the rest, if at hand


def _marginal(form: Form, observed: _Mask) -> _Marginal:
    """Restrict a covariance to the `observed` variables, in the cheapest way for its structure."""
    seen, gaps = np.flatnonzero(observed), np.flatnonzero(~observed)
    if not (len(seen) and len(gaps)):
        log_det = form.log_det() if len(seen) else 0.0
        return _Marginal(lambda rows: np.zeros((len(rows), len(gaps))), lambda: log_det)
    if form.size <= DENSE_VARIABLES or form.is_dense:
        if len(seen) < len(gaps) / 4:
            return _by_covariance(form, seen, gaps, form.covariance[np.ix_(seen, seen)])
        return _by_precision(form, gaps, form.precision[np.ix_(gaps, gaps)])
    if not form.has_factors:
        is_large = min(len(seen), len(gaps)) > DENSE_VARIABLES
        return (_by_conjugate_gradients if is_large else _by_smaller_block)(form, seen, gaps)
    if form.bandwidth is not None:
        return _by_band(form.factors(), observed)
    if len(gaps) <= FEW_GAPS:
        return _by_smaller_block(form, seen, gaps)
    return _by_filter(form.factors(), observed)


def _by_smaller_block(form: Form, seen: Indices, gaps: Indices) -> _Marginal:
    """Restrict a covariance to the `seen` variables, by factorising one dense block.

    That is the covariance's block on the `seen` or the precision's on the `gaps`, whichever is
    smaller.
    """
    if len(seen) < len(gaps):
        return _by_covariance(form, seen, gaps, form.covariance_among(seen))
    return _by_precision(form, gaps, form.precision_among(gaps))


def _by_precision(form: Form, gaps: Indices, among: Array) -> _Marginal:
    """Restrict a covariance to the variables outside `gaps`, by the precision's block on those.

    `among` is that block: the precision among the missing variables.
    """
    root, log_det = _inverse_root(among)
    return _Marginal(
        lambda rows: -form.solve(rows)[:, gaps] @ root @ root.T,
        lambda: form.log_det() + log_det,
        root,
    )


def _by_covariance(form: Form, seen: Indices, gaps: Indices, among: Array) -> _Marginal:
    """Restrict a covariance to the `seen` variables, by factorising `among`, its block on them."""
    root, log_det = _inverse_root(among)

    def expected(rows: Array) -> Array:
        solved = np.zeros(rows.shape)
        solved[:, seen] = rows[:, seen] @ root @ root.T
        return form.multiply(solved)[:, gaps]

    return _Marginal(expected, lambda: log_det)


def _by_filter(factors: Factors, observed: _Mask) -> _Marginal:
    """Restrict a diagonal-plus-low-rank covariance to the `observed` variables.

    A Kalman filter runs over them, so that no large block is formed.
    """
    loadings = factors["loadings"]
    whitener = LowRankFilter(factors["diagonal"][observed], loadings[observed], factors["weights"])
    steps = whitener.square_root_steps()
    return _Marginal(
        lambda rows: whitener.run(steps, rows[:, observed])[1] @ loadings[~observed].T,
        lambda: -2 * sum(float(np.log(np.diagonal(step.upper)).sum()) for step in steps),
    )


def _by_band(factors: Factors, observed: _Mask) -> _Marginal:
    """Restrict a banded covariance or precision to the `observed` variables, by sparse LU.

    Any block of a banded matrix is banded too.
    """
    variances, p = factors["residual_variances"], len(observed)
    is_covariance = "covariance_band" in factors
    band = factors["covariance_band" if is_covariance else "precision_band"]
    lower = sparse.dia_array((band, -np.arange(len(band))), (p, p)).tocsr()
    if is_covariance:
        root = (lower * np.sqrt(variances)).tocsr()
        factor, log_det = _sparse_factor(root[observed] @ root[observed].T)
        across = root[observed] @ root[~observed].T
        return _Marginal(lambda rows: factor(rows[:, observed].T).T @ across, lambda: log_det)
    whitener = (lower / np.sqrt(variances)[:, None]).tocsc()
    lacking = whitener[:, ~observed]
    factor, log_det = _sparse_factor(lacking.T @ lacking)
    return _Marginal(
        lambda rows: -factor(lacking.T @ (whitener @ rows.T)).T,
        lambda: float(np.log(variances).sum()) + log_det,
    )


def _by_conjugate_gradients(form: Form, seen: Indices, gaps: Indices) -> _Marginal:
    """Restrict a `Summed` covariance to the `seen` variables, by conjugate gradients.

    A large dense block is formed only if the log-determinant is asked for.
    """
    inner = form.inner if isinstance(form, Scaled) else form
    # The whitener is triangular only in the order in which it was fitted.
    places = inner.places if isinstance(inner, Reordered) else np.arange(form.size)
    inner = inner.inner if isinstance(inner, Reordered) else inner
    assert isinstance(inner, Summed)
    in_turn = gaps[np.argsort(places[gaps])]
    units = form.scale[in_turn] if isinstance(form, Scaled) else 1.0
    # The gaps' own regressions on each other undo most of what would slow the iteration.
    block = inner.sparse_whitener.tocsr()[places[in_turn]][:, places[in_turn]]
    divide, _ = _sparse_factor(block / units)

    def gradient(rows: Array) -> Array:
        return divide(form.solve(rows)[:, in_turn].T, "T").T

    def apply(white: Array) -> Array:
        rows = np.zeros((len(white), form.size))
        rows[:, in_turn] = divide(white.T).T
        return gradient(rows)

    return _Marginal(
        lambda rows: divide(_solve_iteratively(apply, -gradient(rows)).T)[np.argsort(in_turn)].T,
        lambda: _by_smaller_block(form, seen, gaps).log_det(),
    )


def _solve_iteratively(apply: Callable[[Array], Array], targets: Array) -> Array:
    """Solve `apply`(x) = each of the rows `targets`, by conjugate gradients on all rows at once.

    scipy's takes one row at a time, though one pass over a form serves forty as quickly as one.
    """
    solutions, residuals, directions = np.zeros(targets.shape), targets.copy(), targets.copy()
    squares = row_squares(targets)
    enough = _TOLERANCE**2 * squares
    for _ in range(_MOST_ITERATIONS):
        if not len(left := np.flatnonzero(squares > enough)):
            return solutions
        images = apply(along := directions[left])
        steps = (squares[left] / np.vecdot(along, images))[:, None]
        solutions[left] += steps * along
        residuals[left] -= steps * images
        before, squares[left] = squares[left], row_squares(residuals[left])
        directions[left] = residuals[left] + (squares[left] / before)[:, None] * along
    raise np.linalg.LinAlgError("the gaps' values did not settle")


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """Return U with U Uᵀ = matrix⁻¹, and the matrix's log-determinant."""
    upper = np.linalg.cholesky(matrix, upper=True)
    return invert_upper(upper), 2 * float(np.log(np.diagonal(upper)).sum())


def _sparse_factor(matrix: sparse.sparray) -> tuple[Callable[..., Array], float]:
    """Return a solver and the log-determinant of a sparse matrix whose factors have no fill-in."""
    factor = splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0)
    return factor.solve, float(np.log(np.abs(factor.U.diagonal())).sum())
