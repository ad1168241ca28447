"""The interface of `blend`'s members, and the clusters and the autoregression among them.

Those that regress each variable on a few others are in `regressions`, and those that find common
drivers in `drivers`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.linalg import Array, column_squares, inverse_root, row_squares
from widecov.core.number_fields import REAL
from widecov.core.samples.sample import Sample
from widecov.runtime.guard import checkpoint

# The bootstrap draws of `Clusters`.
_FEWEST_DRAWS, _MOST_DRAWS = 2, 8  # one tree is a hard partition, which averaging softens
_OPERATIONS = 2.5e9  # for all the draws together, so that wide data get fewer and stay quick
_TURNS = 2.0  # of the zigzag that gives a row's weight, for each standard deviation of its score
_LEAST_ROOT = 0.2  # so that the weights vary somewhat less than a bootstrap's, as suits few draws
_MANY_LEAVES = 40  # with fewer variables, the scale of two trees is too erratic even for a fold
_TREE_COST = 600  # in samples: as many would cost the same in correlations

# As shares of the power in `Stationary`: what is only rounding, and the least residual it reports.
# A pure tone is predicted far better than that, which tells the weights to leave such variables out
# of the overall scale.
_EXACT, _LEAST_CLAIMED = 1e-16, 1e-11


@dataclass(frozen=True)
class MemberModel(ABC):
    """A simple model of a covariance, one of those whose fits `blend` weighs and sums.

    It is fitted to a `View`, which is a rescaled and perhaps clipped copy of the sample.
    """

    @property
    @abstractmethod
    def label(self) -> str:
        """The model's name in `parameters.members`."""

    @property
    def searches(self) -> bool:
        """Whether the model needs the search for each variable's most correlated predecessors.

        That search takes time quadratic in p.
        """
        return False

    @property
    def knowledge(self) -> str | None:
        """The name of the caller's array that the model works from, such as "prior", if any."""
        return None

    def rank(self, n: int) -> int:
        """Return the most that the rank of the model's low-rank part can be, given n samples."""
        return 0

    def reason_to_sit_out(self, sample: Sample) -> str | None:
        """Return why the model should have no weight on this whole sample, if there is a reason."""
        return None

    @abstractmethod
    def fit(self, view: View) -> Whitener:
        """Fit the model, and return its whitener (p × p) in the view's units.

        May raise LinAlgError or UnusableError.
        """

    def whitener(self, view: View) -> Whitener:
        """Return the model's whitener for this view, fitting it only once.

        The view caches it for any other member that builds on this model.
        """
        if self not in view.memo:
            view.memo[self] = self.fit(view)
        whitener: Whitener = view.memo[self]
        return whitener


@dataclass(frozen=True)
class Clusters(MemberModel):
    """A member of `blend` whose correlations come from clustering: Bongiorno and Challet's BAHC.

    The tree is by average linkage on 1 − r. Its correlations are averaged over as many bootstrap
    draws as are affordable.
    """

    @property
    def label(self) -> str:
        """The model's name in the reply: "clusters"."""
        return "clusters"

    def fit(self, view: View) -> Whitener:
        """Return the dense whitener (p × p) of the cluster trees' mean correlation matrix."""
        values, random = view.sample.values, np.random.default_rng(0)
        n, p = values.shape
        draws = int(np.clip(_OPERATIONS / (p * p * (n + _TREE_COST)), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = _FEWEST_DRAWS if view.is_rough and p >= _MANY_LEAVES else draws
        total = np.zeros((p, p))
        for _ in range(draws if p > 1 else 0):
            checkpoint()
            # Random weights rather than repeats, so that no variable turns constant.
            drawn = values * _bootstrap_roots(values, random)[:, None]
            drawn /= np.sqrt(np.maximum(column_squares(drawn), 1e-300))
            distances = np.maximum(1 - squareform(drawn.T @ drawn, checks=False), 0)
            total += _tree_correlations(linkage(distances, "average"))
        # Two variables that moved only once, and together, keep the noise that the view gave them.
        shared = np.sqrt(np.minimum(view.sample.variances, 1) / draws)
        correlation = (total + total.T) * shared * shared[:, None]
        np.fill_diagonal(correlation, 1 + 1e-6)  # so that exact copies still factorise
        return Explicit(inverse_root(correlation))


def _bootstrap_roots(rows: Array, random: np.random.Generator) -> Array:
    """Return the square roots of one bootstrap draw's weights for `rows` (n × p).

    A weight depends on its row's values, and not on the row's place. So overlapping windows of a
    series draw alike, and a portfolio changes less between them. It is a zigzag function of a
    random projection of the row, which makes it nearly uniform.
    """
    scores = rows @ random.standard_normal(rows.shape[1]) / np.sqrt(row_squares(rows) + 1e-300)
    uniform = np.abs((_TURNS * scores + random.uniform(0, 2)) % 2 - 1)
    return np.asarray(_LEAST_ROOT + uniform)


def _tree_correlations(tree: Array) -> Array:
    """Return 1 − the height at which a linkage tree joins each pair (p × p), clipped at zero.

    Each pair stands on one side of the diagonal only. With both sides and a unit diagonal, the
    matrix is positive semidefinite. scipy's `cophenet` gives the same, but spends longer on checks.
    """
    p, children = len(tree) + 1, tree[:, :2].astype(np.intp).tolist()
    sizes, starts = [1] * p + tree[:, 3].astype(np.intp).tolist(), [0] * (2 * p - 1)
    correlations, laid_out = np.maximum(1 - tree[:, 2], 0).tolist(), np.zeros((p, p))
    for join in range(p - 2, -1, -1):  # orders the leaves, so that each cluster is a run of them
        left, right = children[join]
        starts[left] = start = starts[p + join]
        starts[right] = seam = start + sizes[left]
        laid_out[start:seam, seam : seam + sizes[right]] = correlations[join]
    return laid_out.take(order := np.array(starts[:p]), 0).take(order, 1)


@dataclass(frozen=True)
class Stationary(MemberModel):
    """A member of `blend`: one autoregression of this `order`, the same along all the variables."""

    order: int

    @property
    def label(self) -> str:
        """The model's name in the reply, such as "stationary(32)"."""
        return f"stationary({self.order})"

    def reason_to_sit_out(self, sample: Sample) -> str | None:
        """Decline real data of deficient rank.

        It would half explain exact copies of variables, which blurs the blend's overall scale.
        """
        is_deficient = sample.field is REAL and sample.rank < min(sample.m, sample.p)
        return "Some variables follow exactly from others." if is_deficient else None

    def fit(self, view: View) -> Whitener:
        """Fit the autoregression by Burg's method, and return its dense whitener (p × p)."""
        sample = view.sample
        if _Burg not in view.memo:
            view.memo[_Burg] = _Burg(sample)
        p = sample.p // sample.parts
        *shorter, whole = view.memo[_Burg].whitening_filters(min(self.order, p - 1))
        lower, later = np.zeros((p, p), whole.dtype), np.arange(len(shorter), p)[:, None]
        for row, own in enumerate(shorter):  # the first variables have fewer before them
            lower[row, : row + 1] = own[::-1]
        lower[later, later - np.arange(len(whole))] = whole
        return Explicit(sample.field.split_matrix(lower).T)


class _Burg:
    """Burg's recursion for an autoregression along the variables, pooled over the samples.

    It keeps its state, so that a higher order carries on from a lower one.
    """

    def __init__(self, sample: Sample) -> None:
        rows = sample.field.join(sample.values[:: sample.parts])
        self._forward = self._backward = np.ascontiguousarray(rows.T)
        self._exact = _EXACT * np.vdot(rows, rows).real
        self._filters: list[NDArray[Any]] = [np.ones(1)]  # by order; a 1, and then by lag
        self._powers = [float(sample.variances.mean())]

    def whitening_filters(self, order: int) -> list[NDArray[Any]]:
        """Return the prediction-error filters of orders 0 to `order`, scaled to unit variance."""
        while len(self._filters) <= order:
            forward, backward = self._forward[1:], self._backward[:-1]
            energy = float(np.vdot(forward, forward).real + np.vdot(backward, backward).real)
            energy = energy if energy > self._exact else np.inf  # only rounding is left
            reflection = -2 * np.vdot(backward, forward) / energy
            self._forward = forward + reflection * backward
            self._backward = backward + reflection.conjugate() * forward
            last = np.append(self._filters[-1], 0)
            self._filters.append(last + reflection * last[::-1].conj())
            self._powers.append(self._powers[-1] * (1 - abs(reflection) ** 2))
        deviations = np.sqrt(np.maximum(self._powers, _LEAST_CLAIMED * self._powers[0]))
        return [self._filters[k] / deviations[k] for k in range(order + 1)]
