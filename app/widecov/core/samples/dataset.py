"""`Dataset`, the caller's numbers before any treatment, and checks of their range."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form
from widecov.core.linalg import EPS, Array, Indices, column_extremes
from widecov.core.number_fields import NumberField, field_with
from widecov.core.samples.axis import Axis
from widecov.core.samples.knowledge import NOTHING_KNOWN, Knowledge
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property
from widecov.vocabulary.warnings import Notice

# Squares, and sums of squares, must stay well inside the range of float64.
_SMALLEST, _LARGEST = 1e-120, 1e120
NEGLIGIBLE_WEIGHT = 1e-100  # of the largest; its square root must stay far from underflow


@dataclass(frozen=True, eq=False)
class Dataset:
    """n samples of p variables, with their names, weights and gaps, before any treatment."""

    values: NDArray[Any]  # n × p, with NaN for a gap
    samples: Axis
    variables: Axis
    weights: Array | None = None  # n
    epsilon: Array | float | None = None  # each variable's relative precision on arrival
    # The covariance matrices that were sent beside the data, such as `truth`, by name.
    covariances: Mapping[str, Form] = dataclasses.field(default_factory=dict)
    notices: tuple[Notice, ...] = ()  # the warnings that were raised on the way here
    covariates: Array | None = None  # n × k
    file_rows: NDArray[np.int32] | None = None  # n × p: each cell's row before any pivoting
    times: Indices | None = None  # n: the rows' places before any were dropped, if those matter
    parts: int = 1  # 2 once each complex variable has been split into two columns
    sums_to_zero: bool = False  # whether each row sums to zero, as log-ratios do
    # If a covariance was sent, the number of samples that it summarises. The rows of `values` are
    # then no samples, and only have the same cross-products.
    summarised_count: int | None = None
    knowledge: Knowledge = NOTHING_KNOWN

    @classmethod
    def of(cls, values: NDArray[Any], **others: Any) -> Self:
        """Return a dataset of `values` (n × p) whose rows and columns are numbered but unnamed."""
        n, p = values.shape
        return cls(
            values, Axis("row", np.arange(1, n + 1)), Axis("column", np.arange(1, p + 1)), **others
        )

    @property
    def field(self) -> NumberField:
        """The kind of numbers that the caller sent: real or complex."""
        return field_with(self.parts)

    @property
    def fitted_shape(self) -> tuple[int, int]:
        """The shape that a method will see, in which a complex sample takes two rows."""
        return self.parts * len(self.values), self.values.shape[1]

    @property
    def effective_samples(self) -> float:
        """The number of equally weighted samples that the weighted ones are worth."""
        return float(len(self.values)) if self.weights is None else effective_count(self.weights)

    @cached_property
    def extremes(self) -> NDArray[Any]:
        """Each variable's least and greatest value (2 × p), or NaN if it has a gap."""
        if self.values.dtype.kind != "c":
            return column_extremes(self.values)
        real, imaginary = column_extremes(self.values.real), column_extremes(self.values.imag)
        return np.array([np.minimum(real[0], imaginary[0]), np.maximum(real[1], imaginary[1])])

    @cached_property
    def is_finite(self) -> bool:
        """Whether every value is finite, so that there is no gap and no infinity."""
        return bool(np.isfinite(self.extremes if len(self.values) > 2 else self.values).all())

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any value is missing (NaN)."""
        return not self.is_finite and bool(np.isnan(self.extremes).any())

    def with_notices(self, *notices: Notice) -> Self:
        """Return the dataset with these warnings added to its own."""
        if not notices:
            return self
        noted = copy.copy(self)  # which keeps the cached properties
        vars(noted)["notices"] = (*self.notices, *notices)
        return noted

    def with_weights(self, weights: Array | None) -> Self:
        """Return the dataset with these sample `weights` (n). Equal weights count as none."""
        equal = weights is None or np.ptp(weights) <= 4 * EPS * weights.max()
        return replace(self, weights=None if equal else weights)

    def only_samples(self, kept: NDArray[np.bool_] | Indices) -> Self:
        """Return a dataset of just the `kept` rows, given as a mask or as indices."""
        return replace(
            self,
            values=self.values[kept],
            samples=self.samples.only(kept),
            weights=None if self.weights is None else self.weights[kept],
            covariates=None if self.covariates is None else self.covariates[kept],
            file_rows=None if self.file_rows is None else self.file_rows[kept],
            times=None if self.times is None else self.times[kept],
        )

    def only_variables(self, kept: NDArray[np.bool_] | Indices) -> Self:
        """Return a dataset of just the `kept` variables, without its `covariances`."""
        epsilon = self.epsilon[kept] if isinstance(self.epsilon, np.ndarray) else self.epsilon
        variables, knowledge = self.variables.only(kept), self.knowledge
        if knowledge.names:
            columns = np.arange(self.values.shape[1])[kept]
            knowledge = knowledge.only(columns[:: self.parts] // self.parts)
        return replace(
            self,
            values=self.values[:, kept],
            variables=variables,
            epsilon=epsilon,
            covariances={},
            knowledge=knowledge,
            file_rows=None if self.file_rows is None else self.file_rows[:, kept],
        )

    def where(self, mask: NDArray[np.bool_]) -> str:
        """Return the text by which a message lists the first few cells in `mask` (n × p)."""
        found: list[str] = []
        for sample in np.flatnonzero(mask.any(axis=1))[:4]:
            for variable in np.flatnonzero(mask[sample])[: 4 - len(found)]:
                places = [self.samples.label(int(sample)), self.variables.label(int(variable))]
                place = ", ".join(places if self.samples.word == "row" else places[::-1])
                if self.file_rows is not None:
                    row = self.file_rows[sample, variable]
                    place = f"row {row} ({place})" if row else f"{place} (which has no row)"
                found.append(place)
        more = int(np.count_nonzero(mask)) - len(found)
        return "; ".join(found) + (f" and {more:,} more" if more else "")


def decayed_weights(weights: Array | None, ages: Indices, half_life: float) -> Array:
    """Return `weights` (n), or ones, halved at every `half_life` of the rows' `ages`.

    The largest is 1, and none is below NEGLIGIBLE_WEIGHT.
    """
    decayed = 0.5 ** (ages / half_life) * (1 if weights is None else weights / weights.max())
    return np.asarray(np.maximum(decayed / decayed.max(), NEGLIGIBLE_WEIGHT))


def effective_count(weights: Array) -> float:
    """Return Kish's effective number of samples, (Σw)² / Σw², for the `weights` w.

    So many equally weighted samples would give as precise a mean.
    """
    return float(weights.sum() ** 2 / (weights @ weights))


@functools.cache
def precision_of(dtype: np.dtype[Any]) -> float:
    """Return the relative precision of numbers of this dtype, which is at best float64's."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def check_range(data: NDArray[Any], size: Array) -> None:
    """Refuse `data` (n × p) if a column's largest magnitude, `size` (p), is unsafe to square."""
    if size.min() >= _SMALLEST and size.max() <= _LARGEST:
        return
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
