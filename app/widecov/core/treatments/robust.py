"""Each sample's own size. Heavy-tailed samples are Gaussian ones, each scaled by its size.

Rows far beyond the tail that the others show, as one in the wrong units is.
"""

from dataclasses import replace

import numpy as np
from scipy.special import polygamma

from widecov.core.breakdown import blamed_on, require_no_nan
from widecov.core.linalg import Array, column_squares, row_squares, spaced
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, middle_cells, spread_columns
from widecov.runtime.guard import checkpoint

_COLUMNS = 64
_FEWEST_ROWS = 6
_LEAST_STEP = np.log(4)
_CHANCE = 7.0  # a power-law tail makes a step this many times its usual one once in 1,000 samples
_LIGHTEST_TAIL = 0.3  # a few steps may all be small by chance, so the usual one counts as no less


def most_wild(n: int) -> int:
    """More than this many large rows are a regime of their own."""
    return min(max(3, n // 10), (n - 3) // 3)


def within_tail(squares: Array) -> Array:
    """The rows' squared sizes, with a wild one at the largest that the others' tail allows.

    In a power-law tail, j times the step from the j-th largest logarithm to the next has the same
    exponential law for every j. Hill's estimate of its mean comes from the steps below.
    """
    n = len(squares)
    if n < _FEWEST_ROWS or not np.median(squares) > 0:
        return squares
    logs = np.log(-np.sort(-squares)[: n // 2 + 1])
    steps, most = -np.diff(logs), most_wild(n)
    for wild in np.flatnonzero(steps[:most] > _LEAST_STEP)[::-1] + 1:
        below = steps[wild:][: max(5, n // 5)]
        usual = float(np.mean(below * np.arange(1, len(below) + 1))) if len(below) else 0.0
        if wild * steps[wild - 1] > _CHANCE * max(usual, _LIGHTEST_TAIL):
            return np.asarray(np.minimum(squares, np.exp(logs[wild] + min(usual, _LEAST_STEP))))
    return squares


def sketch_of(data: Dataset, design: Design) -> Sketch:
    """Without the variables that move in only a few rows, beside which any move looks wild."""
    values = data.values.take(spread_columns(data.values, _COLUMNS), axis=1)
    n = len(values)
    middle = middle_cells(values[spaced(n, 256)])
    moves = np.count_nonzero((values < middle) | (values > middle), axis=0)
    return Sketch.of(values[:, moves > max(most_wild(n), 1)], design)


def tamed(data: Dataset, design: Design) -> Dataset:
    """With each wild row drawn in, before it can spoil a mean, a unit or the filling of a gap."""
    sketch = sketch_of(data, design)
    allowed = within_tail(sketch.squares)
    if not (wild := allowed < sketch.squares).any():
        return data
    shrink = allowed[wild] / sketch.squares[wild]
    trust = np.ones(len(wild))
    trust[wild] = shrink
    values = data.values.astype(np.float64)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nan_to_num(np.fmax.reduce(values[~wild])) * design.center
    expected = design.fitted(values - origin, trust)[wild] + origin
    values[wild] = expected + (values[wild] - expected) * np.sqrt(shrink)[:, None]
    return replace(data, values=values)


_ROUNDS = 4
_RIDGES = np.geomspace(1e-3, 100, 16)  # over the mean non-null eigenvalue
_GAUSSIAN_SPREAD = 1.25  # times the variance of log χ²ₚ: what Gaussian samples' log-distances show
_SMALLEST_SQUARE = 0.2  # over the median's; a twin vouches for its twin, and looks far too small


def evened(sample: Sample, design: Design | None = None) -> Sample:
    """With each sample divided by its own size, as its residual on `design` shows it."""
    return sample if sample.sizes is not None else divided(sample, sizes_of(sample, design))


def sizes_of(sample: Sample, design: Design | None = None) -> Array:
    rows, variances = sample.deviations(np.arange(sample.n)), sample.positive_variances
    if design is None or design.is_plain:
        design = Design(sample.centered, np.empty((sample.n, 0)))
    else:
        rows -= design.fitted(rows)
        variances = np.maximum(column_squares(rows) / sample.n, 1e-20 * variances)
    rows /= np.sqrt(variances)
    return sample_sizes(rows, design)


def divided(sample: Sample, sizes: Array) -> Sample:
    squares = sizes**2
    # At a mean square of 1, the evened samples have the covariance of the heavy-tailed ones.
    return sample.resized(
        np.sqrt(squares / np.average(within_tail(squares), weights=sample.weights))
    )


@blamed_on("Measuring the samples' sizes for `robust`", "Leave `robust` out")
def sample_sizes(rows: Array, design: Design) -> Array:
    """n sizes with median 1, for `rows` (n × p) in comparable units."""
    n, p = rows.shape
    logs = np.zeros(n)  # of the squared sizes
    gaussian = _GAUSSIAN_SPREAD * float(polygamma(1, p / 2))
    measurable = n > 2 + design.rank and not _mostly_one_row(rows)
    for _ in range(_ROUNDS if measurable else 0):
        checkpoint()
        logs += np.log(_left_out_distances(rows, np.exp(-logs), design))
        logs = np.maximum(logs - np.median(logs), 2 * np.log(_SMALLEST_SQUARE))
        logs *= 1 - gaussian / max(logs.var(), gaussian)
        logs = np.maximum(logs, np.log(_SMALLEST_SQUARE))
        if not logs.any():
            break
    return require_no_nan(np.exp(logs / 2))


def _mostly_one_row(rows: Array) -> bool:
    """Then the typical size is zero, and no other can be measured against it."""
    mixtures = rows @ np.random.default_rng(0).standard_normal(rows.shape[1])
    alike = np.abs(mixtures - np.median(mixtures)) <= 1e-12 * np.ptp(mixtures)
    return 2 * int(np.count_nonzero(alike)) > len(rows)


def _left_out_distances(rows: Array, weights: Array, design: Design) -> Array:
    """Each weighted row's squared distance under a regression and a ridge made without it.

    All follow from the rows' leverages h, as h / (1 − h). The ridge is the one under which the
    typical row's direction is most likely.
    """
    n, p = rows.shape
    basis = design.basis(np.sqrt(weights))
    even = rows * np.sqrt(weights)[:, None]
    even -= basis @ (basis.T @ even)
    free = 1 - row_squares(basis)  # the share of each row that the regression leaves
    if n <= p:
        values, vectors = np.linalg.eigh(even @ even.T)
        squares = vectors**2 * np.maximum(values, 0)
    else:
        values, vectors = np.linalg.eigh(even.T @ even)
        squares = np.square(even @ vectors, out=even)
    values = np.maximum(values, 0)[:, None]
    ridges = values.mean() * _RIDGES
    leverages = np.clip(
        squares @ (1 / (values + ridges)) / np.maximum(free, 1e-9)[:, None], 1e-30, 1 - 1e-12
    )
    distances = leverages / (1 - leverages)
    log_dets = np.log1p(values / ridges).sum(axis=0) + p * np.log(ridges) + np.log1p(-leverages)
    likelihoods = -log_dets - p * np.log(distances)
    best = np.median(likelihoods - likelihoods[:, -1:], axis=0).argmax()
    # A row that its regressors fit exactly, as the only one of its batch, shows no size.
    return np.asarray(np.where(free > 1e-6, distances[:, best], np.median(distances[:, best])))
