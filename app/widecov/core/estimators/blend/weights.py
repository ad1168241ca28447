"""The members' weights: those under which held-out samples are most likely.

For W = Σ wₖWₖ, the log-likelihood of a cell is, but for a constant,

    mean over variables j of log(Σₖ wₖ Wₖ[j, j]) − ½ wᵀ G w,

where G holds the mean products of the members' whitened rows. That is concave in w.

Three rules keep odd variables from setting the scale of all the others. Constant variables are not
scored. No row's mean whitened square counts for more than 4n. And the overall scale comes from the
variables whose held-out error lies between 0.01 and 10 times the upper quartile. Where most
variables follow exactly from a few others, that quartile is taken among the few.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from widecov.core.forms import Summed, Whitened
from widecov.core.linalg import Array, Indices, add_to_diagonal
from widecov.core.samples.sample import Sample
from widecov.runtime.caching import cached_property

_RIDGE = 1e-6  # makes the answer unique where members coincide
# A variable's mean whitened square, over the upper quartile of them all. A copy of another falls
# far below this range, a bad cell lifts one far above it, and sampling error does neither.
_USUAL = 0.01, 10
_COPIED = 1e-3  # of the mean of them all; since rows are capped, bad cells lift that mean less
# Most variables follow from a few if the weights sum to more than the first of these, and the
# upper quartile is less than the second, as a share of the mean.
_INFLATED, _FOLLOWING = 1.5, 0.05

_MOST_GROWTH = 20.0  # of a variance in a stable sum, over the sample's or the residual's
UNSTABLE = "Beside the other members, it made some variances far too large."


@dataclass(frozen=True)
class FoldEvidence:
    """The cross-validation statistics of K blend members, enough to score any weighted sum.

    They are the diagonals of the members' whiteners, and the products of their whitened held-out
    rows.
    """

    diagonals: Array  # K × (folds · p)
    shares: Array  # folds · p: each column's share of the held-out cells
    grams: Array  # p × K × K: each variable's own G

    @cached_property
    def gram(self) -> Array:
        """G (K × K): the mean products of the members' whitened held-out cells."""
        return np.asarray(self.grams.mean(axis=0))

    def of(self, members: Indices) -> "FoldEvidence":
        """Return the cross-validation statistics of only the members with these indices."""
        return FoldEvidence(
            self.diagonals[members], self.shares, self.grams[:, members[:, None], members]
        )

    def score(self, weights: Array) -> float:
        """Return the held-out log-likelihood per cell of the sum with these weights (K)."""
        with np.errstate(divide="ignore"):
            log_det = self.shares @ np.log(weights @ self.diagonals)
        return float(log_det - (weights @ self.gram @ weights + np.log(2 * np.pi)) / 2)

    def score_alone(self, member: int) -> float:
        """Return the held-out log-likelihood per cell of one member alone, with weight 1."""
        return self.of(np.array([member])).score(np.ones(1))

    @cached_property
    def _at_unit_size(self) -> tuple["FoldEvidence", Array]:
        """These statistics with each member's whitened rows scaled to a mean square of 1.

        With them come the root mean squares (K) that were divided out.
        """
        sizes = np.sqrt(np.diagonal(self.gram))
        gram = add_to_diagonal(self.gram / sizes / sizes[:, None], _RIDGE)
        return FoldEvidence(self.diagonals / sizes[:, None], self.shares, gram[None]), sizes

    def slopes(self) -> Array:
        """Return the held-out likelihood's gradient in each member's weight (K), at the optimum.

        It is 0 for a member that has weight there, and negative for one that would do harm.
        """
        unit, _ = self._at_unit_size
        weights = unit._newton()
        return (unit.diagonals / (weights @ unit.diagonals)) @ unit.shares - unit.gram @ weights

    def best_weights(self, smallest_share: float, *, leaps_recur: bool = False) -> Array:
        """Return the members' weights (K) of greatest held-out likelihood.

        A member below `smallest_share` gets 0. The weights are then rescaled to suit the typical
        variables. `leaps_recur` says that huge jumps in a few variables will happen again, and then
        that rescaling may only widen the covariance.
        """
        unit, sizes = self._at_unit_size
        kept = np.flatnonzero(unit._newton() >= min(smallest_share, 0.5 / len(sizes)))
        weights = np.zeros(len(sizes))
        weights[kept] = unit.of(kept)._newton() / sizes[kept]
        factor = _rescaling(self.grams @ weights @ weights, weights.sum())
        return weights * (min(factor, 1) if leaps_recur else factor)

    def _newton(self) -> Array:
        """Return the non-negative weights (K) of greatest held-out likelihood, by Newton's method.

        Each step is the best of a quadratic model, halved until it gains.
        """
        weights = np.full(len(self.gram), 1 / len(self.gram))
        for _ in range(100):
            ratios = self.diagonals / (weights @ self.diagonals)
            slope = ratios @ self.shares - self.gram @ weights
            upper = np.linalg.cholesky((ratios * self.shares) @ ratios.T + self.gram, upper=True)
            target = upper @ weights + solve_triangular(upper, slope, trans="T")
            step = nnls(upper, target, maxiter=1000)[0] - weights
            gain, before = slope @ step, self.score(weights)
            while slope @ step > 1e-10 and self.score(weights + step) < before:
                step /= 2
            weights = np.maximum(weights + step, 0)
            if gain < 1e-14:
                break
        return weights


def _rescaling(squares: Array, total: float) -> float:
    """Return a factor on a blend's weights, so that typical variables alone set its overall scale.

    Else a bad cell in one would widen them all, and a copy of another would narrow them. `squares`
    (p) is each variable's mean whitened square, and `total` is the sum of the weights.
    """
    level = np.quantile(squares, 0.75, method="lower")
    # Where most variables follow exactly from a few, the members have been scaled up for that.
    inflated = total > _INFLATED and level < _FOLLOWING * squares.mean()
    if level < (least := (1 if inflated else _COPIED) * squares.mean()):
        level = np.quantile(squares[squares >= least], 0.75, method="lower")
    low, high = np.multiply(_USUAL, level)
    usual = squares[(squares > low) & (squares < high)]
    return float(np.sqrt(squares.mean() / usual.mean())) if len(usual) else 1.0


def is_stable(form: Whitened | Summed, sample: Sample) -> bool:
    """Tell whether each variance of a blend stays near or below its sample or residual variance.

    A sum of whiteners W can be unstable though each of them is not. W still predicts each variable
    well, so the folds approve. But W⁻¹ magnifies an error at every step along the variables, and on
    very smooth fields the variances grow without bound. Shrinkage and floors may widen a variable
    too, but they widen its residual with it.
    """
    upper = form.upper if isinstance(form, Whitened) else form.sparse_whitener
    usual = np.maximum(sample.variances, upper.diagonal() ** -2.0)
    return bool(np.all(form.approximate_diagonal() < _MOST_GROWTH * usual))


def member_to_leave_out(evidence: FoldEvidence, weights: Array) -> int:
    """Pick the member to drop from an unstable sum: the one with the largest weight.

    If that one also has the best score on its own, the next largest is picked.
    """
    active = np.flatnonzero(weights)
    scores = [evidence.score_alone(member) for member in active.tolist()]
    others = np.delete(active, np.argmax(scores)) if len(active) > 1 else active
    return int(others[weights[others].argmax()])
