"""Linear shrinkage toward a multiple of the identity, equal to scikit-learn's."""

from abc import abstractmethod
from dataclasses import dataclass

from widecov.core.estimators.eigenvalue_method import KeepsEigenvectors, NewEigenvalues
from widecov.core.linalg import Array, row_squares
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

_SATURATED = 0.9
_SPHERICAL = 1e-12  # below this, only rounding sets S apart from a multiple of the identity


@dataclass(frozen=True)
class _LinearShrinkage(KeepsEigenvectors):
    """Σ̂ = (1 − s) S + s μ I, with μ = tr(S) / p and, as in scikit-learn, S = XᵀX / n."""

    takes_weights = True
    stacks = True

    @abstractmethod
    def shrinkage(self, sample: Sample, mean_square: float, mu: float) -> float:
        """`mean_square` is tr(S²) / (p μ²)."""

    def eigenvalues(self, sample: Sample) -> NewEigenvalues:
        values: Array = sample.eigenpairs.values * (sample.degrees / sample.effective_samples)
        mu = float(values.sum()) / sample.p
        relative = values / mu
        mean_square = float(relative @ relative) / sample.p
        shrinkage = self.shrinkage(sample, mean_square, mu)
        notices: tuple[Notice, ...] = ()
        if shrinkage < 1e-10 and len(values) < sample.p:
            shrinkage = Oas().shrinkage(sample, mean_square, mu)
            message = (
                "The Ledoit-Wolf formula gives no shrinkage here, as it does for any two centred "
                "samples, and that leaves a singular matrix. The OAS shrinkage was used instead."
            )
            notices = (FitWarning.SHRINKAGE_REPLACED(message),)
        elif shrinkage > _SATURATED and sample.p > 1:
            message = (
                f"The shrinkage is {shrinkage:.3f}, so the estimate is almost a multiple of the "
                "identity and keeps next to nothing of the data. Unless the variables really are "
                "independent and alike, try standardize=true or method=blend."
            )
            notices = (FitWarning.SHRINKAGE_SATURATED(message),)
        shrunk = (1 - shrinkage) * values + shrinkage * mu
        return NewEigenvalues(shrunk, shrinkage * mu, {"shrinkage": shrinkage}, notices)


@dataclass(frozen=True)
class LedoitWolf(_LinearShrinkage):
    name = "ledoit_wolf"
    best_for = (
        "Matching scikit-learn's LedoitWolf; covariances close to a multiple of the identity."
    )
    source = (
        "Ledoit and Wolf (2004), A well-conditioned estimator for large-dimensional covariance "
        "matrices"
    )

    def shrinkage(self, sample: Sample, mean_square: float, mu: float) -> float:
        # S is a sum of the samples' outer products, each by its share of the weight.
        count, squares = sample.effective_samples, row_squares(sample.values)
        fourth = float((shares := squares / squares.sum()) @ shares) * sample.p
        error, distance = fourth - mean_square / count, mean_square - 1
        return min(max(error / distance, 0.0), 1.0) if distance > _SPHERICAL else 0.0


@dataclass(frozen=True)
class Oas(_LinearShrinkage):
    name = "oas"
    best_for = "Matching scikit-learn's OAS; very few Gaussian samples."
    source = (
        "Chen, Wiesel, Eldar and Hero (2010), Shrinkage algorithms for MMSE covariance estimation"
    )

    def shrinkage(self, sample: Sample, mean_square: float, mu: float) -> float:
        distance = (sample.effective_samples + 1) * (mean_square - 1)
        return min((mean_square + sample.p) / distance, 1.0) if distance > 0 else 1.0
