"""The output `effects`: the regression's slopes, as one row for each quantity or level."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array
from widecov.core.samples.sample import RegressorEffects
from widecov.core.treatments.regression import Design
from widecov.errors import listing, quote
from widecov.estimation.inputs.covariates import Covariate
from widecov.vocabulary.warnings import FitWarning, Notice


def labels_of(covariates: Sequence[Covariate]) -> list[str]:
    """Return a label for each row of `effects`: a quantity's name, or `factor=level`."""
    labels = []
    for each in covariates:
        name = each.name or str(each.number)
        labels += [name] if each.levels is None else [f"{name}={level}" for level in each.levels]
    if len(set(labels)) < len(labels):  # a batch matches its problems' rows by these
        return [f"{label} ({place})" for place, label in enumerate(labels, 1)]
    return labels


def coefficients(covariates: Sequence[Covariate], effects: RegressorEffects) -> Array:
    """Return each quantity's slope, and how far each level lies from its factor's mean (c × p)."""
    return _from_factor_means(covariates, effects.origin, effects.slopes)


def confounded(covariates: Sequence[Covariate], design: Design) -> NDArray[np.bool_]:
    """Mark the rows of `effects` (c) that the samples cannot tell from others, or from the mean."""
    origin = design.columns.mean(axis=0) * design.center
    return ~design.determines(_from_factor_means(covariates, origin, np.eye(len(origin))))


def notices(covariates: Sequence[Covariate], marks: NDArray[np.bool_]) -> list[Notice]:
    """Warn of the rows of `effects` that `confounded` has marked, if there are any."""
    names = [quote(label) for label, mark in zip(labels_of(covariates), marks, strict=True) if mark]
    if not names:
        return []
    message = (
        f"The `effects` of {listing(names)} cannot be told apart from those of other covariates, "
        "or from the mean. They are one split among many that fit equally well, so do not read "
        "them. The covariance is not affected. Leave out a covariate that the others determine."
    )
    return [FitWarning.CONFOUNDED_COVARIATES(message)]


def _from_factor_means(covariates: Sequence[Covariate], origin: Array, slopes: Array) -> Array:
    """Return `slopes` (c × p), with each factor's rows less their mean by the shares `origin`."""
    rows = slopes.copy()
    for levels in _levels_of_factors(covariates):
        rows[levels] -= origin[levels] @ slopes[levels]
    return rows


def _levels_of_factors(covariates: Sequence[Covariate]) -> Iterator[slice]:
    """Yield the rows that each factor has among all the regressors."""
    end = 0
    for each in covariates:
        end += each.width
        if each.levels is not None:
            yield slice(end - each.width, end)
