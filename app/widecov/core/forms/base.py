"""The one interface that outputs and losses are written against."""

import contextlib
from abc import ABC, abstractmethod

import numpy as np

from widecov.core.linalg import Array, largest_eigenvalue
from widecov.runtime.caching import cached_property

Factors = dict[str, Array]


class Form(ABC):
    """A positive definite p × p matrix Σ, held in a structure that is usually far smaller.

    Vectors are the rows of k × p arrays. Only `dense`, `inverse`, and `eigenvalues` where a form
    has no shortcut, cost p² memory. `dense` and `inverse` return new, exactly symmetric arrays.
    """

    @property
    def bandwidth(self) -> int | None:
        """Of a banded form."""
        return None

    @property
    def is_dense(self) -> bool:
        """Whether it is held as p × p numbers anyway."""
        return False

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def log_det(self) -> float: ...

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def multiply(self, rows: Array) -> Array:
        """rows · Σ"""

    @abstractmethod
    def solve(self, rows: Array) -> Array:
        """rows · Σ⁻¹"""

    @abstractmethod
    def mahalanobis(self, rows: Array) -> Array:
        """x Σ⁻¹ xᵀ for each row x, as a sum of squares."""

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def inverse(self) -> Array: ...

    @abstractmethod
    def factors(self, scale: Array | None = None) -> Factors:
        """The structure of Σ, or of diag(scale) Σ diag(scale), as the API gives it."""

    @cached_property
    def covariance(self) -> Array:
        """`dense()`, kept for the next reader."""
        return self.dense()

    @cached_property
    def precision(self) -> Array:
        """`inverse()`, kept for the next reader."""
        return self.inverse()

    def eigenvalues(self) -> Array:
        """Descending, and accurate also where rounding hides the small ones in Σ."""
        values = np.linalg.eigvalsh(self.covariance)[::-1]
        if values[-1] > 1e-6 * values[0]:
            return np.ascontiguousarray(values)
        # If units are the cause, a factor graded from large to small keeps every digit.
        variances = np.diagonal(self.covariance)
        order = np.argsort(-variances)
        with contextlib.suppress(np.linalg.LinAlgError):
            graded = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
            if np.min(np.diagonal(graded) ** 2 / variances[order]) > 1e-7:
                squares: Array = np.linalg.svd(graded, compute_uv=False) ** 2
                return squares
        # Otherwise the large ones come from Σ, and the small ones from its inverse.
        inverses = np.linalg.eigvalsh(self.precision)
        middle = np.sqrt(values[0] / inverses[-1])
        from_inverse = 1 / np.maximum(inverses, max(1 / values[0], 1e-16 * inverses[-1]))
        large = values > max(middle, 1e-14 * values[0])
        return -np.sort(-np.where(large, values, from_inverse))

    def condition_number(self, scale: Array | None = None) -> float:
        """Of Σ, or of diag(scale) Σ diag(scale): an estimate from below, in time linear in p."""
        by = 1.0 if scale is None else scale
        largest = largest_eigenvalue(lambda x: self.multiply(x * by) * by, self.size)
        return max(1.0, largest * largest_eigenvalue(lambda x: self.solve(x / by) / by, self.size))

    def log_likelihood(self, rows: Array) -> Array:
        """The zero-mean Gaussian log-density of each row."""
        constant = self.size * float(np.log(2 * np.pi)) + self.log_det()
        return -0.5 * (constant + self.mahalanobis(rows))


def low_rank_factors(diagonal: Array, rows: Array, weights: Array, scale: Array | None) -> Factors:
    """Σ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ"""
    if scale is not None:
        diagonal, rows = diagonal * scale**2, rows * scale
    return {"diagonal": diagonal, "loadings": rows.T, "weights": weights}
