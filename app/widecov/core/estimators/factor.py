"""Principal components plus a variance of its own for each variable."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from widecov.core.forms import Form, LowRank, Scaled
from widecov.core.linalg import Array, invert_upper
from widecov.core.method import Estimate
from widecov.core.sample import Sample
from widecov.core.selection import FOLDS, Tunable
from widecov.errors import UnusableError

_LARGEST_TRIED = 64
_PRIOR_DEGREES = 4  # the weight of the mean residual variance, in samples


@dataclass(frozen=True)
class Factor(Tunable):
    name = "factor"
    best_for = "A few common drivers plus noise that differs between variables; easy to interpret."
    source = "The strict factor model, fitted by principal components"

    rank: int | None = field(
        default=None,
        metadata={
            "description": "How many factors; below the rank of the data. Cross-validated when "
            "absent.",
            "minimum": 0,
        },
    )

    @property
    def value(self) -> int | None:
        return self.rank

    def with_value(self, value: int) -> Self:
        return replace(self, rank=value)

    def largest_tried(self, train: Sample) -> int:
        return min(len(train.eigenpairs.values) // 2, _LARGEST_TRIED)

    def fit_with(self, sample: Sample, value: int) -> Estimate:
        pairs, m, p = sample.eigenpairs, sample.m, sample.p
        if value >= len(pairs.values):
            raise UnusableError(
                "invalid_option",
                f"`rank` must be below the rank of the data, {len(pairs.values)}; it is {value}. "
                "Lower it, or leave it out to have it cross-validated.",
            )
        vectors, values = pairs.vectors[:value], pairs.values[:value]
        residuals = sample.variances - np.einsum("i,ij,ij->j", values, vectors, vectors)
        # Each factor uses up one degree of freedom of every variable, and one of every sample.
        correction = m / (m - value) * p / (p - value)
        mean = correction * float(pairs.values[value:].sum()) / p
        pull = _PRIOR_DEGREES / (m - value + _PRIOR_DEGREES)
        residuals = (1 - pull) * correction * np.maximum(residuals, 0) + pull * mean
        # A sample eigenvalue holds the noise along its own direction too.
        signal = np.maximum(values - mean * (1 + p / m), 0.05 * values)
        return Estimate(_diagonal_plus(residuals, vectors, signal), {"rank": value})

    def operations(self, n: int, p: int) -> float:
        return super().operations(n, p) * (2 * FOLDS if self.uses_folds else 1)


def _diagonal_plus(diagonal: Array, rows: Array, weights: Array) -> Form:
    """diag(diagonal) + rowsᵀ diag(weights) rows, as a scaled identity plus low rank."""
    scale = np.sqrt(diagonal)
    whitened = rows / scale
    if not len(rows):
        return Scaled(LowRank(whitened, weights, 1.0), scale)
    # The diagonal is bounded below by its mean, so this Gram matrix is safe to factorise.
    upper = np.linalg.cholesky(whitened @ whitened.T, upper=True)
    rotation, singular, _ = np.linalg.svd(upper * np.sqrt(weights))
    vectors = (invert_upper(upper) @ rotation).T @ whitened
    return Scaled(LowRank(vectors, 1 + singular**2, 1.0), scale)
