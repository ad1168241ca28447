"""Covariances held as a banded triangular factor, of the covariance itself or of its inverse."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from widecov.core.forms.base import Factors, Form
from widecov.core.linalg import Array, blocks, mirror_upper

_ENTRIES_PER_LAPACK_CALL = 2**17  # each call holds the interpreter lock
# Columns in `precision_rows`, so that they hold more pairs than the output `links` can ask for.
_SHORTEST_ROWS = 512


@dataclass(frozen=True, eq=False)
class _Banded(Form):
    """A covariance made of a banded, unit lower triangular matrix B and a diagonal matrix D.

    B[j + i, j] = band[i, j], as LAPACK stores it.
    """

    band: Array  # (bandwidth + 1) × p
    residual_variances: Array  # p: the diagonal of D

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return len(self.residual_variances)

    @property
    def bandwidth(self) -> int:
        """The number of diagonals below the main one in the banded triangular factor."""
        return len(self.band) - 1

    def log_det(self) -> float:
        """Return the covariance's log-determinant: the sum of the residual variances' logs."""
        return float(np.log(self.residual_variances).sum())

    def _times(self, rows: Array, *, transposed: bool = False) -> Array:
        """Return B x, or Bᵀ x, for the banded factor B and each of the `rows` x (k × p)."""
        product = rows.copy()
        for lag in range(1, len(self.band)):
            if transposed:
                product[:, :-lag] += rows[:, lag:] * self.band[lag, :-lag]
            else:
                product[:, lag:] += rows[:, :-lag] * self.band[lag, :-lag]
        return product

    def _divide(self, rows: Array, *, transposed: bool = False) -> Array:
        """Return B⁻¹ x, or B⁻ᵀ x, for the banded factor B and each of the `rows` x (k × p)."""
        band, solution = np.asfortranarray(self.band), np.empty(rows.shape)
        trans = "T" if transposed else "N"
        for block in blocks(len(rows), max(1, _ENTRIES_PER_LAPACK_CALL // self.size)):
            solved, _ = lapack.dtbtrs(band, rows[block].T, uplo="L", trans=trans, diag="U")
            solution[block] = solved.T
        return solution

    def _residuals(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` rows of independent Gaussian residuals, with the variances in D."""
        return random.standard_normal((count, self.size)) * np.sqrt(self.residual_variances)

    def _dense_transpose(self) -> Array:
        """Return the transpose of the banded factor as a p × p array."""
        upper = np.zeros((self.size, self.size))
        for lag, diagonal in enumerate(self.band):
            np.fill_diagonal(upper[:, lag:], diagonal[: self.size - lag])
        return upper

    def _dense_inverse_transpose(self) -> Array:
        """Return the transposed inverse of the banded factor as a p × p array."""
        return self._divide(np.eye(self.size))

    def _named_factors(self, scale: Array | None, name: str) -> Factors:
        """Return the band, under the key `name`, and the residual variances, for a reply.

        With a `scale` (p), they are those of the variables multiplied by it.
        """
        if scale is None:
            return {name: self.band, "residual_variances": self.residual_variances}
        band = self.band.copy()
        for lag in range(1, len(band)):
            band[lag, :-lag] *= scale[lag:] / scale[:-lag]
        return {name: band, "residual_variances": self.residual_variances * scale**2}


@dataclass(frozen=True, eq=False)
class BandedCovarianceForm(_Banded):
    """The covariance Σ = B D Bᵀ, with B banded and unit lower triangular, and D diagonal."""

    def diagonal(self) -> Array:
        """Return the variances (p), summed along the band of the covariance's factor."""
        diagonal = self.residual_variances.copy()
        for lag in range(1, len(self.band)):
            diagonal[lag:] += self.band[lag, :-lag] ** 2 * self.residual_variances[:-lag]
        return diagonal

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by two banded products."""
        return self._times(self._times(rows, transposed=True) * self.residual_variances)

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by two banded triangular solves."""
        return self._divide(self._divide(rows) / self.residual_variances, transposed=True)

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) decorrelated to unit variance, by one banded triangular solve."""
        return self._divide(rows) / np.sqrt(self.residual_variances)

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), by a banded solve."""
        return self._divide(rows) ** 2 @ (1 / self.residual_variances)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by one banded product."""
        return self._times(self._residuals(random, count))

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, which is zero outside the band."""
        return _gram(self._dense_transpose() * np.sqrt(self.residual_variances)[:, None])

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, from the inverse of the banded factor."""
        return _gram((self._dense_inverse_transpose() / np.sqrt(self.residual_variances)).T)

    def factors(self, scale: Array | None = None) -> Factors:
        """Return `covariance_band` and `residual_variances`, for the variables times `scale`."""
        return self._named_factors(scale, "covariance_band")


@dataclass(frozen=True, eq=False)
class BandedPrecisionForm(_Banded):
    """The covariance with Σ⁻¹ = Bᵀ D⁻¹ B, for B banded and unit lower triangular, D diagonal."""

    variances: Array  # p: Σ's diagonal, known to the fit but costly to get from the band

    def diagonal(self) -> Array:
        """Return the variances (p), which were stored when the estimate was fitted."""
        return self.variances

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by two banded triangular solves."""
        return self._divide(self._divide(rows, transposed=True) * self.residual_variances)

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by two banded products."""
        return self._times(self._times(rows) / self.residual_variances, transposed=True)

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) decorrelated to unit variance, by one banded product."""
        return self._times(rows) / np.sqrt(self.residual_variances)

    def precision_rows(self, rows: slice) -> Array:
        """Return these `rows` of the precision matrix, from column `rows.start` on.

        Columns far beyond the band are zero, and are left off.
        """
        near = slice(rows.start, max(rows.stop + self.bandwidth, rows.start + _SHORTEST_ROWS))
        if near.stop >= self.size:
            near = slice(max(min(rows.start, self.size - len(self.band)), 0), self.size)
        part = type(self)(self.band[:, near], self.residual_variances[near], self.variances[near])
        return Form.precision_rows(part, slice(rows.start - near.start, rows.stop - near.start))

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distances of `rows` (k × p), by one banded product."""
        return self._times(rows) ** 2 @ (1 / self.residual_variances)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by one banded triangular solve."""
        return self._divide(self._residuals(random, count))

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, from the inverse of the banded factor."""
        return _gram(self._dense_inverse_transpose() * np.sqrt(self.residual_variances)[:, None])

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, which is zero outside the band."""
        return _gram((self._dense_transpose() / np.sqrt(self.residual_variances)).T)

    def factors(self, scale: Array | None = None) -> Factors:
        """Return `precision_band` and `residual_variances`, for the variables times `scale`."""
        return self._named_factors(scale, "precision_band")


def _gram(root: Array) -> Array:
    """Return rootᵀ · root, exactly symmetric."""
    return mirror_upper(root.T @ root)
