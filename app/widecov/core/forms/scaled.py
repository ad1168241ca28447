"""A covariance with its variables rescaled, as after a fit to standardised data."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.forms.low_rank import LowRank
from widecov.core.linalg import Array, Indices, blocks
from widecov.runtime.guard import checkpoint

_QR_BLOCK = 2048  # the fewest variables in one QR factorisation


@dataclass(frozen=True, eq=False)
class Scaled(Form):
    """A covariance `inner` with its variables rescaled: diag(scale) · inner · diag(scale)."""

    inner: Form
    scale: Array  # p

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return self.inner.size

    @property
    def bandwidth(self) -> int | None:
        """The number of off-diagonals in the unscaled covariance's factor, if that is banded."""
        return self.inner.bandwidth

    @property
    def is_dense(self) -> bool:
        """Whether the unscaled covariance is held as p × p numbers."""
        return self.inner.is_dense

    @property
    def has_factors(self) -> bool:
        """Whether the unscaled covariance has a compact structure that `factors` can return."""
        return self.inner.has_factors

    def log_det(self) -> float:
        """Return the log-determinant: the unscaled covariance's, plus twice the scales' logs."""
        return self.inner.log_det() + 2 * float(np.log(self.scale).sum())

    def diagonal(self) -> Array:
        """Return the variances (p): the unscaled ones times the squared scales."""
        return self.inner.diagonal() * self.scale**2

    def approximate_diagonal(self) -> Array:
        """Return the variances (p), which are only estimated if the unscaled ones are costly."""
        return self.inner.approximate_diagonal() * self.scale**2

    def variances_of(self, chosen: Indices) -> Array:
        """Return the `chosen` variables' variances: the unscaled ones times the squared scales."""
        return self.inner.variances_of(chosen) * self.scale[chosen] ** 2

    def variances_along(self, rows: Array) -> Array:
        """Return the variances (k) of the weighted sums in `rows` (k × p), by the unscaled form."""
        return self.inner.variances_along(rows * self.scale)

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by scaling around the unscaled product."""
        return self.inner.multiply(rows * self.scale) * self.scale

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by way of the unscaled one."""
        return self.inner.solve(rows / self.scale) / self.scale

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), once unscaled."""
        return self.inner.mahalanobis(rows / self.scale)

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) decorrelated to unit variance, after dividing by the scales."""
        return self.inner.whiten(rows / self.scale)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by scaling the unscaled form's."""
        return self.inner.draw(random, count) * self.scale

    def covariance_among(self, chosen: Indices) -> Array:
        """Return the covariance's block on the `chosen` variables, by rescaling the unscaled."""
        return _rescale(self.inner.covariance_among(chosen), self.scale[chosen])

    def approximate_precision_diagonal(self) -> Array:
        """Return the precision's diagonal (p): the unscaled one over the squared scales."""
        return self.inner.approximate_precision_diagonal() / self.scale**2

    def precision_rows(self, rows: slice) -> Array:
        """Return these `rows` of the precision, from column `rows.start` on, by rescaling."""
        entries = self.inner.precision_rows(rows)
        entries /= self.scale[rows.start : rows.start + entries.shape[1]]
        entries /= self.scale[rows, None]
        return entries

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, by rescaling the unscaled one."""
        return _rescale(self.inner.dense(), self.scale)

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, by rescaling the unscaled one."""
        return _rescale(self.inner.inverse(), 1 / self.scale)

    def factors(self, scale: Array | None = None) -> Factors:
        """Return the compact arrays of `inner`, rescaled to these units and by any `scale`."""
        return self.inner.factors(self._combined(scale))

    def eigenvalues(self) -> Array:
        """Return the eigenvalues (p), descending; from the dense matrix if the scales differ."""
        if np.ptp(self.scale):
            return super().eigenvalues()
        return np.asarray(self.inner.eigenvalues() * self.scale[0] ** 2)

    def condition_number(self, scale: Array | None = None) -> float:
        """Estimate the condition number from below, after any further rescaling by `scale`."""
        return self.inner.condition_number(self._combined(scale))

    def _combined(self, scale: Array | None) -> Array:
        """Return this covariance's own scales (p), times a further `scale` if one is given."""
        return self.scale if scale is None else self.scale * scale


def diagonal_plus_low_rank(diagonal: Array, rows: Array, weights: Array) -> Scaled:
    """Return Σ = diag(diagonal) + rowsᵀ diag(weights) rows as a form.

    `rows` (r × p) need not be orthogonal, and `weights` (r) may have either sign.
    """
    scale, (count, p) = np.sqrt(diagonal), rows.shape
    # A QR factorisation in two levels, since one of all the rows at once makes four copies of them.
    edges = np.linspace(0, p, max(p // max(_QR_BLOCK, 8 * count), 1) + 1).astype(int)
    parts, vectors, triangles = [*map(slice, edges, edges[1:])], np.empty((min(count, p), p)), []
    for part in parts:
        checkpoint()
        basis, triangle = np.linalg.qr((rows[:, part] / scale[part]).T)
        vectors[:, part] = basis.T
        triangles.append(triangle)
    mixing, triangle = np.linalg.qr(np.vstack(triangles))
    values, rotation = np.linalg.eigh(triangle * weights @ triangle.T)
    for part, own in zip(parts, np.split(mixing @ rotation, len(parts)), strict=True):
        vectors[:, part] = own.T @ vectors[:, part]
    return Scaled(LowRank(vectors, 1 + values, 1.0), scale)


def _rescale(matrix: Array, scale: Array) -> Array:
    """Turn `matrix` into diag(scale) · matrix · diag(scale) in place, and return it.

    Each entry is multiplied only once, which keeps the matrix exactly symmetric.
    """
    for block in blocks(len(matrix), 64):
        matrix[block] *= np.outer(scale[block], scale)
    return matrix
