"""The one interface that outputs and losses are written against."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from widecov.core.linalg import Array, Indices, blocks, largest_eigenvalue, mirror_upper
from widecov.core.linalg.kalman import LowRankFilter
from widecov.runtime.caching import cached_property

Factors = dict[str, Array]

ROWS_AT_ONCE = 192  # of Σ or its inverse, where they are made a few at a time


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
    def has_factors(self) -> bool:
        return True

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

    def whiten(self, rows: Array) -> Array:
        """L⁻¹ x for each row x, where L is Σ's lower Cholesky factor. Here for a low rank."""
        factors = self.factors()
        whitener = LowRankFilter(factors["diagonal"], factors["loadings"], factors["weights"])
        return whitener.run(whitener.careful_steps(), rows)[0]

    def rough_diagonal(self) -> Array:
        """`diagonal`; or where that is costly, an estimate whose sum is within about 1%."""
        return self.diagonal()

    def variances_of(self, chosen: Indices) -> Array:
        return self.diagonal()[chosen]

    def covariance_among(self, chosen: Indices) -> Array:
        """Σ[chosen, chosen], as a new, exactly symmetric array."""
        if self.is_dense:
            return self.covariance[np.ix_(chosen, chosen)]
        return _among(self.multiply, chosen, self.size)

    def precision_among(self, chosen: Indices) -> Array:
        """The same of Σ⁻¹."""
        if self.is_dense:
            return self.precision[np.ix_(chosen, chosen)]
        return _among(self.solve, chosen, self.size)

    def precision_rows(self, rows: slice) -> Array:
        """Σ⁻¹[rows, rows.start:]. A long run of zero columns may be left off the end."""
        if self.is_dense:
            return self.precision[rows, rows.start :].copy()
        return self.solve(unit_rows(np.arange(rows.start, rows.stop), self.size))[:, rows.start :]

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


def unit_rows(chosen: Indices, size: int) -> Array:
    """Those rows of the identity."""
    rows = np.zeros((len(chosen), size))
    rows[np.arange(len(chosen)), chosen] = 1
    return rows


def _among(apply: Callable[[Array], Array], chosen: Indices, size: int) -> Array:
    matrix = np.empty((len(chosen), len(chosen)))
    for some in blocks(len(chosen), ROWS_AT_ONCE):
        matrix[some] = apply(unit_rows(chosen[some], size))[:, chosen]
    return mirror_upper(matrix)


def low_rank_factors(diagonal: Array, rows: Array, weights: Array, scale: Array | None) -> Factors:
    """Σ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ"""
    if scale is not None:
        diagonal, rows = diagonal * scale**2, rows * scale
    return {"diagonal": diagonal, "loadings": rows.T, "weights": weights}
