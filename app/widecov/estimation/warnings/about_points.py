"""Warnings about the points that a fit is applied to."""

import numpy as np

from widecov.core.calibration import Calibration
from widecov.core.linalg import spaced
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.outputs.wanted import Wanted
from widecov.vocabulary.warnings import FitWarning, Notice

_FAR, _GLANCED = 100.0, 4  # the squared distance per cell, which all of so many points must pass


def notices(fitted: Fitted, wanted: Wanted, rows: Rows) -> list[Notice]:
    found, calibration = _untransformed(fitted, rows), fitted.calibration
    if "p_value" in wanted and isinstance(calibration, Calibration) and calibration.doubt:
        message = f"`p_value` may be too small for usual points. {calibration.doubt}"
        found.append(FitWarning.ROUGH_P_VALUES(message))
    return found


def _untransformed(fitted: Fitted, rows: Rows) -> list[Notice]:
    transform, points = fitted.summary.get("transform", "none"), rows.values.get("points")
    if transform == "none" or points is None:
        return []
    some = np.nan_to_num(points[spaced(len(points), _GLANCED)] - fitted.mean)
    if not fitted.form.mahalanobis(some).min() > _FAR * fitted.form.size:
        return []
    message = (
        f"The fit is of {transform.replace('_', ' ')}, and `points` lie so far from those that "
        "they may be prices or levels. `transform` is not applied to them: transform them first."
    )
    return [FitWarning.LOOKS_LIKE_LEVELS(message)]
