"""The search for both kinds of link: twins first, and then lost directions among the rest."""

from dataclasses import replace

import numpy as np

from widecov.core.linalg import Array, Indices, row_squares, spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.treatments.dependent_rows import duplicates, lost_directions
from widecov.core.treatments.regression import Design, pivot_rows
from widecov.core.treatments.sketch import Sketch, spread_columns, width_for

_FEWEST_VARIABLES = 8  # with fewer, equal rows are no sign of anything
_MOSTLY = 0.6  # a row between two others has 2/3 of its direction, and one of a centred pair 1/2
_TALLEST = 20  # rows for each variable, beyond which only exact copies are looked for


def only_a_spectrum_could_tell(data: Dataset) -> bool:
    """True of most data: a glance finds no twins, and nothing would blur a lost direction."""
    n, p = data.values.shape
    if data.weights is not None or data.covariates is not None or data.has_gaps or data.parts == 2:
        return False
    if p < _FEWEST_VARIABLES or n < 4:
        return False
    if n <= _TALLEST * p:
        if duplicates.may_have_near_twins(data.values):
            return False
        spreads = np.ptp(data.values[:, spaced(p, 64)].astype(np.float64), axis=0)
        if n <= 2 * p and (
            spreads.max() > 100 * spreads.min() or lost_directions.have_no_mean(data.values)
        ):
            return False
    return n <= 2 * p or np.array_equal(duplicates.first_copies(data.values), np.arange(n))


def find_dependence(data: Dataset, design: Design, *, declared: int = 0) -> RowDependence:
    """`declared` is how many degrees of freedom the caller says are lost, beyond `design`'s."""
    n, p = data.values.shape
    dependence = RowDependence.none(n)
    if p < _FEWEST_VARIABLES or n < 3:
        return dependence
    same = duplicates.first_copies(data.values)
    if data.parts == 2 and n <= _TALLEST * p:
        same = duplicates.first_copies_but_for_phase(data.values)[same]
    if data.has_gaps and n <= _TALLEST * p:
        same = duplicates.first_copies_but_for_gaps(data.values)[same]
    rows = np.flatnonzero(same == dependence.firsts)
    if len(rows) < n:
        firsts = duplicates.unless_by_chance(data.values, same)
        dependence = replace(dependence, firsts=firsts)
        dependence = replace(
            dependence, exact=dependence.has_duplicates, close=dependence.has_duplicates
        )
    if not 3 < len(rows) <= _TALLEST * p:
        return dependence

    columns = spread_columns(data.values, width_for(len(rows), gaps=data.has_gaps))
    values = data.values if len(columns) == p else data.values.take(columns, axis=1)
    values = values if len(rows) == n else values[rows]
    sketch = Sketch.of(values, design.only(rows))
    if sketch.rows.shape[1] < _FEWEST_VARIABLES:
        return dependence
    twins = duplicates.near_twins(sketch)
    dependence = replace(dependence, classes=twins.classes)
    near = duplicates.unless_by_chance(values, twins.firsts)
    if not (kept := near == np.arange(len(rows))).all():
        firsts = np.arange(n)
        firsts[rows] = rows[near]
        close = dependence.close or twins.closest < 0.01
        dependence = replace(dependence, firsts=firsts[dependence.firsts], close=close)
        values, rows = values[kept], rows[kept]
        sketch = Sketch.of(values, design.only(rows))

    if not declared and duplicates.are_discrete(values):  # which lack rank by chance
        return dependence
    found = lost_directions.find(sketch, values, design.only(rows), declared)
    # Strong interferers leave a blurred jump too, and noise below them is no sign of residuals.
    if data.parts == 2 and not found.exact:
        return dependence
    dependence = replace(
        dependence,
        exact=dependence.exact or (found.exact and not found.doubted),
        doubted=found.doubted,
    )
    if not declared and len(derived := _derived(found.directions)):
        return replace(
            dependence,
            derived=tuple(np.flatnonzero(np.isin(dependence.firsts, rows[derived]))),
            doubted=0,
        )
    if found.doubted:
        return dependence
    lost = np.zeros((n, found.directions.shape[1]))
    lost[rows] = found.directions
    return replace(dependence, lost=lost[dependence.firsts])


def _derived(directions: Array) -> Indices:
    """One row for each direction, if each is mostly that row's, as an interpolated row's is."""
    basis = np.linalg.qr(directions)[0] if directions.size else directions
    rows = pivot_rows(basis)
    return rows if np.all(row_squares(basis[rows]) > _MOSTLY) else rows[:0]
