"""The search for both kinds of link: twins first, and then lost directions among the rest."""

from dataclasses import replace

import numpy as np

from widecov.core.linalg import Array, Indices, row_squares, spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.links import Links
from widecov.core.treatments.linked_rows import copies, lost_directions, replicates
from widecov.core.treatments.regression import Design, most_involved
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
        if replicates.may_have_near_twins(data.values):
            return False
        spreads = np.ptp(data.values[:, spaced(p, 64)].astype(np.float64), axis=0)
        if n <= 2 * p and (
            spreads.max() > 100 * spreads.min() or lost_directions.have_no_mean(data.values)
        ):
            return False
    return n <= 2 * p or np.array_equal(copies.first_copies(data.values), np.arange(n))


def find_links(data: Dataset, design: Design, *, declared: int = 0) -> Links:
    """`declared` is how many degrees of freedom the caller says are lost, beyond `design`'s."""
    n, p = data.values.shape
    links = Links.none(n)
    if p < _FEWEST_VARIABLES or n < 3:
        return links
    same = copies.first_copies(data.values)
    if data.parts == 2 and n <= _TALLEST * p:
        same = copies.first_copies_but_for_phase(data.values)[same]
    if data.has_gaps and n <= _TALLEST * p:
        same = copies.first_copies_but_for_gaps(data.values)[same]
    rows = np.flatnonzero(same == links.firsts)
    if len(rows) < n:
        firsts = copies.unless_by_chance(data.values, same)
        links = replace(links, firsts=firsts)
        links = replace(links, exact=links.has_twins, close=links.has_twins)
    if not 3 < len(rows) <= _TALLEST * p:
        return links

    columns = spread_columns(data.values, width_for(len(rows), gaps=data.has_gaps))
    values = data.values if len(columns) == p else data.values.take(columns, axis=1)
    values = values if len(rows) == n else values[rows]
    sketch = Sketch.of(values, design.only(rows))
    if sketch.rows.shape[1] < _FEWEST_VARIABLES:
        return links
    twins = replicates.near_twins(sketch)
    links = replace(links, classes=twins.classes)
    near = copies.unless_by_chance(values, twins.firsts)
    if not (kept := near == np.arange(len(rows))).all():
        firsts = np.arange(n)
        firsts[rows] = rows[near]
        close = links.close or twins.closest < 0.01
        links = replace(links, firsts=firsts[links.firsts], close=close)
        values, rows = values[kept], rows[kept]
        sketch = Sketch.of(values, design.only(rows))

    if not declared and copies.are_discrete(values):  # which lack rank by chance
        return links
    found = lost_directions.find(sketch, values, design.only(rows), declared)
    # Strong interferers leave a blurred jump too, and noise below them is no sign of residuals.
    if data.parts == 2 and not found.exact:
        return links
    links = replace(
        links, exact=links.exact or (found.exact and not found.doubted), doubted=found.doubted
    )
    if not declared and len(derived := _derived(found.directions)):
        return replace(
            links, derived=tuple(np.flatnonzero(np.isin(links.firsts, rows[derived]))), doubted=0
        )
    if found.doubted:
        return links
    lost = np.zeros((n, found.directions.shape[1]))
    lost[rows] = found.directions
    return replace(links, lost=lost[links.firsts])


def _derived(directions: Array) -> Indices:
    """One row for each direction, if each is mostly that row's, as an interpolated row's is."""
    basis = np.linalg.qr(directions)[0] if directions.size else directions
    rows = most_involved(basis)
    return rows if np.all(row_squares(basis[rows]) > _MOSTLY) else rows[:0]
