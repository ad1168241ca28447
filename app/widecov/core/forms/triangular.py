"""A covariance held as a partial Cholesky factor, completed by a multiple of the identity."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from widecov.core.forms.base import Factors, Form, low_rank_factors
from widecov.core.linalg import (
    Array,
    Indices,
    add_to_diagonal,
    blocks,
    invert_upper,
    qr_triangle,
    row_squares,
    weighted_gram,
)
from widecov.runtime.caching import cached_property

_WIDE_RATIO = 40  # variables for each pivot, from which the condition number has a shortcut


@dataclass(frozen=True, eq=False)
class Triangular(Form):
    """The covariance Σ = rowsᵀ diag(weights) rows + `fill` on the diagonal, except at the pivots.

    In pivot order Σ = LLᵀ with L = [[L₁₁, 0], [L₂₁, √fill · I]], so every operation needs only the
    inverse of the r × r triangle. See "The paper's" in docs/methods.md.
    """

    rows: Array  # r × p; rows[:, pivots] is upper triangular
    weights: Array  # r
    pivots: Indices  # r
    fill: float = 1.0

    @classmethod
    def from_dense(cls, matrix: Array) -> Self:
        """Factorise a p × p covariance, or raise LinAlgError if it is not positive definite."""
        size = len(matrix)
        return cls(np.linalg.cholesky(matrix, upper=True), np.ones(size), np.arange(size))

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def _filled(self) -> Array:
        """The diagonal term of Σ (p): `fill`, but 0 at the pivots."""
        filled = np.full(self.size, self.fill)
        filled[self.pivots] = 0
        return filled

    @cached_property
    def _triangle_inverse(self) -> Array:
        return invert_upper(self.rows.take(self.pivots, axis=1))

    def log_det(self) -> float:
        rank = len(self.pivots)
        leading = 2 * np.log(self.rows[np.arange(rank), self.pivots]) + np.log(self.weights)
        return float(leading.sum() + (self.size - rank) * np.log(self.fill))

    def diagonal(self) -> Array:
        explained: Array = np.einsum("i,ij,ij->j", self.weights, self.rows, self.rows)
        return explained + self._filled

    def multiply(self, rows: Array) -> Array:
        return (rows @ self.rows.T * self.weights) @ self.rows + rows * self._filled

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates that match `rows` on the pivots, and the remainder elsewhere."""
        coordinates = rows.take(self.pivots, axis=1) @ self._triangle_inverse
        remainder = rows - coordinates @ self.rows
        remainder[:, self.pivots] = 0
        return coordinates, remainder

    def mahalanobis(self, rows: Array) -> Array:
        coordinates, remainder = self._split(rows)
        return coordinates**2 @ (1 / self.weights) + row_squares(remainder) / self.fill

    def solve(self, rows: Array) -> Array:
        coordinates, solution = self._split(rows)
        solution /= self.fill
        leading = coordinates / self.weights - solution @ self.rows.T
        solution[:, self.pivots] = leading @ self._triangle_inverse.T
        return solution

    def dense(self) -> Array:
        return add_to_diagonal(weighted_gram(self.rows, self.weights), self._filled)

    def inverse(self) -> Array:
        """Return Σ⁻¹, which is full in the pivots' rows and columns, and diagonal elsewhere."""
        whitener = self._triangle_inverse / np.sqrt(self.weights)
        corner = whitener @ whitener.T
        if len(self.pivots) == self.size:
            place = np.argsort(self.pivots)
            return corner.take(place, axis=0).take(place, axis=1)
        root = np.sqrt(self.fill)
        strip = np.empty(self.rows.shape)
        for block in blocks(len(strip), 128):  # by rows, to skip the triangle's zeros
            left = self._triangle_inverse[block, block.start :] / root
            np.matmul(left, self.rows[block.start :], out=strip[block])
        strip[:, self.pivots] = 0
        corner += strip @ strip.T
        strip /= -root
        strip[:, self.pivots] = corner
        inverse = np.zeros((self.size, self.size))
        np.fill_diagonal(inverse, 1 / self.fill)
        for block in blocks(self.size, 64):
            inverse[block, self.pivots] = strip[:, block].T
        inverse[self.pivots] = strip
        return inverse

    def condition_number(self, scale: Array | None = None) -> float:
        """Estimate the condition number; for p ≫ r in one pass, where Lanczos takes dozens.

        Σ and its inverse are each a part of rank r plus a diagonal. The larger of the two parts'
        norms is within a factor of 2 of their sum's, and here the first part far outweighs the
        second.
        """
        if self.size < _WIDE_RATIO * len(self.pivots):
            return super().condition_number(scale)
        if scale is None:
            scale, gram = np.ones(self.size), self._row_gram
        else:
            parts = (self.rows[:, block] * scale[block] for block in blocks(self.size, 1024))
            gram = sum((part @ part.T for part in parts), np.zeros_like(self._row_gram))
        fills = scale[self._filled > 0] ** 2 * self.fill
        largest = max(
            _spectral_norm(gram * np.sqrt(np.outer(self.weights, self.weights))), fills.max()
        )
        corner = self._inverse_corner / np.outer(*[scale[self.pivots]] * 2)
        return float(largest * max(_spectral_norm(corner), 1 / fills.min()))

    @cached_property
    def _row_gram(self) -> Array:
        return self.rows @ self.rows.T

    @cached_property
    def _inverse_corner(self) -> Array:
        """The block of Σ⁻¹ on the pivots, accurate enough for its norm."""
        inverse = self._triangle_inverse / np.sqrt(self.fill)
        corner: Array = inverse @ self._row_gram @ inverse.T
        whitener = self._triangle_inverse / np.sqrt(self.weights)
        return add_to_diagonal(corner + whitener @ whitener.T, -1 / self.fill)

    def factors(self, scale: Array | None = None) -> Factors:
        return low_rank_factors(self._filled, self.rows, self.weights, scale)

    def eigenvalues(self) -> Array:
        """Return the eigenvalues (p), descending, from a problem of at most 2r variables.

        A rotation of the variables that are no pivots leaves only r of them coupled to the pivots.
        Each of the others has the eigenvalue `fill`.
        """
        rank = len(self.pivots)
        if self.size <= 2 * rank:
            return super().eigenvalues()
        coupled = qr_triangle(np.delete(self.rows, self.pivots, axis=1).T)
        rows = np.hstack([self.rows[:, self.pivots], coupled.T])
        small = Triangular(rows, self.weights, np.arange(rank), self.fill).eigenvalues()
        return -np.sort(-np.concatenate([small, np.full(self.size - 2 * rank, self.fill)]))


def _spectral_norm(symmetric: Array) -> float:
    return float(np.linalg.eigvalsh(symmetric)[-1]) if np.isfinite(symmetric).all() else np.inf
