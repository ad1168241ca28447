"""Rows that are one sample over again, but for a little noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, blocks, column_squares, row_squares, spaced
from widecov.core.treatments.linked_rows.distances import (
    LARGEST_GROUP,
    Distances,
    Pairs,
    near_groups,
)
from widecov.core.treatments.sketch import Sketch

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
