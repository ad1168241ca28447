"""The inverse Cholesky factor of a diagonal plus a low rank, with no p × p matrix."""

from dataclasses import dataclass

import numpy as np

from widecov.core.linalg.dense import Array, add_to_diagonal, blocks, invert_upper

_BLOCK = 96


@dataclass(frozen=True)
class _Step:
    columns: slice
    loadings: Array  # columns × r
    upper: Array  # whitens these columns' innovations
    gain: Array  # columns × r: what the whitened innovations say of the factors


class LowRankFilter:
    """W, lower triangular, with (WᵀW)⁻¹ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ.

    It is a Kalman filter along the variables, whose state is the r factors: O(p r²), not O(p³).
    """

    def __init__(self, diagonal: Array, loadings: Array, weights: Array) -> None:
        self._steps, self._rank = [], len(weights)
        unknown = np.diag(weights)  # the factors' covariance, given the columns so far
        for columns in blocks(len(diagonal), _BLOCK):
            shared = loadings[columns] @ unknown
            covariance = add_to_diagonal(shared @ loadings[columns].T, diagonal[columns])
            upper = invert_upper(np.linalg.cholesky(covariance, upper=True))
            gain = upper.T @ shared
            unknown -= gain.T @ gain
            self._steps.append(_Step(columns, loadings[columns], upper, gain))
        self.diagonal: Array = np.concatenate([np.diagonal(step.upper) for step in self._steps])

    def apply(self, rows: Array) -> Array:
        """W x for each row x."""
        white, state = np.empty(rows.shape), np.zeros((len(rows), self._rank))
        for step in self._steps:
            white[:, step.columns] = (rows[:, step.columns] - state @ step.loadings.T) @ step.upper
            state += white[:, step.columns] @ step.gain
        return white

    def apply_transposed(self, rows: Array) -> Array:
        """Wᵀ x for each row x."""
        image, state = np.empty(rows.shape), np.zeros((len(rows), self._rank))
        for step in reversed(self._steps):
            image[:, step.columns] = (rows[:, step.columns] - state @ step.gain.T) @ step.upper.T
            state += image[:, step.columns] @ step.loadings
        return image
