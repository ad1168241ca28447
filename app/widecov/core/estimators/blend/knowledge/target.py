"""`Target`, the one interface through which `blend`'s members see any kind of knowledge."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.blend.regressions import families_of, regress_on_moments
from widecov.core.estimators.blend.whiteners import DiagonalPlusLowRank, Explicit, Whitener
from widecov.core.forms.base import low_rank_factors
from widecov.core.linalg import Array, Indices, add_to_diagonal, blocks, inverse_root, row_squares
from widecov.core.samples.sample import Sample

MOST_RELATIVES = 20  # real columns that a variable is regressed on
_FAMILIES_AT_ONCE = 256

Entries = Callable[[Indices, Indices], Array]  # of a p × p matrix, at indices that broadcast


class Correlations(ABC):
    """A model of the correlations R among the p real columns of a sample."""

    @abstractmethod
    def within(self, variables: slice, families: Indices) -> Array:
        """Return R's blocks (b × k × k) on the `families` (b × k) of b consecutive `variables`.

        A family is a variable and then the first of its parents. The result may not be changed.
        """

    @abstractmethod
    def whitener(self, nugget: float) -> Whitener:
        """Return the whitener of R + nugget · I."""


class FixedCorrelations(Correlations):
    """Correlations that no fold changes, so that their blocks and whiteners are made only once.

    With a `matrix`, the whitener is exact. Otherwise it regresses each variable on its `parents`
    alone, in memory linear in p, which is Vecchia's approximation.
    """

    def __init__(self, entries: Entries, parents: Indices, matrix: Array | None = None) -> None:
        self._parents, self._matrix, self._whiteners = parents, matrix, dict[float, Whitener]()
        families = families_of(parents)
        self._blocks = np.empty((*families.shape, families.shape[1]))
        for some in blocks(len(families), _FAMILIES_AT_ONCE):
            self._blocks[some] = among(entries, families[some])

    def within(self, variables: slice, families: Indices) -> Array:
        """Return the stored blocks of these variables, cut to the size of their `families`."""
        return self._blocks[variables, : families.shape[1], : families.shape[1]]

    def whitener(self, nugget: float) -> Whitener:
        """Return the whitener of the correlations plus a nugget, from the cache if it is there."""
        if nugget not in self._whiteners:
            self._whiteners[nugget] = self._new_whitener(nugget)
        return self._whiteners[nugget]

    def _new_whitener(self, nugget: float) -> Whitener:
        """Factorise the correlations plus a nugget, exactly or by regressions on the parents."""
        if self._matrix is not None:
            return Explicit(inverse_root(add_to_diagonal(self._matrix.copy(), nugget)))
        return regress_on_moments(
            self._parents, lambda some, _: add_to_diagonal(self._blocks[some].copy(), nugget)
        ).whitener()


@dataclass(frozen=True, eq=False)
class FactorCorrelations(Correlations):
    """Correlations from a few factors: R = L Lᵀ off the diagonal, for the `loadings` L.

    Variables that share one of the `small_groups`, which are too small for factors of their own,
    have residuals with the correlation `in_groups`. The whitener leaves that out.
    """

    loadings: Array  # p × r, with rows shorter than 1
    small_groups: Indices  # g × p; a variable that is in none has a number of its own
    in_groups: Array  # g

    def within(self, variables: slice, families: Indices) -> Array:
        """Return the correlations that the factors and the small groups give within `families`."""
        loadings = self.loadings[families]
        found, residuals = loadings @ loadings.mT, np.sqrt(1 - row_squares(loadings))
        for groups, correlation in zip(self.small_groups[:, families], self.in_groups, strict=True):
            together = groups[:, :, None] == groups[:, None]
            found += correlation * together * residuals[:, :, None] * residuals[:, None]
        np.einsum("bii->bi", found)[...] = 1
        return np.asarray(found)

    def whitener(self, nugget: float) -> Whitener:
        """Return the Kalman filter that whitens the factors, the residuals and a nugget."""
        own, weights = 1 + nugget - row_squares(self.loadings), np.ones(self.loadings.shape[1])
        return DiagonalPlusLowRank(low_rank_factors(own, self.loadings.T, weights, None))


class Target(ABC):
    """The correlations and variances that one array of the caller's knowledge leads us to expect.

    Its variables are in the order in which they are fitted.
    """

    def __init__(self, relatives: Indices, sample: Sample) -> None:
        """Set up the target for the variables of `sample`.

        `relatives` lists the earlier variables that are most like each one, closest first, with −1
        where there are too few.
        """
        self.parents = _as_real_columns(relatives, sample.parts)  # p × up to MOST_RELATIVES
        self._is_standardized = sample.scale is not None

    @abstractmethod
    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Return the correlations that this knowledge expects of a standardised `sample`.

        `units` (p) is what the caller's data were divided by to make that sample.
        """

    def log_variances(self, units: Array) -> Array:
        """Return the expected log variances (p), in the caller's units and up to a constant.

        By default all are equal. If the caller has had the data standardised, they are those of
        `units` (p), the samples' own standard deviations.
        """
        return np.asarray(2 * np.log(units) * self._is_standardized)


def entries_of(matrix: Array) -> Entries:
    """Return the function that looks up entries of a p × p matrix."""
    flat, p = matrix.ravel(), len(matrix)
    return lambda rows, columns: flat.take(p * rows + columns)


def among(entries: Entries, families: Indices) -> Array:
    """Return a matrix's block (b × k × k) on each of the `families` (b × k) of indices."""
    return entries(families[:, :, None], families[:, None, :])


def _as_real_columns(relatives: Indices, parts: int) -> Indices:
    """Return each real column's parents: all the parts of its variable's closest relatives."""
    closest = relatives[:, : MOST_RELATIVES // parts, None]
    columns = np.where(closest < 0, -1, parts * closest + np.arange(parts))
    return columns.reshape(len(relatives), -1).repeat(parts, axis=0)
