"""Samples that have already lost degrees of freedom, as residuals of a regression have."""

from dataclasses import replace

import numpy as np

from widecov.core.linalg import Array, column_squares
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError

_NULL = 1e-4  # of the next eigenvalue: how small one must be to count as lost


def having_lost(
    data: Dataset, degrees: int, center: bool, *, may_mix: bool
) -> tuple[Dataset, Array, bool]:
    """The equivalent independent rows, each a mixture; or else the same rows stretched.

    Also the mean that was removed, and whether the rows are still to be centred.
    """
    weights, count = data.weights, data.effective_samples
    if count - degrees < 1 + (weights is None):
        raise UnusableError(
            "invalid_option",
            f"`ddof` is {degrees}, which leaves too little of {count:.6g} samples: an estimate "
            "needs 2 degrees of freedom. Lower it, or send more samples.",
        )
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(data.values, axis=0).astype(np.float64) * center
    values = data.values - origin
    seen = ~np.isnan(values) * (1.0 if weights is None else weights[:, None])
    mean = np.nansum(values * seen, axis=0) / seen.sum(axis=0) * center
    values -= mean
    mixes = may_mix and weights is None and not data.has_gaps and degrees
    if mixes and (rows := independent_rows(values, degrees)) is not None:
        later = data.samples.only(np.arange(degrees, len(values)))
        return replace(data, values=rows, samples=later), origin + mean, False
    values *= np.sqrt((count - center) / (count - degrees))
    return replace(data, values=values), origin + mean, center


def independent_rows(residuals: Array, lost: int) -> Array | None:
    """n − `lost` rows with the same cross-products; None if the rank of `residuals` is higher.

    Reflections turn `lost` null directions into the first rows, which are then zero. Each other
    row changes little, so folds of them are still runs of time.
    """
    if (null := _null_directions(residuals, lost)) is None:
        return None
    rows = residuals.copy()
    for _ in range(lost):
        mirror = null[:, 0].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        mirror /= np.linalg.norm(mirror)
        rows -= np.outer(2 * mirror, mirror @ rows)
        null -= np.outer(2 * mirror, mirror @ null)
        rows, null = rows[1:], null[1:, 1:]
    return rows


def _null_directions(residuals: Array, count: int) -> Array | None:
    """n × count, orthogonal to every column."""
    n, p = residuals.shape
    unit = residuals / np.sqrt(np.maximum(column_squares(residuals), 1e-300))
    if p + count <= n:
        others = np.random.default_rng(0).standard_normal((n, count))
        return np.linalg.qr(np.hstack([unit, others]))[0][:, p:]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    lost = values[count - 1] <= max(_NULL * values[count], 1e-12 * values[-1])
    return vectors[:, :count] if lost else None
