"""The target that `coordinates` give, and the order in which they have the variables fitted.

The variables are first sorted by their coordinates, so that nothing depends on the order that was
sent. Orders are then compared by the mutual information of a variable with its neighbours.

- They go line by line if the next in a line tells three quarters of what the best of the four
  nearest does, as on a grid.
- They go from coarse to fine otherwise, and also if that best neighbour tells over 1.5 nats.
- The order that was sent stays if the next column tells more than the nearest place and the next in
  a line do, by 5% and two standard errors.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.knowledge.matern import Matern, fit_matern
from widecov.core.estimators.blend.knowledge.nearest import (
    compact_order,
    nearest_others,
    nearest_predecessors,
)
from widecov.core.estimators.blend.knowledge.screening import (
    SEED,
    can_be_screened,
    weighted_by_rank,
)
from widecov.core.estimators.blend.knowledge.target import (
    MOST_RELATIVES,
    Correlations,
    FixedCorrelations,
    Target,
    entries_of,
)
from widecov.core.linalg import Array, Indices, evenly_spaced
from widecov.core.samples.knowledge import Coordinates
from widecov.core.samples.sample import Sample

_MOST_LENGTHS = 4  # more axes than this share one length, and so must be in the same units
_WIDEST_EXACT = 400  # up to which a p × p matrix is quicker than regressions on the neighbours
_PAIRS, _NEAREST = 1000, 4  # by which an order is judged
# On a grid, the next in a line tells this share of what the nearest neighbours tell of a variable.
_ON_A_GRID = 0.75
_TOO_SMOOTH = 1.5  # nats from the nearest, beyond which a sum that goes by lines is unstable
_CLEARLY_MORE, _STANDARD_ERRORS = 1.05, 2.0  # by which the order that was sent must tell more
_SMOOTH = 0.1  # the most nugget of a smooth field


class CoordinatesTarget(Target):
    """A Matérn correlation of the distances, with the same variance everywhere."""

    def __init__(self, matern: Matern, sample: Sample) -> None:
        super().__init__(nearest_predecessors(matern.points, MOST_RELATIVES), sample)
        parts = sample.parts
        self._points, self.is_smooth = matern.points, bool(matern.weights[0] < _SMOOTH)

        def between(rows: Indices, columns: Indices) -> Array:
            values = matern.between(rows // parts, columns // parts)
            return values if parts == 1 else np.where(rows % parts == columns % parts, values, 0)

        if sample.p <= _WIDEST_EXACT:
            matrix = between(np.arange(sample.p)[:, None], np.arange(sample.p))
            self._correlations = FixedCorrelations(entries_of(matrix), self.parents, matrix)
        else:
            self._correlations = FixedCorrelations(between, self.parents)

    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Return the Matérn correlations, which were fitted once to all the rows."""
        return self._correlations

    def most_alike(self, chosen: Indices, count: int) -> tuple[Indices, Array]:
        """Return the variables that lie nearest to each of those `chosen`, and their weights."""
        return weighted_by_rank(nearest_others(self._points, chosen, count))


def arrange(
    coordinates: Coordinates, rows: NDArray[Any], sample: Sample
) -> tuple[Indices, CoordinatesTarget] | None:
    """Return the order in which to fit the variables, and their target in that order.

    `rows` (n × variables) are those of the `sample`, standardised. The result is None if all the
    variables lie at one place.
    """
    # From here on, nothing depends on the order in which the columns were sent. Variables at one
    # place go by a fingerprint of their values.
    fingerprints = np.random.default_rng(SEED).standard_normal(len(rows)) @ rows.real
    by_place = np.lexsort([fingerprints, *coordinates.values.T[::-1]])
    coordinates, rows = coordinates.only(by_place), rows[:, by_place]
    if not (axes := _axes(coordinates)):
        return None
    real = rows if sample.parts == 1 else np.sqrt(2) * np.vstack([rows.real, rows.imag])
    matern = fit_matern(axes, real)
    order = _best_order(coordinates.values, matern.points, rows, np.argsort(by_place))
    return by_place[order], CoordinatesTarget(Matern(matern.points[order], matern.weights), sample)


def _axes(coordinates: Coordinates) -> list[Array]:
    """Return the coordinates that vary, as sets of Euclidean columns that each share a length.

    A sphere is one set of three, in which distances are chords.
    """
    values, axes = coordinates.values, []
    if coordinates.is_spherical:
        latitude, longitude = np.radians(values[:, 0]), np.radians(values[:, 1] % 360)
        across = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
        axes, values = [np.column_stack([*across, np.sin(latitude)]).round(12)], values[:, 2:]
    axes += [values] if values.shape[1] > _MOST_LENGTHS else list(values.T[:, :, None])
    centred = (axis - axis[0] for axis in axes)
    return [axis / np.abs(axis).max() for axis in centred if axis.any()]


def _best_order(values: Array, points: Array, rows: NDArray[Any], as_sent: Indices) -> Indices:
    """Choose the order of the variables, which are now sorted by their coordinates `values`.

    A grid goes line by line, which the banded members can use. Scattered `points` and very smooth
    fields go from coarse to fine, so that regressions on the nearest earlier ones also hold the
    large scales. The order `as_sent` stays only if it clearly knows more than the coordinates do,
    as it does where each place has a whole spectrum, or where the coordinates are rough.
    """
    p, d = values.shape
    steps = np.arange(p - 1)[evenly_spaced(p - 1, _PAIRS)]

    def told_by_next(order: Indices) -> Array:
        return _information(rows, order[steps], order[steps + 1, None])[:, 0]

    fastest = range(d) if d <= _MOST_LENGTHS else ()
    lines = [np.lexsort(np.roll(values.T[::-1], axis + 1, axis=0)) for axis in fastest]
    by_lines = [told_by_next(line).mean() for line in lines]
    by_nearest = _information(rows, steps, nearest_others(points, steps, _NEAREST))
    sent = told_by_next(as_sent)
    error = np.sqrt((sent.var() + by_nearest[:, 0].var()) / len(steps))
    error *= can_be_screened(rows)  # or else nothing vouches for the coordinates
    by_coordinates = max([by_nearest[:, 0].mean(), *by_lines])
    if sent.mean() > _CLEARLY_MORE * by_coordinates + _STANDARD_ERRORS * error:
        return as_sent
    best = by_nearest.max(axis=1).mean()
    if lines and max(by_lines) > _ON_A_GRID * best and (d == 1 or best < _TOO_SMOOTH):
        return lines[int(np.argmax(np.round(by_lines, 9)))]
    return compact_order(points)[_bit_reversal(p)]


def _information(rows: NDArray[Any], variables: Indices, others: Indices) -> Array:
    """Return the mutual information in nats of each of k `variables` with its `others` (k × c)."""
    products = np.einsum("ik,ikc->kc", rows[:, variables].conj(), rows[:, others]) / len(rows)
    return np.asarray(-np.log1p(-np.minimum(np.abs(products) ** 2, 0.9999)) / 2)


def _bit_reversal(count: int) -> Indices:
    """Return range(count) in the order 0, ½, ¼, ¾, … of its length, so that gaps keep halving."""
    return np.lexsort(np.arange(count) >> np.arange(count.bit_length())[::-1, None] & 1)
