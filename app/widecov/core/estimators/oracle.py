"""Besson's two yardsticks, `oracle` and `fsopt`: estimators that use the true covariance."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from widecov.core.estimators.cholesky import BESSON, stein_weights
from widecov.core.forms import Form, Triangular
from widecov.core.linalg import Array, Indices
from widecov.core.method import Estimate, Method, Price
from widecov.core.samples.sample import Sample


@dataclass(frozen=True)
class _CompletedFromTruth(Method):
    """A method that reweights the sample's Cholesky factor, and completes it from the truth.

    With G (p × r) the unpivoted factor and D diagonal, Σ̂ = G D Gᵀ, plus the true covariance's
    Schur complement in the lower right block.
    """

    source = BESSON
    needs_truth = True
    uses_variable_order = True

    @abstractmethod
    def weights(self, rows: Array, sample: Sample, truth: Form) -> Array:
        """Return a weight (r) for each of the `rows` (r × p) of the sample's Cholesky factor."""

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance from the sample's r factor rows and the truth's other p − r."""
        truth = sample.truth
        rows, leading = _unpivoted_factor(sample)
        rank = len(leading)
        order = np.concatenate([leading, np.delete(np.arange(sample.p), leading)])
        # The trailing rows of the truth's own factor are the factor of its Schur complement.
        ordered = truth.covariance.take(order, axis=0).take(order, axis=1)
        completed = np.linalg.cholesky(ordered, upper=True).take(np.argsort(order), axis=1)
        completed[:rank] = rows
        weights = np.ones(sample.p)
        weights[:rank] = self.weights(rows, sample, truth)
        return Estimate(Triangular(completed, weights, order))

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of a fit, with a p × p factorisation of the truth."""
        operations = super().price(n, p).operations + 4.0 * p**3
        return Price(operations, operations, form_rank=p)


@dataclass(frozen=True)
class Oracle(_CompletedFromTruth):
    """The Cholesky estimator completed from the true covariance, with the least Stein risk.

    Row j of the sample's factor has the weight 1 / (p + m − 2j + 1), for m degrees of freedom.
    """

    name = "oracle"
    best_for = "A yardstick in studies: the least Stein risk of the paper's family. Needs `truth`."

    def weights(self, rows: Array, sample: Sample, truth: Form) -> Array:
        """Return the factor rows' weights (r) of least Stein risk, which depend on sizes alone."""
        return stein_weights(truth.size, sample.m, len(rows), sample.parts)


@dataclass(frozen=True)
class FiniteSampleOptimum(_CompletedFromTruth):
    """The Cholesky estimator completed from the true covariance Σ, with the least Stein loss.

    Row gⱼ of the sample's factor has the weight 1 / (gⱼᵀΣ⁻¹gⱼ).
    """

    name = "fsopt"
    best_for = (
        "A yardstick in studies: the least Stein loss of the paper's family on these very data. "
        "Needs `truth`."
    )

    def weights(self, rows: Array, sample: Sample, truth: Form) -> Array:
        """Return 1 / (gᵀΣ⁻¹g) for each of the factor's `rows` g, where Σ is the `truth`."""
        return 1 / truth.mahalanobis(rows)


def oracle_risk(p: int, m: int, *, is_complex: bool = False) -> float:
    """Return the oracle's exact Stein risk on Gaussian samples, whatever their covariance.

    For p variables and m degrees of freedom, it is Σⱼ log(p + m − 2j + 1) − E log χ²(m − j + 1),
    over j ≤ min(m, p).
    """
    j = np.arange(1, min(m, p) + 1)
    log_pivots = digamma(m - j + 1) if is_complex else digamma((m - j + 1) / 2) + np.log(2)
    return float(np.sum(np.log(p + m - 2 * j + 1) - log_pivots))


def _unpivoted_factor(sample: Sample) -> tuple[Array, Indices]:
    """Return the upper Cholesky factor (r × p) of valuesᵀ values, in the variables' own order.

    With it come the indices of the first r variables that do not depend on those before them.
    """
    basis = np.empty((sample.rank, len(sample.values)))
    leading: list[int] = []
    spent = np.full(sample.p, sample.rank)
    for column, residual in enumerate(sample.values.T):
        known = basis[: len(leading)]
        for _ in range(2):
            residual = residual - (known @ residual) @ known
        length = np.linalg.norm(residual)
        if length > sample.noise[column]:
            basis[len(leading)] = residual / length
            leading.append(column)
        spent[column] = len(leading)
        if len(leading) == len(basis):
            break
    rows = basis[: len(leading)] @ sample.values
    rows[np.arange(len(rows))[:, None] >= spent] = 0
    return rows, np.array(leading, dtype=np.intp)
