"""A covariance with its own eigenvalues along a few directions, and one value along the rest."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form, low_rank_factors
from widecov.core.forms.triangular import Triangular
from widecov.core.linalg import (
    Array,
    add_rounding_margin,
    add_to_diagonal,
    row_squares,
    weighted_gram,
)
from widecov.runtime.caching import cached_property

# Woodbury's identity subtracts, and so loses as many digits as the eigenvalues span.
_WOODBURY_TRUSTED_SPAN = 1e7


@dataclass(frozen=True, eq=False)
class LowRank(Form):
    """The covariance Σ = vectorsᵀ diag(values − c) vectors + c · I, with c = `null_value`."""

    vectors: Array  # r × p, orthonormal rows
    values: Array  # r
    null_value: float  # the eigenvalue of every other direction; unused when r = p

    @property
    def size(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def _nullity(self) -> int:
        return self.size - len(self.values)

    @cached_property
    def _rest(self) -> float:
        """The multiple c of the identity. At full rank any would do, so the least value is used."""
        return self.null_value if self._nullity else float(self.values.min())

    def log_det(self) -> float:
        return self._log_det

    @cached_property
    def _log_det(self) -> float:
        return float(np.log(self.values).sum() + self._nullity * np.log(self._rest))

    def diagonal(self) -> Array:
        excess: Array = np.einsum("i,ij,ij->j", self.values - self._rest, *[self.vectors] * 2)
        return excess + self._rest

    def multiply(self, rows: Array) -> Array:
        excess = rows @ self.vectors.T * (self.values - self._rest)
        return excess @ self.vectors + self._rest * rows

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates of `rows` along the vectors, and what is left outside them."""
        coordinates = rows @ self.vectors.T
        if not self._nullity:
            return coordinates, np.zeros_like(rows)
        outside = coordinates @ self.vectors
        return coordinates, np.subtract(rows, outside, out=outside)

    def mahalanobis(self, rows: Array) -> Array:
        coordinates, outside = self._split(rows)
        return coordinates**2 @ (1 / self.values) + row_squares(outside) / self._rest

    def solve(self, rows: Array) -> Array:
        coordinates, outside = self._split(rows)
        # The first projection's rounding error would be magnified by 1 / rest.
        leak = outside @ self.vectors.T / self._rest
        return (coordinates / self.values - leak) @ self.vectors + outside / self._rest

    def dense(self) -> Array:
        return add_to_diagonal(weighted_gram(self.vectors, self.values - self._rest), self._rest)

    def inverse(self) -> Array:
        if self.condition_number() > _WOODBURY_TRUSTED_SPAN:
            return Triangular.from_dense(add_rounding_margin(self.dense())).inverse()
        excess = weighted_gram(self.vectors, 1 / self.values - 1 / self._rest)
        return add_to_diagonal(excess, 1 / self._rest)

    def precision_rows(self, rows: slice) -> Array:
        if self.condition_number() > _WOODBURY_TRUSTED_SPAN:
            return super().precision_rows(rows)
        weighted = self.vectors[:, rows].T * (1 / self.values - 1 / self._rest)
        entries: Array = weighted @ self.vectors[:, rows.start :]
        add_to_diagonal(entries[:, : len(entries)], 1 / self._rest)
        return entries

    def factors(self, scale: Array | None = None) -> Factors:
        diagonal = np.full(self.size, self._rest)
        return low_rank_factors(diagonal, self.vectors, self.values - self._rest, scale)

    def eigenvalues(self) -> Array:
        return -np.sort(-np.concatenate([self.values, np.full(self._nullity, self._rest)]))

    def condition_number(self, scale: Array | None = None) -> float:
        if scale is not None:
            return super().condition_number(scale)
        return self._span

    @cached_property
    def _span(self) -> float:
        return float(self.values.max(initial=self._rest) / self.values.min(initial=self._rest))
