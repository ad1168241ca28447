"""Rows that are one sample over again, but for a little noise.

How near rows are to each other, where 1 is the distance of two unrelated ones.

Rows that are exact copies of others, unless chance could have made them so.

Each function gives, for each row, the first of its twins.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from widecov.core.linalg import Array, Indices, blocks, column_squares, row_squares, spaced
from widecov.core.number_fields import COMPLEX
from widecov.core.treatments.sketch import Sketch, dimensions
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


_HASHED_COLUMNS, _GAPPY_COLUMNS = 16, 192
_FEWEST_DIFFERENCES = 8  # cells between a row and its nearest other, for a copy to be no chance
_FEWEST_PATTERNS = 12
_COPY_PROBES, _PROBED_AGAINST = 16, 1000

_SAME = 1e-4  # a distance; one cell that differs puts rows much further apart
_SINGLE_ROUNDING = 3e-7
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def first_copies(values: NDArray[Any]) -> Indices:
    """By a hash of a few columns, so that tall data need no distances."""
    n, p = values.shape
    bits = _bits(values[:, :: max(1, p // _HASHED_COLUMNS)])
    hashes = bits @ (np.arange(1, bits.shape[1] + 1, dtype=np.uint64) ** 7 | 1)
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


def _bits(values: NDArray[Any]) -> NDArray[np.uint64]:
    """Equal for equal numbers, with the exponent folded into the low bits too."""
    bits = np.add(values, 0.0, dtype=np.float64, order="C").view(np.uint64)  # -0.0 is 0.0
    return np.asarray(bits ^ (bits >> 32))


def first_copies_but_for_gaps(values: NDArray[Any]) -> Indices:
    """Rows that agree wherever both have a cell."""
    some = values[:, spaced(values.shape[1], _GAPPY_COLUMNS)]
    seen, firsts = ~np.isnan(some), np.arange(len(some))
    # Scrambled, so that only equal cells are near, however far out other rows lie.
    rows = ((_bits(some) * _SCRAMBLER >> 11) / 2.0**52 - 1) * seen
    distances = Distances(rows, seen, is_tall=len(rows) > 3 * values.shape[1])
    for group in near_groups(distances, _SAME, _SAME, largest=len(rows)):
        firsts[group] = group[0]
    return firsts


def first_copies_but_for_phase(parts: NDArray[Any]) -> Indices:
    """Complex rows that differ by a factor of size 1, as a frame repeated on a new carrier."""
    rows = np.nan_to_num(COMPLEX.join(parts)[:, spaced(parts.shape[1] // 2, _GAPPY_COLUMNS)])
    mixtures = np.abs(
        rows @ COMPLEX.join(np.random.default_rng(0).standard_normal(2 * rows.shape[1]))
    )
    order, firsts = np.argsort(mixtures, kind="stable"), np.arange(len(rows))
    lengths = np.linalg.norm(rows, axis=1)
    ties = np.diff(mixtures[order]) <= 10 * _SINGLE_ROUNDING * lengths[order[1:]]
    for run in np.split(order, np.flatnonzero(~ties) + 1) if ties.any() else ():
        first = run.min()
        phases = np.exp(1j * np.angle(rows[run] @ rows[first].conj()))
        misses = np.linalg.norm(rows[run] - phases[:, None] * rows[first], axis=1)
        firsts[run[misses <= _SINGLE_ROUNDING * lengths[run]]] = first
    # One steady tone with no noise is all one row.
    return firsts if len(np.unique(firsts)) > 3 else np.arange(len(rows))


def unless_by_chance(values: NDArray[Any], firsts: Indices) -> Indices:
    """Discrete or sparse rows coincide by chance, and so do rows of zeros, as holidays leave."""
    own = np.arange(len(firsts))
    for first in np.unique(firsts[firsts != own]):
        if np.nan_to_num(values[first]).any():
            continue
        if 2 * np.count_nonzero(group := firsts == first) <= len(own):
            firsts = np.where(group, own, firsts)
    repeated = np.unique(firsts[firsts != own])
    if not len(repeated) or not _are_rich(values, repeated, firsts):
        return own
    # Variables that all switch together have few patterns, however many cells those differ in.
    few = np.count_nonzero(firsts == own) < _FEWEST_PATTERNS
    return own if few and are_discrete(values[firsts == own], most=2) else firsts


def are_discrete(values: NDArray[Any], most: int = 3) -> bool:
    """Whether most variables take no more than a few values."""
    some = np.sort(values[spaced(len(values), 64), spaced(values.shape[1], 32)], axis=0)
    counts = 1 + np.count_nonzero(some[1:] > some[:-1], axis=0)
    return bool(2 * np.count_nonzero(counts <= most) > len(counts))


def _are_rich(values: NDArray[Any], rows: Indices, groups: NDArray[Any]) -> bool:
    """Whether those rows mostly differ in many cells from every row outside their group."""
    against = spaced(len(values), _PROBED_AGAINST)
    others, fewest = values[against], []
    for row in rows[spaced(len(rows), _COPY_PROBES)]:
        differences = np.zeros(len(others), np.intp)
        outside = groups[against] != groups[row]
        for block in blocks(values.shape[1], 256):
            cells, own = others[:, block], values[row, block]
            differences += np.count_nonzero((cells < own) | (cells > own), axis=1)
            if differences[outside].min(initial=_FEWEST_DIFFERENCES) >= _FEWEST_DIFFERENCES:
                break
        fewest.append(differences[outside].min() if outside.any() else 0)
    return bool(np.median(fewest) >= _FEWEST_DIFFERENCES)


_COLUMNS, _GLANCED_COLUMNS = 192, 64  # a distance is then known to about 5%, or 9%
_FURTHEST = 0.5  # beyond this, a twin says too little of its twin to mislead the folds
_ISOLATED = 0.6  # twins lie this much nearer to each other than to any other row
_DRIVERS = 16  # the most that are set aside, since rows that share their values look alike
_MANY_GROUPS = 3
_TIGHT = 0.25
_MOST_ROWS = 0.8
_FEWEST_DOUBTED, _FEWEST_SPECIMENS = 5, 10  # groups


def may_have_near_twins(values: NDArray[Any]) -> bool:
    """A glance at a few variables of complete data, which clears most at little cost."""
    n, p = values.shape
    rows = values[:, spaced(p, _GLANCED_COLUMNS)].astype(np.float64)
    rows -= rows.mean(axis=0)
    squares = column_squares(rows)
    if not squares.all():
        return True
    rows = (rows / np.sqrt(squares)).astype(np.float32)
    # If twins were many enough to matter in tall data, a few rows would show one.
    probes = spaced(n, n if n <= 3 * p else _GLANCED_COLUMNS)
    count = min(n // 6, rows.shape[1] // 8)
    drivers = np.linalg.qr(rows.T @ (rows @ (rows.T @ rows[:, :count])))[0]
    for view, limit in ((rows, 1.2 * _TIGHT), (rows - rows @ drivers @ drivers.T, 1.1 * _FURTHEST)):
        view = view / np.sqrt(row_squares(view) + 1e-30)[:, None]
        for block in blocks(len(some := view[probes]), max(16, 2**18 // n)):
            # Each row is at no distance from itself.
            if np.count_nonzero(some[block] @ view.T > 1 - limit**2) > len(some[block]):
                return True
    return False


@dataclass(frozen=True)
class NearTwins:
    firsts: Indices  # for each row, the first of its twins
    closest: float = _FURTHEST  # the least distance between twins
    classes: int = 0  # tight groups that hold most rows, but are too few to be sure of


def near_twins(sketch: Sketch) -> NearTwins:
    n, columns = len(sketch.rows), spaced(sketch.rows.shape[1], _COLUMNS)
    rows = sketch.rows[:, columns]
    seen = None if sketch.seen is None else sketch.seen[:, columns]
    is_tall = n > 3 * sketch.rows.shape[1]
    plain = Distances(rows, seen, is_tall=is_tall)
    own = Distances(_without_drivers(rows, seen, sketch.trust), seen, is_tall=is_tall)
    pairs = plain.pairs_within(_FURTHEST)
    # Rows that lie along the drivers may be left alike, or unlike, once those are set aside.
    found = near_groups(own, min(own.by_chance(), _FURTHEST), _ISOLATED)
    found = [g for g in found if plain.from_rows(g[:1])[0, g[1:]].max() < 1.5 * _FURTHEST]
    found += near_groups(plain, 0.7 * min(plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    if len({int(group[0]) for group in found}) >= _MANY_GROUPS:  # so the next is no surprise
        found += near_groups(plain, min(1.5 * plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    specimens, classes = _specimens(plain, pairs, n)
    firsts = np.arange(n)
    for group in sorted(found + specimens, key=len):
        firsts[group] = firsts[group].min()
    twinned = firsts[pairs[0]] == firsts[pairs[1]]
    return NearTwins(firsts[firsts], float(pairs[2][twinned].min(initial=_FURTHEST)), classes)


def _specimens(plain: Distances, pairs: Pairs, n: int) -> tuple[list[Indices], int]:
    """Where all specimens are replicated, their differences pass for the drivers.

    A few large groups may as well be classes, whose members are samples in their own right. Those
    are only counted.
    """
    classes = 0
    for limit in (_FURTHEST, _TIGHT):
        if len(np.unique(pairs[0][pairs[2] < limit])) < _MOST_ROWS * n:
            break
        groups = near_groups(plain, limit, _ISOLATED, pairs, largest=n)
        if sum(map(len, groups)) < _MOST_ROWS * n:
            continue
        are_small = limit == _TIGHT and max(map(len, groups)) <= LARGEST_GROUP
        if len(groups) >= _FEWEST_SPECIMENS or (are_small and len(groups) > _FEWEST_DOUBTED):
            return groups, 0
        classes = max(classes, len(groups) * (len(groups) >= _FEWEST_DOUBTED))
    return [], classes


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
