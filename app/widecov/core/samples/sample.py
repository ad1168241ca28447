"""`Sample`: treated data that a method can fit, with a cache of the factorisations it needs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form, Scaled
from widecov.core.linalg import (
    EPS,
    Array,
    Indices,
    column_extremes,
    column_squares,
    eigen,
    for_column_blocks,
)
from widecov.core.linalg.pivoting import PivotedFactor, pivoted_factor
from widecov.core.number_fields import NumberField, field_with
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import check_range, effective_count, precision_of
from widecov.core.samples.knowledge import NOTHING_KNOWN, Knowledge
from widecov.core.samples.row_dependence import RowDependence
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property

_FEWEST_EFFECTIVE = 1.5  # samples that the weights must leave
_LARGE = 150  # samples, and as many variables


@dataclass(frozen=True, eq=False)
class RegressorEffects:
    """The linear effects of k regressors on p variables, as a regression has estimated them.

    A row with the regressors z is expected at mean + (z − origin) · slopes.
    """

    origin: Array  # k
    slopes: Array  # k × p

    def of(self, regressors: Array) -> Array:
        """Return how far from the mean the rows with these `regressors` (n × k) are expected."""
        return (regressors - self.origin) @ self.slopes

    def leading(self, count: int) -> "RegressorEffects":
        """Return the effects of the first `count` regressors alone."""
        return RegressorEffects(self.origin[:count], self.slopes[:count])


@dataclass(frozen=True, eq=False)
class Sample:
    """n independent rows of p variables, centred and otherwise treated, ready for a method.

    A row's weight and size are multiplied into `values`, so that S = valuesᵀ values / m is the
    sample covariance whatever the treatment. The caller's data are `deviations(rows) * scale +
    mean`.
    """

    values: Array  # n × p
    mean: Array  # p, in the caller's units; zeros if no mean was removed
    scale: Array | None  # p, if standardised
    centered: bool  # whether a mean was removed, at the cost of a degree of freedom
    constant: NDArray[np.bool_]  # p: which variables do not vary
    rounding: Array  # p: how far one entry of `values` may be from its true value
    # The covariance matrices that were sent, such as `truth`, in the caller's units.
    covariances: Mapping[str, Form] = dataclasses.field(default_factory=dict)
    weights: Array | None = None  # n, positive with mean 1: how much each sample counts
    sizes: Array | None = None  # n: what each sample was divided by, to even out heavy tails
    # What the treatments found, which describes the whole sample and none of its folds.
    effects: RegressorEffects | None = None  # of the regressors that were removed
    dependence: RowDependence | None = None  # among the rows of the data, if they were looked for
    rows: Axis | None = None  # the row of the data that each one here stands for
    floors: Array | None = None  # p, in the caller's units: the least variances, given all others
    taken_from_sum: float = 0.0  # the variance of the variables' sum that capping rows removed
    # 2 for complex data: each variable is two columns, and each sample two rows, x and i·x.
    parts: int = 1
    summarised_count: int | None = None  # n, if a covariance was sent; see `Dataset`
    log_ratio_rank: int | None = None  # of log-ratios, before their sum was given variance
    knowledge: Knowledge = NOTHING_KNOWN  # in the caller's units, so no fold or view has it

    @property
    def field(self) -> NumberField:
        """The kind of numbers that the caller sent: real or complex."""
        return field_with(self.parts)

    @property
    def n(self) -> int:
        """The number of real rows that the sample counts as, which is two for a complex sample."""
        return self.parts * self.summarised_count if self.summarised_count else len(self.values)

    @property
    def count(self) -> int:
        """The number of samples as the caller would count them, for messages."""
        return self.n // self.parts

    @property
    def p(self) -> int:
        """The number of real columns, of which a complex variable takes two."""
        return int(self.values.shape[1])

    @property
    def _means(self) -> int:
        """The degrees of freedom that centring has used."""
        return self.centered * self.parts

    @property
    def m(self) -> int:
        """The degrees of freedom under equal weights: n, less what centring has used.

        It is the divisor of the sample covariance, and the most that its rank can be.
        """
        return self.n - self._means

    @property
    def effective_samples(self) -> float:
        """The number of equally weighted rows that the weighted ones are worth."""
        return self.n if self.weights is None else effective_count(self.weights)

    @property
    def degrees(self) -> float:
        """The degrees of freedom that the weights and the centring leave."""
        return round(self.effective_samples - self._means, 9)  # so that a whole number stays one

    @property
    def is_large(self) -> bool:
        """Whether there are so many samples and variables that eigenpairs are the main cost.

        Such a sample also has rows enough to be tuned on fewer folds.
        """
        return min(self.effective_samples, self.p) >= _LARGE

    @cached_property
    def multipliers(self) -> Array | None:
        """The factor (n) by which each row of `values` was multiplied, or None if all are 1.

        It is about the square root of the row's weight, over the size that `robust` divides it by.
        """
        if self.weights is None:
            return None if self.sizes is None else 1 / self.sizes
        # As in numpy.cov with `aweights`: the weighted mean takes the share 1 / count of the sum.
        n, count = len(self.weights), effective_count(self.weights)
        roots: Array = np.sqrt(self.weights * (1 - self._means / n) / (1 - self._means / count))
        return roots if self.sizes is None else roots / self.sizes

    @property
    def units(self) -> Array:
        """What standardising divided each variable by (p), or ones if it was not done."""
        return np.ones(self.p) if self.scale is None else self.scale

    @property
    def log_scale(self) -> float:
        """What standardising added to the log-likelihood of one sample."""
        return 0.0 if self.scale is None else float(np.log(self.scale).sum())

    @cached_property
    def variances(self) -> Array:
        """The sample variance of each column of `values` (p)."""
        return column_squares(self.values) / self.m

    @cached_property
    def positive_variances(self) -> Array:
        """The sample variances (p), with the smallest positive one in place of each zero."""
        varies = self.variances > 0
        return np.where(varies, self.variances, self.variances[varies].min())

    @cached_property
    def noise(self) -> Array:
        """The norm of each column's rounding error (p), on arrival and in later arithmetic."""
        noise: Array = self.n**0.5 * (self.rounding + 16 * EPS * np.sqrt(self.variances))
        return noise * (self.variances > 0)

    @cached_property
    def factor(self) -> PivotedFactor:
        """The pivoted Cholesky factor of valuesᵀ values, up to the numerical rank."""
        most, squares = min(self.m, self.p), self.variances * self.m
        found = pivoted_factor(self.values, most, self.noise, squares)
        if found.rank % self.parts and found.rank > 1:  # rounding has split a complex pivot
            return PivotedFactor(found.rows[:-1], found.pivots[:-1])
        return found

    @cached_property
    def _full_rank_eigenpairs(self) -> eigen.Eigenpairs | None:
        """The sample covariance's eigenpairs by a Gram matrix, or None if it is near singular."""
        return eigen.from_gram(self.values, eigen.smaller_gram(self.values), self.m, self.noise)

    @cached_property
    def eigenpairs(self) -> eigen.Eigenpairs:
        """The non-null eigenvalues and eigenvectors of the sample covariance."""
        return self._full_rank_eigenpairs or eigen.from_factor(self.factor, self.m)

    @property
    def rank(self) -> int:
        """The numerical rank of the sample covariance."""
        if "factor" not in vars(self) and self._full_rank_eigenpairs:
            return min(self.m, self.p)
        return self.factor.rank

    @property
    def spectrum(self) -> Array:
        """The sample covariance's eigenvalues, or its squared pivots if only those are at hand.

        Either shows the sudden fall that marks dependent rows. Complex data have each value twice,
        and it is given once.
        """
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
        """The true covariance in the units of `values`. Raises `truth_required` if unknown."""
        if self.population is None:
            raise UnusableError(
                "truth_required",
                "This method needs the true covariance. Send `truth`, or use another method.",
            )
        return self.in_own_units(self.population)

    def with_fields(self, **changes: Any) -> Self:
        """Return a copy with these fields changed, and with an empty cache.

        It does what `dataclasses.replace` does, in a third of the time.
        """
        return type(self)(**{name: vars(self)[name] for name in self.__match_args__} | changes)

    def with_findings(self, **found: Any) -> Self:
        """Return a copy with the given fields set, which keeps the cached factorisations.

        The fields must be ones on which those do not depend.
        """
        known = object.__new__(type(self))
        vars(known).update(vars(self) | found)
        return known

    def standardized(self, *, overwrite: bool = False) -> Self:
        """Return the sample with each variable at unit variance, in place if `overwrite`."""
        if self.scale is not None:
            return self
        return self._standardize_into(self.values if overwrite else np.empty_like(self.values))

    def unweighted(self) -> "Sample":
        """Return the sample with its rows' weighting and robust rescaling undone.

        The mean stays as it is.
        """
        return replace(self, values=self.deviations(np.arange(self.n)), weights=None, sizes=None)

    def divided_by_sizes(self, sizes: Array) -> "Sample":
        """Return the sample with each row divided by its entry of `sizes` (n), and centred again.

        The sample must not be standardised yet.
        """
        assert self.scale is None
        rows = self.deviations(np.arange(self.n))
        divided = _centred(rows, rows, replace(self, sizes=sizes))
        return replace(divided, mean=self.mean + divided.mean)

    def with_deviations(self, rows: Array) -> "Sample":
        """Return a copy of the sample whose values are `rows` (n × p), centred and weighted.

        `rows` are unweighted, as `deviations` gives them, and are overwritten. The mean, the scale
        and the knowledge stay as they are.
        """
        template = self.with_fields(constant=np.ptp(rows, axis=0) <= self.rounding)
        return _centred(rows, rows, template).with_findings(mean=self.mean, scale=self.scale)

    def deviations(self, rows: Indices) -> Array:
        """Return a copy of the chosen `rows` of `values`, less weighting and robust rescaling."""
        values = self.values.take(rows, axis=0)
        return values if self.multipliers is None else values / self.multipliers[rows, None]

    def subset(self, rows: Indices, *, standardize: bool = False) -> "Sample":
        """Return a sample of the chosen `rows`, centred and standardised by those rows alone.

        Its raw data are this sample's `values`, so its mean and scale are in their units.
        """
        values = self.deviations(rows)
        constant = np.ptp(values[:2], axis=0) <= self.rounding  # which rules out most variables
        constant[constant] = np.ptp(values[:, constant], axis=0) <= self.rounding[constant]
        template = self.with_fields(
            covariances={name: self.in_own_units(form) for name, form in self.covariances.items()},
            knowledge=NOTHING_KNOWN,
            constant=constant,
            weights=None if self.weights is None else _normalised_weights(self.weights[rows]),
            sizes=None if self.sizes is None else self.sizes[rows],
        )
        subset = _centred(values, values, template)
        return subset._standardize_into(values) if standardize or self.scale is not None else subset

    def with_values(self, values: Array) -> "Sample":
        """Return a sample of the same rows after a linear map of the variables gave `values`.

        The new values count as raw data, with no mean, scale, `covariances` or `knowledge`.
        """
        zeros = np.zeros(self.p)
        rounding = self.rounding if values is self.values else zeros
        return self.with_fields(
            values=values,
            mean=zeros,
            scale=None,
            rounding=rounding,
            covariances={},
            knowledge=NOTHING_KNOWN,
        )

    def reordered(self, order: Indices) -> "Sample":
        """Return the sample with its real columns in this `order`, for a method to fit.

        It has no `covariances` or `effects`.
        """
        names = ("values", "mean", "scale", "constant", "rounding", "floors")
        arrays = {name: vars(self)[name] for name in names if vars(self)[name] is not None}
        return self.with_fields(
            **{name: array.take(order, axis=-1) for name, array in arrays.items()},
            knowledge=self.knowledge.only(order[:: self.parts] // self.parts),
            covariances={},
            effects=None,
        )

    def clipped(self, cap: float) -> "Sample":
        """Return the sample with no cell further than `cap` from the mean, and centred again."""
        bound = cap if self.weights is None else cap * np.sqrt(self.weights)[:, None]
        values = np.clip(self.values, -bound, bound)
        if self.centered:
            along = np.ones(self.n) if self.multipliers is None else self.multipliers
            values -= np.outer(along, along @ values / (along @ along))
        return self.with_values(values)

    def _standardize_into(self, out: Array) -> Self:
        """Standardise into `out`. A constant variable gets the others' geometric mean scale."""
        varies = self.variances > 0
        scale = np.sqrt(self.variances)
        scale[~varies] = np.exp(np.log(scale[varies]).mean())
        values = np.divide(self.values, scale, out=out)
        return self.with_fields(values=values, scale=scale, rounding=self.rounding / scale)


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
    """Return finite `data` (n × p) as a sample that is only centred and weighted.

    `weights` (n) must be positive. `epsilon` is the relative precision in which the data arrived;
    by default, their dtype's. `extremes` (2 × p) are the columns' least and greatest values, if
    known. `data` is left untouched unless `overwrite`.
    """
    n, p = data.shape
    if n < 2 or p < 1:
        raise UnusableError(
            "too_few_samples",
            f"An estimate needs at least 2 samples and 1 variable; `data` has {n} and {p}. "
            "Rows are samples: if yours are columns, set layout=variables_by_samples.",
        )
    low, high = (column_extremes(data) if extremes is None else extremes).astype(np.float64)
    size = np.maximum(high, -low)
    check_range(data, size)
    rounding = size * (precision_of(data.dtype) if epsilon is None else epsilon)
    weights = None if weights is None else _normalised_weights(weights)
    out, constant = data if overwrite else np.empty((n, p)), high - low <= rounding
    return _centred(
        data, out, Sample(out, low, None, center, constant, rounding, covariances or {}, weights)
    )


def summary_sample(
    rows: Array, count: int, *, center: bool, covariances: Mapping[str, Form]
) -> Sample:
    """Return a sample that counts as `count` samples, from `rows` with the same cross-products.

    The mean is unknown, and is given as zero.
    """
    mean, spread = np.zeros(rows.shape[1]), np.sqrt(column_squares(rows) / count)
    rounding = 1e-9 * spread  # squares have lost half of the digits
    return Sample(
        rows, mean, None, center, spread == 0, rounding, covariances, summarised_count=count
    )


def _normalised_weights(weights: Array) -> Array | None:
    """Return the weights scaled to mean 1, or None if equal. Refuses those that are too uneven."""
    weights = weights / weights.max()
    if effective_count(weights) < _FEWEST_EFFECTIVE:
        raise UnusableError(
            "too_few_samples",
            f"The weights leave {effective_count(weights):.2f} effective samples, and an estimate "
            f"needs {_FEWEST_EFFECTIVE:g}. Make them more even, or raise `half_life`.",
        )
    return None if weights.min() > 1 - 4 * EPS else weights / weights.mean()


def _centred(data: NDArray[Any], out: Array, template: Sample) -> Sample:
    """Return `template` with its values and mean taken from `data` (n × p).

    The values are written to `out`, which may be `data` itself.
    """
    (n, p), multipliers = data.shape, template.multipliers
    mean, variances = np.zeros(p), np.empty(p)
    is_direct = data.dtype == out.dtype and data.flags.c_contiguous

    def average(rows: Array) -> Array:
        if multipliers is None:
            return np.asarray(np.add.reduce(rows) / n)
        return multipliers**2 @ rows / (multipliers @ multipliers)

    def centre(columns: slice) -> None:
        sent, values, own = data[:, columns], out[:, columns], mean[columns]
        if not (is_direct and template.centered):
            values[...], sent = sent, values  # so that the sums run in one order for every format
        if template.centered:
            own[...] = average(sent)
            if has_constant := np.count_nonzero(constant := template.constant[columns]):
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
        variances[columns] = column_squares(values) / (n - template.centered)

    for_column_blocks(centre, n, p)
    sample = template.with_fields(values=out, mean=mean, scale=None)
    vars(sample)["variances"] = variances
    if not np.count_nonzero(variances):
        raise UnusableError(
            "no_variation",
            "Every variable in `data` is constant, so there is no covariance to estimate. "
            "Send samples that differ.",
        )
    return sample
