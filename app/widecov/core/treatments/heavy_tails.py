"""Each sample's own size. Heavy-tailed samples are Gaussian ones, each scaled by its size."""

import numpy as np
from scipy.special import polygamma

from widecov.core.breakdown import blamed_on, require_no_nan
from widecov.core.linalg import Array
from widecov.core.samples.sample import Sample
from widecov.runtime.guard import checkpoint

_ROUNDS = 4
_RIDGES = np.geomspace(1e-3, 100, 16)  # over the mean non-null eigenvalue
_GAUSSIAN_SPREAD = 1.25  # times the variance of log χ²ₚ: what Gaussian samples' log-distances show
_SMALLEST_SQUARE = 0.2  # over the median's; a twin vouches for its twin, and looks far too small


def evened(sample: Sample) -> Sample:
    """With each sample divided by its own size."""
    if sample.sizes is not None:
        return sample
    rows = sample.deviations(np.arange(sample.n))
    rows /= np.sqrt(sample.positive_variances)
    sizes = sample_sizes(rows, sample.centered)
    del rows
    # At a mean square of 1, the evened samples have the covariance of the heavy-tailed ones.
    return sample.resized(sizes / np.sqrt(np.average(sizes**2, weights=sample.weights)))


@blamed_on("Measuring the samples' sizes for `robust`", "Leave `robust` out")
def sample_sizes(rows: Array, centered: bool) -> Array:
    """n sizes with median 1, for `rows` (n × p) in comparable units."""
    n, p = rows.shape
    logs = np.zeros(n)  # of the squared sizes
    gaussian = _GAUSSIAN_SPREAD * float(polygamma(1, p / 2))
    for _ in range(_ROUNDS if n > 2 + centered and not _mostly_one_row(rows) else 0):
        checkpoint()
        logs += np.log(_left_out_distances(rows, np.exp(-logs), centered))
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


def _left_out_distances(rows: Array, weights: Array, centered: bool) -> Array:
    """Each weighted row's squared distance under a ridge estimate made without it.

    All follow from the rows' leverages h, as h / (1 − h). The ridge is the one under which the
    typical row's direction is most likely.
    """
    n, p = rows.shape
    shares = weights / weights.sum() * centered
    even = rows - shares @ rows
    even *= np.sqrt(weights)[:, None]
    if n <= p:
        values, vectors = np.linalg.eigh(even @ even.T)
        squares = vectors**2 * np.maximum(values, 0)
    else:
        values, vectors = np.linalg.eigh(even.T @ even)
        squares = np.square(even @ vectors, out=even)
    values = np.maximum(values, 0)[:, None]
    ridges = values.mean() * _RIDGES
    leverages = np.clip(squares @ (1 / (values + ridges)) / (1 - shares[:, None]), 1e-30, 1 - 1e-12)
    distances = leverages / (1 - leverages)
    log_dets = np.log1p(values / ridges).sum(axis=0) + p * np.log(ridges) + np.log1p(-leverages)
    likelihoods = -log_dets - p * np.log(distances)
    best = np.median(likelihoods - likelihoods[:, -1:], axis=0).argmax()
    return np.asarray(distances[:, best])
