"""`Form`, the interface of a covariance estimate, which outputs and losses are written against."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from widecov.core.linalg import Array, Indices, blocks, mirror_upper
from widecov.core.linalg.eigen import largest_eigenvalue
from widecov.core.linalg.kalman import LowRankFilter
from widecov.runtime.caching import cached_property

Factors = dict[str, Array]  # the arrays of a form's structure, by their names in a reply

ROWS_AT_ONCE = 192  # of Σ or its inverse, where they are made a few at a time


class Form(ABC):
    """A positive definite p × p matrix Σ, held in a structure that is usually far smaller.

    Vectors are the rows of k × p arrays. Only `dense`, `inverse`, and `eigenvalues` where a form
    has no shortcut, cost p² memory. `dense` and `inverse` return new, exactly symmetric arrays.
    """

    @property
    def bandwidth(self) -> int | None:
        """The number of off-diagonals in a banded form's factor, or None for any other form."""
        return None

    @property
    def is_dense(self) -> bool:
        """Whether Σ is held as p × p numbers anyway, so that dense results are cheap."""
        return False

    @property
    def has_factors(self) -> bool:
        """Whether Σ has one of the structures that `factors` can return."""
        return True

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows and columns of Σ, p."""

    @abstractmethod
    def log_det(self) -> float:
        """Return the log-determinant of Σ."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the variances, which are the diagonal of Σ (p)."""

    @abstractmethod
    def multiply(self, rows: Array) -> Array:
        """Return rows · Σ, for `rows` (k × p)."""

    @abstractmethod
    def solve(self, rows: Array) -> Array:
        """Return rows · Σ⁻¹, for `rows` (k × p)."""

    @abstractmethod
    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared distance x Σ⁻¹ xᵀ of each of the `rows` x (k × p), never negative."""

    @abstractmethod
    def dense(self) -> Array:
        """Return Σ as a new p × p array."""

    @abstractmethod
    def inverse(self) -> Array:
        """Return the precision Σ⁻¹ as a new p × p array."""

    @abstractmethod
    def factors(self, scale: Array | None = None) -> Factors:
        """Return the arrays that make up Σ, or diag(scale) Σ diag(scale), as a reply names them."""

    def whiten(self, rows: Array) -> Array:
        """Return L⁻¹ x for each of the `rows` x (k × p), where L is Σ's lower Cholesky factor.

        This default serves the forms whose `factors` are a diagonal plus a low rank.
        """
        factors = self.factors()
        whitener = LowRankFilter(factors["diagonal"], factors["loadings"], factors["weights"])
        return whitener.run(whitener.square_root_steps(), rows)[0]

    def approximate_diagonal(self) -> Array:
        """Return the diagonal of Σ (p), or if that is costly, an estimate of it.

        The estimate's sum is within about 1% of the true one.
        """
        return self.diagonal()

    def variances_of(self, chosen: Indices) -> Array:
        """Return the variances of the `chosen` variables."""
        return self.diagonal()[chosen]

    def covariance_among(self, chosen: Indices) -> Array:
        """Return Σ[chosen, chosen], as a new, exactly symmetric array."""
        if self.is_dense:
            return self.covariance[np.ix_(chosen, chosen)]
        return _submatrix(self.multiply, chosen, self.size)

    def precision_among(self, chosen: Indices) -> Array:
        """Return the block of Σ⁻¹ on the `chosen` variables, as a new, exactly symmetric array."""
        if self.is_dense:
            return self.precision[np.ix_(chosen, chosen)]
        return _submatrix(self.solve, chosen, self.size)

    def precision_rows(self, rows: slice) -> Array:
        """Return Σ⁻¹[rows, rows.start:]. A long run of zero columns may be left off the end."""
        if self.is_dense:
            return self.precision[rows, rows.start :].copy()
        return self.solve(identity_rows(np.arange(rows.start, rows.stop), self.size))[
            :, rows.start :
        ]

    @cached_property
    def covariance(self) -> Array:
        """Σ as a p × p array, which is made once and shared."""
        return self.dense()

    @cached_property
    def precision(self) -> Array:
        """Σ⁻¹ as a p × p array, which is made once and shared."""
        return self.inverse()

    def eigenvalues(self) -> Array:
        """Return Σ's eigenvalues (p), descending, and accurate even where they span widely."""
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
        """Estimate the condition number of Σ, or of diag(scale) Σ diag(scale), from below.

        The time is linear in p.
        """
        by = 1.0 if scale is None else scale
        largest = largest_eigenvalue(lambda x: self.multiply(x * by) * by, self.size)
        return max(1.0, largest * largest_eigenvalue(lambda x: self.solve(x / by) / by, self.size))

    def log_likelihood(self, rows: Array) -> Array:
        """Return the log-density of each of the `rows` (k × p) under the Gaussian N(0, Σ)."""
        constant = self.size * float(np.log(2 * np.pi)) + self.log_det()
        return -0.5 * (constant + self.mahalanobis(rows))


def identity_rows(chosen: Indices, size: int) -> Array:
    """Return the `chosen` rows of the identity matrix of that size."""
    rows = np.zeros((len(chosen), size))
    rows[np.arange(len(chosen)), chosen] = 1
    return rows


def low_rank_factors(diagonal: Array, rows: Array, weights: Array, scale: Array | None) -> Factors:
    """Return the `factors` of Σ = diag(diagonal) + rowsᵀ diag(weights) rows, for r × p `rows`.

    With a `scale` (p), they are those of diag(scale) Σ diag(scale).
    """
    if scale is not None:
        diagonal, rows = diagonal * scale**2, rows * scale
    return {"diagonal": diagonal, "loadings": rows.T, "weights": weights}


def _submatrix(apply: Callable[[Array], Array], chosen: Indices, size: int) -> Array:
    """Return A[chosen, chosen], for the symmetric matrix A by which `apply` multiplies rows."""
    matrix = np.empty((len(chosen), len(chosen)))
    for some in blocks(len(chosen), ROWS_AT_ONCE):
        matrix[some] = apply(identity_rows(chosen[some], size))[:, chosen]
    return mirror_upper(matrix)
