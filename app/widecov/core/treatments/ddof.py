"""`ddof`: degrees of freedom that the caller says were lost, as residuals have lost some."""

from dataclasses import replace

import numpy as np

from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.treatments.dependent_rows import find_dependence, lost_directions
from widecov.core.treatments.regression import Design
from widecov.errors import UnusableError


def declared_dependence(
    data: Dataset, design: Design, count: int, *, search: bool, mix: bool
) -> RowDependence:
    """`count` directions beyond the mean, where the data show them or any would do.

    Without `search` there are no others. Without `mix` the rows are only mixed where they must be.
    """
    n, p = data.values.shape
    ddof = count + design.center
    if (left := _count(data)) - ddof < 1 + (data.weights is None):
        raise UnusableError(
            "invalid_option",
            f"`ddof` is {ddof}, which leaves too little of {left:.6g} samples: an estimate needs "
            "2 degrees of freedom. Lower it, or send more samples.",
        )
    dependence = RowDependence.none(n)
    if search:
        dependence = find_dependence(data, design, declared=count)
    elif p + ddof > n and not data.has_gaps:
        dependence = replace(dependence, lost=lost_directions.declared(data.values, design, count))
    rows = dependence.distinct
    if dependence.lost.size or p + ddof > len(rows):
        return dependence
    is_plain = mix and data.weights is None
    is_squat = search and len(rows) <= 3 * (p + ddof) and lost_directions.have_no_mean(data.values)
    if not (is_plain or is_squat):
        return dependence
    lost = lost_directions.unused_by(data.values[rows], design.only(rows), count)
    return replace(dependence, lost=lost[dependence.groups], doubted=0)


def stretched(data: Dataset, ddof: int | None, center: bool, dependence: RowDependence) -> Dataset:
    """The deviations make up for whatever part of `ddof` is not among the `links`."""
    removed = center + dependence.lost.shape[1]
    if ddof is None or ddof == removed or (dependence.lost.size and ddof < removed):
        return data
    count = _count(data)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(data.values, axis=0).astype(np.float64) * center
    values = data.values - origin
    seen = ~np.isnan(values) * (1.0 if data.weights is None else data.weights[:, None])
    mean = np.nansum(values * seen, axis=0) / seen.sum(axis=0) * center
    values -= mean
    values *= np.sqrt((count - removed) / (count - ddof))
    return replace(data, values=values + mean + origin)


def _count(data: Dataset) -> float:
    """As numpy.cov has it, unless the means show that the regression was not weighted."""
    have_no_mean = lost_directions.have_no_mean
    if data.weights is None or (
        have_no_mean(data.values) and not have_no_mean(data.values, data.weights)
    ):
        return len(data.values)
    return data.effective_samples
