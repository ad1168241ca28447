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
    """A covariance estimate Σ (p × p, positive definite), usually held in a far smaller structure.

    Vectors are the rows of k × p arrays. Only `dense`, `inverse`, and `eigenvalues` where a form
    has no shortcut, cost p² memory. `dense` and `inverse` return new, exactly symmetric arrays.
    """

    @property
    def bandwidth(self) -> int | None:
        """The number of off-diagonals in a banded form's factor, or None for any other form."""
        return None

    @property
    def is_dense(self) -> bool:
        """Whether the covariance is held as p × p numbers, so that dense results are cheap."""
        return False

    @property
    def has_factors(self) -> bool:
        """Whether the covariance is banded or low-rank in a way that `factors` can return."""
        return True

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of variables p, which is the covariance's number of rows and columns."""

    @abstractmethod
    def log_det(self) -> float:
        """Return the log-determinant of the covariance."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the variances (p), which are the diagonal of the covariance."""

    @abstractmethod
    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance."""

    @abstractmethod
    def solve(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the inverse covariance."""

    @abstractmethod
    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), never negative."""

    @abstractmethod
    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` rows (count × p) drawn from N(0, this covariance).

        A larger count with the same seed begins with the same rows.
        """

    @abstractmethod
    def dense(self) -> Array:
        """Return the covariance as a new p × p array."""

    @abstractmethod
    def inverse(self) -> Array:
        """Return the precision, which is the inverse covariance, as a new p × p array."""

    @abstractmethod
    def factors(self, scale: Array | None = None) -> Factors:
        """Return the compact arrays that make up the covariance Σ, by their names in a reply.

        With a `scale` (p), they are those of diag(scale) Σ diag(scale).
        """

    def whiten(self, rows: Array) -> Array:
        """Return L⁻¹ x for each of `rows` x (k × p), for the covariance's lower Cholesky factor L.

        This default serves the forms whose `factors` are a diagonal plus a low rank.
        """
        factors = self.factors()
        whitener = LowRankFilter(factors["diagonal"], factors["loadings"], factors["weights"])
        return whitener.run(whitener.square_root_steps(), rows)[0]

    def approximate_diagonal(self) -> Array:
        """Return the variances (p), or an estimate of them if they are costly to compute.

        The estimate's sum is within about 1% of the true one.
        """
        return self.diagonal()

    def variances_of(self, chosen: Indices) -> Array:
        """Return the variances of the `chosen` variables."""
        return self.diagonal()[chosen]

    def variances_along(self, rows: Array) -> Array:
        """Return the variance (k) of the weighted sum that each of `rows` (k × p) stands for."""
        return np.asarray(np.vecdot(self.multiply(rows), rows))

    def covariance_among(self, chosen: Indices) -> Array:
        """Return the covariance's block on the `chosen` variables, as a new symmetric array."""
        if self.is_dense:
            return self.covariance[np.ix_(chosen, chosen)]
        return _submatrix(self.multiply, chosen, self.size)

    def precision_among(self, chosen: Indices) -> Array:
        """Return the precision's block on the `chosen` variables, as a new symmetric array."""
        if self.is_dense:
            return self.precision[np.ix_(chosen, chosen)]
        return _submatrix(self.solve, chosen, self.size)

    def approximate_precision_diagonal(self) -> Array:
        """Return the precision's diagonal (p), or an estimate. This default is quadratic in p."""
        parts = (self.precision_rows(rows) for rows in blocks(self.size, ROWS_AT_ONCE))
        return np.concatenate([np.diagonal(part).copy() for part in parts])

    def precision_rows(self, rows: slice) -> Array:
        """Return these `rows` of the precision matrix, from column `rows.start` on.

        A long run of zero columns may be left off the end.
        """
        if self.is_dense:
            return self.precision[rows, rows.start :].copy()
        return self.solve(identity_rows(np.arange(rows.start, rows.stop), self.size))[
            :, rows.start :
        ]

    @cached_property
    def covariance(self) -> Array:
        """The covariance as a p × p array, which is made once and shared."""
        return self.dense()

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance as a p × p array, which is made once and shared."""
        return self.inverse()

    def eigenvalues(self) -> Array:
        """Return the covariance's eigenvalues (p), descending, and accurate over a wide span."""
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
        """Estimate the condition number of the covariance Σ from below, in time linear in p.

        With a `scale` (p), it is that of diag(scale) Σ diag(scale).
        """
        by = 1.0 if scale is None else scale
        largest = largest_eigenvalue(lambda x: self.multiply(x * by) * by, self.size)
        return max(1.0, largest * largest_eigenvalue(lambda x: self.solve(x / by) / by, self.size))

    def log_likelihood(self, rows: Array) -> Array:
        """Return the log-density of each of `rows` (k × p) under N(0, this covariance)."""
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
