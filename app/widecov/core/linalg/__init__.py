"""Linear algebra. The dense building blocks are here, and the larger algorithms in submodules.

A shape that starts with "…" may have leading axes, for a stack of matrices. Large products go
through numpy, which releases the interpreter lock; scipy's LAPACK wrappers hold it, and would stall
every other request.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import lapack

from widecov.runtime.guard import checkpoint
from widecov.runtime.spreading import spread_over_cores

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

EPS = float(np.finfo(np.float64).eps)
_BLOCK = 256  # rows or columns that are handled at once
_CACHED_CELLS, _FEWEST_COLUMNS = 2**18, 512  # in one block of columns that a core is given
_FEW_PRODUCTS = 2**18  # multiplications, up to which a band is made one lag at a time


def blocks(total: int, size: int) -> Iterator[slice]:
    """Yield slices of `size` that cover range(total), letting the work be stopped between them."""
    for start in range(0, total, max(size, 1)):
        if start:
            checkpoint()
        yield slice(start, min(start + max(size, 1), total))


def evenly_spaced(total: int, most: int) -> slice:
    """Return a slice that takes at most `most` evenly spaced places of range(total), from 0."""
    return slice(None, None, -(-total // most))


def for_column_blocks(
    work: Callable[[slice], None], n: int, p: int, cells: int = _CACHED_CELLS
) -> None:
    """Call `work` on slices that cover the columns of an n × p matrix.

    A wide matrix is shared among the cores in blocks of about `cells` entries, so that each block
    stays in the cache for several steps. Any other matrix is one slice.
    """
    if not uses_every_core(n, p):
        work(slice(0, p))
    else:
        list(spread_over_cores(work, blocks(p, max(cells // n, _FEWEST_COLUMNS))))


def uses_every_core(n: int, p: int) -> bool:
    """Return whether an n × p matrix is wide enough to share its columns among the cores."""
    return p >= 8 * max(_CACHED_CELLS // n, _FEWEST_COLUMNS)


def column_extremes(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return the least and the greatest value of each column (2 × p), or NaN if it has a NaN."""
    found = np.zeros((2, matrix.shape[1]), matrix.dtype)

    def fill(columns: slice) -> None:
        np.minimum.reduce(matrix[:, columns], out=found[0, columns])
        np.maximum.reduce(matrix[:, columns], out=found[1, columns])

    if len(matrix):
        for_column_blocks(fill, *matrix.shape)
    return found


def column_squares(matrix: Array) -> Array:
    """Return the sum of squares of each column (… × p) of a matrix (… × n × p)."""
    squares: Array = np.einsum("...ij,...ij->...j", matrix, matrix)
    return squares


def row_squares(matrix: Array) -> Array:
    """Return the sum of squares of each row (… × n) of a matrix (… × n × p)."""
    return column_squares(matrix.mT)


def centred_columns(matrix: Array) -> Array:
    """Return a matrix (… × n × p) with each column's mean subtracted.

    The means come from a product, which is quickest for small or stacked matrices.
    """
    n = matrix.shape[-2]
    return cast(Array, matrix - np.full((1, n), 1 / n) @ matrix)


def add_to_diagonal(matrix: Array, amount: Array | float) -> Array:
    """Add `amount` to the diagonal of a matrix (… × p × p) in place, and return the matrix."""
    np.einsum("...ii->...i", matrix)[...] += amount
    return matrix


def add_rounding_margin(matrix: Array) -> Array:
    """Raise a matrix's diagonal in place by its rounding error, and return the matrix.

    A p × p matrix that is barely positive definite then has a Cholesky factor.
    """
    return add_to_diagonal(matrix, 4 * (len(matrix) + 8) * EPS * np.diagonal(matrix))


def unit_diagonal(matrices: Array, sign: float = 1.0) -> Array:
    """Return the correlations sign · Aᵢⱼ / √(Aᵢᵢ Aⱼⱼ) of matrices A (… × p × p).

    The diagonal is 1 whatever the sign, and the result is as symmetric as `matrices`.
    """
    roots, scaled = 1 / np.sqrt(np.einsum("...ii->...i", matrices)), np.empty_like(matrices)
    for block in blocks(roots.shape[-1], _BLOCK):
        units = sign * roots[..., block, None] * roots[..., None, :]
        np.multiply(matrices[..., block, :], units, out=scaled[..., block, :])
    np.einsum("...ii->...i", scaled)[...] = 1
    return np.clip(scaled, -1, 1, out=scaled)


def mirror_upper(matrix: Array) -> Array:
    """Copy a square matrix's upper triangle onto its lower in place, and return the matrix."""
    for block in blocks(len(matrix), _BLOCK):
        corner = matrix[block, block]
        corner[...] = np.where(_upper_mask(len(corner)), corner, corner.T)
        matrix[block.stop :, block] = matrix[block, block.stop :].T
    return matrix


def upper_product(left: Array, right: Array) -> Array:
    """Return leftᵀ · right (p × p) for two n × p matrices, with only the upper triangle set.

    That takes half the time of the whole product.
    """
    size = left.shape[1]
    product = np.empty((size, size))
    for block in blocks(size, _BLOCK):
        np.matmul(left[:, block].T, right[:, block.start :], out=product[block, block.start :])
    return product


def weighted_gram(rows: Array, weights: Array) -> Array:
    """Return rowsᵀ · diag(weights) · rows (p × p), exactly symmetric, for weights of any sign."""
    if rows.shape[1] <= _BLOCK:
        product = rows.T @ (rows * (weights / 2)[:, None])
        return cast(Array, product + product.T)
    return mirror_upper(upper_product(rows * weights[:, None], rows))


def band_products(columns: Array, widest: int) -> Array:
    """Return the products of each column of an n × p matrix with the `widest` columns before it.

    The result is (widest + 1) × p. Its entry [lag, j] is the product of column j with column j −
    lag, or 0 if there is no such column.
    """
    band = np.zeros((widest + 1, columns.shape[1]))
    if columns.size * (widest + 1) <= _FEW_PRODUCTS:
        p = columns.shape[1]
        for lag in range(min(widest + 1, p)):
            band[lag, lag:] = np.einsum("ij,ij->j", columns[:, lag:], columns[:, : p - lag])
        return band
    for block in blocks(columns.shape[1], 64):
        start, size = max(block.start - widest, 0), block.stop - block.start
        gram = np.zeros((size, size + widest))
        gram[:, start - block.stop :] = columns[:, block].T @ columns[:, start : block.stop]
        band[:, block] = np.diagonal(sliding_window_view(gram, widest + 1, axis=1))[::-1]
    return band


def invert_upper(triangle: Array) -> Array:
    """Return the inverse of an upper triangular matrix, or raise LinAlgError if it is singular.

    A large matrix is halved recursively, so that no LAPACK call holds the interpreter for long.
    """
    size = len(triangle)
    inverse: Array
    if size <= _BLOCK:
        # LAPACK's lower triangle is our upper one, and spares a transposed copy each way.
        inverse, failed = lapack.dtrtri(triangle.T, lower=1)
        if failed:
            raise np.linalg.LinAlgError("singular triangular matrix")
        return np.where(_upper_mask(size), inverse.T, 0)
    head, tail = slice(size // 2), slice(size // 2, size)
    inverse = np.zeros((size, size))
    inverse[head, head] = invert_upper(triangle[head, head])
    inverse[tail, tail] = invert_upper(triangle[tail, tail])
    inverse[head, tail] = -(inverse[head, head] @ triangle[head, tail]) @ inverse[tail, tail]
    return inverse


def inverse_root(matrix: Array) -> Array:
    """Return the upper triangular U with U Uᵀ = matrix⁻¹, for a positive definite matrix.

    May overwrite `matrix`. Raises LinAlgError if it is not positive definite.
    """
    if len(matrix) > _BLOCK:
        return invert_upper(np.linalg.cholesky(matrix, upper=True))
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed or not lower[-1, -1] > 0:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return cast(Array, lapack.dtrtri(lower, lower=1, overwrite_c=1)[0].T)


def qr_triangle(tall: Array) -> Array:
    """Return R (… × min(n, p) × p) of the QR factorisation of `tall` (… × n × p).

    The rows are taken a block at a time, so that `tall` is never copied whole.
    """
    n, p = tall.shape[-2:]
    triangle: Any = tall[..., :0, :]
    for block in blocks(n, max(2 * p, 2048)):
        triangle = np.linalg.qr(np.concatenate([triangle, tall[..., block, :]], axis=-2), mode="r")
    return cast(Array, triangle)


@functools.lru_cache(64)
def _upper_mask(size: int) -> NDArray[np.bool_]:
    """Return the mask of a square matrix's upper triangle, with the diagonal. It is shared."""
    return ~np.tri(size, k=-1, dtype=bool)
