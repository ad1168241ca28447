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


def _regress(
    view: View, parents: Indices, ridge: float, between: Callable[[Indices, Indices], Array]
) -> Any:
    """The sparse whitener, transposed. `parents` is p × k, with −1 where there is none.

    `between` gives the correlations of pairs of variables.
    """
    parents = parents[:, : int(view.sample.degrees // 2)]  # so that half are left for the residual
    p, k = parents.shape
    present, own = parents >= 0, np.arange(p)[:, None]
    among = between(parents[:, :, None], parents[:, None, :])
    among *= present[:, :, None] & present[:, None, :]
    among[:, np.arange(k), np.arange(k)] = 1 + ridge
    toward = between(own, parents) * present
    coefficients = np.linalg.solve(among, toward[..., None])[..., 0]
    residuals = np.maximum(1 + ridge - np.sum(coefficients * toward, axis=1), ridge)
    entries = np.hstack([np.ones((p, 1)), -coefficients]) / np.sqrt(residuals)[:, None]
    places = np.hstack([own, np.where(present, parents, own)])
    return sparse.csc_array((entries.ravel(), places.ravel(), (k + 1) * np.arange(p + 1)), (p, p))


@dataclass(frozen=True)
class Band(Model):
    width: int

    @property
    def label(self) -> str:
        return f"band({self.width})"

    def fit(self, view: View) -> Whitener:
        before = np.arange(view.sample.p)[:, None] - np.arange(1, self.width + 1)
        band = band_products(view.sample.values, self.width) / view.sample.m

        def between(first: Indices, second: Indices) -> Array:
            """With no p × p matrix, so that this serves data of any width."""
            lags = np.minimum(np.abs(first - second), self.width)
            return np.asarray(band[lags, np.maximum(first, second)])

        # Only enough ridge for exact copies, since smooth spectra leave residuals nearly as small.
        return Explicit(_regress(view, np.maximum(before, -1), 1e-6, between))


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
            # By Fisher's z, the largest of p² / 2 chance correlations is about this.
            bound = np.tanh(2 * np.sqrt(np.log(sample.p) / max(sample.degrees - 2, 1)))
            allowed &= np.abs(np.take_along_axis(view.correlation, candidates, 1)) > bound
        first = np.argsort(~allowed, axis=1, kind="stable")[:, : self.count]
        parents = np.take_along_axis(np.where(allowed, candidates, -1), first, 1)
        return _regress(view, parents, self.ridge, lambda *pairs: view.correlation[pairs])
