"""Rows that are one sample over again, but for a little noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, blocks, column_squares, row_squares
from widecov.core.treatments.linked_rows.distances import Distances, near_groups
from widecov.core.treatments.sketch import Sketch

_COLUMNS, _GLANCED_COLUMNS = 192, 64  # a distance is then known to about 5%, or 9%
_FURTHEST = 0.5  # beyond this, a twin says too little of its twin to mislead the folds
_ISOLATED = 0.6  # twins lie this much nearer to each other than to any other row
_DRIVERS = 16  # the most that are set aside, since rows that share their values look alike
_MANY_GROUPS = 3
_REPLICATED, _FEWEST_SPECIMENS = 0.25, 6  # fewer tight groups than this are classes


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
    probes = np.s_[:: 1 if n <= 3 * p else -(-n // _GLANCED_COLUMNS)]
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
    """For each row, the first of its twins; and the distance of the closest, if there are any."""
    n, columns = len(sketch.rows), np.s_[:: -(-sketch.rows.shape[1] // _COLUMNS)]
    rows = sketch.rows[:, columns]
    seen = None if sketch.seen is None else sketch.seen[:, columns]
    is_tall = n > 3 * sketch.rows.shape[1]
    plain, own = (
        Distances(rows, seen, is_tall=is_tall),
        Distances(_without_drivers(rows, seen, sketch.trust), seen, is_tall=is_tall),
    )
    found = near_groups(own, min(own.by_chance(), _FURTHEST), _ISOLATED)
    pairs = plain.pairs_within(_FURTHEST)
    # Setting drivers aside also blurs any twins that lie along them.
    found += near_groups(plain, 0.7 * min(plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    if len({int(group[0]) for group in found}) >= _MANY_GROUPS:  # so the next is no surprise
        found += near_groups(plain, min(1.5 * plain.by_chance(), _FURTHEST), _ISOLATED, pairs)
    # Where specimens are few and all replicated, their differences pass for the drivers.
    if 10 * len(np.unique(pairs[0][pairs[2] < _REPLICATED])) >= 9 * n:
        specimens = near_groups(plain, _REPLICATED, _REPLICATED, pairs)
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
