"""A covariance held as a dense triangular factor of its inverse."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.linalg import Array, column_squares, invert_upper, mirror_upper, row_squares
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

    @property
    def size(self) -> int:
        return len(self.upper)

    @property
    def is_dense(self) -> bool:
        return True

    @cached_property
    def _root(self) -> Array:
        """The upper triangular R = U⁻¹, with Σ = RᵀR."""
        return invert_upper(self.upper)

    def log_det(self) -> float:
        return -2 * float(np.log(np.diagonal(self.upper)).sum())

    def diagonal(self) -> Array:
        return column_squares(self._root)

    def multiply(self, rows: Array) -> Array:
        return rows @ self._root.T @ self._root

    def solve(self, rows: Array) -> Array:
        return rows @ self.upper @ self.upper.T

    def whiten(self, rows: Array) -> Array:
        return rows @ self.upper

    def mahalanobis(self, rows: Array) -> Array:
        return row_squares(self.whiten(rows))

    def dense(self) -> Array:
        return mirror_upper(self._root.T @ self._root)

    def inverse(self) -> Array:
        return mirror_upper(self.upper @ self.upper.T)

    def factors(self, scale: Array | None = None) -> Factors:
        upper = self.upper if scale is None else self.upper / scale[:, None]
        diagonal, band = np.diagonal(upper), np.zeros_like(upper)
        for lag in range(self.size):
            band[lag, : self.size - lag] = np.diagonal(upper, lag) / diagonal[lag:]
        return {"precision_band": band, "residual_variances": diagonal**-2.0}


@dataclass(frozen=True, eq=False)
class ExactPrecision(Whitened):
    """A covariance that keeps its precision beside the factor, whose product would blur zeros."""

    matrix: Array  # p × p: the precision

    def inverse(self) -> Array:
        return self.matrix.copy()


def upper_root(precision: Array) -> Array:
    """Return the upper triangular U with U Uᵀ = `precision` (p × p), by Cholesky from the end."""
    return np.ascontiguousarray(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1])
