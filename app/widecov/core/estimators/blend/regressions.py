"""The members of `blend` that regress each variable on a few of those before it, its parents."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from widecov.core.estimators.blend.member_models import MemberModel
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import WIDEST_AS_ARRAY, Explicit, Whitener
from widecov.core.forms.whitened import upper_root
from widecov.core.linalg import Array, Indices, band_products, blocks
from widecov.core.samples.sample import Sample

_FAMILIES_AT_ONCE = 64  # so that their matrices stay in the cache


@dataclass(frozen=True)
class SparseRows:
    """A lower triangular whitening matrix W (p × p), held as k entries for each row.

    Each row's first entry is its diagonal.
    """

    places: Indices  # p × k; an absent entry is a 0 on the diagonal
    entries: Array

    def whitener(self) -> Whitener:
        """Return the matrix as a `Whitener`: dense for few variables, and else sparse."""
        p, k = self.places.shape
        if p > WIDEST_AS_ARRAY:
            parts = self.entries.ravel(), self.places.ravel(), k * np.arange(p + 1)
            return Explicit(sparse.csc_array(parts, (p, p)))
        lower, own = np.zeros((p, p)), np.arange(p)
        lower[own[:, None], self.places] = self.entries
        lower[own, own] = self.entries[:, 0]
        return Explicit(lower.T)

    def precision(self) -> Array:
        """Return the dense precision WᵀW (p × p) that this whitening matrix W implies."""
        p, places, entries = len(self.places), self.places, self.entries
        cells = (p * places[:, :, None] + places[:, None, :]).ravel()
        products = (entries[:, :, None] * entries[:, None, :]).ravel()
        return np.asarray(np.bincount(cells, products, p * p), np.float64).reshape(p, p)


@dataclass(frozen=True)
class Band(MemberModel):
    """A member of `blend` that regresses each variable on the `width` just before it."""

    width: int

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "band(9)"."""
        return f"band({self.width})"

    def fit(self, view: View) -> Whitener:
        """Regress each variable on those just before it, and return the banded whitener."""
        lags = _affordable(view, np.arange(1, self.width + 1)[None])[0]
        before = np.maximum(np.arange(view.sample.p)[:, None] - lags, -1)
        band = band_products(view.sample.values, len(lags)) / view.sample.m
        # With no p × p matrix, so that this serves data of any width.
        later = before[:, np.minimum.outer(lags, lags) - 1]
        among = band[np.abs(lags - lags[:, None]), later]
        # Only enough ridge for exact copies, since smooth spectra leave residuals nearly as small.
        return _regress(before, 1e-6, among, band[1:].T).whitener()


@dataclass(frozen=True)
class Neighbours(MemberModel):
    """A member of `blend` that regresses each variable on its most correlated earlier ones.

    Each is a ridge regression on up to `count` variables. With several `orders` of the variables,
    their precisions are averaged.
    """

    count: int
    ridge: float
    orders: int = 1
    beyond_chance: bool = False  # only correlations that no pair of independent ones would reach

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "neighbours(6, ridge=0.001, orders=1)"."""
        kind = "clear neighbours" if self.beyond_chance else "neighbours"
        return f"{kind}({self.count}, ridge={self.ridge:g}, orders={self.orders})"

    def fit(self, view: View) -> Whitener:
        """Regress each variable on its most correlated earlier ones, and return the whitener.

        With several `orders` of the variables, it is the dense factor of their mean precision.
        """
        place, random = np.arange(view.sample.p), np.random.default_rng(0)
        if self.orders == 1:
            return self._in_order(view, place).whitener()
        orders: list[SparseRows] = []
        while len(orders) < (2 if view.is_rough else self.orders):
            orders += [self._in_order(view, place), self._in_order(view, -place)]
            place = random.permutation(place)
        precision = functools.reduce(operator.iadd, (rows.precision() for rows in orders))
        precision /= len(orders)
        return Explicit(upper_root(precision))

    def _in_order(self, view: View, place: Indices) -> SparseRows:
        """Regress each variable on its most correlated ones among those earlier in an order.

        `place` (p) gives each variable's position in that order.
        """
        candidates, sample, flat = view.strongest, view.sample, view.correlation.ravel()
        own = np.arange(sample.p)[:, None]
        allowed = place[candidates] < place[:, None]
        if self.beyond_chance:
            allowed &= _beyond_chance(flat[sample.p * own + candidates], sample)
        first = _affordable(view, np.argsort(~allowed, axis=1, kind="stable")[:, : self.count])
        parents = np.where(allowed[own, first], candidates[own, first], -1)
        among = flat[sample.p * parents[:, :, None] + np.maximum(parents, 0)[:, None, :]]
        return _regress(parents, self.ridge, among, flat[sample.p * parents + own])


@dataclass(frozen=True)
class Predecessors(MemberModel):
    """A member of a wide `blend` that regresses each variable on its most correlated earlier ones.

    It is the model of `Neighbours` in the variables' own order, fitted with no p × p matrix.
    """

    count: int
    ridge: float
    beyond_chance: bool = False

    @property
    def label(self) -> str:
        """The model's name in the reply, which is that of the same `Neighbours` model."""
        return Neighbours(self.count, self.ridge, 1, self.beyond_chance).label

    @property
    def searches(self) -> bool:
        """True: the model needs the search for each variable's most correlated earlier ones."""
        return True

    def fit(self, view: View) -> Whitener:
        """Regress each variable on the earlier ones that a search found; return the whitener."""
        near = view.neighbourhoods
        parents = near.parents
        if self.beyond_chance:
            parents = np.where(_beyond_chance(near.toward, view.sample), parents, -1)
        k = (parents := _affordable(view, parents[:, : self.count])).shape[1]
        among, toward = near.among[:, :k, :k].copy(), near.toward[:, :k]
        return _regress(parents, self.ridge, among, toward).whitener()


def _affordable(view: View, parents: Indices) -> Indices:
    """Cut each variable's regressors, `parents` (p × k), to half the degrees of freedom at most."""
    return parents[:, : int(view.sample.degrees // 2)]


def _regress(parents: Indices, ridge: float, among: Array, toward: Array) -> SparseRows:
    """Ridge-regress each variable on its `parents`, and return the whitener that this implies.

    `parents` (p × k) holds indices of variables, with −1 where there is none. `among` (p × k × k,
    and overwritten) holds the parents' correlations, and `toward` (p × k) those with their child.
    """
    present = parents >= 0
    lacking = np.flatnonzero(~present.all(axis=1))
    among[lacking] *= present[lacking, :, None] & present[lacking, None, :]
    np.einsum("ijj->ij", among)[...] = 1 + ridge
    entries = _whitening_rows(among, toward * present, 1 + ridge, least_residual=ridge)
    return SparseRows(families_of(parents), entries)


def _whitening_rows(
    among: Array, toward: Array, variances: Array | float, *, least_residual: Array | float
) -> Array:
    """Solve b regressions on k parents, and return the weights (b × (k + 1)) that whiten each.

    The first weight is the variable's own. `among` (b × k × k) holds the parents' covariances,
    `toward` (b × k) theirs with the variable, and `variances` the variable's.
    """
    coefficients = np.linalg.solve(among, toward[..., None])[..., 0]
    residuals = np.maximum(variances - np.vecdot(coefficients, toward), least_residual)
    roots = residuals[:, None] ** -0.5
    return np.concatenate([roots, -roots * coefficients], axis=1)


def families_of(parents: Indices) -> Indices:
    """Return each variable and then its `parents` (p × (k + 1)), with itself in place of a −1."""
    own = np.arange(len(parents))[:, None]
    return np.concatenate([own, np.where(parents < 0, own, parents)], axis=1)


def regress_on_moments(parents: Indices, moments: Callable[[slice, Indices], Array]) -> SparseRows:
    """Regress each variable on its `parents` (p × k, with −1 for none), a block of them at a time.

    `moments` takes b consecutive variables and their families, as `families_of` gives those. It
    returns a new array of the covariances within each family, which are positive definite.
    """
    places = families_of(parents)
    entries = np.empty(places.shape)
    for some in blocks(len(places), _FAMILIES_AT_ONCE):
        within, absent = moments(some, places[some]), np.nonzero(parents[some] < 0)
        among, toward = within[:, 1:, 1:], within[:, 1:, 0]
        among[absent], among.mT[absent], toward[absent] = 0, 0, 0
        among[*absent, absent[1]] = 1
        variances = within[:, 0, 0]
        entries[some] = _whitening_rows(among, toward, variances, least_residual=1e-12 * variances)
    return SparseRows(places, entries)


def _beyond_chance(correlations: Array, sample: Sample) -> Any:
    """Mark the correlations too large to arise by chance among p independent variables.

    The bound is about the largest of p² / 2 chance correlations, by Fisher's z.
    """
    bound = np.tanh(2 * np.sqrt(np.log(sample.p) / max(sample.degrees - 2, 1)))
    return np.abs(correlations) > bound
