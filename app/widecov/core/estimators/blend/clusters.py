"""The correlations that a tree of the variables implies: Bongiorno and Challet's BAHC."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.linalg import column_squares, invert_upper
from widecov.runtime.guard import checkpoint

_FEWEST_DRAWS, _MOST_DRAWS = 2, 32  # one tree is a hard partition, which averaging softens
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
        total = np.zeros(p * (p - 1) // 2)
        for _ in range(draws if p > 1 else 0):
            checkpoint()
            # Random weights rather than repeats, so that no variable turns constant.
            drawn = values * np.sqrt(random.exponential(size=(n, 1)))
            drawn /= np.sqrt(np.maximum(column_squares(drawn), 1e-300))
            distances = np.maximum(1 - squareform(drawn.T @ drawn, checks=False), 0)
            # Clipped at zero, a tree's correlations are positive semidefinite.
            total += np.maximum(1 - cophenet(linkage(distances, "average")), 0)
        # Two variables that moved only once, and together, keep the noise that the view gave them.
        shared = np.sqrt(np.minimum(view.sample.variances, 1))
        correlation = squareform(total / draws) * shared * shared[:, None]
        np.fill_diagonal(correlation, 1 + 1e-6)  # so that exact copies still factorise
        return Explicit(invert_upper(np.linalg.cholesky(correlation, upper=True)))
