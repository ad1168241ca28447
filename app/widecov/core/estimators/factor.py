"""The `factor` method: principal components, plus a variance of its own for each variable."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from widecov.core.cross_validation import Tunable
from widecov.core.forms import Factors, Form, LowRank, Scaled
from widecov.core.forms.base import low_rank_factors
from widecov.core.linalg import Array, add_to_diagonal, column_squares, invert_upper
from widecov.core.linalg.eigen import Eigenpairs
from widecov.core.method import Estimate, Price, blamed_on_method
from widecov.core.samples.folds import FOLDS, Fold
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError

_LARGEST_TRIED = 64
_PRIOR_DEGREES = 4  # the weight of the mean residual variance, in samples


@dataclass(frozen=True)
class Factor(Tunable):
    """A strict factor model: Σ̂ = diag(ψ) + Vᵀ diag(s) V.

    V (rank × p) holds the leading sample eigenvectors, s their eigenvalues less the noise, and ψ
    the residual variances, pulled toward their mean. See "`factor`" in docs/methods.md.
    """

    name = "factor"
    best_for = "A few common drivers plus noise that differs between variables; easy to interpret."
    source = "The strict factor model, fitted by principal components"
    takes_weights = True
    tuned_parameter = "rank"

    rank: int | None = field(
        default=None,
        metadata={
            "description": "How many factors; below the rank of the data. Cross-validated when "
            "absent.",
            "minimum": 0,
        },
    )

    def largest_tried(self, train: Sample) -> int:
        """Return the most factors to try: half the rank or degrees of freedom, up to 64."""
        return most_factors(train, train.eigenpairs)

    def fit_with(self, sample: Sample, value: int) -> Estimate:
        """Estimate the covariance as a diagonal plus `value` principal components."""
        form = _diagonal_plus(*_decompose(sample, sample.eigenpairs, value))
        return Estimate(form, {"rank": value})

    def held_out(self, fold: Fold) -> Array:
        """Return each held-out row's log-likelihood, by Woodbury's identity.

        An ill-conditioned fold, where that identity would lose its digits, takes a whole fit.
        """
        if self.rank is None or not (pairs := fold.train.eigenpairs).well_conditioned:
            return super().held_out(fold)
        residuals, vectors, signal = _decompose(fold.train, pairs, self.rank, fold.memo)
        if "test squares" not in fold.memo:
            fold.memo["test squares"] = fold.test**2
        loadings = vectors * np.sqrt(signal)[:, None]
        weighted = loadings / residuals
        upper = np.linalg.cholesky(add_to_diagonal(weighted @ loadings.T, 1), upper=True)
        explained = np.linalg.solve(upper.T, weighted @ fold.test.T)
        squares = fold.memo["test squares"] @ (1 / residuals) - column_squares(explained)
        log_det = np.log(2 * np.pi * residuals).sum() + 2 * np.log(np.diagonal(upper)).sum()
        return np.asarray(-0.5 * (squares + log_det))

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of a fit, and of cross-validating `rank` if absent."""
        usual = super().price(n, p)
        if self.uses_folds:
            return usual.with_operations(usual.operations * (2 * FOLDS), refits=FOLDS)
        return usual


def most_factors(sample: Sample, pairs: Eigenpairs) -> int:
    """Return the most factors to fit: half the eigenpairs or degrees of freedom, up to 64."""
    return min(len(pairs.values) // 2, int(sample.degrees // 2), _LARGEST_TRIED) // sample.parts


def factors_of(sample: Sample, pairs: Eigenpairs, count: int) -> Factors:
    """Fit `count` factors, and return the diagonal (p), loadings (p × count) and weights.

    `pairs` are the sample's eigenpairs, of which the leading ones are enough.
    """
    with blamed_on_method(Factor()):
        return low_rank_factors(*_decompose(sample, pairs, count), None)


def _decompose(
    sample: Sample, pairs: Eigenpairs, value: int, memo: dict[Any, Any] | None = None
) -> tuple[Array, Array, Array]:
    """Split the sample covariance into `value` factors and a residual for each variable.

    Returns the residual variances (p), the factors' directions (value × p) and their variances.
    `memo` caches the leading eigenvectors between calls with the same eigenpairs.
    """
    m, p = sample.degrees, sample.p
    if value >= (rank := min(len(pairs.values), m) / sample.parts):
        raise UnusableError(
            "invalid_option",
            f"`rank` must be below the rank of the data, {rank:.4g}; it is {value}. "
            "Lower it, or leave it out to have it cross-validated.",
        )
    value *= sample.parts
    memo = {} if memo is None else memo
    if len(memo.get("leading vectors", ())) < max(value, 1):
        memo["leading vectors"] = pairs.leading(max(value, 16))
    vectors, values = memo["leading vectors"][:value], pairs.values[:value]
    residuals = sample.variances - np.einsum("i,ij,ij->j", values, vectors, vectors)
    # Each factor uses up one degree of freedom of every variable, and one of every sample.
    correction = m / (m - value) * p / (p - value)
    mean = correction * (float(pairs.values[value:].sum()) + pairs.remainder) / p
    pull = _PRIOR_DEGREES / (m - value + _PRIOR_DEGREES)
    residuals = (1 - pull) * correction * np.maximum(residuals, 0) + pull * mean
    # A sample eigenvalue holds the noise along its own direction too.
    signal = np.maximum(values - mean * (1 + p / m), 0.05 * values)
    return residuals, vectors, signal


def _diagonal_plus(diagonal: Array, rows: Array, weights: Array) -> Form:
    """Return diag(diagonal) + rowsᵀ diag(weights) rows, as a scaled identity plus a low rank."""
    scale = np.sqrt(diagonal)
    whitened = rows / scale
    if not len(rows):
        return Scaled(LowRank(whitened, weights, 1.0), scale)
    # The diagonal is bounded below by its mean, so this Gram matrix is safe to factorise.
    upper = np.linalg.cholesky(whitened @ whitened.T, upper=True)
    rotation, singular, _ = np.linalg.svd(upper * np.sqrt(weights))
    vectors = (invert_upper(upper) @ rotation).T @ whitened
    return Scaled(LowRank(vectors, 1 + singular**2, 1.0), scale)
