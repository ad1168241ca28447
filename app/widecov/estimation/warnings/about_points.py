"""Warnings about the points that a fit is applied to."""

import numpy as np

from widecov.core.linalg import Array, evenly_spaced
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.outputs.wanted import Wanted
from widecov.vocabulary.outputs import OUTPUTS
from widecov.vocabulary.warnings import FitWarning, Notice

_FAR, _CHECKED_POINTS = (
    100.0,
    4,
)  # the squared distance per cell, which all of so many points must pass


def notices(fitted: Fitted, wanted: Wanted, rows: Rows) -> list[Notice]:
    """Warn of arrays that no output uses, and of points that may be taken wrongly."""
    found = _unused(wanted, rows)
    if "points" in _used(wanted, rows):
        found += _untransformed(fitted, rows.values["points"]) + _points_are_not_plain_samples(
            fitted
        )
    elif wanted.draws:
        found += _draws_lack_a_mean(fitted)
    return found


def _used(wanted: Wanted, rows: Rows) -> set[str]:
    """Return the names of the arrays that the wanted outputs use."""
    return wanted.arrays | ({"points"} if wanted.draws and rows.is_one_point_with_gaps else set())


def _draws_lack_a_mean(fitted: Fitted) -> list[Notice]:
    """Warn that the draws of a covariance that was sent lie about zero."""
    if fitted.summary.get("input") != "covariance":
        return []
    message = (
        "A covariance does not give the mean, so the `draws` lie about zero. Add the true mean."
    )
    return [FitWarning.UNKNOWN_MEAN(message)]


def _unused(wanted: Wanted, rows: Rows) -> list[Notice]:
    """Warn if `points` or `rhs` was sent, but no wanted output uses it, or `draws` cannot."""
    said = [
        f"No output uses `{array}`. Add one of these to `outputs`: "
        f"{', '.join(name for name, output in OUTPUTS.items() if output.needs == array)}."
        for array in rows.values
        if array not in _used(wanted, rows)
    ]
    if wanted.draws and "points" in rows.values and not rows.is_one_point_with_gaps:
        said.append("The `draws` are not given `points`. For that, send one point with gaps.")
    return [FitWarning.UNUSED_ARRAYS(" ".join(said))] if said else []


def _points_are_not_plain_samples(fitted: Fitted) -> list[Notice]:
    """Warn that points were taken as sums, or as deviations from the mean.

    No distance could show that the caller meant them as samples of the usual kind.
    """
    found = []
    if periods := fitted.periods:
        kind = "product" if fitted.variables.logs else "sum"
        message = (
            f"Under periods={periods:g}, each of `points` was taken as a {kind} of that many "
            "samples. To score single samples, fit without `periods`."
        )
        found.append(FitWarning.POINTS_AS_SUMS(message))
    if fitted.summary.get("input") == "covariance":
        message = (
            "A covariance does not give the mean, so it was taken as zero. Subtract the true mean "
            "from `points` before you send them."
        )
        found.append(FitWarning.UNKNOWN_MEAN(message))
    return found


def _untransformed(fitted: Fitted, points: Array) -> list[Notice]:
    """Warn of points so far from a fit of returns or differences that they may still be prices."""
    transform = fitted.summary.get("transform", "none")
    if transform == "none" or fitted.variables.logs:
        return []
    some = np.nan_to_num(points[evenly_spaced(len(points), _CHECKED_POINTS)] - fitted.mean)
    if not fitted.form.mahalanobis(some).min() > _FAR * fitted.form.size:
        return []
    message = (
        f"The fit is of {transform.replace('_', ' ')}, and `points` lie so far from those that "
        "they may be prices or levels. `transform` is not applied to them: transform them first."
    )
    return [FitWarning.LOOKS_LIKE_LEVELS(message)]
