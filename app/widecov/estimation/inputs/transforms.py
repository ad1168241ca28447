"""The option `transform`: from levels to changes, or from amounts to logs or log-ratios."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import EPS, Array, evenly_spaced
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice

Transform = Literal["none", "returns", "log_returns", "differences", "log", "clr"]
CHANGES = ("returns", "log_returns", "differences")


def changes_of(data: Dataset, transform: Transform) -> Dataset:
    """Turn n rows of levels, such as prices, into n − 1 rows of returns or differences.

    Each change stands in its later row, and carries the rounding error of the levels.
    """
    levels = data.values.astype(np.result_type(data.values, np.float64))
    if len(levels) < 3:
        raise UnusableError(
            "too_few_samples",
            f"transform={transform} uses up one sample, and an estimate needs 2 more; `data` has "
            f"{len(levels)}. Rows are samples: check `layout`.",
        )
    changes, size = np.diff(levels, axis=0), np.fmax.reduce(np.abs(levels))
    if transform != "differences":
        wrong = levels <= 0
        wrong[-1] &= (levels[-1] < 0) | (transform == "log_returns")  # a total loss is a return
        if wrong.any():
            raise UnusableError(
                "non_positive_price",
                f"transform={transform} needs prices above zero, but `data` has others at "
                f"{data.where(wrong)}. List 0 in `na_values` if it marks a gap, leave the variable "
                "out with `exclude`, or use transform=differences.",
            )
        changes, size = changes / levels[:-1], 1.0
        changes = np.log1p(changes) if transform == "log_returns" else changes
    largest = np.fmax.reduce(np.abs(changes))
    growth = np.where(largest > 0, np.maximum(size / largest, 1), 1)
    later = data.only_samples(np.arange(len(levels)) > 0)
    return replace(
        later, values=changes, epsilon=growth * (EPS if data.epsilon is None else data.epsilon)
    )


_SWAMPED = 0.9  # of the values above zero
_LEAST_MARGIN, _CHECKED_ROWS = 0.5, 64


@dataclass(frozen=True, eq=False)
class Logs:
    """The transform log(x + pseudocount), less each row's mean for log-ratios.

    It takes each row by itself, so a fit applies it to its points too.
    """

    pseudocount: float
    are_ratios: bool  # each sample's mean log is taken off
    means: Array | None = None  # p: what the logs of a point are expected to be, once it is fitted
    spread: float = 0.0  # the standard deviation of a point's mean distance from those

    def applied_to(self, data: Dataset, periods: float) -> tuple[Dataset, "Logs"]:
        """Take the logs of the data, and return them with a `Logs` that records their level.

        That level, `means` and `spread`, later shows whether points are in the data's units.
        """
        if self.are_ratios and data.values.shape[1] < 2:
            raise UnusableError("no_variation", "transform=clr needs 2 variables or more.")
        self.check(data, "data")
        low, high = np.fmin.reduce(data.values), np.fmax.reduce(data.values)
        data = data.with_notices(*self._swamping(data.values))
        data = data.with_notices(*_about_parts(data, low == high)) if self.are_ratios else data
        logs = self._logs(data.values)
        means = np.nanmean(logs, axis=0)
        widening = periods * (1 + periods / len(logs))  # of a sum, about its estimated mean
        spread = float(np.std(_shifts(logs, means)) * widening**0.5)
        # A value's relative rounding error becomes its logarithm's absolute one.
        error = EPS * np.abs(self._logs(np.array([low, high]))).max(axis=0)
        error += EPS if data.epsilon is None else data.epsilon
        if self.are_ratios:
            logs -= logs.mean(axis=1, keepdims=True)
            error[:] = 4 * error.max()
        epsilon = error / np.maximum(np.fmax.reduce(np.abs(logs)), error)
        data = replace(data, values=logs, epsilon=epsilon, sums_to_zero=self.are_ratios)
        return data, replace(self, means=periods * means, spread=spread)

    def of(self, points: Array) -> Array:
        """Return log(points + pseudocount) (k × p), less each row's mean for log-ratios."""
        logs = self._logs(points)
        logs -= logs.mean(axis=1, keepdims=True) if self.are_ratios else 0
        return logs

    def inverted(self, logs: Array) -> Array:
        """Turn logs back into amounts. Log-ratios cannot be turned back."""
        return np.exp(logs) - self.pseudocount

    def errors_of_amounts(self, logs: Array, variances: Array) -> Array:
        """Return the root mean square error of `inverted(logs)`, for logs with those variances.

        The amounts are taken as log-normal.
        """
        squares = np.expm1(2 * variances) - 2 * np.expm1(variances / 2)
        return np.asarray(np.exp(logs) * np.sqrt(squares))

    def warnings_about(self, points: Array) -> list[Notice]:
        """Warn if points lie at another level than the samples, as logs or shares would."""
        assert self.means is not None
        shifts = _shifts(self._logs(points), self.means)
        margin = max(self.spread * (1 + 3 / max(len(shifts), 1) ** 0.5), _LEAST_MARGIN)
        if not len(shifts) or abs(shift := np.median(shifts)) <= margin:
            return []
        if self.are_ratios and not self.pseudocount and np.allclose(points.sum(axis=1), 1, 1e-3):
            return []  # which have the same ratios
        message = (
            f"The logarithms of `points` differ from those of the samples by about {shift:.3g} "
            "throughout. The fit transforms points itself, so send them in the units of `data`, "
            "and not as logarithms or as shares of counts."
        )
        return [FitWarning.LOOKS_LIKE_LEVELS(message)]

    def _logs(self, values: NDArray[Any]) -> Array:
        """Return log(values + pseudocount) as a new float64 array."""
        logs: Array = np.add(values, self.pseudocount, dtype=np.float64, order="C")
        return np.log(logs, out=logs)

    def check(self, data: Dataset, name: str) -> None:
        """Refuse values that have no logarithm, in the array called `name`."""
        values, transform = data.values.real, "clr" if self.are_ratios else "log"
        # Under `log` a pseudocount of 1 suits simple returns, but no part of a whole is negative.
        wrong = (values <= -np.float64(self.pseudocount)) | (self.are_ratios & (values < 0))
        if wrong.any():
            remedy = (
                "For counts set a `pseudocount`, such as 0.5 or 1; for shares, a far smaller one"
                if name == "data" and not (values < 0).any()
                else "They must be counts or amounts, and not their logarithms"
                if (values < 0).any()
                else "Fit with a `pseudocount`"
            )
            raise UnusableError(
                "non_positive_value",
                f"transform={transform} has no logarithm for `{name}` at {data.where(wrong)}, "
                f"which is zero or less. {remedy}. If such a value marks a gap, list it in "
                "`na_values`.",
            )
        if self.are_ratios and data.has_gaps:
            raise UnusableError(
                "missing_values",
                f"transform=clr needs every part of a sample, but `{name}` has gaps at "
                f"{data.where(np.isnan(values))}. Fill them in, or fit with transform=log.",
            )
        if self.are_ratios and (empty := np.count_nonzero(values, axis=1) == 0).any():
            raise UnusableError(
                "non_positive_value",
                f"A sample of zeros has no log-ratios, but `{name}` has only those in "
                f"{data.samples.listing(empty)}. Leave it out.",
            )

    def _swamping(self, values: NDArray[Any]) -> list[Notice]:
        """Warn of a pseudocount that exceeds nearly every value."""
        if not self.pseudocount or (values < 0).any():
            return []
        small = np.count_nonzero((values > 0) & (values < np.float64(self.pseudocount)))
        if small <= _SWAMPED * np.count_nonzero(values > 0):
            return []
        message = (
            f"A `pseudocount` of {self.pseudocount:g} exceeds nearly every value of `data`, so "
            "the logarithms hardly vary. For shares, use about half of the least one above zero."
        )
        return [FitWarning.LARGE_PSEUDOCOUNT(message)]


def _shifts(logs: Array, means: Array) -> Array:
    """Return, for some evenly spaced rows, how far their cells lie above `means` on average."""
    some = logs[evenly_spaced(len(logs), _CHECKED_ROWS)] - means
    seen = np.count_nonzero(~np.isnan(some), axis=1)
    return np.asarray(np.nansum(some, axis=1)[seen > 0] / seen[seen > 0])


def _about_parts(data: Dataset, constant: NDArray[np.bool_]) -> list[Notice]:
    """Warn of variables that spoil log-ratios: constant ones, and a total of the others."""
    found, values = [], data.values
    if constant.any():
        message = (
            f"These variables are constant: {data.variables.listing(constant)}. Their log-ratios "
            "only mirror each sample's mean log; `exclude` leaves them out."
        )
        found.append(FitWarning.CONSTANT_VARIABLES(message))
    largest = int(values[0].argmax())
    if np.allclose(values[:, largest], values.sum(axis=1, dtype=np.float64) / 2, 1e-3, 0):
        message = (
            f"The variable in {data.variables.label(largest)} is the total of the others, but was "
            "taken as one more part. `exclude` leaves it out."
        )
        found.append(FileWarning.SUSPECTED_ANNOTATION(message))
    return found
