"""Complex arrays as real ones, in which each number's two parts stand side by side.

A circular x with covariance Σ = E[x xᴴ] is a real vector whose covariance has the block
[[Re Σⱼₖ, −Im Σⱼₖ], [Im Σⱼₖ, Re Σⱼₖ]] / 2 for each pair of variables. The two have the same density.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg.dense import Array, Indices

ComplexArray = NDArray[np.complexfloating[Any, Any]]


def split(values: NDArray[Any]) -> Array:
    """… × p as … × 2p. A gap in either part is a gap in both."""
    whole = np.ascontiguousarray(values, np.complex128)
    if (gaps := np.isnan(whole)).any():
        whole = np.where(gaps, complex(np.nan, np.nan), whole)
    return whole.view(np.float64)


def joined(parts: Array) -> ComplexArray:
    return np.ascontiguousarray(parts, np.float64).view(np.complex128)


def turned(parts: Array) -> Array:
    """Times i: a quarter turn, which leaves a circular law as it is."""
    result = np.empty(parts.shape)
    result[..., ::2], result[..., 1::2] = -parts[..., 1::2], parts[..., ::2]
    return result


def with_turns(rows: Array) -> Array:
    """Each row followed by its quarter turn."""
    both = np.empty((2 * len(rows), rows.shape[1]))
    both[::2], both[1::2] = rows, turned(rows)
    return both


def places_of_parts(variables: Indices) -> Indices:
    return (2 * variables[:, None] + np.arange(2)).ravel()


def real_matrix(matrix: NDArray[Any]) -> Array:
    """The matrix that does to a column of parts what this one does to a complex column."""
    return with_turns(split(matrix.conj()))


def complex_matrix(matrix: Array) -> ComplexArray:
    """The reverse, from the mean of each entry's two copies. Symmetric gives exactly Hermitian."""
    result = np.empty((len(matrix) // 2, matrix.shape[1] // 2), np.complex128)
    result.real = matrix[::2, ::2] / 2 + matrix[1::2, 1::2] / 2
    result.imag = matrix[1::2, ::2] / 2 - matrix[::2, 1::2] / 2
    return result
