"""The members of `blend` that find the drivers which many variables share.

Two shortcuts serve every fit. The `factor` members find their few components by subspace iteration.
And up to 400 variables, `oas` replaces `cross_validated` where the rows are nearly white, as
`_is_nearly_white` judges.
"""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from widecov.core.estimators.blend.member_models import MemberModel
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import (
    WIDEST_AS_ARRAY,
    Chained,
    DiagonalPlusLowRank,
    Explicit,
    Whitener,
)
from widecov.core.estimators.cross_validated import CrossValidated, RoughlyCrossValidated
from widecov.core.estimators.factor import Factor, factors_of, most_factors
from widecov.core.estimators.linear import Oas
from widecov.core.linalg import add_to_diagonal, inverse_root, weighted_gram
from widecov.core.method import Method, checked_fit
from widecov.core.samples.sample import Sample

_FAINT = 0.2  # the most of the sample that `oas` may keep, for its rows to count as nearly white
_FAR_BELOW = 0.2  # as a share of the least eigenvalue that noise would have
_FEWEST = 40  # degrees of freedom, and variables; with fewer, the test tells too little


@dataclass(frozen=True)
class Drivers(MemberModel):
    """A member of `blend` that models the covariance as a diagonal plus a low rank.

    The model `after`, if any, takes out local structure first, and this one finds the drivers in
    what is left.
    """

    after: MemberModel | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def method_label(self) -> str:
        """The name of the method that finds the drivers, such as "factor(rank=4)"."""

    @abstractmethod
    def fit_drivers(self, view: View) -> Whitener:
        """Return the whitener of the drivers in a view, which `after` has whitened already."""

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "band(3) then cross_validated"."""
        return f"{self.after.label} then {self.method_label}" if self.after else self.method_label

    @property
    def searches(self) -> bool:
        """Whether the model `after`, applied first, needs the search for correlated variables."""
        return self.after is not None and self.after.searches

    @property
    def knowledge(self) -> str | None:
        """The name of the caller's array that the model `after` works from, if any."""
        return self.after.knowledge if self.after else None

    def rank(self, n: int) -> int:
        """Return the most that the low rank can be, which is the number of samples."""
        return n

    def fit(self, view: View) -> Whitener:
        """Whiten the view by any model `after`, find the drivers, and return the whole whitener."""
        if not self.after:
            return self.fit_drivers(view)
        first = self.after.whitener(view)
        rest = view.sample.with_values(first.apply(view.sample.values))
        return Chained(first, self.fit_drivers(View(rest, view.scale, is_rough=view.is_rough)))


@dataclass(frozen=True)
class CommonFactors(Drivers):
    """The model of the method `factor`: up to `count` factors, and a noise for each variable."""

    count: int
    exact: bool = False  # from all the eigenpairs, just as the method has them

    @property
    def method_label(self) -> str:
        """The method's name with its rank, such as "factor(rank=4)"."""
        return f"{Factor.name}(rank={self.count})"

    def rank(self, n: int) -> int:
        """Return the most that the low rank can be: the number of factors, or n if that is less."""
        return min(self.count, n)

    def fit_drivers(self, view: View) -> Whitener:
        """Take the factors from the leading eigenpairs, and return their model's whitener."""
        pairs = view.sample.eigenpairs if self.exact else view.leading_eigenpairs(2 * self.count)
        count = min(self.count, most_factors(view.sample, pairs))
        return DiagonalPlusLowRank(factors_of(view.sample, pairs, count))


@dataclass(frozen=True)
class LinearShrinkage(Drivers):
    """The model of the method `oas`: the sample covariance, shrunk toward a multiple of I."""

    @property
    def method_label(self) -> str:
        """The method's name: "oas"."""
        return Oas.name

    def fit_drivers(self, view: View) -> Whitener:
        """Return the whitener of the shrunk covariance, with no eigenvectors if p is small."""
        sample = view.sample
        if sample.p > WIDEST_AS_ARRAY:
            return _whitener_by(Oas(), view.decomposed)
        share, unit = _oas_intensity(view), sample.degrees / sample.effective_samples
        covariance = view.covariance() * ((1 - share) * unit)
        add_to_diagonal(covariance, share * unit * sample.variances.mean())
        return Explicit(inverse_root(covariance))


@dataclass(frozen=True)
class HeldOutShrinkage(Drivers):
    """The model of the method `cross_validated`: each eigenvector at its held-out variance."""

    exact: bool = False  # with no shortcut, just as the method does it

    @property
    def method_label(self) -> str:
        """The method's name: "cross_validated"."""
        return CrossValidated.name

    def fit_drivers(self, view: View) -> Whitener:
        """Cross-validate the eigenvalues, and return the whitener of that covariance.

        Where the rows are nearly white, linear shrinkage does as well for a tenth of the work.
        """
        if self.exact:
            fitted = checked_fit(CrossValidated(), view.sample)
            return DiagonalPlusLowRank(fitted.form.factors())
        if view.sample.p <= WIDEST_AS_ARRAY and _is_nearly_white(view):
            return LinearShrinkage().whitener(view)
        method = RoughlyCrossValidated() if view.is_rough else CrossValidated()
        return _whitener_by(method, view.decomposed)


def _oas_intensity(view: View) -> float:
    """Return the share by which `oas` shrinks the view's covariance, from its Gram matrix alone."""
    sample, gram, parts = view.sample, view.gram, view.sample.parts
    mean_square = sample.p * float(np.vdot(relative := gram / np.trace(gram), relative))
    count = sample.effective_samples / parts
    return Oas().intensity(count, sample.p // parts, mean_square, 0, parts)


def _is_nearly_white(view: View) -> bool:
    """Tell whether the view's eigenvalues spread hardly more than those of pure noise would.

    `oas` then keeps little of the sample. With fewer rows than variables the noise hides more, and
    so it must keep even less. With more rows, no eigenvalue may lie far below those of noise, as
    that of a total beside its parts does; `oas` would not notice it.
    """
    degrees, p = view.sample.degrees, view.sample.p
    if min(degrees, p) < _FEWEST or (1 - _oas_intensity(view)) * max(p / degrees, 1) > _FAINT:
        return False
    if degrees <= p:
        return True
    least_of_noise = (1 - np.sqrt(p / degrees)) ** 2 * np.trace(view.gram) / p
    try:
        np.linalg.cholesky(add_to_diagonal(view.gram.copy(), -_FAR_BELOW * least_of_noise))
    except np.linalg.LinAlgError:
        return False
    return True


def _whitener_by(method: Method, sample: Sample) -> Whitener:
    """Fit a method that gives a diagonal plus a low rank, and return the estimate's whitener."""
    factors = checked_fit(method, sample).form.factors()
    if sample.p > min(WIDEST_AS_ARRAY, 2 * len(factors["weights"])):
        return DiagonalPlusLowRank(factors)
    covariance = weighted_gram(factors["loadings"].T, factors["weights"])
    return Explicit(inverse_root(add_to_diagonal(covariance, factors["diagonal"])))
