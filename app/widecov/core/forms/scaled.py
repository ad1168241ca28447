"""A covariance that is another form in other units, as after a fit to standardised data."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.forms.low_rank import LowRank
from widecov.core.linalg import Array, Indices, blocks
from widecov.runtime.guard import checkpoint

_QR_BLOCK = 2048  # the fewest variables in one QR factorisation


@dataclass(frozen=True, eq=False)
class Scaled(Form):
    """The covariance Σ = diag(scale) · inner · diag(scale), where `inner` is any form."""

    inner: Form
    scale: Array  # p

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def bandwidth(self) -> int | None:
        return self.inner.bandwidth

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense

    @property
    def has_factors(self) -> bool:
        return self.inner.has_factors

    def log_det(self) -> float:
        return self.inner.log_det() + 2 * float(np.log(self.scale).sum())

    def diagonal(self) -> Array:
        return self.inner.diagonal() * self.scale**2

    def approximate_diagonal(self) -> Array:
        return self.inner.approximate_diagonal() * self.scale**2

    def variances_of(self, chosen: Indices) -> Array:
        return self.inner.variances_of(chosen) * self.scale[chosen] ** 2

    def multiply(self, rows: Array) -> Array:
        return self.inner.multiply(rows * self.scale) * self.scale

    def solve(self, rows: Array) -> Array:
        return self.inner.solve(rows / self.scale) / self.scale

    def mahalanobis(self, rows: Array) -> Array:
        return self.inner.mahalanobis(rows / self.scale)

    def whiten(self, rows: Array) -> Array:
        return self.inner.whiten(rows / self.scale)

    def precision_rows(self, rows: slice) -> Array:
        entries = self.inner.precision_rows(rows)
        entries /= self.scale[rows.start : rows.start + entries.shape[1]]
        entries /= self.scale[rows, None]
        return entries

    def dense(self) -> Array:
        return _rescale(self.inner.dense(), self.scale)

    def inverse(self) -> Array:
        return _rescale(self.inner.inverse(), 1 / self.scale)

    def factors(self, scale: Array | None = None) -> Factors:
        return self.inner.factors(self._combined(scale))

    def eigenvalues(self) -> Array:
        if np.ptp(self.scale):
            return super().eigenvalues()
        return np.asarray(self.inner.eigenvalues() * self.scale[0] ** 2)

    def condition_number(self, scale: Array | None = None) -> float:
        return self.inner.condition_number(self._combined(scale))

    def _combined(self, scale: Array | None) -> Array:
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
    """Make diag(scale) · matrix · diag(scale) in place. One product an entry keeps it symmetric."""
    for block in blocks(len(matrix), 64):
        matrix[block] *= np.outer(scale[block], scale)
    return matrix
