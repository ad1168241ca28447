"""Besson's regularised Cholesky estimator."""

from dataclasses import dataclass

import numpy as np

from widecov.core.forms import Triangular
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method
from widecov.core.samples.sample import Sample

BESSON = (
    "Besson (2025), Covariance matrix estimation in the singular case using regularized "
    "Cholesky factor, arXiv:2505.16302"
)


def stein_weights(p: int, m: int, rank: int) -> Array:
    """dⱼ = 1 / (p + m − 2j + 1), which minimise Stein's risk among triangular estimators."""
    return 1 / (p + m + 1.0 - 2 * np.arange(1, rank + 1))


@dataclass(frozen=True)
class Cholesky(Method):
    """Σ̂ = Π (H D Hᵀ + α²β on the last p − r variables) Πᵀ.

    The paper has r = n. Here r is the numerical rank, which centring and repeated samples lower;
    α taken from row n would be rounding noise.
    """

    name = "cholesky"
    best_for = (
        "Stein's loss when many eigenvalues are large, with nothing to tune. It runs low by "
        "design: do not use it for portfolios, likelihoods or distances."
    )
    source = BESSON
    cheap_eigenvalues = True

    def fit(self, sample: Sample) -> Estimate:
        factor = sample.factor
        weights = stein_weights(sample.p, sample.m, factor.rank)
        alpha, beta = float(factor.rows[-1, factor.pivots[-1]]), float(weights[-1])
        form = Triangular(factor.rows, weights, factor.pivots, alpha**2 * beta)
        return Estimate(form, {"alpha": alpha, "beta": beta})
