"""A covariance with its own eigenvalues along a few directions, and one value along the rest."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form, low_rank_factors
from widecov.core.forms.triangular import Triangular
from widecov.core.linalg import (
    Array,
    Indices,
    add_rounding_margin,
    add_to_diagonal,
    column_squares,
    row_squares,
    weighted_gram,
)
from widecov.runtime.caching import cached_property

# Woodbury's identity subtracts, and so loses as many digits as the eigenvalues span.
_WOODBURY_TRUSTED_SPAN = 1e7


@dataclass(frozen=True, eq=False)
class LowRank(Form):
    """A covariance with its own eigenvalues along r directions, and one value along the rest.

    Σ = vectorsᵀ diag(values − c) vectors + c · I, with c = `null_value`.
    """

    vectors: Array  # r × p, orthonormal rows
    values: Array  # r
    null_value: float  # the eigenvalue of every other direction; unused when r = p

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return int(self.vectors.shape[1])

    @property
    def _nullity(self) -> int:
        """The number of directions outside the stored eigenvectors, which share one eigenvalue."""
        return self.size - len(self.values)

    @cached_property
    def _rest(self) -> float:
        """The eigenvalue of every direction outside the stored eigenvectors.

        At full rank any would do, so the least of `values` is used.
        """
        return self.null_value if self._nullity else float(self.values.min())

    def log_det(self) -> float:
        """Return the covariance's log-determinant, as the sum of its eigenvalues' logs."""
        return self._log_det

    @cached_property
    def _log_det(self) -> float:
        """The covariance's log-determinant, computed once."""
        return float(np.log(self.values).sum() + self._nullity * np.log(self._rest))

    def diagonal(self) -> Array:
        """Return the variances (p), from the eigenvalues and eigenvectors."""
        excess: Array = np.einsum("i,ij,ij->j", self.values - self._rest, *[self.vectors] * 2)
        return excess + self._rest

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by way of the stored eigenvectors."""
        excess = rows @ self.vectors.T * (self.values - self._rest)
        return excess @ self.vectors + self._rest * rows

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates of `rows` along the eigenvectors, and the part outside those."""
        coordinates = rows @ self.vectors.T
        if not self._nullity:
            return coordinates, np.zeros_like(rows)
        outside = coordinates @ self.vectors
        return coordinates, np.subtract(rows, outside, out=outside)

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), in the eigenbasis."""
        coordinates, outside = self._split(rows)
        return coordinates**2 @ (1 / self.values) + row_squares(outside) / self._rest

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by dividing by the eigenvalues."""
        coordinates, outside = self._split(rows)
        # The first projection's rounding error would be magnified by 1 / rest.
        leak = outside @ self.vectors.T / self._rest
        return (coordinates / self.values - leak) @ self.vectors + outside / self._rest

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by its symmetric square root."""
        white, rest = random.standard_normal((count, self.size)), self._rest**0.5
        excess = white @ self.vectors.T * (np.sqrt(self.values) - rest)
        return np.asarray(excess @ self.vectors + rest * white)

    def covariance_among(self, chosen: Indices) -> Array:
        """Return the covariance's block on the `chosen` variables, from their loadings alone."""
        excess = weighted_gram(self.vectors[:, chosen], self.values - self._rest)
        return add_to_diagonal(excess, self._rest)

    def approximate_precision_diagonal(self) -> Array:
        """Return the precision's diagonal (p), from the eigenvalues and eigenvectors."""
        along: Array = np.einsum("i,ij,ij->j", 1 / self.values, self.vectors, self.vectors)
        outside = np.maximum(1 - column_squares(self.vectors), 0) if self._nullity else 0
        return along + outside / self._rest

    def dense(self) -> Array:
        """Return the covariance as a new p × p array: a low rank plus a constant diagonal."""
        return add_to_diagonal(weighted_gram(self.vectors, self.values - self._rest), self._rest)

    def inverse(self) -> Array:
        """Return the precision (p × p) by Woodbury's identity; by Cholesky if ill-conditioned."""
        if self.condition_number() > _WOODBURY_TRUSTED_SPAN:
            return Triangular.from_dense(add_rounding_margin(self.dense())).inverse()
        excess = weighted_gram(self.vectors, 1 / self.values - 1 / self._rest)
        return add_to_diagonal(excess, 1 / self._rest)

    def precision_rows(self, rows: slice) -> Array:
        """Return these `rows` of the precision matrix, from column `rows.start` on.

        They come from Woodbury's identity, unless the covariance is ill-conditioned.
        """
        if self.condition_number() > _WOODBURY_TRUSTED_SPAN:
            return super().precision_rows(rows)
        weighted = self.vectors[:, rows].T * (1 / self.values - 1 / self._rest)
        entries: Array = weighted @ self.vectors[:, rows.start :]
        add_to_diagonal(entries[:, : len(entries)], 1 / self._rest)
        return entries

    def factors(self, scale: Array | None = None) -> Factors:
        """Return the covariance as `diagonal`, `loadings` and `weights`, rescaled by `scale`."""
        diagonal = np.full(self.size, self._rest)
        return low_rank_factors(diagonal, self.vectors, self.values - self._rest, scale)

    def eigenvalues(self) -> Array:
        """Return all p eigenvalues, descending: the stored ones, and the shared one repeated."""
        return -np.sort(-np.concatenate([self.values, np.full(self._nullity, self._rest)]))

    def condition_number(self, scale: Array | None = None) -> float:
        """Return the exact condition number, or an estimate for the variables times `scale`."""
        if scale is not None:
            return super().condition_number(scale)
        return self._span

    @cached_property
    def _span(self) -> float:
        """The ratio of the covariance's largest eigenvalue to its smallest."""
        return float(self.values.max(initial=self._rest) / self.values.min(initial=self._rest))
