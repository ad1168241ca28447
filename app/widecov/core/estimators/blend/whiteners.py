"""What every member gives: a lower triangular W with Σ̂⁻¹ = WᵀW, held in its own structure."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from widecov.core.forms import Factors
from widecov.core.linalg import Array
from widecov.core.linalg.kalman import LowRankFilter


class Whitener(ABC):
    diagonal: Array  # p

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """W x for each row x."""

    @abstractmethod
    def apply_transposed(self, rows: Array) -> Array:
        """Wᵀ x for each row x."""

    def upper(self) -> Array:
        """Wᵀ, as a new dense matrix."""
        return self.apply(np.eye(len(self.diagonal)))


class Explicit(Whitener):
    def __init__(self, upper: Any) -> None:
        """Wᵀ, dense or as a scipy sparse array."""
        self._upper, self.diagonal = upper, upper.diagonal()

    def apply(self, rows: Array) -> Array:
        return np.asarray(rows @ self._upper)

    def apply_transposed(self, rows: Array) -> Array:
        return np.asarray(rows @ self._upper.T)

    def upper(self) -> Array:
        dense = isinstance(self._upper, np.ndarray)
        return np.asarray(self._upper.copy() if dense else self._upper.toarray())


class DiagonalPlusLowRank(LowRankFilter, Whitener):
    def __init__(self, factors: Factors) -> None:
        super().__init__(factors["diagonal"], factors["loadings"], factors["weights"])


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


class Sum(Whitener):
    def __init__(self, terms: list[tuple[Whitener, Array]]) -> None:
        """Σ Wₖ · diag(factorₖ), where a factor (p) holds a member's weight and its units."""
        self._terms = terms
        self.diagonal = self._total(whitener.diagonal * factor for whitener, factor in terms)

    def apply(self, rows: Array) -> Array:
        return self._total(whitener.apply(rows * factor) for whitener, factor in self._terms)

    def apply_transposed(self, rows: Array) -> Array:
        return self._total(w.apply_transposed(rows) * factor for w, factor in self._terms)

    def upper(self) -> Array:
        return self._total(whitener.upper() * factor[:, None] for whitener, factor in self._terms)

    @staticmethod
    def _total(parts: Iterator[Array]) -> Array:
        return functools.reduce(operator.iadd, parts)
