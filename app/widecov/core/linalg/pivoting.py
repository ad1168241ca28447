"""The pivoted Cholesky factor of XᵀX and the numerical rank, by the quickest path that is exact."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from widecov.core.linalg import (
    Array,
    Indices,
    blocks,
    by_columns,
    column_squares,
    invert_upper,
    is_spread,
    qr_triangle,
    upper_product,
)
from widecov.runtime.guard import checkpoint
from widecov.runtime.spreading import spread_over_cores, spreading_by_hand

_GRAM_MAX_VARIABLES = 2500
# A Gram matrix loses as many digits as a pivot's square has fallen below its column's.
_GRAM_TRUSTED_FALL = 1e-6
_GUESSED = 0.9  # pivots for each one that is sure; about so many turn out right
_SHORTLIST_ENTRIES = 2**19  # stays in the processor's cache
# Columns are tilted by this much in all, so that ties go to the lowest index despite rounding.
_TILT = 1e-9
_DOWNDATE_ERROR = 1e-14
_PASS_CELLS = 2**19


@dataclass(frozen=True)
class PivotedFactor:
    """XᵀX = rowsᵀ rows, where rows[:, pivots] is upper triangular with a positive diagonal."""

    rows: Array  # r × p, in the caller's variable order
    pivots: Indices

    @property
    def rank(self) -> int:
        return len(self.pivots)


def widest_gram(n: int) -> int:
    """The most variables for which the p × p Gram matrix of n samples is formed."""
    return min(_GRAM_MAX_VARIABLES, 6 * n)


def pivoted_factor(
    values: Array, most: int, noise: Array, squares: Array | None = None
) -> PivotedFactor:
    """Factor `values` (n × p) up to rank `most`.

    `noise` is each column's rounding norm, and `squares` its sum of squares if that is known.
    """
    n, p = values.shape
    if p <= widest_gram(n) and (factor := from_gram(values, most, noise)):
        return factor
    with spreading_by_hand() if is_spread(n, p) else nullcontext():
        return by_search(qr_triangle(values) if n > 2 * p else values, most, noise, squares)


def from_gram(values: Array, most: int, noise: Array) -> PivotedFactor | None:
    """Pivoted Cholesky of XᵀX, or None where squaring the condition number would cost accuracy."""
    tilt = _tilt(values.shape[1])
    gram: Array
    if len(values) > len(tilt):  # whichever is smaller is tilted
        gram = values.T @ values
        gram *= tilt * tilt[:, None]
    else:
        gram = upper_product(tilted := values * tilt, tilted)
    squares = np.diagonal(gram).copy()
    few_pivots = len(gram) >= max(1500, 3 * most)
    rows, pivots = (_row_by_row if few_pivots else _by_lapack)(gram, most, 1e-12 * squares.max())
    if len(pivots) < most:
        return None
    if np.any(rows[np.arange(most), pivots] ** 2 < _GRAM_TRUSTED_FALL * squares[pivots]):
        return None
    rows /= tilt
    # Rounding noise that is far below a trusted pivot cannot add up to it.
    suspect = np.any(noise > 1e-11 * np.sqrt(squares))
    if suspect and _above_noise(rows[:, pivots], noise[pivots])[0] < most:
        return None
    return PivotedFactor(rows, pivots)


def _by_lapack(gram: Array, most: int, stop: float) -> tuple[Array, Indices]:
    """Overwrites `gram`, whose upper triangle is set. No squared pivot is as small as `stop`."""
    lower, order, rank, _ = lapack.dpstrf(gram.T, tol=stop, lower=1, overwrite_a=1)
    rank, order = min(rank, most), order.astype(np.intp) - 1
    rows = lower.T[:rank]
    rows[:, :rank] = np.triu(rows[:, :rank])
    return rows.take(np.argsort(order), axis=1), order[:rank]


def _row_by_row(gram: Array, most: int, stop: float) -> tuple[Array, Indices]:
    """The same without LAPACK's updates of the whole matrix, most of which is never needed."""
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


def of_stack(values: Array, most: int) -> tuple[Array, Indices, NDArray[np.bool_]]:
    """As `from_gram`, for b × n × p: each one's rows and pivots, and where to trust them."""
    b, _, p = values.shape
    tilt, each = _tilt(p), np.arange(b)
    gram = values.mT @ (values * tilt)
    gram *= tilt[:, None]
    totals = np.einsum("bii->bi", gram)
    rows, pivots, squares = np.empty((b, most, p)), np.empty((b, most), np.intp), totals.copy()
    is_open, is_sound = np.ones((b, p)), np.ones(b, dtype=bool)
    for rank in range(most):
        pivots[:, rank] = best = squares.argmax(axis=1)
        row = gram[each, best] - (rows[each, :rank, best][:, None] @ rows[:, :rank])[:, 0]
        is_sound &= row[each, best] > 2 * _GRAM_TRUSTED_FALL * totals[each, best]
        row *= is_open / np.sqrt(row[each, best])[:, None]
        rows[:, rank] = row
        squares -= row * row
        squares[each, best] = is_open[each, best] = 0
    return np.divide(rows, tilt, out=rows), pivots, is_sound


def by_search(values: Array, most: int, noise: Array, known: Array | None = None) -> PivotedFactor:
    """Blocked pivoted QR: pivot within a shortlist while it beats every other column.

    Residual norms only fall, so `bounds` holds an upper bound for each column, and one matrix
    product updates them all after each pass. In wide data a pass also tries further pivots, and
    keeps them as far as its product shows that no other column was better. Downdated norms only
    order the pivots; the factor itself comes from orthogonal projections, and keeps QR's accuracy.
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
        directions = _orthonormal(residuals[:, chosen], basis[:rank])
        slack = _DOWNDATE_ERROR * np.sqrt(bounds) * np.sqrt(totals)
        others = bounds + slack
        others[shortlist] = 0
        sure = max(int(np.count_nonzero(bests > rival)), 1)
        explained, rivals = _project(directions, values, rows[rank:], others / tilt**2, sure)
        right = sure + int(np.cumprod(rivals < bests[sure:]).sum())  # no tilt is above 1
        new, chosen, directions = slice(rank, rank + right), chosen[:right], directions[:right]
        proposed = np.concatenate([pivots, shortlist[chosen]])
        kept, noise_map = _above_noise(rows[: new.stop, proposed], noise[proposed], rank + 1)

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
    return 1 - np.arange(size) * (_TILT / size)


def _residuals(values: Array, chosen: Indices, basis: Array) -> Array:
    def of(some: slice) -> Array:
        return _reject(values.take(chosen[some], axis=1), basis)

    if not is_spread(*values.shape):
        return of(slice(None))
    return np.hstack(list(spread_over_cores(of, blocks(len(chosen), 384))))


def _project(
    directions: Array, values: Array, rows: Array, others: Array, sure: int
) -> tuple[Array, Array]:
    """Writes the next `rows` of the factor, of which the first `sure` are certain.

    Returns each column's squares in those; and for each later turn, the largest square that is
    left by then in a column that `others` bounds.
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

    by_columns(fill, len(values), len(others), _PASS_CELLS)
    return explained, np.max(rivals, axis=0)


def _greedy_order(
    columns: Array, squares: Array, rival: float, guessed: float, most: int
) -> tuple[list[int], Array]:
    """Pivots among `columns` and their squares: those above `rival`, and `guessed` times more."""
    squares, chosen, bests = squares.copy(), list[int](), list[float]()
    directions, least, sure = np.empty((most, len(columns))), _GRAM_TRUSTED_FALL * squares.max(), 0
    while len(chosen) < most:
        best, known = int(squares.argmax()), directions[: len(chosen)]
        sure += bool(squares[best] > rival)
        if chosen and (squares[best] <= least or len(chosen) >= sure * (1 + guessed)):
            break
        bests.append(float(squares[best]))
        residual = _reject(_reject(columns[:, best].copy(), known), known)
        directions[len(chosen)] = residual / np.linalg.norm(residual)
        squares -= (directions[len(chosen)] @ columns) ** 2
        squares[best] = 0
        chosen.append(best)
    return chosen, np.array(bests)


def _above_noise(triangle: Array, noise: Array, least: int = 1) -> tuple[int, Array]:
    """How many leading pivots stand above the rounding noise that their columns carry.

    Also returns the map from a column of the factor to the noise it inherits from those pivots.
    """
    noise_map = noise[:, None] * invert_upper(np.triu(triangle))
    drowned = np.flatnonzero(column_squares(noise_map)[least:] >= 1)
    kept = least + int(drowned[0]) if len(drowned) else len(triangle)
    return kept, noise_map[:kept, :kept]


def _reject(columns: Array, basis: Array) -> Array:
    """Remove, in place, what the orthonormal rows of `basis` explain."""
    if len(basis):
        columns -= basis.T @ (basis @ columns)
    return columns


def _orthonormal(columns: Array, basis: Array) -> Array:
    """Rows that extend `basis` by `columns`, in their order and with their signs."""
    # Twice: QR of nearly dependent columns magnifies whatever is left of the basis in them.
    for _ in range(2 if len(basis) else 1):
        columns, triangle = np.linalg.qr(_reject(columns, basis))
        columns *= np.where(np.diagonal(triangle) < 0, -1, 1)
    return columns.T
