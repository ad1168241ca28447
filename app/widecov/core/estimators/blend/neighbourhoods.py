"""Each variable's closest predecessors, and the correlations that a regression on them needs."""

from dataclasses import dataclass

import numpy as np

from widecov.core.linalg import Array, Indices, blocks
from widecov.core.linalg.predecessors import strongest_predecessors
from widecov.core.samples.sample import Sample
from widecov.runtime.caching import cached_property
from widecov.runtime.spreading import spread_over_cores

MOST_PARENTS = 12
_SPARE = 2  # so that double precision, and not the search's rounding, decides the last places
TILT = 1e-9  # far above rounding, and far below any real difference between correlations


@dataclass(frozen=True, eq=False)
class Search:
    """Views that are alike share one, since it is the costliest step."""

    sample: Sample

    @cached_property
    def candidates(self) -> Indices:
        return strongest_predecessors(self.sample.values.T, MOST_PARENTS + _SPARE)


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    parents: Indices  # p × k, the strongest first, with −1 where there is none
    among: Array  # p × k × k
    toward: Array  # p × k

    @classmethod
    def of(cls, sample: Sample, candidates: Indices) -> "Neighbourhoods":
        variables, k = np.ascontiguousarray(sample.values.T), MOST_PARENTS
        variables /= np.sqrt(sample.m)
        p = len(variables)
        found = cls(np.empty((p, k), np.intp), np.empty((p, k, k)), np.empty((p, k)))

        def fill(block: slice) -> None:
            some, own = candidates[block], variables[block, :, None]
            toward = (variables[some] @ own)[..., 0]
            weakness = np.where(some < 0, np.inf, some * (TILT / p) - np.abs(toward))
            order = np.argsort(weakness)[:, :k]
            found.parents[block] = np.take_along_axis(some, order, 1)
            found.toward[block] = np.take_along_axis(toward, order, 1)
            chosen = variables[found.parents[block]]
            found.among[block] = chosen @ chosen.transpose(0, 2, 1)

        list(spread_over_cores(fill, blocks(p, 128)))
        return found
