"""Rows that are copies or combinations of others: finding them, and merging the copies.

Folds and leave-one-out distances trust that a held-out row is new. So duplicates are merged into
one row, and lost directions are removed as regressors, before any row is held out. See "Linked
rows" in docs/methods.md.

- Copies agree wherever both have a value.
- Replicates lie nearer to each other than chance allows, at most half the usual distance, and apart
  from all the rest.
- A derived row is a combination of others, as an interpolated one is.
- Residuals show a jump in the lower half of the eigenvalues of the rows' Gram matrix.

A merged group weighs at most four times the usual one, and less if there are under twenty groups.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from widecov.core.linalg import Array, Indices, evenly_spaced, row_squares
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.treatments.dependent_rows import duplicates, lost_directions
from widecov.core.treatments.regression import Design, pivot_rows
from widecov.core.treatments.sketch import Sketch, search_width, spread_columns

_FEWEST_VARIABLES = 8  # with fewer, equal rows are no sign of anything
_TALLEST = 20  # rows for each variable, beyond which only exact copies are looked for
# A row with more than this share of a lost direction was derived from others. One that lies between
# two others has 2/3 of its direction, and one of a centred pair 1/2.
_DERIVED_SHARE = 0.6
_MOST_REPEATS = 4  # about the most that drawing with replacement gives; more is a stuck source


def find_dependence(data: Dataset, design: Design, *, declared: int = 0) -> RowDependence:
    """Search a dataset for duplicate rows, derived rows and directions lost to a regression.

    `declared` is how many degrees of freedom the caller says are lost, beyond those of `design`.
    """
    n, p = data.values.shape
    dependence = RowDependence.none(n)
    if p < _FEWEST_VARIABLES or n < 3:
        return dependence

    # Exact copies.
    same = duplicates.first_copies(data.values)
    if data.parts == 2 and n <= _TALLEST * p:
        same = duplicates.first_copies_ignoring_phase(data.values)[same]
    if data.has_gaps and n <= _TALLEST * p:
        same = duplicates.first_copies_ignoring_gaps(data.values)[same]
    rows = np.flatnonzero(same == dependence.firsts)
    if len(rows) < n:
        firsts = duplicates.without_coincidences(data.values, same)
        has_copies = not np.array_equal(firsts, dependence.firsts)
        dependence = replace(dependence, firsts=firsts, exact=has_copies, close=has_copies)
    if not 3 < len(rows) <= _TALLEST * p:
        return dependence

    # Near replicates, among the rows that are left.
    columns = spread_columns(data.values, search_width(len(rows), gaps=data.has_gaps))
    values = data.values if len(columns) == p else data.values.take(columns, axis=1)
    values = values if len(rows) == n else values[rows]
    sketch = Sketch.of(values, design.only(rows))
    if sketch.rows.shape[1] < _FEWEST_VARIABLES:
        return dependence
    replicates = duplicates.find_replicates(sketch)
    dependence = replace(dependence, classes=replicates.classes)
    near = duplicates.without_coincidences(values, replicates.firsts)
    if not (kept := near == np.arange(len(rows))).all():
        firsts = np.arange(n)
        firsts[rows] = rows[near]
        close = dependence.close or replicates.closest < 0.01
        dependence = replace(dependence, firsts=firsts[dependence.firsts], close=close)
        values, rows = values[kept], rows[kept]
        sketch = Sketch.of(values, design.only(rows))

    # Lost directions, among the distinct rows. Discrete data lack rank by chance.
    if not declared and duplicates.are_discrete(values):
        return dependence
    found = lost_directions.find(sketch, values, design.only(rows), declared)
    # In complex data, strong interferers leave a blurred jump too, which is no sign of residuals.
    if data.parts == 2 and not found.exact:
        return dependence
    exact = dependence.exact or (found.exact and not found.ambiguous)
    dependence = replace(dependence, exact=exact, ambiguous=found.ambiguous)
    if not declared and len(derived := _derived_rows(found.directions)):
        with_duplicates = np.flatnonzero(np.isin(dependence.firsts, rows[derived]))
        return replace(dependence, derived=tuple(with_duplicates), ambiguous=0)
    if found.ambiguous:
        return dependence
    lost = np.zeros((n, found.directions.shape[1]))
    lost[rows] = found.directions
    return replace(dependence, lost=lost[dependence.firsts])


def _derived_rows(directions: Array) -> Indices:
    """Return the rows that were computed from others, as by interpolation.

    `directions` (n × k) are linear combinations of the rows in which no variable varies. If each
    has most of its weight on one row, those k rows are returned; otherwise none.
    """
    basis = np.linalg.qr(directions)[0] if directions.size else directions
    rows = pivot_rows(basis)
    return rows if np.all(row_squares(basis[rows]) > _DERIVED_SHARE) else rows[:0]


def passes_precheck(data: Dataset) -> bool:
    """Return whether a cheap test lets the full search for dependent rows be put off.

    It does for most data: those with no sign of duplicates, and nothing to blur a zero eigenvalue.
    Any dependence would then show in the fit's own eigenvalues, so the search can wait for those.
    """
    n, p = data.values.shape
    if data.weights is not None or data.covariates is not None or data.has_gaps or data.parts == 2:
        return False
    if p < _FEWEST_VARIABLES or n < 4:
        return False
    if n <= _TALLEST * p:
        if duplicates.may_have_replicates(data.values):
            return False
        spreads = np.ptp(data.values[:, evenly_spaced(p, 64)].astype(np.float64), axis=0)
        if n <= 2 * p and (
            spreads.max() > 100 * spreads.min() or lost_directions.have_zero_means(data.values)
        ):
            return False
    return n <= 2 * p or np.array_equal(duplicates.first_copies(data.values), np.arange(n))


def drop_derived_rows(data: Dataset, dependence: RowDependence) -> tuple[Dataset, RowDependence]:
    """Return the dataset and its dependence without the rows that were derived from others."""
    if not dependence.derived:
        return data, dependence
    kept = np.delete(np.arange(len(dependence.firsts)), dependence.derived)
    data = data.only_samples(kept)
    return data.with_weights(data.weights), dependence.only(kept)


def merge_duplicates(
    data: Dataset, dependence: RowDependence, design: Design, *, count_repeats: bool
) -> Dataset:
    """Return the dataset with each group of duplicates reduced to its first row.

    That row's gaps are filled from the others. The group's mean would have less noise than a new
    sample has, so it only sets the overall mean and the covariates' effects.
    """
    if not dependence.has_duplicates:
        return data
    distinct, groups, n = dependence.distinct, dependence.groups, len(dependence.firsts)
    weights = merged_weights(data, dependence, count_repeats=count_repeats)
    result = data.only_samples(distinct).with_weights(weights)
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


def merged_weights(
    data: Dataset, dependence: RowDependence, *, count_repeats: bool = True
) -> Array:
    """Return the weight of each group of duplicates, which is the sum of its rows' weights.

    A group that is far larger than the usual one is capped. Without `count_repeats`, each group
    weighs as much as its average row.
    """
    groups = dependence.groups
    sizes = np.bincount(groups)
    most = np.median(sizes) * np.clip(len(sizes) / 5, 1, _MOST_REPEATS)
    means: Array = np.bincount(groups, data.weights) / sizes
    return means * np.minimum(sizes, most) if count_repeats else means
