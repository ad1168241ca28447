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
    evenly_spaced,
    invert_upper,
    qr_triangle,
    row_squares,
    weighted_gram,
)
from widecov.runtime.caching import cached_property

_WIDE_RATIO = 40  # variables for each pivot, from which the condition number has a shortcut
_SAMPLED = 200  # variables, from which a sum over all of them is estimated


@dataclass(frozen=True, eq=False)
class Triangular(Form):
    """A covariance held as r rows of a pivoted Cholesky factor, completed by a diagonal.

    Σ = rowsᵀ diag(weights) rows, plus `fill` on the diagonal except at the pivots. In pivot order Σ
    = LLᵀ with L = [[L₁₁, 0], [L₂₁, √fill · I]], so every operation needs only the inverse of the r
    × r triangle. See "`cholesky`" in docs/methods.md.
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
        """The number of variables, p."""
        return int(self.rows.shape[1])

    @cached_property
    def _filled(self) -> Array:
        """The diagonal (p) that completes the covariance: `fill`, but 0 at the pivots."""
        filled = np.full(self.size, self.fill)
        filled[self.pivots] = 0
        return filled

    @cached_property
    def _triangle_inverse(self) -> Array:
        """The inverse of the r × r upper triangle that the factor has in its pivot columns."""
        return invert_upper(self.rows.take(self.pivots, axis=1))

    def log_det(self) -> float:
        """Return the covariance's log-determinant, from the diagonal of its Cholesky factor."""
        rank = len(self.pivots)
        leading = 2 * np.log(self.rows[np.arange(rank), self.pivots]) + np.log(self.weights)
        return float(leading.sum() + (self.size - rank) * np.log(self.fill))

    def diagonal(self) -> Array:
        """Return the variances (p): what the partial factor explains, plus the diagonal term."""
        explained: Array = np.einsum("i,ij,ij->j", self.weights, self.rows, self.rows)
        return explained + self._filled

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by two products with the partial factor."""
        return (rows @ self.rows.T * self.weights) @ self.rows + rows * self._filled

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Split `rows` (k × p) into a combination of the factor's r rows and a remainder.

        Returns the coefficients (k × r), and the remainder (k × p), which is zero at the pivots.
        """
        coordinates = rows.take(self.pivots, axis=1) @ self._triangle_inverse
        remainder = rows - coordinates @ self.rows
        remainder[:, self.pivots] = 0
        return coordinates, remainder

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p).

        Only the factor's triangle on the pivot variables is inverted.
        """
        coordinates, remainder = self._split(rows)
        return coordinates**2 @ (1 / self.weights) + row_squares(remainder) / self.fill

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, inverting only the pivots' block."""
        coordinates, solution = self._split(rows)
        solution /= self.fill
        leading = coordinates / self.weights - solution @ self.rows.T
        solution[:, self.pivots] = leading @ self._triangle_inverse.T
        return solution

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by its pivoted Cholesky factor."""
        white = random.standard_normal((count, self.size))
        leading = white[:, self.pivots] * np.sqrt(self.weights)
        return np.asarray(leading @ self.rows + white * np.sqrt(self._filled))

    def covariance_among(self, chosen: Indices) -> Array:
        """Return the covariance's block on the `chosen` variables, from their columns alone."""
        explained = weighted_gram(self.rows[:, chosen], self.weights)
        return add_to_diagonal(explained, self._filled[chosen])

    def approximate_precision_diagonal(self) -> Array:
        """Return the precision's diagonal (p), which is 1 / `fill` except at the pivots.

        Each pivot's entry is a sum over the other variables, which is estimated from some of them.
        """
        diagonal, inverse = np.full(self.size, 1 / self.fill), self._triangle_inverse
        diagonal[self.pivots] = inverse**2 @ (1 / self.weights)
        if len(others := np.flatnonzero(self._filled)):
            some = others[evenly_spaced(len(others), _SAMPLED)]
            slopes = inverse @ self.rows[:, some]
            diagonal[self.pivots] += row_squares(slopes) * len(others) / len(some) / self.fill
        return diagonal

    def dense(self) -> Array:
        """Return the covariance as a new p × p array: the factor's product plus a diagonal."""
        return add_to_diagonal(weighted_gram(self.rows, self.weights), self._filled)

    def inverse(self) -> Array:
        """Return the precision (p × p): full in the pivots' rows and columns, else diagonal."""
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
        """Estimate the condition number, in one pass if the p variables far outnumber the r pivots.

        Lanczos would take dozens. The covariance and its inverse are each a part of rank r plus a
        diagonal. The larger of the two parts' norms is within a factor of 2 of their sum's, and
        here the first part far outweighs the second.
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
        """The inner products of the factor's r rows with each other (r × r)."""
        return self.rows @ self.rows.T

    @cached_property
    def _inverse_corner(self) -> Array:
        """The precision's block on the pivot variables (r × r), accurate enough for its norm."""
        inverse = self._triangle_inverse / np.sqrt(self.fill)
        corner: Array = inverse @ self._row_gram @ inverse.T
        whitener = self._triangle_inverse / np.sqrt(self.weights)
        return add_to_diagonal(corner + whitener @ whitener.T, -1 / self.fill)

    def factors(self, scale: Array | None = None) -> Factors:
        """Return the covariance as `diagonal`, `loadings` and `weights`, rescaled by `scale`."""
        return low_rank_factors(self._filled, self.rows, self.weights, scale)

    def eigenvalues(self) -> Array:
        """Return the eigenvalues (p), descending, from a problem of at most 2r variables.

        With r pivots, a rotation of the other variables leaves only r of those coupled to the
        pivots. Each of the rest has the eigenvalue `fill`.
        """
        rank = len(self.pivots)
        if self.size <= 2 * rank:
            return super().eigenvalues()
        coupled = qr_triangle(np.delete(self.rows, self.pivots, axis=1).T)
        rows = np.hstack([self.rows[:, self.pivots], coupled.T])
        small = Triangular(rows, self.weights, np.arange(rank), self.fill).eigenvalues()
        return -np.sort(-np.concatenate([small, np.full(self.size - 2 * rank, self.fill)]))


def _spectral_norm(symmetric: Array) -> float:
    """Return a semidefinite matrix's largest eigenvalue, or infinity if an entry is not finite."""
    return float(np.linalg.eigvalsh(symmetric)[-1]) if np.isfinite(symmetric).all() else np.inf
