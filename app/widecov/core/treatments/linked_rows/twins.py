"""Rows that are one sample over again: exact copies, and replicates that differ by noise.

Each function gives, for each row, the first of its twins.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from widecov.core.linalg import Array, Indices, blocks, column_squares, row_squares
from widecov.core.treatments.sketch import Sketch, dimensions
from widecov.runtime.guard import checkpoint

_HASHED_COLUMNS = 16
_FEWEST_DIFFERENCES = 8  # cells between a row and its nearest other, for a copy to be no chance
_FEWEST_PATTERNS = 12
_PROBES, _PROBED_AGAINST = 16, 1000

# Distances are on a scale where 1 is that of two unrelated rows of the same sizes.
_COLUMNS, _GLANCED_COLUMNS = 192, 64
_FURTHEST = 0.5  # beyond this, a twin says too little of its twin to mislead the folds
_FALSE_ALARMS = 1e-4  # the chance that independent rows come as near, in a whole dataset
_ISOLATED = 0.6  # twins lie this much nearer to each other than to any other row
_LARGEST_GROUP = 10  # more rows than this that are near each other are a class
_DRIVERS = 16  # the most that are set aside, since rows that share their values look alike
_MANY_GROUPS = 3
_REPLICATED, _FEWEST_SPECIMENS = 0.25, 6
_SAME = 1e-4

_Pairs = tuple[Indices, Indices, Array]  # two rows, and their distance


def first_copies(values: NDArray[Any]) -> Indices:
    """By a hash of a few columns, so that tall data need no distances."""
    n, p = values.shape
    some = values[:, :: max(1, p // _HASHED_COLUMNS)].astype(np.float64) + 0.0  # -0.0 is 0.0
    bits = some.view(np.uint64) if some.flags.c_contiguous else some.copy().view(np.uint64)
    hashes = (bits ^ (bits >> 32)) @ (np.arange(1, bits.shape[1] + 1, dtype=np.uint64) ** 7 | 1)
    order, firsts = np.argsort(hashes), np.arange(n)
    repeats = np.flatnonzero(hashes[order[1:]] == hashes[order[:-1]])
    known: dict[int, int] = {}
    suspects = np.unique(order[np.concatenate([repeats, repeats + 1])]) if len(repeats) else repeats
    if len(suspects) > _PROBED_AGAINST and not _are_rich(values, suspects, hashes):
        return firsts
    for block in blocks(len(suspects), 1024):
        for row in suspects[block].tolist():
            first = known.setdefault(hash((values[row] + 0).tobytes()), row)
            if first != row and np.array_equal(values[row], values[first], equal_nan=True):
                firsts[row] = first
    return firsts


def first_copies_but_for_gaps(values: NDArray[Any]) -> Indices:
    """Rows that agree wherever both have a cell."""
    values = values[:, :: -(-values.shape[1] // _COLUMNS)].astype(np.float64)
    seen, firsts = ~np.isnan(values), np.arange(len(values))
    rows = np.nan_to_num(values - np.fmax.reduce(values))
    rows /= np.maximum(-rows.min(axis=0), 1e-300)
    rows -= rows.sum(axis=0) / np.maximum(seen.sum(axis=0), 1) * seen
    for group in _groups(_Distances(rows, seen), _SAME, _SAME, largest=len(rows)):
        firsts[group] = group[0]
    return firsts


def unless_by_chance(values: NDArray[Any], firsts: Indices) -> Indices:
    """Discrete or sparse rows coincide by chance, and so do rows of zeros, as holidays leave."""
    own = np.arange(len(firsts))
    for first in np.unique(firsts[firsts != own]):
        group = firsts == first if not np.nan_to_num(values[first]).any() else None
        if group is not None and 2 * np.count_nonzero(group) <= len(own):
            firsts = np.where(group, own, firsts)
    repeated = np.unique(firsts[firsts != own])
    if not len(repeated) or not _are_rich(values, repeated, firsts):
        return own
    # Variables that all switch together have few patterns, however many cells those differ in.
    few = np.count_nonzero(firsts == own) < _FEWEST_PATTERNS
    return own if few and are_discrete(values[firsts == own], most=2) else firsts


def are_discrete(values: NDArray[Any], most: int = 3) -> bool:
    """Whether most variables take no more than a few values."""
    some = np.sort(values[:: -(-len(values) // 64), :: -(-values.shape[1] // 32)], axis=0)
    counts = 1 + np.count_nonzero(some[1:] > some[:-1], axis=0)
    return bool(2 * np.count_nonzero(counts <= most) > len(counts))


def _are_rich(values: NDArray[Any], rows: Indices, groups: NDArray[Any]) -> bool:
    """Whether those rows mostly differ in many cells from every row outside their group."""
    against, step = np.s_[:: -(-len(values) // _PROBED_AGAINST)], -(-len(rows) // _PROBES)
    others, fewest = values[against], []
    for row in rows[::step]:
        differences = np.zeros(len(others), np.intp)
        outside = groups[against] != groups[row]
        for block in blocks(values.shape[1], 256):
            cells, own = others[:, block], values[row, block]
            differences += np.count_nonzero((cells < own) | (cells > own), axis=1)
            if differences[outside].min(initial=_FEWEST_DIFFERENCES) >= _FEWEST_DIFFERENCES:
                break
        fewest.append(differences[outside].min() if outside.any() else 0)
    return bool(np.median(fewest) >= _FEWEST_DIFFERENCES)


def may_have_near_twins(values: NDArray[Any]) -> bool:
    """A glance at a few variables of complete data, which clears most at little cost."""
    n, p = values.shape
    rows = values[:, :: -(-p // _GLANCED_COLUMNS)].astype(np.float64)
    rows -= rows.mean(axis=0)
    squares = column_squares(rows)
    if not squares.all():
        return True
    rows = (rows / np.sqrt(squares)).astype(np.float32)
    # If twins were many enough to matter in tall data, a few rows would show one.
    probes = np.s_[:: 1 if n <= 2 * p else -(-n // _GLANCED_COLUMNS)]
    count = min(n // 6, rows.shape[1] // 8)
    drivers = np.linalg.qr(rows.T @ (rows @ (rows.T @ rows[:, :count])))[0]
    for view, limit in ((rows, _REPLICATED), (rows - rows @ drivers @ drivers.T, 1.1 * _FURTHEST)):
        view = view / np.sqrt(row_squares(view) + 1e-30)[:, None]
        for block in blocks(len(some := view[probes]), max(16, 2**18 // n)):
            # Each row is at no distance from itself.
            if np.count_nonzero(some[block] @ view.T > 1 - limit**2) > len(some[block]):
                return True
    return False


def first_near_twins(sketch: Sketch) -> tuple[Indices, float | None]:
    """Also the distance of the closest twins, if there are any."""
    n, columns = len(sketch.rows), np.s_[:: -(-sketch.rows.shape[1] // _COLUMNS)]
    rows = sketch.rows[:, columns]
    seen = None if sketch.seen is None else sketch.seen[:, columns]
    plain, own = (
        _Distances(rows, seen),
        _Distances(_without_drivers(rows, seen, sketch.trust), seen),
    )
    found = _groups(own, min(own.by_chance(), _FURTHEST), _ISOLATED)
    pairs = plain.pairs_within(_FURTHEST)
    # Setting drivers aside also blurs any twins that lie along them.
    found += _groups(plain, 0.7 * min(plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    if len({int(group[0]) for group in found}) >= _MANY_GROUPS:  # so the next is no surprise
        found += _groups(plain, min(1.5 * plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    # Where specimens are few and all replicated, their differences pass for the drivers.
    if 10 * len(np.unique(pairs[0][pairs[2] < _REPLICATED])) >= 9 * n:
        specimens = _groups(plain, _REPLICATED, _REPLICATED, pairs)
        if len(specimens) >= _FEWEST_SPECIMENS and 10 * sum(map(len, specimens)) >= 9 * n:
            found += specimens
    firsts, closest = np.arange(n), None
    for group in sorted(found, key=len):
        firsts[group] = firsts[group].min()
    if found:
        twinned = firsts[pairs[0]] == firsts[pairs[1]]
        closest = float(pairs[2][twinned].min(initial=_FURTHEST))
    return firsts[firsts], closest


def _without_drivers(rows: Array, seen: NDArray[np.bool_] | None, trust: Array) -> Array:
    """Less their leading directions, which a few steps of subspace iteration find well enough."""
    count = min(len(rows) // 10, rows.shape[1] // 4, _DRIVERS)
    if not count:
        return rows
    directions, filled = np.random.default_rng(0).standard_normal((rows.shape[1], count)), rows
    for _ in range(3 if seen is None else 6):
        directions = np.linalg.qr(filled.T @ (filled @ directions * trust[:, None]))[0]
        common = filled @ directions @ directions.T
        filled = rows if seen is None else np.where(seen, rows, common)
    return np.asarray(filled - common if seen is None else (filled - common) * seen)


class _Distances:
    """Between rows, over the cells that both have, and relative to the two rows' own lengths."""

    def __init__(self, rows: Array, seen: NDArray[np.bool_] | None) -> None:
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
            totals[seen[chosen] @ seen.T < max(_FEWEST_DIFFERENCES, rows.shape[1] / 4)] = np.inf
        squares = 1 - 2 * (rows[chosen] @ rows.T) / (totals + 1e-20 * self._squares.mean() + 1e-300)
        squares[np.arange(len(chosen)), chosen] = np.inf
        return np.asarray(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))

    def pairs_within(self, limit: float) -> _Pairs:
        """For each row, only the nearest few: enough to chain a group together."""
        n, pairs = len(self._rows), []
        for block in blocks(n, max(16, 2**18 // n)):
            apart = self.from_rows(np.arange(block.start, block.stop))
            near = apart < limit
            if np.count_nonzero(near) > _LARGEST_GROUP * len(near):
                near &= (
                    apart <= np.partition(apart, _LARGEST_GROUP)[:, _LARGEST_GROUP, None] + _SAME
                )
            first, second = np.nonzero(near)
            pairs.append((first + block.start, second, apart[near]))
        first, second, apart = map(np.concatenate, zip(*pairs, strict=True))
        return first, second, apart


def _groups(
    distances: _Distances,
    limit: float,
    isolation: float,
    pairs: _Pairs | None = None,
    largest: int = _LARGEST_GROUP,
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
        apart = distances.from_rows(group[:_LARGEST_GROUP])
        inside = apart[:, group].max(where=np.isfinite(apart[:, group]), initial=0)
        apart[:, group] = np.inf
        if inside < isolation * apart.min() < np.inf:
            found.append(group)
    return found
