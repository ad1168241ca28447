"""The lift: the variance that a blend lacks along its few large directions, as a low-rank term.

The likelihood counts each of p directions once, so the members' weights hardly notice the market or
the leading component. And a sum of whiteners is ruled in each direction by the member that claims
the least variance there. The lift raises the estimate to what held-out rows show along the leading
components of the correlations and of the covariances, and to the sample's variance of the sum.

Complex rows are worked on as complex numbers, which keeps the term circular.

The term is BᵀB, and never lowers a variance. It uses the clipped rows of the standard view, each at
the size that it had before `robust`. There are three steps:

1. Take the leading components of the correlations: √p / 2 of them, but 8 to 20. Ten contiguous
   folds are held out in turn, or five from 150 samples and variables on, and each is measured along
   the i-th component of the others. Those variances are made decreasing, and none may exceed the
   sample's own. Where the estimate has less, the difference is added along that component.
2. Do the same for the leading components of the covariances.
3. Raise the variance of the variables' sum to the sample's, but at most double it. A row in which
   most variables are large counts in full. The variance is added along the estimate's own
   covariances with the sum, which leaves the portfolio of least variance as it is.

Under `standardize`, the last two steps see the standardised variables. The warning `runs_low`
reports what is still lacking. Under `robust` it holds the sum against the rows as they were sent,
and the median variable against the rows with the outlying ones capped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from widecov.core.estimators.blend.views import standardized_and_clipped
from widecov.core.forms import Form
from widecov.core.linalg import Array, Indices, add_to_diagonal, blocks, row_squares
from widecov.core.linalg.eigen import rough_eigenpairs
from widecov.core.number_fields import NumberField
from widecov.core.samples.folds import FOLDS, contiguous_folds
from widecov.core.samples.sample import Sample
from widecov.core.treatments.robust import capped_at_tail

_Numbers = NDArray[Any]  # real or complex

_FEWEST_COMPONENTS, _MOST_COMPONENTS = 8, 20  # between them √p / 2, since wide maps have more
MOST_RANK = 2 * _MOST_COMPONENTS + 1  # of the lift, for real data
_MORE_FOLDS = 10  # for a small sample, where fewer training rows find a weak component less well
_SPARE_VECTORS, _POWER_STEPS = 4, 3  # of the search for the components
_MOST_GROWTH = 1.0  # of the sum's variance in its own step, and so of any other variance
_LARGE_CELL = 2.0  # standard deviations
_ENTRIES_AT_ONCE = 2**19  # of the folds' scatter matrices
# As shares of the total variance: what makes a Gram matrix definite, and the least component.
_JITTER, _RESOLVED = 1e-12, 1e-9


class Lift:
    """The large directions of a sample, and the variance that held-out rows show along each.

    Lone jumps are clipped, so that one cell cannot make a direction large.
    """

    def __init__(self, sample: Sample, shares: Sequence[Array] | None = None) -> None:
        """Find the directions. Given an earlier lift's `shares`, no rows are held out."""
        field, (standard, scales) = sample.field, standardized_and_clipped(sample)
        rows, scales = field.join(standard.values[:: field.parts]), scales[:: field.parts]
        weighting, self._sample, self._unit = _RowWeighting.of(sample), sample, scales.max()
        known = shares or (None, None)
        of_correlations = _leading_components(rows, weighting, scales, known[0])
        rows *= scales / self._unit
        self._sets = of_correlations, _leading_components(rows, weighting, self._unit, known[1])
        self._variance_of_sum = _variance_of_sum(sample, rows, self._unit)

    @property
    def shares(self) -> tuple[Array, ...]:
        """Each direction's held-out variance over the sample's: of correlations, of covariances."""
        return tuple(each.shares for each in self._sets)

    def rows_for(self, form: Form) -> Array:
        """Return the rows B (k × p) for which `form` + BᵀB is right along the large directions.

        The lift never lowers a variance, and k is 0 if nothing is lacking.
        """
        field, p = self._sample.field, self._sample.p
        # All at once, since a pass over a wide form takes nearly as long for one vector.
        vectors = field.split(np.array([each.directions / each.scale for each in self._sets]))
        before = form.variances_along(vectors.reshape(-1, p)).reshape(len(self._sets), -1)
        lift: Array = np.empty((0, p))
        for each, own, claimed in zip(self._sets, vectors, before, strict=True):
            held_out = each.shares * each.variances / field.parts
            lacking = held_out - claimed - row_squares(own @ lift.T)
            lift = _extended(lift, each.directions * each.scale, lacking, field)

        # No rows have chosen the sum, so none need be held out.
        ones = field.split(np.full((1, p // field.parts), 1 / self._unit))
        covariances = form.multiply(ones) + ones @ lift.T @ lift
        claimed = np.vecdot(covariances, ones)
        # Lifting along the estimate's covariances with the sum moves no minimum-variance weight.
        lacking = np.minimum(self._variance_of_sum / field.parts - claimed, _MOST_GROWTH * claimed)
        return _extended(lift, field.join(covariances / claimed), lacking, field)


def _variance_of_sum(sample: Sample, clipped: _Numbers, unit: float) -> float:
    """Return the variance of the variables' sum in that `unit`, less what lone jumps add to it.

    `clipped` (n × p) are the rows without their jumps, in the same unit. A row in which most
    variables are large is a crash, and counts in full. So does one that `robust` has shrunk.
    """
    rows = sample.field.join(sample.values[:: sample.parts])
    bounds = _LARGE_CELL * np.sqrt(sample.variances[:: sample.parts] * sample.parts)
    are_crashes = np.mean(np.abs(rows) > bounds, axis=1) > 0.5
    whole = rows.sum(axis=1) / unit
    # Clipping can also widen the sum, where the variables all but cancel.
    sums = np.column_stack([np.where(are_crashes, whole, clipped.sum(axis=1)), whole])
    sums *= 1 if sample.sizes is None else sample.sizes[:: sample.parts, None]
    return float(np.sum(np.abs(sums) ** 2, axis=0).min() * sample.parts / sample.m)


def _extended(lift: Array, loadings: _Numbers, lacking: Array, field: NumberField) -> Array:
    """Return the lift, with a row for each of `loadings` (k × p) that is `lacking` variance."""
    added = loadings[lacking > 0] * np.sqrt(lacking[lacking > 0])[:, None]
    return np.vstack([lift, field.split_matrix(added.conj())])


@dataclass(frozen=True)
class _RowWeighting:
    """How a sample's n rows were weighted and centred, and the folds that they are held out in."""

    multipliers: Array  # n: what each row was multiplied by, after centring
    sizes: Array  # n: what `robust` divided it by, unless the row is outlying
    centered: bool
    divisor: int  # of a variance
    folds: list[Indices]

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Describe the rows of a sample; of a complex one, those that were sent."""
        multipliers, sizes, weights = (
            np.ones(sample.count) if each is None else each[:: sample.parts]
            for each in (sample.multipliers, sample.sizes, sample.weights)
        )
        sizes = np.sqrt(capped_at_tail(sizes**2))
        folds = contiguous_folds(sample.count, weights, FOLDS if sample.is_large else _MORE_FOLDS)
        return cls(multipliers, sizes, sample.centered, sample.m // sample.parts, folds)

    def variances(self, scores: _Numbers) -> Array:
        """Return the variance of each column of `scores` (n × k), with the rows at their own sizes.

        The days on which a market moves most are the ones that `robust` has shrunk.
        """
        return np.asarray(self.sizes**2 @ np.abs(scores) ** 2 / self.divisor)


@dataclass(frozen=True)
class _Components:
    """The k leading principal components of some rows, which were divided by `scale`."""

    directions: _Numbers  # k × p
    variances: Array  # k: the rows' own
    shares: Array  # k: the held-out variances over those, at most 1
    scale: Array | float


def _leading_components(
    rows: _Numbers, weighting: _RowWeighting, scale: Array | float, shares: Array | None
) -> _Components:
    """Return the leading components of `rows` (n × p), measuring their `shares` if not given."""
    n, p = rows.shape
    coordinates, count = rows, int(np.clip(np.sqrt(p) / 2, _FEWEST_COMPONENTS, _MOST_COMPONENTS))
    if n < p:  # the same inner products, in n columns
        gram = rows @ rows.conj().T
        coordinates = np.linalg.cholesky(add_to_diagonal(gram, _JITTER * np.trace(gram).real))
        if weighting.centered:  # again, or the jitter would show the held-out rows to the others
            along = weighting.multipliers
            coordinates -= np.outer(along, along @ coordinates / (along @ along))
    scatter = coordinates.conj().T @ coordinates
    least = _RESOLVED * np.trace(scatter).real
    scores = coordinates @ _leading_vectors(scatter, count, least)

    variances = weighting.variances(scores)
    if shares is None:
        held_out = _held_out_variances(coordinates, scatter, weighting, count, least)
        shares = np.minimum(held_out, variances) / np.maximum(variances, 1e-300)

    directions = scores.conj().T @ rows
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    # An earlier sample may have had more components, or fewer.
    shares = shares[np.minimum(np.arange(len(variances)), len(shares) - 1)]
    return _Components(directions, variances, shares, scale)


def _held_out_variances(
    rows: _Numbers, scatter: _Numbers, weighting: _RowWeighting, count: int, least: float
) -> Array:
    """Return each fold's variance along the i-th component of the other folds, made decreasing."""
    scores: list[_Numbers] = []
    for some in blocks(len(weighting.folds), max(_ENTRIES_AT_ONCE // scatter.size, 1)):
        parts = _held_out_and_others(rows, scatter, weighting, weighting.folds[some])
        tests, others = zip(*parts, strict=True)
        scores += map(np.matmul, tests, _leading_vectors(np.array(others), count, least))
    variances = weighting.variances(np.vstack(scores))
    return np.asarray(isotonic_regression(variances, increasing=False).x)


def _held_out_and_others(
    rows: _Numbers, scatter: _Numbers, weighting: _RowWeighting, folds: list[Indices]
) -> Iterator[tuple[_Numbers, _Numbers]]:
    """Yield each fold's rows, and the scatter matrix of the others, both about the others' mean."""
    total = weighting.multipliers @ weighting.multipliers
    for fold in folds:
        test, own = rows[fold], weighting.multipliers[fold]
        taken = test
        if weighting.centered:
            mass = max(total - own @ own, _JITTER * total)
            mean = -(own @ test) / mass
            taken = np.vstack([test, np.sqrt(mass) * mean])
            # That mean's error adds 1 / mass to a square. And these squares have lost no degree
            # of freedom, though they will be divided by n − 1.
            test = (test - np.outer(own, mean)) * np.sqrt((1 - 1 / len(rows)) / (1 + 1 / mass))
        yield test, scatter - taken.conj().T @ taken


def _leading_vectors(scatters: _Numbers, count: int, least: float) -> _Numbers:
    """Return up to `count` leading eigenvectors of each matrix (… × r × r), roughly, as columns.

    The vector of an eigenvalue below `least` is zero, since it could point at the held-out rows.
    """
    values, vectors = rough_eigenpairs(scatters, count + _SPARE_VECTORS, _POWER_STEPS)
    return np.asarray(vectors * (values > least)[..., None, :])[..., :count]
