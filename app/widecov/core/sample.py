"""Data made ready for fitting, with a cache of what the methods share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form, Scaled
from widecov.core.linalg import EPS, Array, Indices, column_squares, eigen
from widecov.core.linalg.pivoting import PivotedFactor, pivoted_factor
from widecov.errors import UnusableError

# Squares, and sums of squares, must stay well inside the range of float64.
_SMALLEST, _LARGEST = 1e-120, 1e120


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows are samples. The caller's data are `values * scale + mean`."""

    values: Array  # n × p
    mean: Array  # p, in the caller's units; zeros unless centred
    scale: Array | None  # p, if standardised
    centered: bool
    constant: NDArray[np.bool_]  # p
    rounding: Array  # p: how far one entry of `values` may be from its true value
    population: Form | None = None  # the true covariance in the caller's units, if known

    @property
    def n(self) -> int:
        return int(self.values.shape[0])

    @property
    def p(self) -> int:
        return int(self.values.shape[1])

    @property
    def m(self) -> int:
        """Degrees of freedom."""
        return self.n - self.centered

    @cached_property
    def variances(self) -> Array:
        return column_squares(self.values) / self.m

    @cached_property
    def positive_variances(self) -> Array:
        """As `variances`, with the smallest of the others for a variable that has none."""
        varies = self.variances > 0
        return np.where(varies, self.variances, self.variances[varies].min())

    @cached_property
    def noise(self) -> Array:
        """The norm of each column's rounding error, on arrival and in our own arithmetic."""
        noise: Array = np.sqrt(self.n) * (self.rounding + 16 * EPS * np.sqrt(self.variances))
        return np.where(self.variances > 0, noise, 0)

    @cached_property
    def factor(self) -> PivotedFactor:
        return pivoted_factor(self.values, min(self.m, self.p), self.noise)

    @cached_property
    def _full_rank_eigenpairs(self) -> eigen.Eigenpairs | None:
        return eigen.from_gram(self.values, self.m, self.noise)

    @cached_property
    def eigenpairs(self) -> eigen.Eigenpairs:
        return self._full_rank_eigenpairs or eigen.from_factor(self.factor, self.m)

    @property
    def rank(self) -> int:
        if "factor" not in vars(self) and self._full_rank_eigenpairs:
            return min(self.m, self.p)
        return self.factor.rank

    @property
    def truth(self) -> Form:
        """The true covariance of `values`."""
        if self.population is None:
            raise UnusableError(
                "truth_required",
                "This method needs the true covariance. Send `truth`, or use another method.",
            )
        return self.population if self.scale is None else Scaled(self.population, 1 / self.scale)

    def standardized(self) -> Self:
        return self if self.scale is not None else self._divided(np.empty_like(self.values))

    def subset(self, rows: Indices, *, standardize: bool = False) -> "Sample":
        """Some of the samples, centred and standardised afresh, with `values` as the raw data."""
        standardize = standardize or self.scale is not None
        truth = None if self.population is None else self.truth
        values = self.values.take(rows, axis=0)
        spread = np.ptp(values, axis=0)
        return _prepared(values, values, spread, self.centered, standardize, self.rounding, truth)

    def _divided(self, out: Array) -> Self:
        varies = self.variances > 0
        scale = np.sqrt(self.variances)
        scale[~varies] = np.exp(np.log(scale[varies]).mean())
        values = np.divide(self.values, scale, out=out)
        return replace(self, values=values, scale=scale, rounding=self.rounding / scale)


def prepare(
    data: NDArray[Any],
    *,
    center: bool = True,
    standardize: bool = False,
    truth: Form | None = None,
    epsilon: Array | float | None = None,
) -> Sample:
    """A sample from finite `data` (n × p), which is left untouched.

    `epsilon` is the relative precision in which the data arrived; by default, their dtype's.
    """
    n, p = data.shape
    if n < 2 or p < 1:
        raise UnusableError(
            "too_few_samples",
            f"An estimate needs at least 2 samples and 1 variable; `data` has {n} and {p}. "
            "Rows are samples: if yours are columns, set layout=variables_by_samples.",
        )
    low, high = data.min(axis=0).astype(np.float64), data.max(axis=0).astype(np.float64)
    size = np.maximum(high, -low)
    _check_range(data, size)
    rounding = size * (precision_of(data.dtype) if epsilon is None else epsilon)
    return _prepared(data, np.empty((n, p)), high - low, center, standardize, rounding, truth)


def precision_of(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def _check_range(data: NDArray[Any], size: Array) -> None:
    """Refuse a column whose largest magnitude would overflow or vanish when squared."""
    outside = np.flatnonzero((size > _LARGEST) | ((size > 0) & (size < _SMALLEST)))
    if len(outside):
        column = outside[0]
        row = np.abs(data[:, column]).argmax()
        raise UnusableError(
            "out_of_range",
            f"A variable's largest magnitude must lie between {_SMALLEST:g} and {_LARGEST:g}, or "
            f"its variance and precision overflow; it is {size[column]:.1e} at row {row + 1}, "
            f"column {column + 1} of the samples. Change the units.",
        )


def _prepared(
    data: NDArray[Any],
    out: Array,
    spread: Array,
    center: bool,
    standardize: bool,
    rounding: Array,
    truth: Form | None,
) -> Sample:
    """Writes the sample's values to `out`, which may be `data` itself."""
    if data.dtype != out.dtype or not data.flags.c_contiguous:
        out[...], data = data, out  # so that the sums run in the same order for every format
    constant = spread <= rounding
    mean = np.zeros(len(spread))
    if center:
        mean = np.where(constant, data[0], data.mean(axis=0))
    values = np.subtract(data, mean, out=out)
    if center:
        values[:, constant] = 0
        # A large offset leaves the first mean with a visible rounding error.
        if np.any(np.abs(mean) > spread, where=~constant):
            shift = values.mean(axis=0)
            values -= shift
            mean += shift
    sample = Sample(values, mean, None, center, constant, rounding, truth)
    if not sample.variances.any():
        raise UnusableError(
            "no_variation",
            "Every variable in `data` is constant, so there is no covariance to estimate. "
            "Send samples that differ.",
        )
    return sample._divided(values) if standardize else sample
