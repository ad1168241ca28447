"""A covariance held as a dense triangular factor of its inverse."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.linalg import (
    Array,
    Indices,
    column_squares,
    invert_upper,
    mirror_upper,
    qr_triangle,
    row_squares,
)
from widecov.core.linalg.kalman import identity_plus
from widecov.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Whitened(Form):
    """The covariance with Σ⁻¹ = U Uᵀ for an upper triangular U, so that x U whitens a row x.

    U is the transpose of the whitener W.
    """

    upper: Array  # p × p, upper triangular with a positive diagonal

    @staticmethod
    def of(covariance: Array) -> "Whitened":
        """Factorise a p × p covariance, or raise LinAlgError if it is not positive definite."""
        return Whitened(invert_upper(np.linalg.cholesky(covariance, upper=True)))

    @staticmethod
    def of_root(root: Array) -> "Whitened":
        """Return the covariance whose inverse is root rootᵀ, for any invertible `root` (p × p).

        A QR factorisation makes the root triangular, without squaring its condition number.
        """
        triangle = qr_triangle(root[::-1].T)
        triangle *= np.sign(np.diagonal(triangle))[:, None]
        return Whitened(np.ascontiguousarray(triangle.T[::-1, ::-1]))

    def lifted(self, rows: Array) -> "Whitened":
        """Return this covariance plus rowsᵀ rows, for a few `rows` (k × p)."""
        return Whitened(identity_plus(self.whiten(rows)).apply(self.upper)) if len(rows) else self

    def rescaled(self, factors: Array) -> "Whitened":
        """Return this covariance with each variable multiplied by its entry of `factors` (p).

        Unlike `Scaled`, which wraps a form, the result is still a form of this kind.
        """
        return Whitened(self.upper / factors[:, None])

    def reordered(self, places: Indices) -> "Whitened":
        """Return the same covariance with its variables taken in the order of `places` (p)."""
        return Whitened.of_root(self.upper[places])

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return len(self.upper)

    @property
    def is_dense(self) -> bool:
        """True, since the triangular factor is held as a p × p array."""
        return True

    @cached_property
    def _root(self) -> Array:
        """The covariance's upper Cholesky factor (p × p), which is the inverse of `upper`."""
        return invert_upper(self.upper)

    def log_det(self) -> float:
        """Return the covariance's log-determinant, from the triangular factor's diagonal."""
        return -2 * float(np.log(np.diagonal(self.upper)).sum())

    def diagonal(self) -> Array:
        """Return the variances (p), from the covariance's Cholesky factor."""
        return column_squares(self._root)

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by two products with its Cholesky factor."""
        return rows @ self._root.T @ self._root

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by two products with its factor."""
        return rows @ self.upper @ self.upper.T

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) decorrelated to unit variance, by one triangular product."""
        return rows @ self.upper

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), by whitening it."""
        return row_squares(self.whiten(rows))

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by its Cholesky factor."""
        return random.standard_normal((count, self.size)) @ self._root

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, from its Cholesky factor."""
        return mirror_upper(self._root.T @ self._root)

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, from its stored triangular factor."""
        return mirror_upper(self.upper @ self.upper.T)

    def factors(self, scale: Array | None = None) -> Factors:
        """Return a full-width `precision_band` and `residual_variances`, rescaled by `scale`."""
        upper = self.upper if scale is None else self.upper / scale[:, None]
        diagonal, band = np.diagonal(upper), np.zeros_like(upper)
        for lag in range(self.size):
            band[lag, : self.size - lag] = np.diagonal(upper, lag) / diagonal[lag:]
        return {"precision_band": band, "residual_variances": diagonal**-2.0}


@dataclass(frozen=True, eq=False)
class ExactPrecision(Whitened):
    """A covariance that also stores its precision matrix, so that the zeros there stay exact."""

    matrix: Array  # p × p: the precision

    def inverse(self) -> Array:
        """Return a copy of the stored precision matrix (p × p), with its exact zeros."""
        return self.matrix.copy()


def upper_root(precision: Array) -> Array:
    """Return the upper triangular U with U Uᵀ = `precision` (p × p), by Cholesky from the end."""
    return np.ascontiguousarray(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1])
