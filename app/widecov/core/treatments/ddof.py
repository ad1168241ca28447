"""The option `ddof`: degrees of freedom that the caller says were lost, as by a regression.

See "Treatments of the samples" in docs/methods.md.

The directions that the rows have lost are recovered, and removed as covariates are. The rows are
stretched to give the same S instead if they have not lost that much rank, or if they are tall and
have weights or `robust`.
"""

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
    """Return the rows' dependence, given `count` degrees of freedom lost beyond the mean's.

    Each is a lost direction: a linear combination of the rows that is zero in every variable. Wide
    data show those directions. Tall data do not, and any that no variable uses will serve; but
    removing those mixes the rows, so without `mix` it is done only where it must be. With `search`,
    other kinds of dependence are looked for too.
    """
    n, p = data.values.shape
    ddof = count + design.center
    if (left := _sample_count(data)) - ddof < 1 + (data.weights is None):
        raise UnusableError(
            "invalid_option",
            f"`ddof` is {ddof}, which leaves too little of {left:.6g} samples: an estimate needs "
            "2 degrees of freedom. Lower it, or send more samples.",
        )
    dependence = RowDependence.none(n)
    if search:
        dependence = find_dependence(data, design, declared=count)
    elif p + ddof > n and not data.has_gaps:
        lost = lost_directions.find_declared(data.values, design, count)
        dependence = replace(dependence, lost=lost)
    rows = dependence.distinct
    if dependence.lost.size or p + ddof > len(rows):
        return dependence
    may_mix = mix and data.weights is None
    is_short = search and len(rows) <= 3 * (p + ddof)
    if not (may_mix or (is_short and lost_directions.have_zero_means(data.values))):
        return dependence
    lost = lost_directions.unused_by_variables(data.values[rows], design.only(rows), count)
    return replace(dependence, lost=lost[dependence.groups], ambiguous=0)


def stretch_to_ddof(
    data: Dataset, ddof: int | None, center: bool, dependence: RowDependence
) -> Dataset:
    """Return the data with deviations scaled so that the sample covariance divides by n − `ddof`.

    This makes up for the part of `ddof` that the mean and the lost directions do not account for.
    """
    removed = center + dependence.lost.shape[1]
    if ddof is None or ddof == removed or (dependence.lost.size and ddof < removed):
        return data
    count = _sample_count(data)
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(data.values, axis=0).astype(np.float64) * center
    values = data.values - origin
    seen = ~np.isnan(values) * (1.0 if data.weights is None else data.weights[:, None])
    mean = np.nansum(values * seen, axis=0) / seen.sum(axis=0) * center
    values -= mean
    values *= np.sqrt((count - removed) / (count - ddof))
    return replace(data, values=values + mean + origin)


def _sample_count(data: Dataset) -> float:
    """Return the number of samples that `ddof` is taken from.

    It is the effective number, as in numpy.cov, unless the means show an unweighted regression.
    """
    have_zero_means = lost_directions.have_zero_means
    if data.weights is None or (
        have_zero_means(data.values) and not have_zero_means(data.values, data.weights)
    ):
        return len(data.values)
    return data.effective_samples
