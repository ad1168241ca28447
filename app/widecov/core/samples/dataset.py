"""The chosen numbers with their names, weights and gaps. Nothing has been learnt from them.

The arithmetic of samples' weights.

What floating point can hold: how exact the data are, and how large they may be.
"""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form
from widecov.core.linalg import EPS, Array, Indices, extremes_of
from widecov.core.number_fields import NumberField, field_with
from widecov.core.samples.axis import Axis, cells
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property
from widecov.vocabulary.warnings import Notice

_FEWEST_EFFECTIVE = 1.5


def effective_count(weights: Array) -> float:
    """Kish's: as many equally weighted samples would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


def normalised(weights: Array) -> Array | None:
    weights = weights / weights.max()
    if effective_count(weights) < _FEWEST_EFFECTIVE:
        raise UnusableError(
            "too_few_samples",
            f"The weights leave {effective_count(weights):.2f} effective samples, and an estimate "
            f"needs {_FEWEST_EFFECTIVE:g}. Make them more even, or raise `half_life`.",
        )
    return None if weights.min() > 1 - 4 * EPS else weights / weights.mean()


def row_multipliers(weights: Array | None, sizes: Array | None, means: int) -> Array | None:
    if weights is None:
        return None if sizes is None else 1 / sizes
    # As numpy.cov has it with `aweights`: the weighted mean takes the share 1 / count of the sum.
    n, count = len(weights), effective_count(weights)
    roots: Array = np.sqrt(weights * (1 - means / n) / (1 - means / count))
    return roots if sizes is None else roots / sizes


# Squares, and sums of squares, must stay well inside the range of float64.
_SMALLEST, _LARGEST = 1e-120, 1e120


@functools.cache
def precision_of(dtype: np.dtype[Any]) -> float:
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def check_range(data: NDArray[Any], size: Array) -> None:
    """Refuse a column whose largest magnitude would overflow or vanish when squared."""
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


@dataclass(frozen=True, eq=False)
class Dataset:
    values: NDArray[Any]  # n × p, with NaN for a gap
    samples: Axis
    variables: Axis
    weights: Array | None = None  # n
    epsilon: Array | float | None = None  # each variable's relative precision on arrival
    covariances: Mapping[str, Form] = dataclasses.field(default_factory=dict)  # such as `truth`
    notices: tuple[Notice, ...] = ()
    covariates: Array | None = None  # n × k
    file_rows: NDArray[np.int32] | None = None  # n × p, for messages about a rearranged table
    parts: int = 1  # 2 once each complex variable has been split into two columns
    sums_to_zero: bool = False  # each row does, as log-ratios do
    # The number of samples, where the rows are none and only have their cross-products.
    stands_for: int | None = None

    @classmethod
    def of(cls, values: NDArray[Any], **others: Any) -> Self:
        """With rows and columns that have only their numbers."""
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
        """Of the sample that a method will see."""
        return self.parts * len(self.values), self.values.shape[1]

    @property
    def effective_samples(self) -> float:
        return float(len(self.values)) if self.weights is None else effective_count(self.weights)

    @cached_property
    def extremes(self) -> NDArray[Any]:
        """2 × p: each variable's least and greatest value; NaN if it has a gap."""
        if self.values.dtype.kind != "c":
            return extremes_of(self.values)
        real, imaginary = extremes_of(self.values.real), extremes_of(self.values.imag)
        return np.array([np.minimum(real[0], imaginary[0]), np.maximum(real[1], imaginary[1])])

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.extremes).all())

    @cached_property
    def has_gaps(self) -> bool:
        return not self.is_finite and bool(np.isnan(self.extremes).any())

    def noting(self, *notices: Notice) -> Self:
        if not notices:
            return self
        noted = copy.copy(self)  # with what has been worked out
        vars(noted)["notices"] = (*self.notices, *notices)
        return noted

    def weighted(self, weights: Array | None) -> Self:
        """Equal weights count as none."""
        equal = weights is None or np.ptp(weights) <= 4 * EPS * weights.max()
        return replace(self, weights=None if equal else weights)

    def only_samples(self, kept: NDArray[np.bool_] | Indices) -> Self:
        return replace(
            self,
            values=self.values[kept],
            samples=self.samples.only(kept),
            weights=None if self.weights is None else self.weights[kept],
            covariates=None if self.covariates is None else self.covariates[kept],
            file_rows=None if self.file_rows is None else self.file_rows[kept],
        )

    def only_variables(self, kept: NDArray[np.bool_] | Indices) -> Self:
        epsilon = self.epsilon[kept] if isinstance(self.epsilon, np.ndarray) else self.epsilon
        variables = self.variables.only(kept)
        return replace(
            self,
            values=self.values[:, kept],
            variables=variables,
            epsilon=epsilon,
            covariances={},
            file_rows=None if self.file_rows is None else self.file_rows[:, kept],
        )

    def where(self, mask: NDArray[np.bool_]) -> str:
        return cells(mask, self.samples, self.variables, self.file_rows)
