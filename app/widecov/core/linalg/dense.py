"""Dense building blocks.

Large products go through numpy, which releases the interpreter lock; scipy's LAPACK wrappers
hold it, and would stall every other request.
"""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import lapack

from widecov.runtime.guard import checkpoint

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

EPS = float(np.finfo(np.float64).eps)
_BLOCK = 256


def blocks(total: int, size: int) -> Iterator[slice]:
    """Slices that cover range(total), with a checkpoint between them."""
    for start in range(0, total, max(size, 1)):
        if start:
            checkpoint()
        yield slice(start, min(start + size, total))


def spaced(total: int, most: int) -> slice:
    """At most `most` evenly spaced places of range(total), from the first."""
    return slice(None, None, -(-total // most))


def column_squares(matrix: Array) -> Array:
    squares: Array = np.einsum("...ij,...ij->...j", matrix, matrix)
    return squares


def row_squares(matrix: Array) -> Array:
    return column_squares(matrix.mT)


def add_to_diagonal(matrix: Array, amount: Array | float) -> Array:
    np.einsum("...ii->...i", matrix)[...] += amount
    return matrix


def mirror_upper(matrix: Array) -> Array:
    """Copy the upper triangle onto the lower, in place."""
    for block in blocks(len(matrix), _BLOCK):
        corner = matrix[block, block]
        np.copyto(corner, corner.T, where=np.tri(len(corner), k=-1, dtype=bool))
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
    return mirror_upper(upper_product(rows * weights[:, None], rows))


def band_products(columns: Array, widest: int) -> Array:
    """band[lag, j] is the product of column j with column j − lag, or 0 if there is none."""
    band = np.zeros((widest + 1, columns.shape[1]))
    for block in blocks(columns.shape[1], 64):
        start, size = max(block.start - widest, 0), block.stop - block.start
        gram = np.zeros((size, size + widest))
        gram[:, start - block.stop :] = columns[:, block].T @ columns[:, start : block.stop]
        band[:, block] = np.diagonal(sliding_window_view(gram, widest + 1, axis=1))[::-1]
    return band


def invert_upper(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix, halved until LAPACK's turns are brief."""
    size = len(triangle)
    inverse: Array
    if size <= _BLOCK:
        inverse, failed = lapack.dtrtri(triangle)
        if failed:
            raise np.linalg.LinAlgError("singular triangular matrix")
        return np.triu(inverse)
    head, tail = slice(size // 2), slice(size // 2, size)
    inverse = np.zeros((size, size))
    inverse[head, head] = invert_upper(triangle[head, head])
    inverse[tail, tail] = invert_upper(triangle[tail, tail])
    inverse[head, tail] = -(inverse[head, head] @ triangle[head, tail]) @ inverse[tail, tail]
    return inverse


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
