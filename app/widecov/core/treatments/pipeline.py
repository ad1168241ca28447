"""From a Dataset to a Sample, for a fit, a fold, a comparison and a study alike."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from widecov.core.linalg import Array
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample, plain_sample
from widecov.core.treatments import heavy_tails, imputation, mean_filling, residuals


@dataclass(frozen=True)
class Treatments:
    center: bool = True
    fill: Literal["mean", "impute"] | None = None
    ddof: int | None = None
    robust: bool = False
    standardize: bool = False
    in_time_order: bool = False  # no later row may be mixed into an earlier one


def to_sample(data: Dataset, treatments: Treatments) -> Sample:
    """Every treatment, in its order. `data` is left untouched."""
    data, treatments, offset = before_splitting(data, treatments)
    values, center = data.values, treatments.center
    if treatments.fill and data.has_gaps:
        values = imputation.completed(values, data.weights, center)
    sample = plain_sample(
        values, center=center, weights=data.weights, truth=data.truth, epsilon=data.epsilon
    )
    del values
    np.add(sample.mean, offset, out=sample.mean)
    if treatments.robust:
        sample = heavy_tails.evened(sample)
    return sample.standardized(overwrite=True) if treatments.standardize else sample


def before_splitting(
    data: Dataset, treatments: Treatments
) -> tuple[Dataset, Treatments, Array | float]:
    """The first steps, which all of a comparison's folds share; the rest; and the mean removed."""
    if treatments.fill == "mean" and data.has_gaps:
        data = replace(data, values=mean_filling.completed(data.values, data.weights))
    if treatments.ddof is None or treatments.ddof == treatments.center:
        return data, treatments, 0.0
    # Mixing would spread a wild sample over the rest, and later ones over earlier ones.
    may_mix = not (treatments.robust or treatments.in_time_order)
    data, mean, center = residuals.having_lost(
        data, treatments.ddof, treatments.center, may_mix=may_mix
    )
    return data, replace(treatments, center=center, ddof=None), mean
