"""The members of `blend` that use the caller's `prior`, `coordinates` or `exposures`.

Each sees its array as a `Target`: the correlations and variances that the array leads us to expect.
"""

from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.blend.knowledge.target import Correlations, among, entries_of
from widecov.core.estimators.blend.member_models import MemberModel
from widecov.core.estimators.blend.regressions import regress_on_moments
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Chained, Diagonal, Whitener
from widecov.core.linalg import Array, Indices, column_squares
from widecov.runtime.caching import cached_property

_WIDEST_LOOKED_UP = 600  # up to which the sample's correlations are quicker as one p × p matrix
_DOUBT = 3.0  # times the sampling error of a log variance, since rows are seldom independent


@dataclass(frozen=True)
class Believed(MemberModel):
    """A member of `blend` that takes the correlations of the target `name` as they are.

    Its log variances are the samples', moved toward the target's by at least the share `pull`. With
    `rescaled`, each variable's residual is then brought toward the size that it has in the samples.
    """

    name: str
    pull: float = 0.0
    rescaled: bool = False
    nugget: float = 0.0

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "prior(pull=1, nugget=0, rescaled)"."""
        rescaled = ", rescaled" * self.rescaled
        return f"{self.name}(pull={self.pull:g}, nugget={self.nugget:g}{rescaled})"

    @property
    def knowledge(self) -> str:
        """The name of the caller's array that the model works from."""
        return self.name

    def rank(self, n: int) -> int:
        """Return n for exposures, whose factors may be as many as the samples, and else 0."""
        return n * (self.name == "exposures")

    def fit(self, view: View) -> Whitener:
        """Return the target's whitener, at the scale of the samples."""
        seen = _TargetInView.of(view, self.name)
        deviations = seen.deviations(self.pull)
        inner = seen.correlations.whitener(self.nugget)
        residuals = column_squares(inner.apply(view.sample.values / deviations)) / view.sample.m
        if not self.rescaled:
            return Chained(Diagonal(1 / deviations / np.sqrt(residuals.mean())), inner)
        sizes = np.sqrt(_pooled(residuals, view.sample.degrees))
        return Chained(Chained(Diagonal(1 / deviations), inner), Diagonal(1 / sizes))


@dataclass(frozen=True)
class OnRelatives(MemberModel):
    """A member of `blend` that regresses each variable on its closest relatives in a target.

    The moments are those of the samples and of the target `name`, which counts as so many `rows`.
    `pull` is as in `Believed`. With `measured`, the residual variances are the samples' own,
    and not the mixture's.
    """

    name: str
    count: int
    rows: float
    pull: float = 0.0
    measured: bool = False

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "prior neighbours(8, rows=10)"."""
        return f"{self.name} neighbours({self.count}, rows={self.rows:g})"

    @property
    def knowledge(self) -> str:
        """The name of the caller's array that the model works from."""
        return self.name

    def fit(self, view: View) -> Whitener:
        """Regress each variable on its relatives, and return the sparse whitener."""
        seen, sample = _TargetInView.of(view, self.name), view.sample
        parents = view.targets[self.name].parents[:, : self.count]
        deviations = seen.deviations(self.pull)
        trust = self.rows * sample.parts / (self.rows * sample.parts + sample.degrees)

        def moments(variables: slice, families: Indices) -> Array:
            scales = np.sqrt(trust / (1 - trust)) * deviations[families]
            mixed = seen.correlations.within(variables, families) * scales[:, :, None]
            mixed *= scales[:, None, :]
            mixed += _sample_correlations(view, families)
            mixed *= 1 - trust
            return np.asarray(mixed)

        whitener = regress_on_moments(parents, moments).whitener()
        if not self.measured:
            return whitener
        # Each parent uses up about half of a sample's degree of freedom.
        used = np.count_nonzero(parents >= 0, axis=1) * (1 - trust) / (2 * sample.degrees)
        residuals = column_squares(whitener.apply(sample.values)) / whitener.diagonal**2
        residuals /= sample.m * (1 - np.minimum(used, 0.8)) ** 2
        residuals += np.maximum(1 - sample.variances, 0)  # what was clipped counts as noise
        expected = (deviations / seen.correlations.whitener(0.0).diagonal) ** 2
        sizes = np.sqrt(expected * _pooled(residuals / expected, sample.degrees))
        return Chained(whitener, Diagonal(1 / sizes / whitener.diagonal))


class _TargetInView:
    """What a target expects of one view of a sample, in the units of that view."""

    def __init__(self, view: View, name: str) -> None:
        self._sample, target, units = view.sample, view.targets[name], view.scale * view.units
        self.correlations: Correlations = target.correlations(view.sample, units)
        self._varies = view.sample.variances > 0
        excess = 2 * np.log(units) - target.log_variances(units)
        self._excess = excess - excess[self._varies].mean()  # of the samples' log variances

    @classmethod
    def of(cls, view: View, name: str) -> "_TargetInView":
        """Return the target `name` in this view, which its members share."""
        if (cls, name) not in view.memo:
            view.memo[cls, name] = cls(view, name)
        seen: _TargetInView = view.memo[cls, name]
        return seen

    def deviations(self, pull: float) -> Array:
        """Return standard deviations (p) between the samples', which are 1, and the target's.

        Their logs go the share `pull` of the way, and then as far as chance explains the rest.
        """
        return np.asarray(np.exp(((1 - pull) * self._reliability - 1) * self._excess / 2))

    @cached_property
    def _reliability(self) -> Array:
        """The share (p) of each log variance's excess that is no chance, by empirical Bayes."""
        sample, varies = self._sample, self._varies
        fourth_moments = column_squares(sample.values**2) / sample.m
        kurtosis = fourth_moments / np.maximum(sample.variances, 1e-9) ** 2
        noise = _DOUBT * np.maximum(kurtosis - 1, 1) / sample.degrees
        spread = self._excess[varies].var()
        signal = max(spread - noise[varies].mean(), 0.1 * spread)
        return np.asarray(varies * signal / (signal + noise))


def _sample_correlations(view: View, families: Indices) -> Array:
    """Return the samples' correlations (b × k × k) within each of the `families` (b × k)."""
    if view.sample.p <= _WIDEST_LOOKED_UP:
        return among(entries_of(view.correlation), families)
    columns = view.variables[families]
    products = columns @ columns.mT / view.sample.m
    np.einsum("bii->bi", products)[...] = 1
    return np.asarray(products)


def _pooled(variances: Array, degrees: float) -> Array:
    """Return sample `variances` (p), each pulled toward the others as far as chance allows."""
    logs = np.log(np.maximum(variances, 1e-3 * np.median(variances[variances > 0])))
    spread = max(logs.var() - 2 / degrees, 0.02)
    prior_degrees = max(2 / spread, 2)
    typical = np.exp(logs.mean() + min(spread, 4) / 2)
    return np.asarray((degrees * variances + prior_degrees * typical) / (degrees + prior_degrees))
