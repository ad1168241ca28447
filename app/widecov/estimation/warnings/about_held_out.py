"""Warnings about the outputs that come from held-out rows: `p_value` and the error bars."""

import numpy as np
from numpy.typing import NDArray

from widecov.core.held_out.error_bars import ErrorBars
from widecov.core.held_out.p_values import Calibration
from widecov.core.linalg import Array
from widecov.errors import listing, quote
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.outputs.wanted import Wanted
from widecov.vocabulary.warnings import FitWarning, Notice

_FLAGGED, _FEWEST_POINTS = 0.05, 5  # a p-value; and the points of which "most" says something
_TOO_USUAL, _MOSTLY = 0.99, 0.75  # a p-value; and the share of the points that pass it


def notices(fitted: Fitted, wanted: Wanted, rows: Rows, p_values: Array | None) -> list[Notice]:
    """Warn where held-out rows may not stand for new ones, and of points that were fitted."""
    found, bars = [], fitted.error_bars
    if wanted.error_bars and isinstance(bars, ErrorBars) and bars.warning:
        names = " and ".join(f"`{name}`" for name in wanted.error_bars)
        message = f"{names} may be far off for new samples. {bars.warning}"
        found.append(FitWarning.ROUGH_ERROR_BARS(message))
    if p_values is None or not isinstance(calibration := fitted.calibration, Calibration):
        return found
    is_new = np.ones(len(p_values), bool)
    if (known := fitted.training_rows) and (places := rows.training_places) is not None:
        is_new = places < 0
        found += _training_points(~is_new, ~is_new & np.isnan(known.logs[places]), rows)
    doubts = _mostly_flagged(p_values[is_new]) + _mostly_too_usual(p_values[is_new])
    if calibration.warning:
        doubts.append(f"`p_value` may be too small for usual points. {calibration.warning}")
    return [*found, FitWarning.ROUGH_P_VALUES(" ".join(doubts))] if doubts else found


def _training_points(
    fitted: NDArray[np.bool_], not_held_out: NDArray[np.bool_], rows: Rows
) -> list[Notice]:
    """Warn that some points were `fitted`, and name any of those that were `not_held_out`."""
    if not (count := int(fitted.sum())):
        return []
    message = (
        f"`points` holds {count:,} of the rows that were fitted ({_named(fitted, rows)}). The "
        "`p_value` of each comes from a fit without it. Its other outputs, such as `mahalanobis`, "
        "come from the whole fit, to which it looks too usual. Outliers hide each other, so leave "
        "out those that you find, and fit again."
    )
    if not_held_out.any():
        message += (
            f" These could not be held out, so their `p_value` is too large: "
            f"{_named(not_held_out, rows)}."
        )
    return [FitWarning.TRAINING_POINTS(message)]


def _named(marks: NDArray[np.bool_], rows: Rows) -> str:
    """Return the first few marked points, by their labels or else by their numbers from 1."""
    labels, places = rows.labels.get("points"), np.flatnonzero(marks).tolist()
    return listing([quote(labels[k]) if labels else str(k + 1) for k in places[:8]], len(places))


def _mostly_flagged(p_values: Array) -> list[str]:
    """Return the doubt that the model is out of date, if most new points have small p-values."""
    count = np.count_nonzero(p_values <= _FLAGGED)
    if len(p_values) < _FEWEST_POINTS or 2 * count <= len(p_values):
        return []
    return [
        f"{count:,} of {len(p_values):,} points have a `p_value` of {_FLAGGED:g} or less. Unless "
        "you expect so many outliers, the model may be out of date: refit it on recent samples."
    ]


def _mostly_too_usual(p_values: Array) -> list[str]:
    """Return the doubt that the points are fitted rows in disguise, if they look too usual."""
    count = np.count_nonzero(p_values >= _TOO_USUAL)
    if len(p_values) < _FEWEST_POINTS or count < _MOSTLY * len(p_values):
        return []
    return [
        f"{count:,} of {len(p_values):,} points lie nearer than nearly every held-out row. They "
        "may just be calm. But if they are rows of `data` that were rounded or changed, or that a "
        "model from an earlier release was fitted to, their `p_value` is far too large."
    ]
