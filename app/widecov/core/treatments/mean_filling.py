"""missing=mean: gaps that say nothing of the other variables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array


def completed(data: NDArray[Any], weights: Array | None) -> Array:
    """Gaps get the mean; the other deviations are stretched to keep the observed variance."""
    values, weights = data.astype(np.float64), np.ones(len(data)) if weights is None else weights
    gappy = np.isnan(values).any(axis=0)
    columns = values[:, gappy]
    gaps = np.isnan(columns)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(columns, axis=0)
    columns -= origin
    seen = weights[:, None] * ~gaps
    mean = np.nansum(columns * seen, axis=0) / seen.sum(axis=0)
    columns -= mean
    columns *= np.sqrt(_divisor(weights) / _divisor(seen))
    columns[gaps] = 0
    values[:, gappy] = columns + mean + origin
    return values


def _divisor(weights: Array) -> Array:
    """Of an unbiased variance: n − 1, where the weights are ones."""
    total = weights.sum(axis=0)
    return np.asarray(np.maximum(total - (weights**2).sum(axis=0) / total, 1e-12 * total))
