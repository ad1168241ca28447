"""Filling gaps, by the mean or by imputation, so that each variable keeps its own variance.

See `missing=mean` and `missing=impute` under "Treatments of the samples" in docs/methods.md.

`missing=mean` stretches a variable's observed deviations to keep its variance. If its gaps hold
over half of the weight, as when it ended early under `half_life`, they get seeded noise with its
own variance instead.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.knowledge.guidance import Guidance
from widecov.core.linalg import Array
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import plain_sample
from widecov.core.treatments import imputation, short_histories
from widecov.core.treatments.regression import Design

Fill = Literal["mean", "impute"]

_LEAST_OBSERVED = 0.5  # of the weight: a variable that is observed in less is scarce
_FEWEST_EFFECTIVE = 8  # observed cells, for a scarce variable's variance to follow their weights


def fill_gaps(data: Dataset, design: Design, fill: Fill | None) -> Dataset:
    """Return the dataset with its gaps filled in the way that `fill` names, if it names one.

    With regressors in `design`, it is the residuals that are filled, and the fit is added back.
    """
    if fill is None or not data.has_gaps:
        return data
    values, weights = data.values, data.weights
    gaps, expected = np.isnan(values), None
    if not design.is_plain:
        values, expected = _residuals(values, gaps, design, weights)
    guidance = _guidance(data, values, design) if fill == "impute" else Guidance()
    if (order := guidance.order) is not None:  # so that no draw depends on the caller's order
        values, gaps = values[:, order], gaps[:, order]
    scarce = _mostly_missing(gaps, weights)
    if fill == "mean":
        complete = _filled_by_means(values, weights)
        noise = np.random.default_rng(0).standard_normal(gaps[:, scarce].shape)
        complete[:, scarce] = np.where(gaps[:, scarce], noise, values[:, scarce])
    else:
        # Only the light rows, where a scarce variable was seen, tell how it moves with the others.
        own = None if scarce.any() else weights
        complete, drawn = imputation.impute(values, own, design, guidance.targets)
    if weights is not None and scarce.any():
        complete[:, scarce] = _at_own_variance(complete[:, scarce], gaps[:, scarce], weights)
    if fill == "impute":
        groups = guidance.groups
        short_histories.borrow(complete, gaps, drawn, weights, center=design.center, groups=groups)
    complete = complete if order is None else complete[:, np.argsort(order)]
    return replace(data, values=complete if expected is None else complete + expected)


def _guidance(data: Dataset, values: Array, design: Design) -> Guidance:
    """Return the knowledge that imputation may use, judged on `values` filled by their means."""
    if not data.knowledge.names:
        return Guidance()
    sample = plain_sample(_filled_by_means(values, None), center=design.center, overwrite=True)
    is_dense = sample.p <= imputation.FEW_VARIABLES
    return Guidance.of(sample.with_findings(knowledge=data.knowledge), is_dense=is_dense)


def _residuals(
    values: Array, gaps: NDArray[np.bool_], design: Design, weights: Array | None
) -> tuple[Array, Array]:
    """Regress each variable's observed cells on `design`; return residuals and fit (n × p each).

    The residuals are scaled to be as large as they would be had every cell been observed.
    """
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(values, axis=0).astype(np.float64) * design.center
    n, rank, seen = len(values), design.rank, np.count_nonzero(~gaps, axis=0)
    values = values - origin
    # The weights may leave next to nothing of a variable, or a few cells be fitted exactly.
    expected = design.fitted(values, weights)
    if (scarce := _mostly_missing(gaps, weights)).any():
        expected[:, scarce] = design.fitted(values[:, scarce])
    few = seen < rank + 2
    expected[:, few] = np.nanmean(values[:, few], axis=0) * design.center
    left = np.where(few, 1, (seen - rank) / np.maximum(seen - design.center, 1))
    values -= expected
    values *= np.sqrt((n - rank) / (n - design.center) / left)
    return values, expected + origin


def _mostly_missing(gaps: NDArray[np.bool_], weights: Array | None) -> NDArray[np.bool_]:
    """Return which variables (p) have most of the weight in gaps, as one that ended early has."""
    if weights is None:
        return np.zeros(gaps.shape[1], dtype=bool)
    return np.asarray(np.einsum("i,ij->j", weights, gaps) > (1 - _LEAST_OBSERVED) * weights.sum())


def _filled_by_means(data: Array, weights: Array | None) -> Array:
    """Fill each gap with its column's mean, and stretch the rest to keep the observed variance."""
    values, weights = data.astype(np.float64), np.ones(len(data)) if weights is None else weights
    gappy = np.isnan(values).any(axis=0)
    gaps = np.isnan(values[:, gappy])
    seen = weights[:, None] * ~gaps
    mean, deviations = _about_mean(values[:, gappy], seen)
    deviations *= np.sqrt(_variance_divisor(weights) / _variance_divisor(seen))
    values[:, gappy] = deviations + mean
    return values


def _at_own_variance(columns: Array, gaps: NDArray[np.bool_], weights: Array) -> Array:
    """Return `columns` with the filled cells moved to the observed cells' mean and variance.

    Stretching a few light cells to carry a whole variance would make them look like outliers.
    """
    seen = weights[:, None] * ~gaps
    seen /= seen.max(axis=0)
    few = seen.sum(axis=0) ** 2 < _FEWEST_EFFECTIVE * (seen**2).sum(axis=0)
    seen[:, few] = ~gaps[:, few]
    mean, deviations = _about_mean(columns, seen)
    variances = (seen * deviations**2).sum(axis=0) / _variance_divisor(seen)
    drawn = weights[:, None] * gaps
    draws = _about_mean(columns, drawn)[1]
    spreads = (drawn * draws**2).sum(axis=0) / _variance_divisor(drawn)
    draws *= np.sqrt(np.divide(variances, spreads, out=np.zeros(len(mean)), where=spreads > 0))
    return np.where(gaps, mean + draws, columns)


def _about_mean(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's mean under its own `weights`, and its deviations (0 at no weight)."""
    counted = weights > 0
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = columns.max(axis=0, where=counted, initial=-np.inf)
    shifted = np.where(counted, columns - origin, 0)
    mean = (shifted * weights).sum(axis=0) / weights.sum(axis=0)
    return mean + origin, np.where(counted, shifted - mean, 0)


def _variance_divisor(weights: Array) -> Array:
    """Return the divisor of an unbiased weighted variance, which is n − 1 for weights of 1."""
    total = weights.sum(axis=0)
    return np.asarray(np.maximum(total - (weights**2).sum(axis=0) / total, 1e-12 * total))
