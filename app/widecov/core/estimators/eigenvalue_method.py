"""The base of every method that keeps the sample eigenvectors and replaces the eigenvalues.

Where the rank r is below min(m, p), a formula sees wide data as r samples, and tall data as r
variables. The remaining directions of tall data get r / (pm) times the smallest eigenvalue.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from widecov.core.forms import LowRank
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method, Price
from widecov.core.samples.folds import Fold
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

_EIGENVALUES_RAISED = FitWarning.MIXED_UNITS(
    "The sample eigenvalues span more than 1e26, so the smallest were raised and the variances of "
    "the small variables are too high. Set standardize=true.",
)


@dataclass(frozen=True)
class Spectrum:
    """The non-zero sample eigenvalues, as those of a full-rank problem with p variables.

    Shrinkage formulas assume rank min(m, p), for m degrees of freedom. Where it is lower, wide data
    count as that many samples, and tall data as that many variables.
    """

    values: Array  # descending, with mean 1
    p: int
    m: int

    @property
    def ratio(self) -> float:
        """The concentration c = p / m: variables per degree of freedom."""
        return self.p / self.m

    @property
    def nullity(self) -> int:
        """The number of sample eigenvalues that are zero."""
        return self.p - len(self.values)


@dataclass(frozen=True)
class NewEigenvalues:
    """The eigenvalues that a method puts in place of the sample's, and what it reports."""

    values: Array  # one for each sample eigenvector
    null_value: float  # for every direction that those do not span
    parameters: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class KeepsEigenvectors(Method):
    """A method that changes only the eigenvalues: Σ̂ = Vᵀ diag(d) V + d₀ (I − VᵀV).

    V (r × p) holds the sample eigenvectors, and d₀ is the one value of the null space.
    """

    @abstractmethod
    def eigenvalues(self, sample: Sample) -> NewEigenvalues:
        """Return the new eigenvalue of each sample eigenvector (r), and that of the null space.

        They are in the units of `sample.values`.
        """

    def fit(self, sample: Sample) -> Estimate:
        """Return the estimate made of the sample eigenvectors and this method's eigenvalues."""
        new = self.eigenvalues(sample)
        form = LowRank(sample.eigenpairs.vectors, new.values, new.null_value)
        return Estimate(form, new.parameters, new.notices)

    def price(self, n: int, p: int) -> Price:
        """Return the default work and memory of a fit, noting that eigenvalues are cheap."""
        return replace(super().price(n, p), cheap_eigenvalues=True)

    def held_out(self, fold: Fold) -> Array:
        """Return each held-out row's log-likelihood, from the fold's cached eigen-coordinates.

        That takes no work that grows with p. An ill-conditioned fold takes a whole fit instead.
        """
        if not fold.train.eigenpairs.well_conditioned:
            return super().held_out(fold)
        new, (squares, rest) = self.eigenvalues(fold.train), fold.projection
        total = squares @ (1 / new.values) + np.log(new.values).sum()
        if nullity := fold.train.p - len(new.values):
            total += rest / new.null_value + nullity * np.log(new.null_value)
        return np.asarray(-0.5 * (total + fold.train.p * np.log(2 * np.pi)))


@dataclass(frozen=True)
class EigenvalueMethod(KeepsEigenvectors):
    """A method whose new eigenvalues come from a formula, `shrink`, on the sample's.

    This class rescales the eigenvalues for the formula, and handles samples of deficient rank.
    """

    @abstractmethod
    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        """Return the new eigenvalue of each sample eigenvector (r), and that of the null space.

        They are in the units of `spectrum`, whose values have mean 1.
        """

    def eigenvalues(self, sample: Sample) -> NewEigenvalues:
        """Apply `shrink` to the sample eigenvalues at mean 1, and scale the result back."""
        pairs = sample.eigenpairs
        rank, unit = len(pairs.values), float(pairs.values.mean())
        p, m = (sample.p, rank) if sample.p > sample.m else (rank, sample.m)
        # A formula sees a complex sample's eigenvalues once each. Folds measure them in pairs.
        copies = 1 if self.uses_folds else sample.parts
        spectrum = Spectrum(pairs.values[::copies] / unit, p // copies, m // copies)
        values, null_value = self.shrink(spectrum, sample)
        values = values.repeat(copies)
        if unseen := sample.p - p:
            # Enough samples show no variance at all there; this much keeps the inverse usable.
            null_value = float(values.min()) * rank / (sample.p * m)
            values = values * (1 - unseen * null_value / values.sum())
        notices = (_EIGENVALUES_RAISED,) if pairs.floored else ()
        return NewEigenvalues(values * unit, null_value * unit, notices=notices)


def made_decreasing(values: Array, null_value: float, nullity: int) -> tuple[Array, float]:
    """Put r eigenvalues, and then the null space's, in decreasing order by isotonic regression.

    `null_value` counts `nullity` times.
    """
    if not nullity:
        return isotonic_regression(values, increasing=False).x, null_value
    weights = np.append(np.ones(len(values)), nullity)
    fitted = isotonic_regression(np.append(values, null_value), weights=weights, increasing=False).x
    return fitted[:-1], float(fitted[-1])
