"""The inverse Cholesky factor of a diagonal plus a low rank, with no p × p matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from widecov.core.linalg.dense import Array, add_to_diagonal, blocks, invert_upper
from widecov.runtime.caching import cached_property

BLOCK = 96


@dataclass(frozen=True)
class Step:
    columns: slice
    loadings: Array  # columns × r
    upper: Array  # whitens these columns' innovations
    gain: Array  # columns × r: what the whitened innovations say of the factors


@dataclass(frozen=True, eq=False)
class LowRankFilter:
    """W, lower triangular, with (WᵀW)⁻¹ = diag(noise) + loadings · diag(weights) · loadingsᵀ.

    It is a Kalman filter along the variables, whose state is the r factors: O(p r²), not O(p³).
    """

    noise: Array  # p
    loadings: Array  # p × r
    weights: Array  # r

    @cached_property
    def steps(self) -> list[Step]:
        steps = []
        unknown = np.diag(self.weights)  # the factors' covariance, given the columns so far
        for columns in blocks(len(self.noise), BLOCK):
            shared = (loadings := self.loadings[columns]) @ unknown
            covariance = add_to_diagonal(shared @ loadings.T, self.noise[columns])
            upper = invert_upper(np.linalg.cholesky(covariance, upper=True))
            gain = upper.T @ shared
            unknown -= gain.T @ gain
            steps.append(Step(columns, loadings, upper, gain))
        return steps

    @cached_property
    def diagonal(self) -> Array:
        return np.concatenate([np.diagonal(step.upper) for step in self.steps])

    def apply(self, rows: Array) -> Array:
        """W x for each row x."""
        white, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in self.steps:
            white[:, step.columns] = (rows[:, step.columns] - state @ step.loadings.T) @ step.upper
            state += white[:, step.columns] @ step.gain
        return white

    def apply_transposed(self, rows: Array) -> Array:
        """Wᵀ x for each row x."""
        image, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in reversed(self.steps):
            image[:, step.columns] = (rows[:, step.columns] - state @ step.gain.T) @ step.upper.T
            state += image[:, step.columns] @ step.loadings
        return image

    def apply_carefully(self, rows: Array) -> tuple[Array, Array]:
        """`apply` and `diagonal`, by rotations, which lose half the digits that subtractions do."""
        if (self.weights < 0).any():  # such a matrix has no root of this shape
            return self.apply(rows), self.diagonal
        rank, root = len(self.weights), np.diag(np.sqrt(self.weights))
        white, state = np.empty(rows.shape), np.zeros((len(rows), rank))
        diagonal = np.empty(len(self.noise))
        for columns in blocks(len(self.noise), max(BLOCK, rank)):
            size = len(loadings := self.loadings[columns])
            joint = np.zeros((rank + size, size + rank))
            joint[:rank, :size], joint[:rank, size:] = root @ loadings.T, root
            np.fill_diagonal(joint[rank:], np.sqrt(self.noise[columns]))
            joint = np.linalg.qr(joint, mode="r")
            head = joint[:size] * np.sign(np.diagonal(joint)[:size, None])
            innovations, root = rows[:, columns] - state @ loadings.T, joint[size:, size:]
            white[:, columns] = solve_triangular(
                head[:, :size], innovations.T, trans="T", check_finite=False
            ).T
            state += white[:, columns] @ head[:, size:]
            diagonal[columns] = 1 / np.diagonal(head)
        return white, diagonal
