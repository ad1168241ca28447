"""The whiteners that `blend`'s members return: triangular matrices W with Σ̂⁻¹ = WᵀW."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from widecov.core.forms import Factors, SparseLower, Summed
from widecov.core.linalg import Array
from widecov.core.linalg.kalman import LowRankFilter

WIDEST_AS_ARRAY = 400  # up to which a dense triangle is quicker than a sparse one or a filter

Term = tuple[LowRankFilter | None, Any]  # a filter, if any, after a sparse lower triangle


class Whitener(ABC):
    """A lower triangular W (p × p) with Σ̂⁻¹ = WᵀW, so that W x has unit covariance."""

    diagonal: Array  # p

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """Whiten `rows` (k × p): return W x for each row x, where W is this whitener."""

    @abstractmethod
    def apply_transposed(self, rows: Array) -> Array:
        """Return Wᵀ x for each row x of `rows` (k × p), where W is this whitener."""

    def upper(self) -> Array:
        """Return the whitener's transpose, an upper triangle (p × p), as a new dense matrix."""
        return self.apply(np.eye(len(self.diagonal)))

    @abstractmethod
    def terms(self) -> list[Term]:
        """Return the whitener as terms to sum: each a Kalman filter or None, and a sparse triangle.

        A term's triangle is applied first, and then its filter. The whitener must have no dense
        part.
        """


class Explicit(Whitener):
    """A whitener held as its matrix Wᵀ, dense or as a scipy sparse array."""

    def __init__(self, upper: Any) -> None:
        self._upper, self.diagonal = upper, upper.diagonal()

    def apply(self, rows: Array) -> Array:
        """Whiten `rows` (k × p), by one product with the stored matrix."""
        return np.asarray(rows @ self._upper)

    def apply_transposed(self, rows: Array) -> Array:
        """Apply the whitener's transpose to each of `rows` (k × p), by one matrix product."""
        return np.asarray(rows @ self._upper.T)

    def upper(self) -> Array:
        """Return a dense copy of the stored upper triangle (p × p), the whitener's transpose."""
        dense = isinstance(self._upper, np.ndarray)
        return np.asarray(self._upper.copy() if dense else self._upper.toarray())

    def terms(self) -> list[Term]:
        """Return the whitener as a single term: its sparse lower triangle, with no filter."""
        return [(None, sparse.csr_array(self._upper.T))]


class Diagonal(Whitener):
    """A whitener that only multiplies each variable by a factor."""

    def __init__(self, factors: Array) -> None:
        self.diagonal = factors

    def apply(self, rows: Array) -> Array:
        """Multiply each column of `rows` (k × p) by its factor."""
        return rows * self.diagonal

    def apply_transposed(self, rows: Array) -> Array:
        """Do the same as `apply`, since a diagonal matrix is its own transpose."""
        return self.apply(rows)

    def terms(self) -> list[Term]:
        """Return the whitener as a single term: a sparse diagonal matrix, with no filter."""
        return [(None, sparse.diags_array(self.diagonal, format="csr"))]


class DiagonalPlusLowRank(Whitener):
    """The whitener of a diagonal plus a low rank, held as a Kalman filter along the variables."""

    def __init__(self, factors: Factors) -> None:
        self._filter = LowRankFilter(factors["diagonal"], factors["loadings"], factors["weights"])
        self.diagonal = self._filter.diagonal

    def apply(self, rows: Array) -> Array:
        """Whiten `rows` (k × p), by running the Kalman filter along the variables."""
        return self._filter.apply(rows)

    def apply_transposed(self, rows: Array) -> Array:
        """Apply the whitener's transpose to each of `rows` (k × p), through the Kalman filter."""
        return self._filter.apply_transposed(rows)

    def terms(self) -> list[Term]:
        """Return the whitener as a single term: its Kalman filter, after an identity matrix."""
        return [(self._filter, sparse.eye_array(len(self.diagonal)))]


class Chained(Whitener):
    """One whitener after another, whose product is triangular too."""

    def __init__(self, first: Whitener, second: Whitener) -> None:
        self._first, self._second = first, second
        self.diagonal = first.diagonal * second.diagonal

    def apply(self, rows: Array) -> Array:
        """Whiten `rows` (k × p) by the first whitener, and then by the second."""
        return self._second.apply(self._first.apply(rows))

    def apply_transposed(self, rows: Array) -> Array:
        """Apply the second whitener's transpose to `rows` (k × p), and then the first's."""
        return self._first.apply_transposed(self._second.apply_transposed(rows))

    def upper(self) -> Array:
        """Return the transpose of the two whiteners' product, as a dense triangle (p × p)."""
        return self._second.apply(self._first.upper())

    def terms(self) -> list[Term]:
        """Return the second whitener's (filter, triangle) terms, each times the first's matrix.

        The first whitener must be one sparse triangle, with no filter.
        """
        ((_, first),) = self._first.terms()
        return [(each, matrix @ first) for each, matrix in self._second.terms()]


class Sum(Whitener):
    """The weighted sum of the members' whiteners Wₖ, as Σₖ Wₖ · diag(factorₖ).

    A factor (p) is the member's weight, over the scale that its data were divided by.
    """

    def __init__(self, terms: list[tuple[Whitener, Array]]) -> None:
        self._terms = terms
        self.diagonal = self._total(whitener.diagonal * factor for whitener, factor in terms)

    def apply(self, rows: Array) -> Array:
        """Whiten `rows` (k × p), as the weighted sum of what each member's whitener gives."""
        return self._total(whitener.apply(rows * factor) for whitener, factor in self._terms)

    def apply_transposed(self, rows: Array) -> Array:
        """Apply the summed whitener's transpose to each of `rows` (k × p), member by member."""
        return self._total(w.apply_transposed(rows) * factor for w, factor in self._terms)

    def upper(self) -> Array:
        """Return the summed whitener's transpose, as a dense upper triangle (p × p)."""
        return self._total(whitener.upper() * factor[:, None] for whitener, factor in self._terms)

    def terms(self) -> list[Term]:
        """Return every member's (filter, sparse triangle) terms, with its weight multiplied in."""
        return [
            (each, matrix @ sparse.diags_array(factor))
            for whitener, factor in self._terms
            for each, matrix in whitener.terms()
        ]

    def as_form(self) -> Summed:
        """Return the covariance that this sum whitens, with no p × p matrix."""
        terms, p = self.terms(), len(self.diagonal)
        direct = sum((matrix for each, matrix in terms if not each), sparse.csr_array((p, p)))
        parts = map(SparseLower.of, [direct, *(matrix for each, matrix in terms if each)])
        return Summed(list(parts), [each for each, _ in terms if each], np.ones(p))

    @staticmethod
    def _total(parts: Iterator[Array]) -> Array:
        """Add up the arrays in place, overwriting the first."""
        return functools.reduce(operator.iadd, parts)
