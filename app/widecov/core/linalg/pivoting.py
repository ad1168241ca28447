"""The pivoted Cholesky factor of XᵀX and the numerical rank, for n × p data X.

Each pivot is the variable with the most variance left, given the pivots before it. The factor comes
from XᵀX itself where that is quick and accurate, and otherwise from a pivoted QR factorisation of
X. "Degenerate data" in docs/methods.md says what counts toward the rank.
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from widecov.core.linalg import (
    Array,
    Indices,
    blocks,
    column_squares,
    for_column_blocks,
    invert_upper,
    qr_triangle,
    upper_product,
    uses_every_core,
)
from widecov.runtime.guard import checkpoint
from widecov.runtime.spreading import blas_on_one_thread, spread_over_cores

_GRAM_MAX_VARIABLES = 2500
# A Gram matrix loses as many digits as a pivot's square has fallen below its column's.
_GRAM_TRUSTED_FALL = 1e-6
_GUESSED = 0.9  # further pivots that a pass tries for each sure one; about so many turn out right
_SHORTLIST_ENTRIES = 2**19  # stays in the processor's cache
# The tilt: columns are scaled from 1 down to 1 less this, so that ties go to the lowest index
# despite rounding.
_TILT = 1e-9
_DOWNDATE_ERROR = 1e-14  # relative, of a residual's square that is updated by subtraction
_PASS_CELLS = 2**19  # in one block of a pass over the columns


@dataclass(frozen=True)
class PivotedFactor:
    """A pivoted Cholesky factor of rank r for n × p data X: XᵀX = rowsᵀ rows.

    rows[:, pivots] is upper triangular with a positive diagonal.
    """

    rows: Array  # r × p, in the caller's variable order
    pivots: Indices  # r: the variables, in the order in which they were chosen

    @property
    def rank(self) -> int:
        """The number of pivots, which is the numerical rank of the data."""
        return len(self.pivots)


def pivoted_factor(
    values: Array, most: int, noise: Array, squares: Array | None = None
) -> PivotedFactor:
    """Return the pivoted Cholesky factor of XᵀX for X = `values` (n × p), up to rank `most`.

    `noise` (p) is the norm of each column's rounding error, and `squares` (p) its sum of squares if
    that is known.
    """
    n, p = values.shape
    if p <= widest_gram(n) and (factor := from_gram(values, most, noise)):
        return factor
    with blas_on_one_thread() if uses_every_core(n, p) else nullcontext():
        return by_search(qr_triangle(values) if n > 2 * p else values, most, noise, squares)


def widest_gram(n: int) -> int:
    """Return the most variables for which the p × p Gram matrix of n samples is formed."""
    return min(_GRAM_MAX_VARIABLES, 6 * n)


def from_gram(values: Array, most: int, noise: Array) -> PivotedFactor | None:
    """Return the pivoted Cholesky factor of rank `most`, from the Gram matrix of `values` (n × p).

    Returns None if the rank is lower, or if squaring the condition number would cost accuracy.
    """
    tilt = _tilt(values.shape[1])
    gram: Array
    if len(values) > len(tilt):  # tilt the data or their Gram matrix, whichever is smaller
        gram = values.T @ values
        gram *= tilt * tilt[:, None]
    else:
        gram = upper_product(tilted := values * tilt, tilted)
    squares = np.diagonal(gram).copy()
    few_pivots = len(gram) >= max(1500, 3 * most)
    cholesky = _cholesky_row_by_row if few_pivots else _cholesky_by_lapack
    rows, pivots = cholesky(gram, most, 1e-12 * squares.max())
    if len(pivots) < most:
        return None
    if np.any(rows[np.arange(most), pivots] ** 2 < _GRAM_TRUSTED_FALL * squares[pivots]):
        return None
    rows /= tilt
    # Rounding noise that is far below a trusted pivot cannot add up to it.
    suspect = np.any(noise > 1e-11 * np.sqrt(squares))
    if suspect and _count_above_noise(rows[:, pivots], noise[pivots])[0] < most:
        return None
    return PivotedFactor(rows, pivots)


def _cholesky_by_lapack(gram: Array, most: int, stop: float) -> tuple[Array, Indices]:
    """Return the rows and pivots of a Gram matrix's pivoted Cholesky factor, by LAPACK.

    It ends after `most` pivots, or when a squared pivot falls to `stop`. Reads the upper triangle
    of `gram`, and overwrites it.
    """
    lower, order, rank, _ = lapack.dpstrf(gram.T, tol=stop, lower=1, overwrite_a=1)
    rank, order = min(rank, most), order.astype(np.intp) - 1
    rows = lower.T[:rank]
    rows[:, :rank] = np.triu(rows[:, :rank])
    return rows.take(np.argsort(order), axis=1), order[:rank]


def _cholesky_row_by_row(gram: Array, most: int, stop: float) -> tuple[Array, Indices]:
    """Return the rows and pivots of a Gram matrix's pivoted Cholesky factor, a row at a time.

    It ends after `most` pivots, or when a squared pivot falls to `stop`. Unlike LAPACK, it does not
    update the whole matrix for the sake of few pivots.
    """
    rows, pivots = np.empty((most, len(gram))), np.empty(most, dtype=np.intp)
    squares = np.diagonal(gram).copy()
    for rank, row in enumerate(rows):
        pivots[rank] = best = int(squares.argmax())
        if squares[best] <= stop:
            return rows[:rank], pivots[:rank]
        row[:best], row[best:] = gram[:best, best], gram[best, best:]
        row -= rows[:rank, best].copy() @ rows[:rank]
        row /= np.sqrt(squares[best])
        row[pivots[:rank]] = 0
        squares -= row * row
        squares[best] = 0
    return rows, pivots


def stacked_factors(values: Array, most: int) -> tuple[Array, Indices, NDArray[np.bool_]]:
    """Return the pivoted Cholesky factor of XᵀX for each matrix X of a stack (b × n × p).

    The results are the rows (b × most × p), the pivots (b × most), and which of the b matrices are
    well enough conditioned for those to be trusted.
    """
    b, _, p = values.shape
    tilt, each = _tilt(p), np.arange(b)
    gram = values.mT @ (values * tilt)
    gram *= tilt[:, None]
    totals = np.einsum("bii->bi", gram)
    rows, pivots, squares = np.empty((b, most, p)), np.empty((b, most), np.intp), totals.copy()
    is_open, is_trusted = np.ones((b, p)), np.ones(b, dtype=bool)
    for rank in range(most):
        pivots[:, rank] = best = squares.argmax(axis=1)
        row = gram[each, best] - (rows[each, :rank, best][:, None] @ rows[:, :rank])[:, 0]
        is_trusted &= row[each, best] > 2 * _GRAM_TRUSTED_FALL * totals[each, best]
        row *= is_open / np.sqrt(row[each, best])[:, None]
        rows[:, rank] = row
        squares -= row * row
        squares[each, best] = is_open[each, best] = 0
    return np.divide(rows, tilt, out=rows), pivots, is_trusted


def by_search(values: Array, most: int, noise: Array, known: Array | None = None) -> PivotedFactor:
    """Return the pivoted Cholesky factor of XᵀX by a blocked pivoted QR of X = `values` (n × p).

    `known` (p) holds the columns' sums of squares, if the caller has them. Each pass pivots within
    a shortlist of columns, for as long as that beats every other column. Residual norms only fall,
    so `bounds` holds an upper bound for each column, and one matrix product updates them all after
    each pass. In wide data a pass also tries further pivots, and keeps them as far as its product
    shows that no other column was better. Downdated norms only order the pivots; the factor itself
    comes from orthogonal projections, and keeps QR's accuracy.
    """
    n, p = values.shape
    size = min(p, max(256, min(max(p // 32, 2048), _SHORTLIST_ENTRIES // n)))
    tilt = _tilt(p)
    totals = (column_squares(values) if known is None else known) * tilt**2
    bounds = totals.copy()
    stale = np.zeros(p, dtype=bool)
    spent = np.where(totals > 0, most, 0)  # the first row at which a column has nothing left
    basis, rows = np.empty((most, n)), np.empty((most, p))
    pivots = np.empty(0, dtype=np.intp)
    noise_map: Array = np.empty((0, 0))

    while (rank := len(pivots)) < most and bounds.any():
        checkpoint()
        shortlist = np.sort(np.argpartition(bounds, p - size)[p - size :])
        shortlist = shortlist[bounds[shortlist] > 0]
        residuals = _residuals(values, shortlist, basis[:rank])
        squares = column_squares(residuals)
        if rank:
            # Only a column this small can be mere noise; its exact share is worked out for those.
            floors = noise[shortlist] ** 2
            small = squares <= floors + np.vdot(noise_map, noise_map) * totals[shortlist]
            floors[small] += column_squares(noise_map @ rows[:rank].take(shortlist[small], axis=1))
            exhausted = squares <= floors
            squares[exhausted], residuals[:, exhausted] = 0, 0
            spent[shortlist[exhausted]] = rank
        squares *= tilt[shortlist] ** 2
        bounds[shortlist], stale[shortlist] = 0, False
        rival, stale_rival = bounds.max(), bounds.max(initial=0, where=stale)
        bounds[shortlist] = squares
        if squares.max() <= stale_rival:
            continue

        residuals *= tilt[shortlist]
        guessed = _GUESSED if p > 4 * size else 0
        chosen, bests = _greedy_order(residuals, squares, rival, guessed, most - rank)
        directions = _extend_basis(residuals[:, chosen], basis[:rank])
        slack = _DOWNDATE_ERROR * np.sqrt(bounds) * np.sqrt(totals)
        others = bounds + slack
        others[shortlist] = 0
        sure = max(int(np.count_nonzero(bests > rival)), 1)
        explained, rivals = _next_rows(directions, values, rows[rank:], others / tilt**2, sure)
        right = sure + int(np.cumprod(rivals < bests[sure:]).sum())  # no tilt is above 1
        new, chosen, directions = slice(rank, rank + right), chosen[:right], directions[:right]
        proposed = np.concatenate([pivots, shortlist[chosen]])
        kept, noise_map = _count_above_noise(rows[: new.stop, proposed], noise[proposed], rank + 1)

        basis[new], pivots = directions, proposed[:kept]
        spent[pivots[rank:]] = np.arange(rank, kept) + 1
        explained += column_squares(rows[rank + sure : kept])
        explained -= column_squares(rows[kept : rank + sure])
        bounds = np.maximum(bounds - explained * tilt**2, 0) + slack
        bounds[spent < most], stale[:] = 0, True

    rows = rows[: len(pivots)]
    ended = np.flatnonzero(spent < len(rows))
    for index, row in enumerate(rows):
        row[ended[spent[ended] <= index]] = 0
    return PivotedFactor(rows, pivots)


def _tilt(size: int) -> Array:
    """Return `size` factors that fall very slightly from 1, to break ties between pivots."""
    return 1 - np.arange(size) * (_TILT / size)


def _residuals(values: Array, chosen: Indices, basis: Array) -> Array:
    """Return the `chosen` columns of `values`, less their projection on the rows of `basis`.

    The rows of `basis` are orthonormal.
    """

    def of(some: slice) -> Array:
        return _project_out(values.take(chosen[some], axis=1), basis)

    if not uses_every_core(*values.shape):
        return of(slice(None))
    return np.hstack(list(spread_over_cores(of, blocks(len(chosen), 384))))


def _greedy_order(
    columns: Array, squares: Array, rival: float, guessed: float, most: int
) -> tuple[list[int], Array]:
    """Choose up to `most` pivots among `columns`, each time the one with the largest residual.

    Returns their indices and squared residual norms. `squares` are the columns' squared norms, and
    `rival` bounds those of all columns elsewhere. Pivots that exceed it are sure, and `guessed`
    times as many more follow them.
    """
    squares, chosen, bests = squares.copy(), list[int](), list[float]()
    directions, least, sure = np.empty((most, len(columns))), _GRAM_TRUSTED_FALL * squares.max(), 0
    while len(chosen) < most:
        best, known = int(squares.argmax()), directions[: len(chosen)]
        sure += bool(squares[best] > rival)
        if chosen and (squares[best] <= least or len(chosen) >= sure * (1 + guessed)):
            break
        bests.append(float(squares[best]))
        residual = _project_out(_project_out(columns[:, best].copy(), known), known)
        directions[len(chosen)] = residual / np.linalg.norm(residual)
        squares -= (directions[len(chosen)] @ columns) ** 2
        squares[best] = 0
        chosen.append(best)
    return chosen, np.array(bests)


def _extend_basis(columns: Array, basis: Array) -> Array:
    """Return orthonormal rows that extend `basis` by `columns`, in their order and signs."""
    # Twice: QR of nearly dependent columns magnifies whatever is left of the basis in them.
    for _ in range(2 if len(basis) else 1):
        columns, triangle = np.linalg.qr(_project_out(columns, basis))
        columns *= np.where(np.diagonal(triangle) < 0, -1, 1)
    return columns.T


def _next_rows(
    directions: Array, values: Array, rows: Array, others: Array, sure: int
) -> tuple[Array, Array]:
    """Write directions · values into `rows`, as the next rows of a pivoted Cholesky factor.

    The first `sure` belong to certain pivots, and the rest to guessed ones. `others` bounds the
    squared residuals of the columns that were not considered as pivots. Returns each column's sum
    of squares in the certain rows; and for each guessed pivot, the largest squared residual that
    those other columns may have left by its turn.
    """
    explained, rivals = np.empty(len(others)), list[Array]()

    def fill(columns: slice) -> None:
        own = np.matmul(directions, values[:, columns], out=rows[: len(directions), columns])
        explained[columns] = column_squares(own[:sure])
        left = np.square(own[sure - 1 : -1])
        left[:1] = others[columns] - explained[columns]
        for turn in range(1, len(left)):
            np.subtract(left[turn - 1], left[turn], out=left[turn])
        rivals.append(left.max(axis=1))

    for_column_blocks(fill, len(values), len(others), _PASS_CELLS)
    return explained, np.max(rivals, axis=0)


def _count_above_noise(triangle: Array, noise: Array, least: int = 1) -> tuple[int, Array]:
    """Count the leading pivots of a Cholesky `triangle` that exceed their rounding noise.

    `noise` is the norm of each pivot column's rounding error, and the first `least` pivots always
    count. Also returns the matrix that maps a column of the factor to the noise that it inherits
    from those pivots.
    """
    noise_map = noise[:, None] * invert_upper(np.triu(triangle))
    below_noise = np.flatnonzero(column_squares(noise_map)[least:] >= 1)
    kept = least + int(below_noise[0]) if len(below_noise) else len(triangle)
    return kept, noise_map[:kept, :kept]


def _project_out(columns: Array, basis: Array) -> Array:
    """Remove from `columns`, in place, what the orthonormal rows of `basis` explain."""
    if len(basis):
        columns -= basis.T @ (basis @ columns)
    return columns
