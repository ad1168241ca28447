"""Filling gaps, by the mean or by imputation, so that each variable keeps its own variance."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import imputation
from widecov.core.treatments.regression import Design

Fill = Literal["mean", "impute"]

_THIN = 0.5  # of the weight: a variable that is observed in less is thin
_FEWEST_EFFECTIVE = 8  # of its observed cells, for its variance to follow their weights


def filled(data: Dataset, design: Design, fill: Fill | None) -> Dataset:
    if fill is None or not data.has_gaps:
        return data
    values, weights = data.values, data.weights
    gaps, expected = np.isnan(values), None
    if not design.is_plain:
        values, expected = _residuals(values, gaps, design, weights)
    thin = _thin(gaps, weights)
    if fill == "mean":
        complete = _by_means(values, weights)
        complete[:, thin] = np.where(gaps[:, thin], _noise(gaps[:, thin].shape), values[:, thin])
    else:
        # Only the rows in which a thin variable was observed can tell how it moves with the others.
        complete = imputation.completed(values, None if thin.any() else weights, design)
    if weights is not None and thin.any():
        complete[:, thin] = _at_own_variance(complete[:, thin], gaps[:, thin], weights)
    return replace(data, values=complete if expected is None else complete + expected)


def _residuals(
    values: Array, gaps: NDArray[np.bool_], design: Design, weights: Array | None
) -> tuple[Array, Array]:
    """Each variable's on its observed cells, as large as they would be on all; and its fit."""
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(values, axis=0).astype(np.float64) * design.center
    n, rank, seen = len(values), design.rank, np.count_nonzero(~gaps, axis=0)
    values = values - origin
    # The weights may leave next to nothing of a variable, or a few cells be fitted exactly.
    expected = design.fitted(values, weights)
    if (thin := _thin(gaps, weights)).any():
        expected[:, thin] = design.fitted(values[:, thin])
    few = seen < rank + 2
    expected[:, few] = np.nanmean(values[:, few], axis=0) * design.center
    left = np.where(few, 1, (seen - rank) / np.maximum(seen - design.center, 1))
    values -= expected
    values *= np.sqrt((n - rank) / (n - design.center) / left)
    return values, expected + origin


def _thin(gaps: NDArray[np.bool_], weights: Array | None) -> NDArray[np.bool_]:
    """The variables whose gaps hold most of the weight, as one that ended early has."""
    if weights is None:
        return np.zeros(gaps.shape[1], dtype=bool)
    return np.asarray(np.einsum("i,ij->j", weights, gaps) > (1 - _THIN) * weights.sum())


def _noise(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


def _by_means(data: Array, weights: Array | None) -> Array:
    """Gaps get the mean; the other deviations are stretched to keep the observed variance."""
    values, weights = data.astype(np.float64), np.ones(len(data)) if weights is None else weights
    gappy = np.isnan(values).any(axis=0)
    gaps = np.isnan(values[:, gappy])
    seen = weights[:, None] * ~gaps
    mean, deviations = _about_mean(values[:, gappy], seen)
    deviations *= np.sqrt(_divisor(weights) / _divisor(seen))
    values[:, gappy] = deviations + mean
    return values


def _at_own_variance(columns: Array, gaps: NDArray[np.bool_], weights: Array) -> Array:
    """With the filled cells moved to the mean and the variance of the observed ones.

    Stretching a few light cells to carry a whole variance would make them look like outliers.
    """
    seen = weights[:, None] * ~gaps
    seen /= seen.max(axis=0)
    few = seen.sum(axis=0) ** 2 < _FEWEST_EFFECTIVE * (seen**2).sum(axis=0)
    seen[:, few] = ~gaps[:, few]
    mean, deviations = _about_mean(columns, seen)
    variances = (seen * deviations**2).sum(axis=0) / _divisor(seen)
    drawn = weights[:, None] * gaps
    draws = _about_mean(columns, drawn)[1]
    spreads = (drawn * draws**2).sum(axis=0) / _divisor(drawn)
    draws *= np.sqrt(np.divide(variances, spreads, out=np.zeros(len(mean)), where=spreads > 0))
    return np.where(gaps, mean + draws, columns)


def _about_mean(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's mean by its own weights, and its deviations, which are 0 where those are."""
    counted = weights > 0
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = columns.max(axis=0, where=counted, initial=-np.inf)
    shifted = np.where(counted, columns - origin, 0)
    mean = (shifted * weights).sum(axis=0) / weights.sum(axis=0)
    return mean + origin, np.where(counted, shifted - mean, 0)


def _divisor(weights: Array) -> Array:
    """Of an unbiased variance: n − 1, where the weights are ones."""
    total = weights.sum(axis=0)
    return np.asarray(np.maximum(total - (weights**2).sum(axis=0) / total, 1e-12 * total))
