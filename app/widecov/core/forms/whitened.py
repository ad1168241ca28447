"""A full triangular factor of the precision.

Making sure that a form over the parts of complex variables is a complex covariance.
"""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.linalg import (
    Array,
    column_squares,
    invert_upper,
    mirror_upper,
    outweigh_rounding,
    row_squares,
)
from widecov.core.number_fields import COMPLEX, with_quarter_turns
from widecov.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Whitened(Form):
    """Σ⁻¹ = U Uᵀ, so that x U is white for a row x. U is the transpose of the whitener W."""

    upper: Array  # p × p, upper triangular with a positive diagonal

    @staticmethod
    def of(covariance: Array) -> "Whitened":
        return Whitened(invert_upper(np.linalg.cholesky(covariance, upper=True)))

    @property
    def size(self) -> int:
        return len(self.upper)

    @property
    def is_dense(self) -> bool:
        return True

    @cached_property
    def _root(self) -> Array:
        """Σ = rootᵀ root"""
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
    """Keeps the precision itself too, whose zeros the product of its factors would blur."""

    matrix: Array

    def inverse(self) -> Array:
        return self.matrix.copy()


def upper_root(precision: Array) -> Array:
    """Upper triangular U with U Uᵀ = `precision`: its Cholesky factor, from the last row up."""
    return np.ascontiguousarray(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1])


_TOLERANCE, _TOLERANCE_UNMENDED = 1e-7, 1e-3
_WIDEST_MENDED = 256  # unless it is dense anyway, since no one has made room for its square


def circular(form: Form) -> Form:
    """`form` itself if a quarter turn leaves it as it is, and else its mean with that turn."""
    probes = with_quarter_turns(np.random.default_rng(0).standard_normal((2, form.size)))
    deviations = np.sqrt(form.diagonal())
    large, small = probes / deviations, probes * deviations
    squares = np.append(np.vecdot(form.multiply(large), large), form.mahalanobis(small))
    can_mend = form.is_dense or form.size <= _WIDEST_MENDED
    if np.allclose(squares[::2], squares[1::2], _TOLERANCE if can_mend else _TOLERANCE_UNMENDED, 0):
        return form
    if not can_mend:
        raise np.linalg.LinAlgError("rounding set the real and the imaginary parts apart")
    mean = COMPLEX.split_matrix(COMPLEX.join_matrix(form.dense()))
    return Whitened.of(outweigh_rounding(mean))
