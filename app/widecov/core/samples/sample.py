"""Data made ready for fitting, with a cache of what the methods share.

What a regression has learnt, by which new rows are adjusted.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form, Scaled
from widecov.core.linalg import EPS, Array, Indices, by_columns, column_squares, eigen, extremes_of
from widecov.core.linalg.pivoting import PivotedFactor, pivoted_factor
from widecov.core.number_fields import NumberField, field_with
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import (
    check_range,
    effective_count,
    normalised,
    precision_of,
    row_multipliers,
)
from widecov.core.samples.row_dependence import RowDependence
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Effects:
    """Of regressors: a row with the regressors z is expected at mean + (z − origin) · slopes."""

    origin: Array  # k
    slopes: Array  # k × p

    def of(self, regressors: Array) -> Array:
        return (regressors - self.origin) @ self.slopes

    def leading(self, count: int) -> "Effects":
        return Effects(self.origin[:count], self.slopes[:count])


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows are samples. The caller's data are `deviations(rows) * scale + mean`.

    A row's weight and size are multiplied into `values`, so that valuesᵀ values / m is the sample
    covariance whatever the treatment.
    """

    values: Array  # n × p
    mean: Array  # p, in the caller's units; zeros if no mean was removed
    scale: Array | None  # p, if standardised
    centered: bool
    constant: NDArray[np.bool_]  # p
    rounding: Array  # p: how far one entry of `values` may be from its true value
    # Those that were sent, such as `truth`, in the caller's units.
    covariances: Mapping[str, Form] = dataclasses.field(default_factory=dict)
    weights: Array | None = None  # n, positive with mean 1: how much each sample counts
    sizes: Array | None = None  # n: what each sample was divided by, to even out heavy tails
    # What the treatments found. A fold of this sample is no concern of theirs.
    effects: Effects | None = None  # of the regressors that were removed
    dependence: RowDependence | None = None  # among the rows of the data, if they were looked for
    rows: Axis | None = None  # the row of the data that each one here stands for
    floors: Array | None = None  # p, in the caller's units: the least variances, given all others
    # 2 for complex data: each variable is two columns, and each sample two rows, x and i·x.
    parts: int = 1
    stands_for: int | None = None  # as a Dataset's: `values` then has fewer rows than n
    own_rank: int | None = None  # of log-ratios, before their sum was set free

    @property
    def field(self) -> NumberField:
        """The kind of numbers that the caller sent: real or complex."""
        return field_with(self.parts)

    @property
    def n(self) -> int:
        return self.parts * self.stands_for if self.stands_for else len(self.values)

    @property
    def count(self) -> int:
        """Of samples, for messages."""
        return self.n // self.parts

    @property
    def p(self) -> int:
        return int(self.values.shape[1])

    @property
    def _means(self) -> int:
        return self.centered * self.parts

    @property
    def m(self) -> int:
        """Degrees of freedom, were the weights equal; the most that the rank can be."""
        return self.n - self._means

    @property
    def effective_samples(self) -> float:
        return self.n if self.weights is None else effective_count(self.weights)

    @property
    def degrees(self) -> float:
        """The degrees of freedom that the weights leave."""
        return round(self.effective_samples - self._means, 9)  # so that a whole number stays one

    @cached_property
    def multipliers(self) -> Array | None:
        """n: each row of `values` over its deviation from the mean."""
        return row_multipliers(self.weights, self.sizes, self._means)

    @property
    def units(self) -> Array:
        """`scale`, or ones."""
        return np.ones(self.p) if self.scale is None else self.scale

    @property
    def log_scale(self) -> float:
        """What standardising added to the log-likelihood of one sample."""
        return 0.0 if self.scale is None else float(np.log(self.scale).sum())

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
        noise: Array = self.n**0.5 * (self.rounding + 16 * EPS * np.sqrt(self.variances))
        return noise * (self.variances > 0)

    @cached_property
    def factor(self) -> PivotedFactor:
        most, squares = min(self.m, self.p), self.variances * self.m
        found = pivoted_factor(self.values, most, self.noise, squares)
        if found.rank % self.parts and found.rank > 1:  # the noise has parted a pair
            return PivotedFactor(found.rows[:-1], found.pivots[:-1])
        return found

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
    def spectrum(self) -> Array:
        """The eigenvalues, or else the squared pivots if only those are known. Both show jumps."""
        if "factor" not in vars(self) or "eigenpairs" in vars(self):
            return self.eigenpairs.values[:: self.parts]
        return self.factor.rows[np.arange(self.factor.rank), self.factor.pivots][:: self.parts] ** 2

    @property
    def population(self) -> Form | None:
        """The true covariance in the caller's units, if it is known."""
        return self.covariances.get("truth")

    def in_own_units(self, covariance: Form) -> Form:
        """Convert a covariance from the caller's units to those of `values`."""
        return covariance if self.scale is None else Scaled(covariance, 1 / self.scale)

    @property
    def truth(self) -> Form:
        """The true covariance of `values`."""
        if self.population is None:
            raise UnusableError(
                "truth_required",
                "This method needs the true covariance. Send `truth`, or use another method.",
            )
        return self.in_own_units(self.population)

    def afresh(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, in a third of the time."""
        return type(self)(**{name: vars(self)[name] for name in self.__match_args__} | changes)

    def knowing(self, **found: Any) -> Self:
        """With those fields set, and whatever has been worked out already."""
        known = object.__new__(type(self))
        vars(known).update(vars(self) | found)
        return known

    def standardized(self, *, overwrite: bool = False) -> Self:
        if self.scale is not None:
            return self
        return self._divided(self.values if overwrite else np.empty_like(self.values))

    def unweighted(self) -> "Sample":
        return replace(self, values=self.deviations(np.arange(self.n)), weights=None, sizes=None)

    def resized(self, sizes: Array) -> "Sample":
        """With each sample divided by its size, and centred again. Comes before standardising."""
        assert self.scale is None
        rows = self.deviations(np.arange(self.n))
        even = _centred(rows, rows, replace(self, sizes=sizes))
        return replace(even, mean=self.mean + even.mean)

    def deviations(self, rows: Indices) -> Array:
        """A copy of those rows of `values`, with no weight or size in them."""
        values = self.values.take(rows, axis=0)
        return values if self.multipliers is None else values / self.multipliers[rows, None]

    def subset(self, rows: Indices, *, standardize: bool = False) -> "Sample":
        """Some of the samples, centred and standardised afresh, with `values` as the raw data."""
        values = self.deviations(rows)
        like = self.afresh(
            covariances={name: self.in_own_units(form) for name, form in self.covariances.items()},
            constant=np.ptp(values, axis=0) <= self.rounding,
            weights=None if self.weights is None else normalised(self.weights[rows]),
            sizes=None if self.sizes is None else self.sizes[rows],
        )
        subset = _centred(values, values, like)
        return subset._divided(values) if standardize or self.scale is not None else subset

    def with_values(self, values: Array) -> "Sample":
        """The same samples after a linear map of the variables, as raw data with no truth."""
        zeros = np.zeros(self.p)
        rounding = self.rounding if values is self.values else zeros
        return self.afresh(values=values, mean=zeros, scale=None, rounding=rounding, covariances={})

    def clipped(self, cap: float) -> "Sample":
        """With no cell further than `cap` from the mean, and centred again."""
        bound = cap if self.weights is None else cap * np.sqrt(self.weights)[:, None]
        values = np.clip(self.values, -bound, bound)
        if self.centered:
            along = np.ones(self.n) if self.multipliers is None else self.multipliers
            values -= np.outer(along, along @ values / (along @ along))
        return self.with_values(values)

    def _divided(self, out: Array) -> Self:
        varies = self.variances > 0
        scale = np.sqrt(self.variances)
        scale[~varies] = np.exp(np.log(scale[varies]).mean())
        values = np.divide(self.values, scale, out=out)
        return self.afresh(values=values, scale=scale, rounding=self.rounding / scale)


def plain_sample(
    data: NDArray[Any],
    *,
    center: bool = True,
    weights: Array | None = None,
    covariances: Mapping[str, Form] | None = None,
    epsilon: Array | float | None = None,
    extremes: NDArray[Any] | None = None,
    overwrite: bool = False,
) -> Sample:
    """An untreated sample from finite `data` (n × p), which is untouched unless `overwrite`.

    `epsilon` is the relative precision in which the data arrived; by default, their dtype's.
    `weights` (n) must be positive.
    """
    n, p = data.shape
    if n < 2 or p < 1:
        raise UnusableError(
            "too_few_samples",
            f"An estimate needs at least 2 samples and 1 variable; `data` has {n} and {p}. "
            "Rows are samples: if yours are columns, set layout=variables_by_samples.",
        )
    low, high = (extremes_of(data) if extremes is None else extremes).astype(np.float64)
    size = np.maximum(high, -low)
    check_range(data, size)
    rounding = size * (precision_of(data.dtype) if epsilon is None else epsilon)
    weights = None if weights is None else normalised(weights)
    out, constant = data if overwrite else np.empty((n, p)), high - low <= rounding
    return _centred(
        data, out, Sample(out, low, None, center, constant, rounding, covariances or {}, weights)
    )


def summary_sample(
    rows: Array, count: int, *, center: bool, covariances: Mapping[str, Form]
) -> Sample:
    """Of `count` samples, from some `rows` that have their cross-products. The mean is unknown."""
    mean, spread = np.zeros(rows.shape[1]), np.sqrt(column_squares(rows) / count)
    rounding = 1e-9 * spread  # squares have lost half of the digits
    return Sample(rows, mean, None, center, spread == 0, rounding, covariances, stands_for=count)


def _centred(data: NDArray[Any], out: Array, like: Sample) -> Sample:
    """`like`, with its values and mean from `data`. Writes to `out`, which may be `data` itself."""
    (n, p), multipliers = data.shape, like.multipliers
    mean, variances = np.zeros(p), np.empty(p)
    is_direct = data.dtype == out.dtype and data.flags.c_contiguous

    def average(rows: Array) -> Array:
        if multipliers is None:
            return np.asarray(np.add.reduce(rows) / n)
        return multipliers**2 @ rows / (multipliers @ multipliers)

    def centre(columns: slice) -> None:
        sent, values, own = data[:, columns], out[:, columns], mean[columns]
        if not (is_direct and like.centered):
            values[...], sent = sent, values  # so that the sums run in one order for every format
        if like.centered:
            own[...] = average(sent)
            if has_constant := np.count_nonzero(constant := like.constant[columns]):
                own[constant] = sent[0, constant]
            np.subtract(sent, own, out=values)
            if has_constant:
                values[:, constant] = 0
            # A large offset leaves the first mean with a visible rounding error.
            if np.count_nonzero((np.abs(own) > 4 * np.abs(values[:8]).max(axis=0)) > constant):
                values -= (shift := average(values))
                own += shift
        if multipliers is not None:
            values *= multipliers[:, None]
        variances[columns] = column_squares(values) / (n - like.centered)

    by_columns(centre, n, p)
    sample = like.afresh(values=out, mean=mean, scale=None)
    vars(sample)["variances"] = variances
    if not np.count_nonzero(variances):
        raise UnusableError(
            "no_variation",
            "Every variable in `data` is constant, so there is no covariance to estimate. "
            "Send samples that differ.",
        )
    return sample
