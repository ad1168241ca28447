"""Rows that are exact copies of others, unless chance could have made them so.

Each function gives, for each row, the first of its twins.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices, blocks, spaced
from widecov.core.linalg.parts import joined
from widecov.core.treatments.linked_rows.distances import Distances, near_groups

_HASHED_COLUMNS, _GAPPY_COLUMNS = 16, 192
_FEWEST_DIFFERENCES = 8  # cells between a row and its nearest other, for a copy to be no chance
_FEWEST_PATTERNS = 12
_PROBES, _PROBED_AGAINST = 16, 1000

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
    rows = np.nan_to_num(joined(parts)[:, spaced(parts.shape[1] // 2, _GAPPY_COLUMNS)])
    mixtures = np.abs(rows @ joined(np.random.default_rng(0).standard_normal(2 * rows.shape[1])))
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
    for row in rows[spaced(len(rows), _PROBES)]:
        differences = np.zeros(len(others), np.intp)
        outside = groups[against] != groups[row]
        for block in blocks(values.shape[1], 256):
            cells, own = others[:, block], values[row, block]
            differences += np.count_nonzero((cells < own) | (cells > own), axis=1)
            if differences[outside].min(initial=_FEWEST_DIFFERENCES) >= _FEWEST_DIFFERENCES:
                break
        fewest.append(differences[outside].min() if outside.any() else 0)
    return bool(np.median(fewest) >= _FEWEST_DIFFERENCES)
