"""How near rows are to each other, where 1 is the distance of two unrelated ones."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from widecov.core.linalg import Array, Indices, blocks, row_squares, spaced
from widecov.core.treatments.sketch import dimensions
from widecov.runtime.guard import checkpoint

_FALSE_ALARMS = 1e-4  # the chance that independent rows come as near, in a whole dataset
LARGEST_GROUP = 10  # more rows than this that are near each other are a class
_FEWEST_SHARED = 8  # cells that two rows with gaps must both have
_PROBES = 64
_ROUNDING = 1e-6

Pairs = tuple[Indices, Indices, Array]  # two rows, and their distance


class Distances:
    """Between rows, over the cells that both have, and relative to the two rows' own lengths."""

    def __init__(self, rows: Array, seen: NDArray[np.bool_] | None, *, is_tall: bool) -> None:
        self._is_tall = is_tall
        self._rows, self._squares = rows, row_squares(rows)
        self._seen = None if seen is None else seen.astype(np.float64)

    def by_chance(self) -> float:
        """In d dimensions, two independent rows come within t with a chance of about tᵈ."""
        return float((2 * _FALSE_ALARMS / len(self._rows) ** 2) ** (1 / dimensions(self._rows)))

    def from_rows(self, chosen: Indices) -> Array:
        """Infinite from a row to itself."""
        rows, seen = self._rows, self._seen
        if seen is None:
            totals = self._squares[chosen, None] + self._squares
        else:
            totals = rows[chosen] ** 2 @ seen.T + seen[chosen] @ (rows**2).T
            totals[seen[chosen] @ seen.T < max(_FEWEST_SHARED, rows.shape[1] / 4)] = np.inf
        squares = 1 - 2 * (rows[chosen] @ rows.T) / (totals + 1e-20 * self._squares.mean() + 1e-300)
        squares[np.arange(len(chosen)), chosen] = np.inf
        return np.asarray(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))

    def pairs_within(self, limit: float) -> Pairs:
        """For each row, only the nearest few: enough to chain a group together."""
        n, pairs = len(self._rows), []
        # If twins were many enough to matter in tall data, a few rows would show one.
        if self._is_tall and self.from_rows(np.arange(n)[spaced(n, _PROBES)]).min() >= limit:
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        for block in blocks(n, max(16, 2**18 // n)):
            apart = self.from_rows(np.arange(block.start, block.stop))
            near = apart < limit
            if np.count_nonzero(near) > LARGEST_GROUP * len(near):
                last = np.partition(apart, LARGEST_GROUP)[:, LARGEST_GROUP, None]
                near &= apart <= last + _ROUNDING
                near &= np.cumsum(near, axis=1) <= LARGEST_GROUP + 1  # of ties, the first
            first, second = np.nonzero(near)
            pairs.append((first + block.start, second, apart[near]))
        first, second, apart = map(np.concatenate, zip(*pairs, strict=True))
        return first, second, apart


def near_groups(
    distances: Distances,
    limit: float,
    isolation: float,
    pairs: Pairs | None = None,
    largest: int = LARGEST_GROUP,
) -> list[Indices]:
    """Sets of near rows that stand apart from the rest, as the steps of a smooth series do not."""
    first, second, apart = pairs or distances.pairs_within(limit)
    first, second = first[apart < limit], second[apart < limit]
    if not len(first):
        return []
    size = max(first.max(), second.max()) + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    labels, found = connected_components(graph, directed=False)[1], []
    counts = np.bincount(labels)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
    for group in (group for group in members if 1 < len(group) <= largest):
        checkpoint()
        apart = distances.from_rows(group[:LARGEST_GROUP])
        inside = apart[:, group].max(where=np.isfinite(apart[:, group]), initial=0)
        apart[:, group] = np.inf
        if inside < isolation * apart.min() < np.inf:
            found.append(group)
    return found
