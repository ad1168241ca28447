"""Finding duplicate rows: exact copies, and replicates that differ only by a little noise.

A grouping of n rows is given as `firsts` (n): for each row, the index of the first row of its
group.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from widecov.core.linalg import Array, Indices, blocks, column_squares, evenly_spaced, row_squares
from widecov.core.number_fields import COMPLEX
from widecov.core.treatments.sketch import Sketch, effective_dimension
from widecov.runtime.guard import charge, checkpoint

# Distances between rows.
_FALSE_ALARMS = 1e-4  # the chance that independent rows come as near, in a whole dataset
_LARGEST_GROUP = 10  # more rows than this that are near each other are a class
_FEWEST_SHARED = 8  # cells that two rows with gaps must both have
_PROBES = 64  # rows of tall data that are tried before all pairs are
_OPERATIONS_A_PAIR = 100  # of rows, besides the products of their cells
_ROUNDING = 1e-6  # distances that differ by less are tied

# Exact copies.
_HASHED_COLUMNS, _GAPPY_COLUMNS = 16, 192
_FEWEST_DIFFERENCES = 8  # cells between a row and its nearest other, for a copy to be no chance
_FEWEST_PATTERNS = 12  # distinct rows of binary data, for a copy to be no chance
_COPY_PROBES, _PROBED_AGAINST = 16, 1000  # rows on each side, when differing cells are counted
_SAME = 1e-4  # a distance; one cell that differs puts rows much further apart
_SINGLE_ROUNDING = 3e-7  # the relative error of a row in single precision
_OPERATIONS_A_COPY = 2e5  # which take as long as comparing a row here, and merging it later
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio

# Near replicates.
_SEARCH_COLUMNS, _PRECHECK_COLUMNS = 192, 64  # a distance is then known to about 5%, or 9%
_FURTHEST = 0.5  # beyond this distance, a row says too little of its replicate to mislead the folds
_TIGHT = 0.25  # the distance within which a group is tight
_ISOLATED = 0.6  # replicates lie this much nearer to each other than to any other row
_MOST_FACTORS = 16  # common factors that are removed, since rows that share their values look alike
_MANY_GROUPS = 3  # once so many are found, less evidence is asked of the others
_MOST_ROWS = 0.8  # the share of rows in groups, from which all specimens seem to be replicated
_FEWEST_SUSPECTED, _FEWEST_SPECIMENS = 5, 10  # large groups, to be warned of and to be merged

_Pairs = tuple[Indices, Indices, Array]  # each pair's first row, its second, and their distance


class _Distances:
    """The distances between rows, on a scale where two unrelated rows are 1 apart.

    The square is |x − y|² / (|x|² + |y|²), over the cells that both rows have.
    """

    def __init__(self, rows: Array, seen: NDArray[np.bool_] | None, *, is_tall: bool) -> None:
        self._is_tall = is_tall
        self._rows, self._squares = rows, row_squares(rows)
        self._seen = None if seen is None else seen.astype(np.float64)

    def chance_limit(self) -> float:
        """Return the distance within which no two independent rows should come by chance.

        In d dimensions, two of them come within t with a chance of about tᵈ.
        """
        return float(
            (2 * _FALSE_ALARMS / len(self._rows) ** 2) ** (1 / effective_dimension(self._rows))
        )

    def from_rows(self, chosen: Indices) -> Array:
        """Return the distances (k × n) from the `chosen` rows to all; infinite to themselves."""
        rows, seen = self._rows, self._seen
        if seen is None:
            totals = self._squares[chosen, None] + self._squares
        else:
            totals = rows[chosen] ** 2 @ seen.T + seen[chosen] @ (rows**2).T
            totals[seen[chosen] @ seen.T < max(_FEWEST_SHARED, rows.shape[1] / 4)] = np.inf
        squares = 1 - 2 * (rows[chosen] @ rows.T) / (totals + 1e-20 * self._squares.mean() + 1e-300)
        squares[np.arange(len(chosen)), chosen] = np.inf
        return np.asarray(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))

    def pairs_within(self, limit: float) -> _Pairs:
        """Return the pairs of rows nearer than `limit`: for each row, enough to chain a group."""
        n, pairs = len(self._rows), []
        # If duplicates were many enough to matter in tall data, a few rows would show one.
        if self._is_tall and self.from_rows(np.arange(n)[evenly_spaced(n, _PROBES)]).min() >= limit:
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        if self._is_tall:  # whose price allows for the probes alone
            charge(n * n * (_OPERATIONS_A_PAIR + 2.0 * self._rows.shape[1]))
        for block in blocks(n, max(16, 2**18 // n)):
            apart = self.from_rows(np.arange(block.start, block.stop))
            near = apart < limit
            if np.count_nonzero(near) > _LARGEST_GROUP * len(near):
                last = np.partition(apart, _LARGEST_GROUP)[:, _LARGEST_GROUP, None]
                near &= apart <= last + _ROUNDING
                near &= np.cumsum(near, axis=1) <= _LARGEST_GROUP + 1  # of ties, the first
            first, second = np.nonzero(near)
            pairs.append((first + block.start, second, apart[near]))
        first, second, apart = map(np.concatenate, zip(*pairs, strict=True))
        return first, second, apart


def _near_groups(
    distances: _Distances,
    limit: float,
    isolation: float,
    pairs: _Pairs | None = None,
    largest: int = _LARGEST_GROUP,
) -> list[Indices]:
    """Return the groups of rows that steps shorter than `limit` connect, and that stand apart.

    A group has at most `largest` rows. Its width must be under `isolation` times its distance to
    any other row, which the steps of a smooth series never are.
    """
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


def first_copies(values: NDArray[Any]) -> Indices:
    """Return, for each row of `values` (n × p), the first row that is exactly equal to it.

    Candidates come from a hash of a few columns, so that tall data need no distances.
    """
    n, p = values.shape
    bits = _bits(values[:, :: max(1, p // _HASHED_COLUMNS)])
    hashes = bits @ (np.arange(1, bits.shape[1] + 1, dtype=np.uint64) ** 7 | 1)
    order, firsts = np.argsort(hashes), np.arange(n)
    repeats = np.flatnonzero(hashes[order[1:]] == hashes[order[:-1]])
    known: dict[int, int] = {}
    suspects = np.unique(order[np.concatenate([repeats, repeats + 1])]) if len(repeats) else repeats
    if len(suspects) > _PROBED_AGAINST and not _are_distinctive(values, suspects, hashes):
        return firsts
    charge(_OPERATIONS_A_COPY * len(suspects))
    for block in blocks(len(suspects), 1024):
        for row in suspects[block].tolist():
            first = known.setdefault(hash((values[row] + 0).tobytes()), row)
            if first != row and np.array_equal(values[row], values[first], equal_nan=True):
                firsts[row] = first
    return firsts


def first_copies_ignoring_gaps(values: NDArray[Any]) -> Indices:
    """Return, for each row, the first row that agrees with it wherever both have a value."""
    some = values[:, evenly_spaced(values.shape[1], _GAPPY_COLUMNS)]
    seen, firsts = ~np.isnan(some), np.arange(len(some))
    # Scrambled, so that only equal cells are near, however far out other rows lie.
    rows = ((_bits(some) * _SCRAMBLER >> 11) / 2.0**52 - 1) * seen
    distances = _Distances(rows, seen, is_tall=len(rows) > 3 * values.shape[1])
    for group in _near_groups(distances, _SAME, _SAME, largest=len(rows)):
        firsts[group] = group[0]
    return firsts


def first_copies_ignoring_phase(parts: NDArray[Any]) -> Indices:
    """Return, for each complex row, the first row that differs from it only in phase.

    A frame that is repeated on a new carrier does. `parts` (n × 2p) holds the real and imaginary
    parts side by side.
    """
    rows = np.nan_to_num(COMPLEX.join(parts)[:, evenly_spaced(parts.shape[1] // 2, _GAPPY_COLUMNS)])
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


def without_coincidences(values: NDArray[Any], firsts: Indices) -> Indices:
    """Return the groups of duplicate rows, less those whose rows may be equal by chance.

    `firsts` (n), like the result, gives the first row of each row's group. Discrete or sparse rows
    coincide by chance, and so do rows of zeros, as holidays leave.
    """
    own = np.arange(len(firsts))
    for first in np.unique(firsts[firsts != own]):
        if np.nan_to_num(values[first]).any():
            continue
        if 2 * np.count_nonzero(group := firsts == first) <= len(own):
            firsts = np.where(group, own, firsts)
    repeated = np.unique(firsts[firsts != own])
    if not len(repeated) or not _are_distinctive(values, repeated, firsts):
        return own
    # Variables that all switch together have few patterns, however many cells those differ in.
    few = np.count_nonzero(firsts == own) < _FEWEST_PATTERNS
    return own if few and are_discrete(values[firsts == own], most=2) else firsts


def are_discrete(values: NDArray[Any], most: int = 3) -> bool:
    """Return whether most variables take no more than `most` different values."""
    some = np.sort(
        values[evenly_spaced(len(values), 64), evenly_spaced(values.shape[1], 32)], axis=0
    )
    counts = 1 + np.count_nonzero(some[1:] > some[:-1], axis=0)
    return bool(2 * np.count_nonzero(counts <= most) > len(counts))


def _are_distinctive(values: NDArray[Any], rows: Indices, groups: NDArray[Any]) -> bool:
    """Return whether the `rows` mostly differ in many cells from every row outside their group."""
    against = evenly_spaced(len(values), _PROBED_AGAINST)
    others, fewest = values[against], []
    for row in rows[evenly_spaced(len(rows), _COPY_PROBES)]:
        differences = np.zeros(len(others), np.intp)
        outside = groups[against] != groups[row]
        for block in blocks(values.shape[1], 256):
            cells, own = others[:, block], values[row, block]
            differences += np.count_nonzero((cells < own) | (cells > own), axis=1)
            if differences[outside].min(initial=_FEWEST_DIFFERENCES) >= _FEWEST_DIFFERENCES:
                break
        fewest.append(differences[outside].min() if outside.any() else 0)
    return bool(np.median(fewest) >= _FEWEST_DIFFERENCES)


def _bits(values: NDArray[Any]) -> NDArray[np.uint64]:
    """Return each number's bits for hashing, with the exponent folded into the low bits too."""
    bits = np.add(values, 0.0, dtype=np.float64, order="C").view(np.uint64)  # -0.0 is 0.0
    return np.asarray(bits ^ (bits >> 32))


@dataclass(frozen=True)
class Replicates:
    """The groups of rows that repeat one sample, apart from a little noise."""

    firsts: Indices  # n: the first of each row's replicates, or the row itself
    closest: float = _FURTHEST  # the least distance between replicates
    classes: int = 0  # tight groups that hold most rows, but are too few to be sure of


def may_have_replicates(values: NDArray[Any]) -> bool:
    """Return whether a few variables of complete data (n × p) show any rows that are near.

    This precheck clears most data at little cost.
    """
    n, p = values.shape
    rows = values[:, evenly_spaced(p, _PRECHECK_COLUMNS)].astype(np.float64)
    rows -= rows.mean(axis=0)
    squares = column_squares(rows)
    if not squares.all():
        return True
    rows = (rows / np.sqrt(squares)).astype(np.float32)
    # If duplicates were many enough to matter in tall data, a few rows would show one.
    probes = evenly_spaced(n, n if n <= 3 * p else _PRECHECK_COLUMNS)
    count = min(n // 6, rows.shape[1] // 8)
    factors = np.linalg.qr(rows.T @ (rows @ (rows.T @ rows[:, :count])))[0]
    for view, limit in ((rows, 1.2 * _TIGHT), (rows - rows @ factors @ factors.T, 1.1 * _FURTHEST)):
        view = view / np.sqrt(row_squares(view) + 1e-30)[:, None]
        for block in blocks(len(some := view[probes]), max(16, 2**18 // n)):
            # Each row is at no distance from itself.
            if np.count_nonzero(some[block] @ view.T > 1 - limit**2) > len(some[block]):
                return True
    return False


def find_replicates(sketch: Sketch) -> Replicates:
    """Return the groups of rows in a sketch that lie nearer to each other than chance allows."""
    n, columns = len(sketch.rows), evenly_spaced(sketch.rows.shape[1], _SEARCH_COLUMNS)
    rows = sketch.rows[:, columns]
    seen = None if sketch.seen is None else sketch.seen[:, columns]
    is_tall = n > 3 * sketch.rows.shape[1]
    plain = _Distances(rows, seen, is_tall=is_tall)
    own = _Distances(_without_common_factors(rows, seen, sketch.trust), seen, is_tall=is_tall)
    pairs = plain.pairs_within(_FURTHEST)
    # Rows that lie along the common factors may look alike, or unlike, once those are removed.
    found = _near_groups(own, min(own.chance_limit(), _FURTHEST), _ISOLATED)
    found = [g for g in found if plain.from_rows(g[:1])[0, g[1:]].max() < 1.5 * _FURTHEST]
    found += _near_groups(plain, 0.7 * min(plain.chance_limit(), _FURTHEST), _ISOLATED, pairs)
    if len({int(group[0]) for group in found}) >= _MANY_GROUPS:  # so more are no surprise
        found += _near_groups(plain, min(1.5 * plain.chance_limit(), _FURTHEST), _ISOLATED, pairs)
    specimens, classes = _replicated_specimens(plain, pairs, n)
    firsts = np.arange(n)
    for group in sorted(found + specimens, key=len):
        firsts[group] = firsts[group].min()
    in_one_group = firsts[pairs[0]] == firsts[pairs[1]]
    return Replicates(firsts[firsts], float(pairs[2][in_one_group].min(initial=_FURTHEST)), classes)


def _replicated_specimens(plain: _Distances, pairs: _Pairs, n: int) -> tuple[list[Indices], int]:
    """Return the groups of replicate rows, in data where nearly every row has a replicate.

    There the differences between specimens pass for common factors, so the usual search fails. A
    few large groups may as well be classes, whose members are samples in their own right. Those are
    not returned, and the second result counts them. `plain` gives the distances with no common
    factors removed.
    """
    classes = 0
    for limit in (_FURTHEST, _TIGHT):
        if len(np.unique(pairs[0][pairs[2] < limit])) < _MOST_ROWS * n:
            break
        groups = _near_groups(plain, limit, _ISOLATED, pairs, largest=n)
        if sum(map(len, groups)) < _MOST_ROWS * n:
            continue
        are_small = limit == _TIGHT and max(map(len, groups)) <= _LARGEST_GROUP
        if len(groups) >= _FEWEST_SPECIMENS or (are_small and len(groups) > _FEWEST_SUSPECTED):
            return groups, 0
        classes = max(classes, len(groups) * (len(groups) >= _FEWEST_SUSPECTED))
    return [], classes


def _without_common_factors(rows: Array, seen: NDArray[np.bool_] | None, trust: Array) -> Array:
    """Return `rows` (n × q) less their leading principal components, by subspace iteration.

    `seen` marks the observed cells, if there are gaps, and `trust` (n) weights the rows.
    """
    count = min(len(rows) // 10, rows.shape[1] // 4, _MOST_FACTORS)
    if not count:
        return rows
    directions, filled = np.random.default_rng(0).standard_normal((rows.shape[1], count)), rows
    for _ in range(3 if seen is None else 6):
        directions = np.linalg.qr(filled.T @ (filled @ directions * trust[:, None]))[0]
        common = filled @ directions @ directions.T
        filled = rows if seen is None else np.where(seen, rows, common)
    return np.asarray(filled - common if seen is None else (filled - common) * seen)
