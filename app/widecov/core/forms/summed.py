"""A covariance whose whitener is a sum of sparse and low-rank parts, as a wide `blend`'s is.

See "Above 2,500 variables" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from widecov.core.forms.base import Factors, Form, identity_rows
from widecov.core.linalg import Array, Indices, blocks, column_squares, row_squares
from widecov.core.linalg.kalman import FilterSum, LowRankFilter, identity_plus
from widecov.runtime.caching import cached_property

_EXACT_OPERATIONS = 2e10  # up to which even the approximate diagonal is exact
_PROBES = 64  # vectors that go through the filters at once


@dataclass(frozen=True, eq=False)
class SparseLower:
    """A sparse lower triangular p × p matrix, as the three arrays of CSR, which can be stored."""

    entries: Array
    columns: Indices
    starts: Indices  # p + 1: where each row begins among the entries

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """Copy a lower triangular matrix, dense or sparse, into the three arrays."""
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        return cls(matrix.data, matrix.indices, matrix.indptr)

    @property
    def matrix(self) -> Any:
        """The matrix as a scipy CSR array (p × p)."""
        size = len(self.starts) - 1
        return sparse.csr_array((self.entries, self.columns, self.starts), (size, size))


@dataclass(frozen=True, eq=False)
class Summed(Form):
    """A covariance Σ whose whitening matrix W, with Σ⁻¹ = WᵀW, is a sum of compact terms.

    W = diag(spread)⁻¹ (S₀ + Σₖ Fₖ Sₖ). Each S, one of `parts`, is sparse and lower triangular. Each
    F, one of `filters`, whitens a diagonal plus a low rank. With a `lift` B, the covariance is
    (WᵀW)⁻¹ + BᵀB. The memory is linear in p.
    """

    parts: Sequence[SparseLower]  # S₀, S₁ and so on
    filters: Sequence[LowRankFilter]  # F₁ and so on
    spread: Array  # p: what each whitened variable is divided by
    lift: Array | None = None  # k × p

    def lifted(self, rows: Array) -> "Summed":
        """Return this covariance plus rowsᵀ rows, for a few `rows` (k × p)."""
        if not len(rows):
            return self
        lifted = replace(self, lift=np.vstack([self._lift_rows, rows]))
        kept = ("_sum", "_approximate_diagonal")  # costly, and the same whatever the lift
        vars(lifted).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return lifted

    def rescaled(self, factors: Array) -> "Summed":
        """Return this covariance with each variable multiplied by its entry of `factors` (p).

        Unlike `Scaled`, which wraps a form, the result is still a form of this kind.
        """
        undoing = sparse.diags_array(1 / factors)
        parts = [SparseLower.of(part.matrix @ undoing) for part in self.parts]
        return replace(self, parts=parts, lift=None if self.lift is None else self.lift * factors)

    @property
    def _lift_rows(self) -> Array:
        """The rows B (k × p) of the low-rank term, of which there may be none."""
        return np.empty((0, self.size)) if self.lift is None else self.lift

    @cached_property
    def _lift_filter(self) -> LowRankFilter | None:
        """The whitener that follows W, to allow for the low-rank term if there is one."""
        return None if self.lift is None else identity_plus(self._whiten_sum(self.lift))

    @property
    def size(self) -> int:
        """The number of variables, p."""
        return len(self.spread)

    @property
    def has_factors(self) -> bool:
        """False, since a sum of whitening matrices is neither banded nor of low rank."""
        return False

    @cached_property
    def _sum(self) -> FilterSum:
        """The whitening matrix before its division by `spread`, ready to multiply and solve."""
        return FilterSum([part.matrix for part in self.parts], self.filters)

    @property
    def sparse_whitener(self) -> Any:
        """The whitening matrix (p × p, sparse), with each low-rank filter cut to its diagonal.

        The entries that are left out are small, and so is what a lift would change.
        """
        first, *others = (part.matrix for part in self.parts)
        pairs = zip(self.filters, others, strict=True)
        total = sum((sparse.diags_array(each.diagonal) @ matrix for each, matrix in pairs), first)
        return sparse.diags_array(1 / self.spread) @ total

    @cached_property
    def _log_det(self) -> float:
        """The covariance's log-determinant, computed once."""
        lifting = self._lift_filter.diagonal if self._lift_filter else 1
        return -2 * float(np.log(self.sparse_whitener.diagonal() * lifting).sum())

    def log_det(self) -> float:
        """Return the covariance's log-determinant, from its triangular whitener's diagonal."""
        return self._log_det

    def diagonal(self) -> Array:
        """Return the exact variances (p), which may take time quadratic in p."""
        return self._sum.inverse_row_squares(self.spread) + column_squares(self._lift_rows)

    def variances_of(self, chosen: Indices) -> Array:
        """Return the `chosen` variables' variances, one by one unless all p are cheaper."""
        one_by_one = self._sum.operations * self.size * len(chosen)
        if one_by_one > self._sum.inverse_row_squares_operations:
            return self.diagonal()[chosen]
        units = (identity_rows(chosen[some], self.size) for some in blocks(len(chosen), _PROBES))
        return np.concatenate([*map(self.variances_along, units)])

    def variances_along(self, rows: Array) -> Array:
        """Return the variances (k) of the weighted sums in `rows` (k × p), by one solve."""
        own = column_squares(self._root_transposed(rows.T))
        return np.asarray(own + row_squares(rows @ self._lift_rows.T))

    def approximate_diagonal(self) -> Array:
        """Return the variances (p): exact if that is cheap, or else estimated by random probes."""
        return self._approximate_diagonal + column_squares(self._lift_rows)

    @cached_property
    def _approximate_diagonal(self) -> Array:
        """The variances (p) before any lift, computed once, and exactly if that is cheap.

        Otherwise they are exact along the covariance's leading directions, and sampled along the
        rest.
        """
        if self._sum.inverse_row_squares_operations < _EXACT_OPERATIONS:
            return self._sum.inverse_row_squares(self.spread)
        random, shape = np.random.default_rng(0), (self.size, _PROBES)
        leading = np.linalg.qr(self._root_transposed(random.standard_normal(shape)))[0]
        rest = random.standard_normal(shape)
        rest -= leading @ (leading.T @ rest)
        return row_squares(self._root(leading)) + row_squares(self._root(rest)) / _PROBES

    def _root(self, columns: Array) -> Array:
        """Return W⁻¹ times `columns` (p × k), for the whitening matrix W before any lift."""
        return self._sum.solve(columns * self.spread[:, None])

    def _root_transposed(self, columns: Array) -> Array:
        """Return W⁻ᵀ times `columns` (p × k), for the whitening matrix W before any lift."""
        return self._sum.solve_transposed(np.ascontiguousarray(columns)) * self.spread[:, None]

    def multiply(self, rows: Array) -> Array:
        """Return `rows` (k × p) times the covariance, by two triangular solves."""
        product = self._root(self._root_transposed(rows.T)).T
        if self.lift is not None:
            product += rows @ self.lift.T @ self.lift
        return product

    def solve(self, rows: Array, start: int = 0) -> Array:
        """Return `rows` (k × p) times the inverse covariance, by two triangular products.

        With `start`, the rows must be zero before that column, and the result is right only from
        there on.
        """
        image = self._sum.multiply(np.ascontiguousarray(rows.T), start)
        image /= self.spread[:, None]
        if lifting := self._lift_filter:
            image[...] = lifting.apply_transposed(lifting.apply(image.T)).T
        image /= self.spread[:, None]
        return self._sum.multiply_transposed(image, start).T

    def precision_rows(self, rows: slice) -> Array:
        """Return these `rows` of the precision from column `rows.start` on, skipping the rest."""
        units = np.eye(self.size, rows.stop - rows.start, -rows.start).T
        return self.solve(units, rows.start)[:, rows.start :]

    def whiten(self, rows: Array) -> Array:
        """Return `rows` (k × p) decorrelated to unit variance, by one triangular product."""
        white = self._whiten_sum(rows)
        return self._lift_filter.apply(white) if self._lift_filter else white

    def _whiten_sum(self, rows: Array) -> Array:
        """Return W x for each of `rows` x (k × p), for the whitening matrix W before any lift."""
        return self._sum.multiply(np.ascontiguousarray(rows.T)).T / self.spread

    def mahalanobis(self, rows: Array) -> Array:
        """Return the squared Mahalanobis distance of each of `rows` (k × p), by whitening it."""
        return row_squares(self.whiten(rows))

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Return `count` Gaussian rows with this covariance, by one triangular solve."""
        white = random.standard_normal((count, self.size + len(self._lift_rows)))
        own = self._root(np.ascontiguousarray(white[:, : self.size].T)).T
        return np.asarray(white[:, self.size :] @ self._lift_rows + own)

    def dense(self) -> Array:
        """Return the covariance as a new p × p array, computed a few rows at a time."""
        return self.covariance_among(np.arange(self.size))

    def inverse(self) -> Array:
        """Return the precision as a new p × p array, computed a few rows at a time."""
        return self.precision_among(np.arange(self.size))

    def factors(self, scale: Array | None = None) -> Factors:
        """Raise TypeError, since this covariance has no banded or low-rank arrays to return."""
        raise TypeError("a sum of whiteners has none of the three structures")
