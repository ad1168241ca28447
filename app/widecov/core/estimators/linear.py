"""Linear shrinkage of the sample covariance toward a target F: Σ̂ = (1 − s) S + s F.

Toward a multiple of the identity, `ledoit_wolf` and `oas` equal scikit-learn's. The other targets
of `ledoit_wolf` are in `shrinkage_targets` and `toward_prior`.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from widecov.core.estimators.eigenvalue_method import KeepsEigenvectors, NewEigenvalues
from widecov.core.estimators.shrinkage_targets import (
    SATURATED,
    SINGULAR,
    has_fixed_sum,
    shrunk_toward,
)
from widecov.core.estimators.toward_prior import TowardPrior, too_little_shrinkage
from widecov.core.linalg import (
    Array,
    add_to_diagonal,
    eigen,
    row_squares,
)
from widecov.core.method import Estimate, Informable, Method, Price, Stackable
from widecov.core.number_fields import REAL, NumberField
from widecov.core.samples.folds import Fold
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack, StackedEstimate
from widecov.errors import UnusableError
from widecov.vocabulary.warnings import FitWarning, Notice

_SPHERICAL = 1e-12  # below this, only rounding sets S apart from a multiple of the identity


@dataclass(frozen=True)
class _LinearShrinkage(KeepsEigenvectors, Stackable):
    """Shrinkage of the sample covariance S toward a multiple of I: Σ̂ = (1 − s) S + s μ I.

    s is the shrinkage intensity, μ = tr(S) / p and, as in scikit-learn, S = XᵀX / n.
    """

    takes_weights = True

    @abstractmethod
    def intensity(
        self, count: float, p: int, mean_square: float, fourth: float, parts: int
    ) -> float:
        """Return the shrinkage intensity, in [0, 1], for `count` samples of p variables.

        `mean_square` is tr(S²) / (p μ²), for the sample covariance S with mean eigenvalue μ.
        `fourth` is from `fourth_moment`. `parts` is 2 for complex variables, and else 1.
        """

    def fourth_moment(self, values: Array) -> Any:
        """Return the fourth moment that `intensity` needs, for each n × p matrix in `values`.

        The default is 0, for a formula that needs none.
        """
        return np.zeros(values.shape[:-2])

    def eigenvalues(self, sample: Sample) -> NewEigenvalues:
        """Return the sample eigenvalues pulled linearly toward their mean, and the intensity."""
        values: Array = sample.eigenpairs.values * (sample.degrees / sample.effective_samples)
        mu = float(values.sum()) / sample.p
        relative = values / mu
        moments = float(relative @ relative) / sample.p, float(self.fourth_moment(sample.values))
        count, parts = sample.effective_samples / sample.parts, sample.parts
        shrinkage, notices = self._checked_shrinkage(
            count, sample.p // parts, len(values) // parts, *moments, parts
        )
        shrunk = (1 - shrinkage) * values + shrinkage * mu
        return NewEigenvalues(shrunk, shrinkage * mu, {"shrinkage": shrinkage}, notices)

    def fit_stack(self, stack: Stack) -> StackedEstimate:
        """Estimate the dense covariance and precision of b samples at once.

        No eigenvectors are computed, since they would take half of the time.
        """
        rows, (n, p), rank = stack.values, stack.values.shape[1:], stack.rank
        columns = np.ascontiguousarray(rows.mT)
        gram = rows @ columns if n < p else columns @ rows
        squares = np.linalg.eigvalsh(gram)[:, ::-1][:, :rank]
        mu = squares.sum(axis=1, keepdims=True) / p
        mean_squares, fourths = row_squares(squares / mu) / p, self.fourth_moment(rows)
        moments = zip(mean_squares.tolist(), fourths.tolist(), strict=True)
        shrinkages, notices = zip(
            *(self._checked_shrinkage(n, p, rank, *own) for own in moments), strict=True
        )
        shares = np.array(shrinkages)[:, None]
        kept, rest = (1 - shares) / n, shares * mu / n
        is_sound = eigen.are_resolved(squares)

        gram *= kept[..., None]
        small = add_to_diagonal(gram, np.where(is_sound[:, None], rest, mu))
        covariance, precision = small, np.linalg.inv(small)
        if n < p:  # by Woodbury's identity
            covariance = add_to_diagonal(columns @ (rows * kept[..., None]), rest)
            precision *= -(kept / rest)[..., None]
            precision = add_to_diagonal(columns @ (precision @ rows), 1 / rest)
        log_det = np.log(kept * squares + rest).sum(axis=1)
        log_det += (p - rank) * np.log(rest[:, 0]) if rank < p else 0
        parameters = [{"shrinkage": each} for each in shrinkages]
        return StackedEstimate(
            covariance, precision, log_det, squares, is_sound, parameters, list(notices)
        )

    def _checked_shrinkage(
        self, count: float, p: int, rank: int, mean_square: float, fourth: float, parts: int = 1
    ) -> tuple[float, tuple[Notice, ...]]:
        """Return the shrinkage intensity, and a warning if it was replaced or is close to 1.

        The intensity of `oas` replaces one that would leave a singular matrix.
        """
        shrinkage = self.intensity(count, p, mean_square, fourth, parts)
        notices: tuple[Notice, ...] = ()
        if shrinkage < 1e-10 and rank < p:
            shrinkage = Oas().intensity(count, p, mean_square, fourth, parts)
            message = (
                "The Ledoit-Wolf formula gives no shrinkage here, as it does for any two centred "
                "samples, and that leaves a singular matrix. The OAS shrinkage was used instead."
            )
            notices = (FitWarning.SHRINKAGE_REPLACED(message),)
        elif shrinkage > SATURATED and p > 1:
            message = (
                f"The shrinkage is {shrinkage:.3f}, so the estimate is almost a multiple of the "
                "identity and keeps next to nothing of the data. Unless the variables really are "
                "independent and alike, try standardize=true or method=blend."
            )
            notices = (FitWarning.SHRINKAGE_SATURATED(message),)
        return shrinkage, notices


@dataclass(frozen=True)
class LedoitWolf(_LinearShrinkage, Informable):
    """Ledoit and Wolf's linear shrinkage of the sample covariance toward a `target`.

    The intensity is that of least Frobenius risk, estimated from the samples' fourth moments.
    """

    name = "ledoit_wolf"
    best_for = (
        "Matching scikit-learn's LedoitWolf; covariances close to a multiple of the identity, or "
        "to another `target` or a `prior`."
    )
    source = (
        "Ledoit and Wolf (2004), A well-conditioned estimator for large-dimensional covariance "
        "matrices"
    )
    takes_knowledge = ("prior",)

    target: Literal["identity", "diagonal", "constant_correlation", "single_index"] = field(
        default="identity",
        metadata={"description": "What the sample covariance is shrunk toward."},
    )
    shrinkage: float | None = field(
        default=None,
        metadata={
            "description": "The share of the estimate that comes from the target, or from a "
            "`prior`. When absent, Ledoit and Wolf's formula chooses it.",
            "minimum": 0,
            "maximum": 1,
        },
    )

    @property
    def needs_rows(self) -> bool:
        """Whether the formula is used, whose fourth moments a covariance alone does not give."""
        return self.shrinkage is None

    @property
    def stacks(self) -> bool:
        """Whether many samples can be fitted at once, as they can for the identity target."""
        return self.target == "identity" and (self.shrinkage is None or self.shrinkage > SINGULAR)

    def informed_by(self, knowledge: tuple[str, ...]) -> Method:
        """Return the variant whose target is the prior, and refuse any other `target`."""
        if self.target != "identity":
            raise UnusableError(
                "invalid_option",
                f"`prior` is the target of `ledoit_wolf`, so leave out target={self.target}.",
            )
        return TowardPrior(self.shrinkage)

    def for_field(self, field: NumberField) -> Method:
        """Return this method, but refuse complex data unless the target is the identity."""
        if field is REAL or self.target == "identity":
            return self
        raise UnusableError(
            "invalid_option",
            f"target={self.target} takes no complex data. Use target=identity, or method=blend.",
        )

    def fit(self, sample: Sample) -> Estimate:
        """Shrink the sample covariance toward `target`, or use `oas` if that is singular."""
        if self.target == "identity":
            return super().fit(sample)
        if (shrunk := shrunk_toward(self.target, sample, self.shrinkage)) is None:
            if self.shrinkage is not None:
                raise too_little_shrinkage(self.shrinkage)
            message = (
                f"With target={self.target} the formula leaves a singular matrix here. The OAS "
                "shrinkage toward a multiple of the identity was used instead."
            )
            other = Oas().fit(sample)
            notices = (FitWarning.SHRINKAGE_REPLACED(message), *other.notices)
            parameters = other.parameters | {"target": "identity"}
            return replace(other, parameters=parameters, notices=notices)
        form, shrinkage = shrunk
        message = (
            f"The shrinkage is {shrinkage:.3f}, so the estimate is almost its target, and keeps "
            "next to nothing of any one pair's correlation. To read those, try method=blend."
        )
        notices = (FitWarning.SHRINKAGE_SATURATED(message),) * (
            shrinkage > SATURATED and self.shrinkage is None
        )
        if self.target != "diagonal" and has_fixed_sum(sample):
            message = (
                f"The variables' sum hardly moves, as in log-ratios or shares. target={self.target}"
                " rests on that sum, so the precision and every link are distorted. Use "
                "target=diagonal."
            )
            notices += (FitWarning.FIXED_SUM(message),)
        return Estimate(form, {"shrinkage": shrinkage, "target": self.target}, notices)

    def held_out(self, fold: Fold) -> Array:
        """Return each held-out row's log-likelihood; targets but the identity need a whole fit."""
        return super().held_out(fold) if self.target == "identity" else Method.held_out(self, fold)

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of a fit, which are greater for a non-identity target."""
        usual = super().price(n, p)
        if self.target == "identity":
            return usual
        operations = usual.operations * 4
        return Price(operations, operations, min(n + 1, p), extra_floats=3 * (n + 1) * p)

    def _checked_shrinkage(
        self, count: float, p: int, rank: int, mean_square: float, fourth: float, parts: int = 1
    ) -> tuple[float, tuple[Notice, ...]]:
        """Return the `shrinkage` that was set, unless it is too little; or else the formula's."""
        if self.shrinkage is None:
            return super()._checked_shrinkage(count, p, rank, mean_square, fourth, parts)
        if self.shrinkage <= SINGULAR and rank < p:
            raise too_little_shrinkage(self.shrinkage)
        return self.shrinkage, ()

    def fourth_moment(self, values: Array) -> Any:
        """Return p Σ‖x‖⁴ / (Σ‖x‖²)² over the rows x of each n × p matrix in `values`."""
        # S is a sum of the samples' outer products, each by its share of the weight.
        squares = row_squares(values)
        shares = squares / squares.sum(axis=-1, keepdims=True)
        return np.vecdot(shares, shares) * values.shape[-1]

    def intensity(
        self, count: float, p: int, mean_square: float, fourth: float, parts: int
    ) -> float:
        """Return Ledoit and Wolf's shrinkage intensity, clipped to [0, 1].

        It is the sample covariance's estimated squared error, over its squared distance from a
        multiple of the identity.
        """
        error, distance = fourth - mean_square / count, mean_square - 1
        return min(max(error / distance, 0.0), 1.0) if distance > _SPHERICAL else 0.0


@dataclass(frozen=True)
class Oas(_LinearShrinkage):
    """Oracle approximating shrinkage: linear shrinkage whose intensity assumes Gaussian data."""

    name = "oas"
    best_for = "Matching scikit-learn's OAS; very few Gaussian samples."
    source = (
        "Chen, Wiesel, Eldar and Hero (2010), Shrinkage algorithms for MMSE covariance estimation"
    )

    def intensity(
        self, count: float, p: int, mean_square: float, fourth: float, parts: int
    ) -> float:
        """Return the OAS shrinkage intensity, at most 1, by the real or the complex formula."""
        error, count = (
            (mean_square + p, count + 1) if parts == 1 else (p - mean_square / p, count - 1 / p)
        )
        distance = count * (mean_square - 1)
        return min(error / distance, 1.0) if distance > 0 else 1.0
