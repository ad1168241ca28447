"""`Target`, the one interface through which `blend`'s members see any kind of knowledge."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.regressions import regress_on_moments
from widecov.core.estimators.blend.whiteners import DiagonalPlusLowRank, Explicit, Whitener
from widecov.core.forms.base import low_rank_factors
from widecov.core.linalg import Array, Indices, add_to_diagonal, inverse_root, row_squares
from widecov.core.number_fields import NumberField
from widecov.core.samples.sample import Sample

MOST_RELATIVES = 20  # real columns that a variable is regressed on

Entries = Callable[[Indices, Indices], Array]  # of a p × p matrix, at indices that broadcast


class Correlations(ABC):
    """A model of the correlations R among the p real columns of a sample."""

    @abstractmethod
    def between(self, rows: Indices, columns: Indices) -> Array:
        """Return the entries of R at these indices, which broadcast against each other."""

    @abstractmethod
    def whitener(self, nugget: float) -> Whitener:
        """Return the whitener of R + nugget · I."""


@dataclass(frozen=True, eq=False)
class FixedCorrelations(Correlations):
    """Correlations that the folds do not change, so that each whitener is made only once.

    With a `matrix`, the whitener is exact. Otherwise it regresses each variable on its `parents`
    alone, in memory linear in p, which is Vecchia's approximation.
    """

    entries: Entries
    parents: Indices
    matrix: Array | None = None
    _whiteners: dict[float, Whitener] = field(default_factory=dict, init=False)

    @classmethod
    def of_matrix(cls, matrix: Array, parents: Indices, *, is_exact: bool) -> "FixedCorrelations":
        """Return the correlations in a p × p `matrix`, whose whitener is dense if `is_exact`."""
        return cls(entries_of(matrix), parents, matrix if is_exact else None)

    def between(self, rows: Indices, columns: Indices) -> Array:
        """Return the correlations at these indices."""
        return self.entries(rows, columns)

    def whitener(self, nugget: float) -> Whitener:
        """Return the whitener of the correlations plus a nugget, from the cache if it is there."""
        if nugget not in self._whiteners:
            self._whiteners[nugget] = self._new_whitener(nugget)
        return self._whiteners[nugget]

    def _new_whitener(self, nugget: float) -> Whitener:
        """Factorise the correlations plus a nugget, exactly or by regressions on the parents."""
        if self.matrix is not None:
            return Explicit(inverse_root(add_to_diagonal(self.matrix.copy(), nugget)))
        return regress_on_moments(
            self.parents, lambda families: among(self.entries, families, nugget)
        ).whitener()


@dataclass(frozen=True, eq=False)
class FactorCorrelations(Correlations):
    """Correlations from a few factors: R = L Lᵀ off the diagonal, for the `loadings` L.

    Variables in one of the `small_groups`, which are too small for factors of their own, have
    residuals that correlate as `within` says. The whitener leaves those out.
    """

    loadings: Array  # p × r, with rows shorter than 1
    small_groups: Indices  # g × p; a variable that is in none has a number of its own
    within: Array  # g

    def between(self, rows: Indices, columns: Indices) -> Array:
        """Return the correlations of each column of indices in `rows` with a row in `columns`."""
        common = self.loadings[rows[..., 0]] @ self.loadings[columns[..., 0, :]].mT
        residuals = np.sqrt(1 - np.diagonal(common, axis1=-2, axis2=-1))
        for groups, correlation in zip(self.small_groups, self.within, strict=True):
            together = groups[rows] == groups[columns]
            common += correlation * together * residuals[..., :, None] * residuals[..., None, :]
        return np.where(rows == columns, 1, common)

    def whitener(self, nugget: float) -> Whitener:
        """Return the Kalman filter that whitens the factors, the residuals and a nugget."""
        own, weights = 1 + nugget - row_squares(self.loadings), np.ones(self.loadings.shape[1])
        return DiagonalPlusLowRank(low_rank_factors(own, self.loadings.T, weights, None))


class Target(ABC):
    """One kind of knowledge, as a model of the variables in the order in which they are fitted."""

    relatives: Indices  # variables × k: the earlier ones most like each, closest first; or −1
    parents: Indices  # p × up to MOST_RELATIVES: the same, as real columns

    def __init__(self, relatives: Indices, field: NumberField) -> None:
        self.relatives = relatives
        self.parents = _as_real_columns(relatives, field.parts)

    @abstractmethod
    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Return the correlations that this knowledge expects of a standardised `sample`.

        `units` (p) is what the caller's data were divided by to make that sample.
        """

    @abstractmethod
    def log_variances(self, units: Array) -> Array:
        """Return the log variances (p) that it expects in the caller's units, but for a constant.

        `units` (p) are the samples' own standard deviations.
        """

    def likeness(self) -> NDArray[Any]:
        """Return how strongly each variable should correlate with each of its `relatives`.

        Only the ratios matter. The default falls with the relative's rank.
        """
        ranks = np.arange(1, self.relatives.shape[1] + 1)
        return np.broadcast_to(ranks**-0.5, self.relatives.shape)


def entries_of(matrix: Array) -> Entries:
    """Return the function that looks up entries of a p × p matrix."""
    flat, p = matrix.ravel(), len(matrix)
    return lambda rows, columns: flat.take(p * rows + columns)


def among(entries: Entries, families: Indices, nugget: float = 0.0) -> Array:
    """Return a matrix's block (b × k × k) on each of the `families` (b × k), plus nugget · I."""
    return add_to_diagonal(entries(families[:, :, None], families[:, None, :]), nugget)


def _as_real_columns(relatives: Indices, parts: int) -> Indices:
    """Return each real column's parents: all the parts of its variable's closest relatives."""
    closest = relatives[:, : MOST_RELATIVES // parts, None]
    columns = np.where(closest < 0, -1, parts * closest + np.arange(parts))
    return columns.reshape(len(relatives), -1).repeat(parts, axis=0)
