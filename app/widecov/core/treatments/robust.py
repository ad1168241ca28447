"""The option `robust`: capping outlying rows, and rescaling all rows to a common size.

A heavy-tailed sample is modelled as a Gaussian one times a size of its own. An outlying row lies
far beyond the tail that the other rows' sizes show, as one in the wrong units does. See "Treatments
of the samples" in docs/methods.md.

A size is the row's Mahalanobis distance under a ridge estimate made without it, refined over four
rounds. The sizes do not use the weights, and are all 1 if most rows are identical. The capping
leaves nearly all Student-t samples as they are.
"""

from dataclasses import replace

import numpy as np
from scipy.special import polygamma

from widecov.core.breakdown import reporting_breakdown, require_no_nan
from widecov.core.linalg import Array, blocks, column_squares, evenly_spaced, row_squares
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, median_cells, spread_columns
from widecov.runtime.guard import checkpoint

# Outlying rows.
_SKETCH_COLUMNS = 64
_FEWEST_ROWS = 6
_LEAST_STEP = np.log(4)  # between the logs of two squared sizes, for the larger to be outlying
_CHANCE = 7.0  # a power-law tail makes a step this many times its usual one once in 1,000 samples
_LIGHTEST_TAIL = 0.3  # a few steps may all be small by chance, so the usual one counts as no less

# The rows' sizes.
_ROUNDS = 4
_RIDGES = np.geomspace(1e-3, 100, 16)  # as multiples of the mean non-null eigenvalue
_CELLS_AT_ONCE = 2**16  # of rows by ridges
_GAUSSIAN_SPREAD = 1.25  # times the variance of log χ²ₚ: what Gaussian samples' log-distances show
_SMALLEST_SQUARE = 0.2  # over the median's; a row with a duplicate would look far too small


def cap_outlying_rows(data: Dataset, design: Design) -> tuple[Dataset, float]:
    """Return the dataset with each outlying row shrunk toward its expected value.

    With it comes the variance that this took from the sum of the variables. The step comes early,
    before such a row can spoil a mean, a unit or the filling of a gap.
    """
    sketch = size_sketch(data, design)
    allowed = capped_at_tail(sketch.squares)
    if not (outlying := allowed < sketch.squares).any():
        return data, 0.0
    shrink = allowed[outlying] / sketch.squares[outlying]
    trust = np.ones(len(outlying))
    trust[outlying] = shrink
    values = data.values.astype(np.float64)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nan_to_num(np.fmax.reduce(values[~outlying])) * design.center
    expected = design.fitted(values - origin, trust)[outlying] + origin
    deviations, taken = values[outlying] - expected, np.zeros(len(values))
    values[outlying] = expected + deviations * np.sqrt(shrink)[:, None]
    taken[outlying] = np.abs(np.nansum(data.field.join(deviations), axis=1)) ** 2 * (1 - shrink)
    return replace(data, values=values), float(np.average(taken, weights=data.weights))


def size_sketch(data: Dataset, design: Design) -> Sketch:
    """Return a few of the variables in standard units, by which to judge the rows' sizes.

    Variables that move in only a few rows are left out, since any move of theirs looks outlying.
    """
    values = data.values.take(spread_columns(data.values, _SKETCH_COLUMNS), axis=1)
    n = len(values)
    middle = median_cells(values[evenly_spaced(n, 256)])
    moves = np.count_nonzero((values < middle) | (values > middle), axis=0)
    return Sketch.of(values[:, moves > max(most_outlying_rows(n), 1)], design)


def capped_at_tail(squares: Array) -> Array:
    """Return the rows' squared sizes (n), with outlying ones capped at what the tail allows.

    In a power-law tail, j times the step from the j-th largest logarithm to the next has the same
    exponential law for every j. Hill's estimate of its mean comes from the steps below.
    """
    n = len(squares)
    if n < _FEWEST_ROWS or not np.median(squares) > 0:
        return squares
    logs = np.log(-np.sort(-squares)[: n // 2 + 1])
    steps, most = -np.diff(logs), most_outlying_rows(n)
    for count in np.flatnonzero(steps[:most] > _LEAST_STEP)[::-1] + 1:
        below = steps[count:][: max(5, n // 5)]
        usual = float(np.mean(below * np.arange(1, len(below) + 1))) if len(below) else 0.0
        if count * steps[count - 1] > _CHANCE * max(usual, _LIGHTEST_TAIL):
            return np.asarray(np.minimum(squares, np.exp(logs[count] + min(usual, _LEAST_STEP))))
    return squares


def most_outlying_rows(n: int) -> int:
    """Return how many of n rows can be outlying. More large rows are a regime of their own."""
    return min(max(3, n // 10), (n - 3) // 3)


def rescale_to_common_size(sample: Sample, design: Design | None = None) -> Sample:
    """Return the sample with each row divided by its estimated size, to even out heavy tails.

    The sizes are those of the residuals on `design`. A sample that is rescaled already is returned
    as it is.
    """
    return (
        sample
        if sample.sizes is not None
        else divide_by_sizes(sample, estimate_sizes(sample, design))
    )


def estimate_sizes(sample: Sample, design: Design | None = None, rounds: int = _ROUNDS) -> Array:
    """Estimate the factor (n, with median 1) by which each row is larger than a typical one.

    It is measured on the sample's standardised residuals, after a regression on `design`.
    """
    rows, variances = sample.deviations(np.arange(sample.n)), sample.positive_variances
    if design is None or design.is_plain:
        design = Design(sample.centered, np.empty((sample.n, 0)))
    else:
        rows -= design.fitted(rows)
        variances = np.maximum(column_squares(rows) / sample.n, 1e-20 * variances)
    rows /= np.sqrt(variances)
    return sample_sizes(rows, design, rounds)


def divide_by_sizes(sample: Sample, sizes: Array) -> Sample:
    """Return the sample with its rows divided by `sizes` (n), scaled to keep the covariance."""
    squares = sizes**2
    # At a mean square of 1, the rescaled samples have the covariance of the heavy-tailed ones.
    return sample.divided_by_sizes(
        np.sqrt(squares / np.average(capped_at_tail(squares), weights=sample.weights))
    )


@reporting_breakdown("Measuring the samples' sizes for `robust`", "Leave `robust` out")
def sample_sizes(rows: Array, design: Design, rounds: int = _ROUNDS) -> Array:
    """Estimate the size of each row (n, with median 1), for `rows` (n × p) in comparable units.

    A size is a leave-one-out distance, pulled toward 1 by as much as Gaussian rows would vary. Each
    of the `rounds` measures it again, with the rows evened out by the last.
    """
    n, p = rows.shape
    logs = np.zeros(n)  # of the squared sizes
    gaussian = _GAUSSIAN_SPREAD * float(polygamma(1, p / 2))
    measurable = n > 2 + design.rank and not _mostly_one_row(rows)
    for _ in range(rounds if measurable else 0):
        checkpoint()
        logs += np.log(_left_out_distances(rows, np.exp(-logs), design))
        logs = np.maximum(logs - np.median(logs), 2 * np.log(_SMALLEST_SQUARE))
        logs *= 1 - gaussian / max(logs.var(), gaussian)
        logs = np.maximum(logs, np.log(_SMALLEST_SQUARE))
        if not logs.any():
            break
    return require_no_nan(np.exp(logs / 2))


def _mostly_one_row(rows: Array) -> bool:
    """Return whether most rows are identical, so that the typical size is zero."""
    mixtures = rows @ np.random.default_rng(0).standard_normal(rows.shape[1])
    alike = np.abs(mixtures - np.median(mixtures)) <= 1e-12 * np.ptp(mixtures)
    return 2 * int(np.count_nonzero(alike)) > len(rows)


def _left_out_distances(rows: Array, weights: Array, design: Design) -> Array:
    """Return each weighted row's squared distance under a regression and ridge made without it.

    All follow from the rows' leverages h, as h / (1 − h). The ridge is the one under which the
    typical row's direction is most likely.
    """
    n, p = rows.shape
    basis = design.basis(np.sqrt(weights))
    weighted = rows * np.sqrt(weights)[:, None]
    weighted -= basis @ (basis.T @ weighted)
    free = 1 - row_squares(basis)  # the share of each row that the regression leaves
    if n <= p:
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        squares = vectors**2 * np.maximum(values, 0)
    else:
        values, vectors = np.linalg.eigh(weighted.T @ weighted)
        squares = np.square(weighted @ vectors, out=weighted)
    values = np.maximum(values, 0)[:, None]
    ridges = values.mean() * _RIDGES
    leverages = squares @ (1 / (values + ridges))
    leverages /= np.maximum(free, 1e-9)[:, None]
    np.clip(leverages, 1e-30, 1 - 1e-12, out=leverages)
    log_dets = np.log1p(values / ridges).sum(axis=0) + p * np.log(ridges)

    def likelihoods(some: slice) -> Array:
        own = leverages[:, some]
        return np.asarray(-(log_dets[some] + np.log1p(-own)) - p * np.log(own / (1 - own)))

    last, few = likelihoods(slice(-1, None)), blocks(len(ridges), _CELLS_AT_ONCE // n)
    best = np.concatenate([np.median(likelihoods(some) - last, axis=0) for some in few]).argmax()
    distances = leverages[:, best] / (1 - leverages[:, best])
    # A row that its regressors fit exactly, as the only one of its batch, shows no size.
    return np.asarray(np.where(free > 1e-6, distances, np.median(distances)))
