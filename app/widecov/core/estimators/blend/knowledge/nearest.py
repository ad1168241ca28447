"""Each point's nearest neighbours, by k-d trees, in memory linear in the number of points."""

import numpy as np
from scipy.spatial import KDTree

from widecov.core.linalg import Array, Indices, blocks

_MOST_AXES = 8  # beyond which a k-d tree is no quicker than trying every pair
_ALL_PAIRS = 256  # points, up to which trying every pair is quicker anyway
_ASKED = 3  # neighbours for each that is wanted, since about half of them come later
_POINTS_AT_ONCE = 4096


def nearest_predecessors(points: Array, count: int) -> Indices:
    """Return the `count` nearest earlier points to each of `points` (p × d), the nearest first.

    The result is p × count, with −1 where too few were found. A point looks among at most twice as
    many points as come before it, so that about half of its neighbours are earlier in any order.
    """
    points = _on_leading_axes(points)
    p, found = len(points), np.full((len(points), count), -1)
    start = min(p, _ALL_PAIRS)
    squares = squared_distances(points[:start])
    nearest = np.argsort(np.where(np.tri(start, k=-1, dtype=bool), squares, np.inf))[:, :count]
    found[:start, : nearest.shape[1]] = np.where(nearest < np.arange(start)[:, None], nearest, -1)
    while start < p:
        stop = min(2 * start, p)
        tree = KDTree(points[:stop])
        for some in blocks(stop - start, _POINTS_AT_ONCE):
            own = np.arange(start, stop)[some]
            near = tree.query(points[own], _ASKED * count)[1]
            earlier_first = np.argsort(near >= own[:, None], axis=1, kind="stable")[:, :count]
            near = np.take_along_axis(near, earlier_first, axis=1)
            found[own] = np.where(near < own[:, None], near, -1)
        start = stop
    return found


def nearest_others(points: Array, chosen: Indices, count: int) -> Indices:
    """Return the `count` nearest other points to each of those `chosen` among `points` (p × d)."""
    points = _on_leading_axes(points)
    near = KDTree(points).query(points[chosen], np.arange(1, min(count + 1, len(points)) + 1))[1]
    # Among points at one place, a point need not be the first that is found for itself.
    others_first = np.argsort(near == chosen[:, None], axis=1, kind="stable")
    return np.take_along_axis(near, others_first[:, :-1], axis=1)


def compact_order(points: Array) -> Indices:
    """Return an order of `points` (p × d) in which every run of them lies close together."""
    return np.asarray(KDTree(_on_leading_axes(points), leafsize=1).indices)


def squared_distances(points: Array) -> Array:
    """Return the squared distances (… × k × k) between all pairs of k `points` (… × k × d)."""
    axes = np.moveaxis(points, -1, 0)
    return np.asarray(sum((axis[..., :, None] - axis[..., None, :]) ** 2 for axis in axes))


def _on_leading_axes(points: Array) -> Array:
    """Return the points as they are, or on their leading principal axes if they have many."""
    if points.shape[1] <= _MOST_AXES:
        return points
    left, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, :_MOST_AXES] * lengths[:_MOST_AXES])
