"""The whiteners that `blend`'s members return, each held in its own structure."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from widecov.core.forms import Factors, SparseLower, Summed
from widecov.core.linalg import Array
from widecov.core.linalg.kalman import LowRankFilter, SmallBlockFilter

Term = tuple[LowRankFilter | None, Any]  # a filter, if any, after a sparse lower triangle


class Whitener(ABC):
    """A lower triangular W (p × p) with Σ̂⁻¹ = WᵀW, so that W x has unit covariance."""

    diagonal: Array  # p

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """Return W x for each row x of `rows` (k × p)."""

    @abstractmethod
    def apply_transposed(self, rows: Array) -> Array:
        """Return Wᵀ x for each row x of `rows` (k × p)."""

    def upper(self) -> Array:
        """Return Wᵀ (p × p), as a new dense matrix."""
        return self.apply(np.eye(len(self.diagonal)))

    @abstractmethod
    def terms(self) -> list[Term]:
        """Return W as a sum of sparse triangles and filters. It must have no dense part."""


class Explicit(Whitener):
    """A whitener held as its matrix Wᵀ, dense or as a scipy sparse array."""

    def __init__(self, upper: Any) -> None:
        self._upper, self.diagonal = upper, upper.diagonal()

    def apply(self, rows: Array) -> Array:
        return np.asarray(rows @ self._upper)

    def apply_transposed(self, rows: Array) -> Array:
        return np.asarray(rows @ self._upper.T)

    def upper(self) -> Array:
        dense = isinstance(self._upper, np.ndarray)
        return np.asarray(self._upper.copy() if dense else self._upper.toarray())

    def terms(self) -> list[Term]:
        return [(None, sparse.csr_array(self._upper.T))]


class DiagonalPlusLowRank(Whitener):
    """The whitener of a diagonal plus a low rank, held as a Kalman filter along the variables."""

    def __init__(self, factors: Factors, *, is_trial: bool = False) -> None:
        kind = SmallBlockFilter if is_trial else LowRankFilter
        self._filter = kind(factors["diagonal"], factors["loadings"], factors["weights"])
        self.diagonal = self._filter.diagonal

    def apply(self, rows: Array) -> Array:
        return self._filter.apply(rows)

    def apply_transposed(self, rows: Array) -> Array:
        return self._filter.apply_transposed(rows)

    def terms(self) -> list[Term]:
        return [(self._filter, sparse.eye_array(len(self.diagonal)))]


class Chained(Whitener):
    """One whitener after another, whose product is triangular too."""

    def __init__(self, first: Whitener, second: Whitener) -> None:
        self._first, self._second = first, second
        self.diagonal = first.diagonal * second.diagonal

    def apply(self, rows: Array) -> Array:
        return self._second.apply(self._first.apply(rows))

    def apply_transposed(self, rows: Array) -> Array:
        return self._first.apply_transposed(self._second.apply_transposed(rows))

    def upper(self) -> Array:
        return self._second.apply(self._first.upper())

    def terms(self) -> list[Term]:
        ((_, first),) = self._first.terms()
        return [(each, matrix @ first) for each, matrix in self._second.terms()]


class Sum(Whitener):
    """The blend's whitener, Σ Wₖ · diag(factorₖ), where a factor (p) holds a weight and units."""

    def __init__(self, terms: list[tuple[Whitener, Array]]) -> None:
        self._terms = terms
        self.diagonal = self._total(whitener.diagonal * factor for whitener, factor in terms)

    def apply(self, rows: Array) -> Array:
        return self._total(whitener.apply(rows * factor) for whitener, factor in self._terms)

    def apply_transposed(self, rows: Array) -> Array:
        return self._total(w.apply_transposed(rows) * factor for w, factor in self._terms)

    def upper(self) -> Array:
        return self._total(whitener.upper() * factor[:, None] for whitener, factor in self._terms)

    def terms(self) -> list[Term]:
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
        return functools.reduce(operator.iadd, parts)
