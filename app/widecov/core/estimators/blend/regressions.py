"""Members that regress each variable on a few of those before it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.forms.whitened import upper_root
from widecov.core.linalg import Array, Indices, band_products
from widecov.core.samples.sample import Sample


def _regress(view: View, parents: Indices, ridge: float, among: Array, toward: Array) -> Any:
    """The sparse whitener, transposed. `parents` is p × k, with −1 where there is none.

    `among` (p × k × k) holds the parents' correlations, and `toward` those with their child.
    """
    p, k = len(parents), min(parents.shape[1], int(view.sample.degrees // 2))  # half are left
    parents, own = parents[:, :k], np.arange(p)[:, None]
    present = parents >= 0
    among = among[:, :k, :k] * (present[:, :, None] & present[:, None, :])
    among[:, np.arange(k), np.arange(k)] = 1 + ridge
    toward = toward[:, :k] * present
    coefficients = np.linalg.solve(among, toward[..., None])[..., 0]
    residuals = np.maximum(1 + ridge - np.sum(coefficients * toward, axis=1), ridge)
    entries = np.hstack([np.ones((p, 1)), -coefficients]) / np.sqrt(residuals)[:, None]
    places = np.hstack([own, np.where(present, parents, own)])
    return sparse.csc_array((entries.ravel(), places.ravel(), (k + 1) * np.arange(p + 1)), (p, p))


def _looked_up(
    parents: Indices, between: Callable[[Indices, Indices], Array]
) -> tuple[Array, Array]:
    """`among` and `toward`, where `between` gives the correlations of pairs of variables."""
    own = np.arange(len(parents))[:, None]
    return between(parents[:, :, None], parents[:, None, :]), between(own, parents)


def _beyond_chance(correlations: Array, sample: Sample) -> Any:
    """By Fisher's z, the largest of p² / 2 chance correlations is about this bound."""
    bound = np.tanh(2 * np.sqrt(np.log(sample.p) / max(sample.degrees - 2, 1)))
    return np.abs(correlations) > bound


@dataclass(frozen=True)
class Band(Model):
    width: int

    @property
    def label(self) -> str:
        return f"band({self.width})"

    def fit(self, view: View) -> Whitener:
        before = np.maximum(np.arange(view.sample.p)[:, None] - np.arange(1, self.width + 1), -1)
        band = band_products(view.sample.values, self.width) / view.sample.m

        def between(first: Indices, second: Indices) -> Array:
            """With no p × p matrix, so that this serves data of any width."""
            lags = np.minimum(np.abs(first - second), self.width)
            return np.asarray(band[lags, np.maximum(first, second)])

        # Only enough ridge for exact copies, since smooth spectra leave residuals nearly as small.
        return Explicit(_regress(view, before, 1e-6, *_looked_up(before, between)))


@dataclass(frozen=True)
class Neighbours(Model):
    """On the `count` most correlated. The precisions of several `orders` are averaged."""

    count: int
    ridge: float
    orders: int = 1
    beyond_chance: bool = False  # only correlations that no pair of independent ones would reach

    @property
    def label(self) -> str:
        kind = "clear neighbours" if self.beyond_chance else "neighbours"
        return f"{kind}({self.count}, ridge={self.ridge:g}, orders={self.orders})"

    def fit(self, view: View) -> Whitener:
        place, random = np.arange(view.sample.p), np.random.default_rng(0)
        if self.orders == 1:
            return Explicit(self._in_order(view, place))
        uppers: list[Any] = []
        while len(uppers) < self.orders:
            uppers += [self._in_order(view, place), self._in_order(view, -place)]
            place = random.permutation(place)
        together = sparse.hstack(uppers)
        precision: Array = (together @ together.T).toarray() / len(uppers)
        return Explicit(upper_root(precision))

    def _in_order(self, view: View, place: Indices) -> Any:
        candidates, sample = view.strongest, view.sample
        allowed = place[candidates] < place[:, None]
        if self.beyond_chance:
            allowed &= _beyond_chance(np.take_along_axis(view.correlation, candidates, 1), sample)
        first = np.argsort(~allowed, axis=1, kind="stable")[:, : self.count]
        parents = np.take_along_axis(np.where(allowed, candidates, -1), first, 1)
        found = _looked_up(parents, lambda *pairs: view.correlation[pairs])
        return _regress(view, parents, self.ridge, *found)


@dataclass(frozen=True)
class Predecessors(Model):
    """As `Neighbours` in the variables' own order, with no p × p matrix."""

    count: int
    ridge: float
    beyond_chance: bool = False

    @property
    def label(self) -> str:
        return Neighbours(self.count, self.ridge, 1, self.beyond_chance).label

    @property
    def searches(self) -> bool:
        return True

    def fit(self, view: View) -> Whitener:
        near = view.neighbourhoods
        parents = near.parents
        if self.beyond_chance:
            parents = np.where(_beyond_chance(near.toward, view.sample), parents, -1)
        parents = parents[:, : self.count]
        return Explicit(_regress(view, parents, self.ridge, near.among, near.toward))
