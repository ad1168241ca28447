"""The correlations that a tree of the variables implies: Bongiorno and Challet's BAHC."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.linalg import Array, column_squares, inverse_root
from widecov.runtime.guard import checkpoint

_FEWEST_DRAWS, _MOST_DRAWS = 2, 16  # one tree is a hard partition, which averaging softens
_TRIAL_DRAWS = 3
_OPERATIONS = 2.5e9  # for all the draws together, so that wide data get fewer and stay quick
_TREE_COST = 600  # in samples: as many would cost the same in correlations


@dataclass(frozen=True)
class Clusters(Model):
    """Average linkage on 1 − r, averaged over as many bootstrap draws as are affordable."""

    @property
    def label(self) -> str:
        return "clusters"

    def fit(self, view: View) -> Whitener:
        values, random = view.sample.values, np.random.default_rng(0)
        n, p = values.shape
        draws = int(np.clip(_OPERATIONS / (p * p * (n + _TREE_COST)), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = min(draws, _TRIAL_DRAWS) if view.is_trial else draws
        total = np.zeros((p, p))
        for _ in range(draws if p > 1 else 0):
            checkpoint()
            # Random weights rather than repeats, so that no variable turns constant.
            drawn = values * np.sqrt(random.exponential(size=(n, 1)))
            drawn /= np.sqrt(np.maximum(column_squares(drawn), 1e-300))
            distances = np.maximum(1 - squareform(drawn.T @ drawn, checks=False), 0)
            total += _implied_by(linkage(distances, "average"))
        # Two variables that moved only once, and together, keep the noise that the view gave them.
        shared = np.sqrt(np.minimum(view.sample.variances, 1) / draws)
        correlation = (total + total.T) * shared * shared[:, None]
        np.fill_diagonal(correlation, 1 + 1e-6)  # so that exact copies still factorise
        return Explicit(inverse_root(correlation))


def _implied_by(tree: Array) -> Array:
    """1 − the height at which each pair is joined; scipy's `cophenet` spends longer on its checks.

    It stands on one side of the diagonal. Clipped at zero, these are positive semidefinite.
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
