"""Besson's regularised Cholesky estimator."""

from dataclasses import dataclass, replace

import numpy as np

from widecov.core.forms import Triangular
from widecov.core.linalg import Array, add_to_diagonal, pivoting
from widecov.core.method import Estimate, Price, Stackable
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack, StackedEstimate

BESSON = (
    "Besson (2025), Covariance matrix estimation in the singular case using regularized "
    "Cholesky factor, arXiv:2505.16302"
)


@dataclass(frozen=True)
class Cholesky(Stackable):
    """Besson's estimator: the pivoted Cholesky factor H (p × r) of XᵀX, reweighted and filled in.

        Σ̂ = Π (H D Hᵀ + α²β on the last p − r variables) Πᵀ

    Π undoes the pivoting, D holds `stein_weights`, α is H's last pivot and β is D's last entry.
    Besson's paper has r = n. Here r is the numerical rank, which centring and repeated samples
    lower; α taken from row n would be rounding noise.
    """

    name = "cholesky"
    has_erratic_scale = True
    best_for = (
        "Stein's loss when many eigenvalues are large, with nothing to tune. It runs low by "
        "design: do not use it for portfolios, likelihoods or distances."
    )
    source = BESSON

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance by reweighting the sample's pivoted Cholesky factor.

        Where the rank is below p, the variables that are not pivots get one added variance.
        """
        factor = sample.factor
        weights = stein_weights(sample.p, sample.m, factor.rank, sample.parts)
        alpha, beta = float(factor.rows[-1, factor.pivots[-1]]), float(weights[-1])
        form = Triangular(factor.rows, weights, factor.pivots, alpha**2 * beta)
        return Estimate(form, {"alpha": alpha, "beta": beta * sample.parts})

    def price(self, n: int, p: int) -> Price:
        """Return the default work and memory of a fit, noting that eigenvalues are cheap."""
        return replace(super().price(n, p), cheap_eigenvalues=True)

    def fit_stack(self, stack: Stack) -> StackedEstimate:
        """Estimate the dense covariance and precision of b samples, factorised all at once."""
        rows, pivots, is_sound = pivoting.stacked_factors(stack.values, rank := stack.rank)
        weights, each = stein_weights(stack.p, stack.m, rank), np.arange(len(rows))[:, None]
        triangles = rows.mT[each, pivots].mT
        triangles[~is_sound] = np.eye(rank)
        diagonals = np.einsum("bii->bi", triangles)
        alphas, beta = diagonals[:, -1], float(weights[-1])
        fills = alphas[:, None] ** 2 * beta
        filled = np.ones(stack.mean.shape)
        filled[each, pivots] = 0

        # x · solved are the coordinates that match x on the pivots, and x · left what remains.
        solved = np.zeros(rows.mT.shape)
        solved[each, pivots] = np.linalg.inv(triangles)
        left = add_to_diagonal(-solved @ rows, 1) * (filled / np.sqrt(fills))[:, None]
        root = np.concatenate([solved / np.sqrt(weights), left], axis=2)
        log_det = np.log(diagonals**2 * weights).sum(axis=1)
        return StackedEstimate(
            add_to_diagonal((rows * weights[:, None]).mT @ rows, filled * fills),
            root @ np.ascontiguousarray(root.mT),
            log_det + (stack.p - rank) * np.log(fills[:, 0]),
            diagonals**2,
            is_sound,
            [{"alpha": alpha, "beta": beta} for alpha in alphas.tolist()],
            [()] * len(rows),
        )


def stein_weights(p: int, m: int, rank: int, parts: int = 1) -> Array:
    """Return the weights (rank) on a Cholesky factor's columns that minimise Stein's risk.

    They are dⱼ = 1 / (p + m − 2j + 1), for m degrees of freedom. Complex data have the same, and
    each of a variable's two `parts` takes half.
    """
    j = np.arange(rank) // parts + 1
    return np.asarray(1 / (p + m + parts * (1.0 - 2 * j)))
