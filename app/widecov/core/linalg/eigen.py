"""The non-null eigenpairs of XᵀX / m.

The leading eigenpairs of an operator, to full accuracy and in memory linear in its size.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, blocks, invert_upper, row_squares
from widecov.core.linalg.pivoting import PivotedFactor
from widecov.runtime.caching import cached_property

# A Gram matrix loses as many digits as its eigenvalues span.
_GRAM_TRUSTED_SPAN = 1e6
_SMALLEST_SINGULAR_RATIO = 1e-13


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The vectors are mixing · rows, and are formed only if they are asked for."""

    values: Array  # r, descending
    rows: Array
    mixing: Array | None = None
    gentle: bool = True  # the values span so little that a Gram matrix resolves them
    floored: bool = False  # some values were too small to resolve, and were raised

    @cached_property
    def vectors(self) -> Array:
        """r × p, orthonormal rows."""
        return self.leading(len(self.values))

    def leading(self, count: int) -> Array:
        if "vectors" in vars(self):
            return self.vectors[:count]
        return self.rows[:count] if self.mixing is None else self.mixing[:count] @ self.rows

    def coordinates(self, rows: Array) -> Array:
        """rows · vectorsᵀ"""
        if self.mixing is None:
            return rows @ self.vectors.T
        if rows is self.rows:  # the samples themselves, whose Gram matrix gave the mixing
            return self.mixing.T / row_squares(self.mixing)
        return rows @ self.rows.T @ self.mixing.T


def from_gram(values: Array, m: int, noise: Array) -> Eigenpairs | None:
    """From the smaller Gram matrix, or None unless the rank is full by a safe margin."""
    n, p = values.shape
    rank = min(m, p)
    squares, vectors = np.linalg.eigh(values @ values.T if n < p else values.T @ values)
    squares, vectors = squares[::-1][:rank], vectors.T[::-1][:rank]
    noise_square = float(noise @ noise) / min(n, p) + float(noise.max()) ** 2
    if squares[-1] <= max(squares[0] / _GRAM_TRUSTED_SPAN, noise_square):
        return None
    if n < p:
        return Eigenpairs(squares / m, values, vectors / np.sqrt(squares)[:, None])
    return Eigenpairs(squares / m, np.ascontiguousarray(vectors))


def of_stack(values: Array, rank: int) -> tuple[Array, Array, NDArray[np.bool_]]:
    """As `from_gram`, for b × n × p: the values times m, the vectors, and where to trust them."""
    n, p = values.shape[1:]
    squares, vectors = np.linalg.eigh(values @ values.mT if n < p else values.mT @ values)
    squares, vectors = (
        squares[:, ::-1][:, :rank],
        np.ascontiguousarray(vectors.mT[:, ::-1][:, :rank]),
    )
    if n < p:
        vectors = (vectors / np.sqrt(squares)[..., None]) @ values
    return squares, vectors, are_resolved(squares)


def are_resolved(squares: Array) -> NDArray[np.bool_]:
    """Whether `from_gram` would surely trust each row of descending eigenvalues."""
    return squares[:, -1] > 2 * squares[:, 0] / _GRAM_TRUSTED_SPAN


def from_factor(factor: PivotedFactor, m: int) -> Eigenpairs:
    """From the pivoted factor, without squaring the condition number.

    Pivoting leaves the ill-conditioning in the rows' lengths. At unit length their Gram matrix is
    safe to factorise, which reduces the SVD of r × p to one of r × r.
    """
    gram = factor.rows @ factor.rows.T
    lengths = np.sqrt(np.diagonal(gram))
    lower = np.linalg.cholesky(gram / lengths / lengths[:, None])
    _, singular, rotation = np.linalg.svd(lengths[:, None] * lower)
    floor = _SMALLEST_SINGULAR_RATIO * singular[0]
    mixing = rotation @ invert_upper(lower.T).T / lengths
    values = np.maximum(singular, floor) ** 2 / m
    return Eigenpairs(
        values, mixing @ factor.rows, gentle=False, floored=bool(singular[-1] < floor)
    )


_TOLERANCE, _ROUNDING = 1e-12, 1e-14  # for a residual, over its own eigenvalue and the largest
_SPARE = 6  # vectors beyond those wanted, which keep a near tie at the end from slowing it
_MOST_STEPS = 600


def basis_rows(count: int) -> int:
    return 5 * (count + _SPARE) + 40


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, count: int
) -> tuple[Array, Array]:
    """The values, descending, and their vectors as rows. `apply` is positive definite, on rows.

    Block Lanczos with thick restarts. ARPACK takes one vector at a time, so that it can miss the
    copies of a repeated eigenvalue, and a block costs a form little more than a vector does.
    """
    width, most = count + _SPARE, basis_rows(count)
    random = np.random.default_rng(0)
    basis, images, used = np.empty((most, size)), np.empty((most, size)), 0
    projected, fresh = np.zeros((most, most)), random.standard_normal((width, size))
    for _ in blocks(_MOST_STEPS, 1):
        for _twice in range(2):
            fresh = fresh - (fresh @ basis[:used].T) @ basis[:used]
            fresh = np.linalg.qr(fresh.T)[0].T
        new, used = slice(used, used + len(fresh)), used + len(fresh)
        basis[new], images[new] = fresh, apply(fresh)
        projected[new, :used] = images[new] @ basis[:used].T
        values, rotation = np.linalg.eigh(projected[:used, :used])
        values, rotation = values[::-1], np.ascontiguousarray(rotation.T[::-1])
        vectors = rotation[:width] @ basis[:used]
        residuals = (rotation[:width] @ images[:used] - values[:width, None] * vectors) / values[0]
        allowed = _TOLERANCE * values[:width] / values[0] + _ROUNDING
        if not (unsettled := row_squares(residuals) > allowed**2)[:count].any():
            return values[:count], vectors[:count]
        fresh = residuals[unsettled]
        if used + width > most:
            kept = rotation[: 2 * width]
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
            used = len(kept)
            projected[:used, :used] = images[:used] @ basis[:used].T
    raise np.linalg.LinAlgError("the leading eigenvalues lie too close together to be told apart")
