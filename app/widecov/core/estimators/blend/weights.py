"""The weights under which held-out samples are most likely.

For W = Σ wₖWₖ, the log-likelihood of a cell is, but for a constant,

    mean over variables j of log(Σₖ wₖ Wₖ[j, j]) − ½ wᵀ G w,

where G holds the mean products of the members' whitened rows. That is concave in w.

A sum of whiteners can be unstable though each of them is not.

W then still predicts each variable well, so the folds approve. But W⁻¹ magnifies an error at every
step along the variables, and on very smooth fields the variances grow without bound.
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
_COPIED = 1e-3  # of the mean of them all; since rows are tamed, bad cells lift that mean less
_INFLATED, _FOLLOWING = 1.5, 0.05


@dataclass(frozen=True)
class Evidence:
    """All that the folds say of K members."""

    diagonals: Array  # K × (folds · p)
    shares: Array  # folds · p: each column's share of the held-out cells
    grams: Array  # p × K × K: each variable's own G

    @cached_property
    def gram(self) -> Array:
        return np.asarray(self.grams.mean(axis=0))

    def of(self, members: Indices) -> "Evidence":
        return Evidence(
            self.diagonals[members], self.shares, self.grams[:, members[:, None], members]
        )

    def score(self, weights: Array) -> float:
        with np.errstate(divide="ignore"):
            log_det = self.shares @ np.log(weights @ self.diagonals)
        return float(log_det - (weights @ self.gram @ weights + np.log(2 * np.pi)) / 2)

    @cached_property
    def _at_unit_size(self) -> tuple["Evidence", Array]:
        sizes = np.sqrt(np.diagonal(self.gram))
        gram = add_to_diagonal(self.gram / sizes / sizes[:, None], _RIDGE)
        return Evidence(self.diagonals / sizes[:, None], self.shares, gram[None]), sizes

    def slopes(self) -> Array:
        """What more of each member would add to the best sum's score: 0 if it has weight."""
        unit, _ = self._at_unit_size
        weights = unit._newton()
        return (unit.diagonals / (weights @ unit.diagonals)) @ unit.shares - unit.gram @ weights

    def best_weights(self, smallest_share: float, *, leaps_recur: bool = False) -> Array:
        """Zero for a member that would add less than that share.

        If leaps recur, the variables that made them are no reason to narrow the others.
        """
        unit, sizes = self._at_unit_size
        kept = np.flatnonzero(unit._newton() >= min(smallest_share, 0.5 / len(sizes)))
        weights = np.zeros(len(sizes))
        weights[kept] = unit.of(kept)._newton() / sizes[kept]
        factor = _rescaling(self.grams @ weights @ weights, weights.sum())
        return weights * (min(factor, 1) if leaps_recur else factor)

    def _newton(self) -> Array:
        """Each step is the best of a quadratic model over w ≥ 0, halved until it gains."""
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
    """Lets the usual variables alone set the scale, given each one's mean whitened square.

    Else a bad cell in one would widen them all, and a copy of another would narrow them. `total`
    is the sum of the weights.
    """
    level = np.quantile(squares, 0.75, method="lower")
    # Where most variables follow exactly from a few, the members have been scaled up for that.
    inflated = total > _INFLATED and level < _FOLLOWING * squares.mean()
    if level < (least := (1 if inflated else _COPIED) * squares.mean()):
        level = np.quantile(squares[squares >= least], 0.75, method="lower")
    low, high = np.multiply(_USUAL, level)
    usual = squares[(squares > low) & (squares < high)]
    return float(np.sqrt(squares.mean() / usual.mean())) if len(usual) else 1.0


_MOST_GROWTH = 20.0
UNSTABLE = "Beside the other members, it made some variances far too large."


def is_stable(form: Whitened | Summed, sample: Sample) -> bool:
    """Shrinkage and floors may widen a variable too, but they widen its residual with it."""
    upper = form.upper if isinstance(form, Whitened) else form.local_part
    usual = np.maximum(sample.variances, upper.diagonal() ** -2.0)
    return bool(np.all(form.rough_diagonal() < _MOST_GROWTH * usual))


def to_leave_out(evidence: Evidence, weights: Array) -> int:
    """The heaviest member, apart from the one that is best on its own."""
    active = np.flatnonzero(weights)
    scores = [evidence.of(active[[place]]).score(np.ones(1)) for place in range(len(active))]
    others = np.delete(active, np.argmax(scores)) if len(active) > 1 else active
    return int(others[weights[others].argmax()])
