"""Many small untreated samples of one shape, for the methods that can fit them all at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, column_squares
from widecov.vocabulary.warnings import Notice


@dataclass(frozen=True, eq=False)
class Stack:
    """b samples of n rows and p variables in one array, only centred and standardised."""

    values: Array  # b × n × p
    mean: Array  # b × p
    scale: Array | None  # b × p, if standardised
    centered: bool

    @classmethod
    def of(cls, data: Array, *, center: bool, standardize: bool) -> "Stack":
        """Return a stack of `data` (b × n × p), which must be finite with no constant variable."""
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
        """The degrees of freedom of each sample: n, less one if it is centred."""
        return int(self.values.shape[1]) - self.centered

    @property
    def p(self) -> int:
        """The number of variables in each sample."""
        return int(self.values.shape[2])

    @property
    def rank(self) -> int:
        """The greatest rank that a sample's covariance can have."""
        return min(self.m, self.p)


@dataclass(frozen=True, eq=False)
class StackedEstimate:
    """The dense covariance estimates of b samples that were fitted at once, as a `Stack`.

    They are in the units of the stack's `values`.
    """

    covariance: Array  # b × p × p, symmetric to rounding
    precision: Array  # b × p × p
    log_det: Array  # b
    spectrum: Array  # b × r: the eigenvalues or the squared pivots of valuesᵀ values
    is_sound: NDArray[np.bool_]  # b: which estimates equal those of `Method.fit`
    parameters: list[dict[str, Any]]  # b
    notices: list[tuple[Notice, ...]]  # b
