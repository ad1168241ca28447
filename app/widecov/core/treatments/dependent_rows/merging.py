"""One row for each group of twins, and none that was made from others."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from widecov.core.linalg import Array
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.treatments.regression import Design

_MOST_REPEATS = 4  # about the most that drawing with replacement gives; more is a stuck source


def without_derived(data: Dataset, dependence: RowDependence) -> tuple[Dataset, RowDependence]:
    if not dependence.derived:
        return data, dependence
    kept = np.delete(np.arange(len(dependence.firsts)), dependence.derived)
    data = data.only_samples(kept)
    return data.weighted(data.weights), dependence.only(kept)


def merged_weights(
    data: Dataset, dependence: RowDependence, *, count_repeats: bool = True
) -> Array:
    """A group weighs what its rows did, unless it is far larger than the usual one."""
    groups = dependence.groups
    sizes = np.bincount(groups)
    most = np.median(sizes) * np.clip(len(sizes) / 5, 1, _MOST_REPEATS)
    means: Array = np.bincount(groups, data.weights) / sizes
    return means * np.minimum(sizes, most) if count_repeats else means


def merged(
    data: Dataset, dependence: RowDependence, design: Design, *, count_repeats: bool
) -> Dataset:
    """The first of each group stands for it, with its gaps filled from the others.

    The group's mean would have less noise than a new sample has. It only sets the overall mean,
    and the covariates' effects.
    """
    if not dependence.has_duplicates:
        return data
    distinct, groups, n = dependence.distinct, dependence.groups, len(dependence.firsts)
    weights = merged_weights(data, dependence, count_repeats=count_repeats)
    result = data.only_samples(distinct).weighted(weights)
    if dependence.exact and np.array_equal(result.values[groups], data.values):
        return result
    # Each row as it would be with the covariates of its group's first.
    values = data.values.astype(np.float64)
    if not np.array_equal(design.columns, design.columns[dependence.firsts]):
        effects = design.fitted(values, data.weights)
        values += effects[dependence.firsts] - effects
    rows = values[distinct]
    for row in dependence.repeats if data.has_gaps else ():
        np.copyto(rows[groups[row]], values[row], where=np.isnan(rows[groups[row]]))
    values -= rows[groups]
    shares = np.ones(n) if data.weights is None else data.weights
    summing = sparse.csr_array((shares / np.bincount(groups, shares)[groups], (groups, range(n))))
    shifts = design.only(distinct).fitted(summing @ np.nan_to_num(values, copy=False), weights)
    # One and the same row for all, or rounding would give a constant variable a variance.
    rows += shifts[0] if design.is_plain else shifts
    return replace(result, values=rows)
