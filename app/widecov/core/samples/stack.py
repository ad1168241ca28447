"""Many small untreated samples of one shape, for the methods that can fit them all at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, column_squares
from widecov.vocabulary.warnings import Notice


@dataclass(frozen=True, eq=False)
class Stack:
    """As `Sample`, with a leading axis."""

    values: Array  # b × n × p
    mean: Array  # b × p
    scale: Array | None  # b × p
    centered: bool

    @classmethod
    def of(cls, data: Array, *, center: bool, standardize: bool) -> "Stack":
        """`data` are finite, and no variable is constant."""
        b, n, p = data.shape
        evenly = np.full(n, 1 / n)
        mean = evenly @ data if center else np.zeros((b, p))
        values = data - mean[:, None]
        # A large offset leaves the first mean with a visible rounding error.
        if np.any(mean**2 > 16 * column_squares(values[:, :8])):
            values -= (shift := evenly @ values)[:, None]
            mean += shift
        if not standardize:
            return cls(values, mean, None, center)
        scale = np.sqrt(column_squares(values) / (n - center))
        return cls(np.divide(values, scale[:, None], out=values), mean, scale, center)

    @property
    def m(self) -> int:
        return int(self.values.shape[1]) - self.centered

    @property
    def p(self) -> int:
        return int(self.values.shape[2])

    @property
    def rank(self) -> int:
        """The most that it can be."""
        return min(self.m, self.p)


@dataclass(frozen=True, eq=False)
class StackedEstimate:
    """Dense, and in the stack's units. Only where it `is_sound` does it equal `Method.fit`'s."""

    covariance: Array  # b × p × p, symmetric to rounding
    precision: Array
    log_det: Array  # b
    spectrum: Array  # b × r: as `Sample.spectrum`, but of valuesᵀ values
    is_sound: NDArray[np.bool_]  # b
    parameters: list[dict[str, Any]]
    notices: list[tuple[Notice, ...]]
