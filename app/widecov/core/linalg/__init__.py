"""Dense building blocks.

Large products go through numpy, which releases the interpreter lock; scipy's LAPACK wrappers
hold it, and would stall every other request.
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
_BLOCK = 256
_CACHED_CELLS, _FEWEST_COLUMNS = 2**18, 512
_FEW_PRODUCTS = 2**18


def blocks(total: int, size: int) -> Iterator[slice]:
    """Slices that cover range(total), with a checkpoint between them."""
    for start in range(0, total, max(size, 1)):
        if start:
            checkpoint()
        yield slice(start, min(start + size, total))


def spaced(total: int, most: int) -> slice:
    """At most `most` evenly spaced places of range(total), from the first."""
    return slice(None, None, -(-total // most))


def extremes_of(matrix: NDArray[Any]) -> NDArray[Any]:
    """2 × p: the least and the greatest of each column. NaN spreads."""
    found = np.zeros((2, matrix.shape[1]), matrix.dtype)

    def fill(columns: slice) -> None:
        np.minimum.reduce(matrix[:, columns], out=found[0, columns])
        np.maximum.reduce(matrix[:, columns], out=found[1, columns])

    if len(matrix):
        by_columns(fill, *matrix.shape)
    return found


def is_spread(n: int, p: int) -> bool:
    """Whether `by_columns` cuts a matrix of this shape."""
    return p >= 8 * max(_CACHED_CELLS // n, _FEWEST_COLUMNS)


def by_columns(work: Callable[[slice], None], n: int, p: int, cells: int = _CACHED_CELLS) -> None:
    """A wide matrix in blocks on every core, each of which stays in the cache for several steps."""
    if not is_spread(n, p):
        return work(slice(0, p))
    for _ in spread_over_cores(work, blocks(p, max(cells // n, _FEWEST_COLUMNS))):
        pass
    return None


def column_squares(matrix: Array) -> Array:
    squares: Array = np.einsum("...ij,...ij->...j", matrix, matrix)
    return squares


def less_means(matrix: Array) -> Array:
    """With each column centred, by a product, which is quickest for small or stacked matrices."""
    n = matrix.shape[-2]
    return cast(Array, matrix - np.full((1, n), 1 / n) @ matrix)


def row_squares(matrix: Array) -> Array:
    return column_squares(matrix.mT)


def add_to_diagonal(matrix: Array, amount: Array | float) -> Array:
    np.einsum("...ii->...i", matrix)[...] += amount
    return matrix


def unit_diagonal(matrices: Array, sign: float = 1.0) -> Array:
    """Correlations, times `sign` off the diagonal. They are as symmetric as `matrices`."""
    roots, scaled = 1 / np.sqrt(np.einsum("...ii->...i", matrices)), np.empty_like(matrices)
    for block in blocks(roots.shape[-1], _BLOCK):
        units = sign * roots[..., block, None] * roots[..., None, :]
        np.multiply(matrices[..., block, :], units, out=scaled[..., block, :])
    np.einsum("...ii->...i", scaled)[...] = 1
    return np.clip(scaled, -1, 1, out=scaled)


def mirror_upper(matrix: Array) -> Array:
    """Copy the upper triangle onto the lower, in place."""
    for block in blocks(len(matrix), _BLOCK):
        corner = matrix[block, block]
        corner[...] = np.where(_upper_half(len(corner)), corner, corner.T)
        matrix[block.stop :, block] = matrix[block, block.stop :].T
    return matrix


def upper_product(left: Array, right: Array) -> Array:
    """leftᵀ · right on and above the diagonal, in half the time; the rest is left unset."""
    size = left.shape[1]
    product = np.empty((size, size))
    for block in blocks(size, _BLOCK):
        np.matmul(left[:, block].T, right[:, block.start :], out=product[block, block.start :])
    return product


def weighted_gram(rows: Array, weights: Array) -> Array:
    """rowsᵀ · diag(weights) · rows, exactly symmetric, for weights of either sign."""
    if rows.shape[1] <= _BLOCK:
        product = rows.T @ (rows * (weights / 2)[:, None])
        return cast(Array, product + product.T)
    return mirror_upper(upper_product(rows * weights[:, None], rows))


def band_products(columns: Array, widest: int) -> Array:
    """band[lag, j] is the product of column j with column j − lag, or 0 if there is none."""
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


@functools.lru_cache(64)
def _upper_half(size: int) -> NDArray[np.bool_]:
    return ~np.tri(size, k=-1, dtype=bool)


def invert_upper(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix, halved until LAPACK's turns are brief."""
    size = len(triangle)
    inverse: Array
    if size <= _BLOCK:
        # LAPACK's lower triangle is our upper one, and spares a transposed copy each way.
        inverse, failed = lapack.dtrtri(triangle.T, lower=1)
        if failed:
            raise np.linalg.LinAlgError("singular triangular matrix")
        return np.where(_upper_half(size), inverse.T, 0)
    head, tail = slice(size // 2), slice(size // 2, size)
    inverse = np.zeros((size, size))
    inverse[head, head] = invert_upper(triangle[head, head])
    inverse[tail, tail] = invert_upper(triangle[tail, tail])
    inverse[head, tail] = -(inverse[head, head] @ triangle[head, tail]) @ inverse[tail, tail]
    return inverse


def inverse_root(matrix: Array) -> Array:
    """U, upper triangular, with U Uᵀ = matrix⁻¹. Overwrites `matrix`, which is symmetric."""
    if len(matrix) > _BLOCK:
        return invert_upper(np.linalg.cholesky(matrix, upper=True))
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed or not lower[-1, -1] > 0:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return cast(Array, lapack.dtrtri(lower, lower=1, overwrite_c=1)[0].T)


def qr_triangle(tall: Array) -> Array:
    """R of the QR factorisation, a few rows at a time so that `tall` is never copied whole."""
    n, p = tall.shape[-2:]
    triangle: Any = tall[..., :0, :]
    for block in blocks(n, max(2 * p, 2048)):
        triangle = np.linalg.qr(np.concatenate([triangle, tall[..., block, :]], axis=-2), mode="r")
    return cast(Array, triangle)


def outweigh_rounding(matrix: Array) -> Array:
    """Raise the diagonal by its own rounding error, so that a barely definite matrix factorises."""
    return add_to_diagonal(matrix, 4 * (len(matrix) + 8) * EPS * np.diagonal(matrix))


def largest_eigenvalue(apply: Callable[[Array], Array], size: int) -> float:
    """A Lanczos estimate, from below, for a positive definite operator on row vectors.

    The start is fixed, and the steps grow with log(size) because its overlap with the leading
    eigenvector shrinks as 1/√size. ARPACK would take several times as many products.
    """
    steps = min(size, 4 + int(1.5 * np.log10(size)))
    basis, images = np.empty((steps, size)), np.empty((steps, size))
    vector = np.random.default_rng(0).standard_normal(size)
    for step in range(steps):
        checkpoint()
        basis[step] = vector / np.linalg.norm(vector)
        images[step] = apply(basis[step : step + 1])[0]
        known = basis[: step + 1]
        vector = images[step] / np.abs(images[step]).max()
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        if not np.linalg.norm(vector) > 1e-10:
            break
    projected = known @ images[: len(known)].T
    return float(np.linalg.eigvalsh(projected)[-1]) if np.isfinite(projected).all() else np.inf
