"""The search for each variable's most correlated predecessors, with no p × p matrix.

It multiplies all pairs in single precision, a block at a time, and looks only into the groups with
the largest maxima. It is the one step of a wide `blend` that is quadratic in p.
"""

import threading
from dataclasses import dataclass

import numpy as np

from widecov.core.linalg import Array, Indices, blocks
from widecov.core.samples.sample import Sample
from widecov.runtime.caching import cached_property
from widecov.runtime.spreading import spread_over_cores

_TARGETS, _TILE = 256, 512  # a tile of products stays in a core's cache while it is reduced
_GROUP = 16  # variables, whose products are first judged by their maximum

_MOST_PARENTS = 12
_SPARE = 2  # so that double precision, and not the search's rounding, decides the last places
# Decides equal correlations by position: far above rounding, and far below any real difference.
TIE_BREAK = 1e-9


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    """The search for each variable's most correlated earlier variables, run once when needed.

    Similar scalings of one sample share a search, since it is `blend`'s costliest step.
    """

    sample: Sample

    @cached_property
    def candidates(self) -> Indices:
        """The indices (p × 14) of each variable's most correlated earlier ones, in no order.

        They include two to spare, and −1 where there are too few.
        """
        return strongest_predecessors(self.sample.values.T, _MOST_PARENTS + _SPARE)


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Each variable's k most correlated earlier ones, and the correlations to regress on them."""

    parents: Indices  # p × k, the strongest first, with −1 where there is none
    among: Array  # p × k × k: the parents' correlations with each other
    toward: Array  # p × k: their correlations with the variable

    @classmethod
    def of(cls, sample: Sample, candidates: Indices) -> "Neighbourhoods":
        """Keep each variable's most correlated `candidates`, ranked in double precision.

        `candidates` holds indices of earlier variables, and `sample` must be at unit variances.
        """
        variables, k = np.ascontiguousarray(sample.values.T), _MOST_PARENTS
        variables /= np.sqrt(sample.m)
        p = len(variables)
        found = cls(np.empty((p, k), np.intp), np.empty((p, k, k)), np.empty((p, k)))

        def fill(block: slice) -> None:
            """Rank the candidates of one block of variables, and write them into the result."""
            some, own = candidates[block], variables[block, :, None]
            toward = (variables[some] @ own)[..., 0]
            weakness = np.where(some < 0, np.inf, some * (TIE_BREAK / p) - np.abs(toward))
            order = np.argsort(weakness)[:, :k]
            found.parents[block] = np.take_along_axis(some, order, 1)
            found.toward[block] = np.take_along_axis(toward, order, 1)
            chosen = variables[found.parents[block]]
            found.among[block] = chosen @ chosen.transpose(0, 2, 1)

        list(spread_over_cores(fill, blocks(p, 128)))
        return found


def strongest_predecessors(variables: Array, count: int) -> Indices:
    """Find, for each row of `variables` (p × n), the earlier rows with the largest |products|.

    The result is p × count, in no order, with −1 where there are too few. Ranking all p² / 2
    products would cost several times as much as making them. The strongest lie in the groups with
    the greatest maxima, so only those groups are looked into.
    """
    p, n = variables.shape
    single = np.zeros((-(-p // _TARGETS) * _TARGETS, n), np.float32)
    single[:p] = variables
    not_earlier = np.tri(_TARGETS, dtype=bool)
    room = threading.local()  # fresh pages for every block would take as long as the products

    def search(targets: slice) -> Indices:
        """Return the `count` strongest earlier rows for each row in the block `targets`."""
        if not hasattr(room, "strengths"):
            room.strengths = np.empty((len(single) // _GROUP, _GROUP, _TARGETS), np.float32)
        strengths = room.strengths[: targets.stop // _GROUP]
        flat, own = strengths.reshape(-1, _TARGETS), single[targets].T.copy()
        maxima = np.empty((_TARGETS, len(strengths)), np.float32)
        for tile in blocks(targets.stop, _TILE):
            np.abs(np.matmul(single[tile], own, out=flat[tile]), out=flat[tile])
            if tile.stop == targets.stop:
                flat[targets][not_earlier] = -1
            groups = slice(tile.start // _GROUP, tile.stop // _GROUP)
            maxima[:, groups] = strengths[groups].max(axis=1).T
        best = np.argpartition(maxima, -min(count, len(strengths)))[:, -count:]
        members = (_GROUP * best[:, :, None] + np.arange(_GROUP)).reshape(_TARGETS, -1)
        values = flat[members, np.arange(_TARGETS)[:, None]]
        chosen = np.argpartition(values, -count)[:, -count:]
        return np.take_along_axis(np.where(values < 0, -1, members), chosen, axis=1)

    return np.concatenate(list(spread_over_cores(search, blocks(len(single), _TARGETS))))[:p]
