"""What floating point can hold: how exact the data are, and how large they may be."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import EPS, Array
from widecov.errors import UnusableError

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
