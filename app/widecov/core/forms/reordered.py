"""A covariance that was fitted with its variables in another order than the caller's."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms.base import Factors, Form
from widecov.core.forms.summed import Summed
from widecov.core.linalg import Array, Indices
from widecov.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Reordered(Form):
    """A wide covariance `inner`, whose i-th variable is the caller's variable `order[i]`.

    Its whitening matrix is sparse and triangular in that order alone, so it has to be kept.
    """

    inner: Summed
    order: Indices  # p

    @cached_property
    def places(self) -> Indices:
        """The place (p) that each of the caller's variables has in `inner`."""
        return np.argsort(self.order)

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return self.inner.size

    @property
    def has_factors(self) -> bool:
        """False, since `inner` is neither banded nor of low rank."""
        return False

    def log_det(self) -> float:
        """Return the log-determinant, which no order changes."""
        return self.inner.log_det()

    def diagonal(self) -> Array:
        """Return the exact variances (p), in the caller's order."""
        return self.inner.diagonal()[self.places]

    def approximate_diagonal(self) -> Array:
        """Return the variances (p), which are only estimated if they are costly."""
        return self.inner.approximate_diagonal()[self.places]

    def approximate_precision_diagonal(self) -> Array:
        """Return the precision's diagonal (p), in the caller's order."""
        return self.inner.approximate_precision_diagonal()[self.places]

    def variances_of(self, chosen: Indices) -> Array:
        """Return the variances of the `chosen` variables."""
        return self.inner.variances_of(self.places[chosen])

    def variances_along(self, rows: Array) -> Array:
        """Return the variances (k) of the weighted sums in `rows` (k × p)."""
        return self.inner.variances_along(rows[:, self.order])

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance."""
        return self.inner.multiply(rows[:, self.order])[:, self.places]

    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance."""
        return self.inner.solve(rows[:, self.order])[:, self.places]

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) with each variable decorrelated from those before it in `order`."""
        return self.inner.whiten(rows[:, self.order])[:, self.places]

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p)."""
        return self.inner.mahalanobis(rows[:, self.order])

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance."""
        return self.inner.draw(random, count)[:, self.places]

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, computed a few rows at a time."""
        return self.inner.covariance_among(self.places)

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, computed a few rows at a time."""
        return self.inner.precision_among(self.places)

    def factors(self, scale: Array | None = None) -> Factors:
        """Raise TypeError, since this covariance has no banded or low-rank arrays to return."""
        return self.inner.factors(scale)
