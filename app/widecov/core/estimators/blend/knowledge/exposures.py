"""The target that `exposures` give: a factor model whose loadings are known.

A regression across the variables gives each sample's factor returns, and the model has their
covariance. For groups, that is about the mean correlation of each pair of groups.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from widecov.core.estimators.blend.knowledge.nearest import nearest_others, nearest_predecessors
from widecov.core.estimators.blend.knowledge.screening import SEED, MostAlike, weighted_by_rank
from widecov.core.estimators.blend.knowledge.target import (
    MOST_RELATIVES,
    Correlations,
    FactorCorrelations,
    Target,
)
from widecov.core.linalg import Array, Indices, column_squares, qr_triangle, row_squares
from widecov.core.number_fields import NumberField
from widecov.core.samples.knowledge import Exposures
from widecov.core.samples.sample import Sample

_FEWEST_IN_A_FACTOR, _MOST_GROUP_FACTORS = 4, 64  # other groups share one pooled correlation
_MOST_EXPLAINED = 0.95  # of a variable's variance, by the factors; and of the rest, by small groups
_GROUPS_APART = 1e4  # in standard deviations of a loading, when relatives are looked for


class ExposuresTarget(Target):
    """A factor for all the variables, one for each loading, and one for each large group."""

    def __init__(self, exposures: Exposures, sample: Sample) -> None:
        field = sample.field
        super().__init__(_relatives(exposures), sample)
        indicators, small = _large_and_small_groups(exposures.groups)
        self._groups = _orthonormal(field.split_matrix(indicators.astype(field.dtype)))
        self._loadings = field.split_matrix(exposures.loadings.astype(field.dtype))
        self._small_groups = _of_each_part(small, field)
        self.first_groups = next(iter(exposures.groups.T), None)

    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Project the samples onto the exposures, and return the correlations of that part."""
        basis = self._groups
        if self._loadings.size:
            basis = _orthonormal(
                np.hstack([basis, self._loadings * (units.min() / units)[:, None]])
            )
        returns = sample.values @ basis
        loadings = basis @ qr_triangle(returns / np.sqrt(sample.m)).T
        loadings /= np.sqrt(np.maximum(row_squares(loadings) / _MOST_EXPLAINED, 1))[:, None]
        within = np.zeros(len(self._small_groups))
        if len(within):
            residuals = sample.values - returns @ basis.T
            within = np.array([_mean_correlation(residuals, own) for own in self._small_groups])
            within /= max(within.sum() / _MOST_EXPLAINED, 1)
        return FactorCorrelations(loadings, self._small_groups, within)

    def log_variances(self, units: Array) -> Array:
        """Return each group's mean log variance; each variable's own, if they are standardised."""
        logs = 2 * np.log(units)
        return logs if self._is_standardized else self._groups @ (logs @ self._groups)


def fitting_part(exposures: Exposures, fits: Callable[[MostAlike], bool]) -> Exposures | None:
    """Return the exposures less whatever fails the test `fits`: the loadings, or a set of groups.

    Each is tested alone, since a useless one would hide the others. None means that none passed.
    """
    loadings, groups = exposures.loadings, exposures.groups
    no_loadings, no_groups = loadings[:, :0], groups[:, :0]
    if not (loadings.size and fits(partial(_most_alike, Exposures(loadings, no_groups)))):
        loadings = no_loadings
    kept = [fits(partial(_most_alike, Exposures(no_loadings, own[:, None]))) for own in groups.T]
    return (
        Exposures(loadings, groups[:, np.flatnonzero(kept)]) if loadings.size or any(kept) else None
    )


def _relatives(exposures: Exposures) -> Indices:
    """Return each variable's earlier ones that share its groups and have the closest loadings.

    In a tiny group the latest of the others follow, as a sample of what all the variables share.
    """
    groups, own = exposures.groups, np.arange(len(exposures.groups))
    nearest = nearest_predecessors(_with_tie_breaks(_as_points(exposures), own), MOST_RELATIVES)
    if not groups.size:
        return nearest
    nearest[~(groups[nearest] == groups[:, None]).any(axis=2)] = -1
    latest = own[:, None] - np.arange(1, MOST_RELATIVES + 1)
    sizes = np.max([np.bincount(column)[column] for column in groups.T], axis=0)
    latest[sizes > MOST_RELATIVES // 4] = -1
    latest[(latest < 0) | (latest[:, :, None] == nearest[:, None]).any(axis=2)] = -1
    both = np.hstack([nearest, latest])
    return np.take_along_axis(both, np.argsort(both < 0, kind="stable")[:, :MOST_RELATIVES], axis=1)


def _most_alike(exposures: Exposures, chosen: Indices, count: int) -> tuple[Indices, Array]:
    """Return the variables whose exposures are closest to each `chosen` one, and their weights.

    Under loadings, a pair weighs as much as its loadings say that it covaries.
    """
    points = _as_points(exposures)
    at_random = np.random.default_rng(SEED).permutation(len(points))
    others, weights = weighted_by_rank(
        nearest_others(_with_tie_breaks(points, at_random), chosen, count)
    )
    if exposures.loadings.size:
        weights = weights * np.vecdot(points[chosen, None], points[others])
    return others, weights


def _as_points(exposures: Exposures) -> Array:
    """Return a point for each variable, close to those in its groups that have like loadings.

    Each group lies at a random place, far from the others.
    """
    loadings = exposures.loadings
    loadings = np.hstack([loadings.real, loadings.imag]) if loadings.dtype.kind == "c" else loadings
    loadings = loadings / np.maximum(np.abs(loadings).max(axis=0), 1e-300)
    loadings /= np.maximum(loadings.std(axis=0), 1e-3)
    random = np.random.default_rng(SEED)
    places = (
        random.normal(0, _GROUPS_APART, (len(own), 2))[_first_of_group(own)]
        for own in exposures.groups.T
    )
    return np.hstack([*places, loadings])


def _first_of_group(groups: Indices) -> Indices:
    """Return the first member (p) of each variable's group, which is the same whatever its name."""
    _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    return np.asarray(firsts[places])


def _with_tie_breaks(points: Array, places: Indices) -> Array:
    """Return the points with one more, tiny coordinate, which goes by their `places` (p)."""
    return np.column_stack([points, places / (1e3 * len(points))])


def _large_and_small_groups(groups: Indices) -> tuple[Array, Indices]:
    """Split the `groups` (p × g) into those that are large enough for a factor, and the small ones.

    The first result (p × c) has a column of ones, and an indicator for each large group. The second
    has a row (p) for each column of `groups` that has small groups. In that row, each variable of
    a large group has a number of its own.
    """
    p, indicators, small = len(groups), [np.ones((len(groups), 1))], []
    for column in groups.T:
        sizes = np.bincount(column)
        too_many = np.sort(sizes)[:-_MOST_GROUP_FACTORS].max(initial=0)  # are as large as this
        is_large = (sizes > too_many) & (sizes >= _FEWEST_IN_A_FACTOR)
        indicators.append(column[:, None] == np.flatnonzero(is_large))
        if np.any(~is_large & (sizes > 1)):
            small.append(np.where(is_large[column], len(sizes) + np.arange(p), column))
    return np.hstack(indicators), np.array(small, np.intp).reshape(-1, p)


def _of_each_part(groups: Indices, field: NumberField) -> Indices:
    """Return groups of variables (g × variables) as groups of real columns, apart for each part."""
    return field.columns_of(groups.ravel()).reshape(len(groups), field.parts * groups.shape[1])


def _mean_correlation(residuals: Array, groups: Indices) -> float:
    """Return the mean correlation, or 0, of the columns of `residuals` that share a group."""
    order = np.argsort(groups, kind="stable")
    unit = residuals[:, order] / np.sqrt(np.maximum(column_squares(residuals)[order], 1e-300))
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    sums, sizes = np.add.reduceat(unit, starts, axis=1), np.diff(starts, append=len(groups))
    return max(float((np.vdot(sums, sums) - np.vdot(unit, unit)) / (sizes @ (sizes - 1))), 0.0)


def _orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of what the `columns` (p × k) span, whatever their sizes."""
    sizes = np.abs(columns).max(axis=0)
    basis, lengths, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return np.asarray(basis[:, lengths > 1e-7 * lengths[0]])
