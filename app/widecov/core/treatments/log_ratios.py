"""A variance for the sum of centred log-ratios (`clr`), which is zero by construction.

A method would otherwise take that zero for a law of nature. See "Treatments of the samples" in
docs/methods.md.

Where p − m is at least m / 2 and at least min(10, m), the sum is one of many directions that the
samples miss. Nothing is then moved, and the method fills it in as it does the others. On AR(1)
logs, that leaves the mean partial correlation within about 0.1 of zero under `cholesky`, and 0.03
under the rest. A method that tunes itself could still find the sum, so for it the rows are always
moved when p ≤ 64 and m > 1.
"""

import numpy as np

from widecov.core.linalg import Array, row_squares
from widecov.core.samples.sample import Sample

_HIDDEN_AMONG = 10  # directions that the samples do not reach, among which the sum is one more
_MOST_SUMMED = 64  # variables, whose sum a method that tunes itself may find however few the rows


def with_variance_in_sum(sample: Sample, *, is_searched: bool) -> Sample:
    """Return a sample of centred log-ratios, with the average variance given to their zero sum.

    Each row moves along (1, …, 1), so no contrast between variables changes. Where there is room,
    the moves are uncorrelated with every variable, and the sample covariance S becomes exactly S +
    tr(S) / (p − 1) · 11ᵀ / p. Elsewhere they are as little correlated as they can be. They never
    depend on the order of the rows.

    Very wide data are left alone, unless they have few variables and a method that tunes itself
    (`is_searched`) could still find the sum.
    """
    m, p = sample.m, sample.p
    may_be_found = is_searched and p <= _MOST_SUMMED and m > 1
    if p - m >= max(min(_HIDDEN_AMONG, m), m / 2) and not may_be_found:
        return sample
    along = np.ones(sample.n) if sample.multipliers is None else sample.multipliers
    rank, rows = sample.rank, sample.deviations(np.arange(sample.n))
    moves = _random_moves(rows) if m > rank else _least_correlated_moves(rows, sample.centered)
    moves = moves * along
    if sample.centered:
        moves -= along * (along @ moves) / (along @ along)
    if sample.degrees >= rank + 1:  # or else rows of little weight would have to move very far
        basis = np.linalg.qr(sample.values[:, sample.factor.pivots])[0]
        moves -= basis @ (moves @ basis)
    moves *= np.sqrt(m * sample.variances.sum() / (p - 1) / p / (moves @ moves))
    return sample.with_fields(values=sample.values + moves[:, None], log_ratio_rank=rank)


def covariance_of_ratios(covariance: Array) -> Array:
    """Return the covariance (p × p) of centred log-ratios whose sum has the average variance.

    `covariance` is that of the logs, or of their ratios.
    """
    p = len(covariance)
    ratios = covariance - covariance.mean(axis=0)
    ratios -= ratios.mean(axis=1, keepdims=True)
    return np.asarray(ratios + np.trace(ratios) / (p - 1) / p)


def _random_moves(rows: Array) -> Array:
    """Return a seeded Gaussian number for each row, assigned by the rows' lengths, not order."""
    places = np.argsort(np.argsort(row_squares(rows).astype(np.float32), kind="stable"))
    return np.random.default_rng(0).standard_normal(len(rows))[places]


def _least_correlated_moves(rows: Array, center: bool) -> Array:
    """Return the unit vector (n) that is least correlated with the columns of `rows`."""
    rows = rows - rows.mean(axis=0) * center
    mixture: Array = np.linalg.eigh(rows @ rows.T)[1][:, int(center)]
    return mixture if np.sum((mixture @ rows) ** 3) >= 0 else -mixture
