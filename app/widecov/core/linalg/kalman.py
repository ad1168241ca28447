"""The inverse Cholesky factor of a diagonal plus a low rank, with no p × p matrix."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from widecov.core.linalg.dense import (
    Array,
    add_to_diagonal,
    blocks,
    inverse_root,
    invert_upper,
    qr_triangle,
)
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

    block: ClassVar[int] = BLOCK

    @cached_property
    def steps(self) -> list[Step]:
        steps = []
        unknown = np.diag(self.weights)  # the factors' covariance, given the columns so far
        for columns in blocks(len(self.noise), self.block):
            shared = (loadings := self.loadings[columns]) @ unknown
            covariance = add_to_diagonal(shared @ loadings.T, self.noise[columns])
            upper = inverse_root(covariance)
            gain = upper.T @ shared
            unknown -= gain.T @ gain
            steps.append(Step(columns, loadings, upper, gain))
        return steps

    @cached_property
    def diagonal(self) -> Array:
        return np.concatenate([np.diagonal(step.upper) for step in self.steps])

    def apply(self, rows: Array) -> Array:
        """W x for each row x."""
        return self.run(self.steps, rows)[0]

    def run(self, steps: list[Step], rows: Array) -> tuple[Array, Array]:
        """W x for each row x, and the factors' expected values given all of x."""
        white, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in steps:
            white[:, step.columns] = own = (
                rows[:, step.columns] - state @ step.loadings.T
            ) @ step.upper
            state += own @ step.gain
        return white, state

    def apply_transposed(self, rows: Array) -> Array:
        """Wᵀ x for each row x."""
        image, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in reversed(self.steps):
            image[:, step.columns] = (rows[:, step.columns] - state @ step.gain.T) @ step.upper.T
            state += image[:, step.columns] @ step.loadings
        return image

    def careful_steps(self) -> list[Step]:
        """As `steps`, but by rotations, which lose half the digits that subtractions do."""
        if (self.weights < 0).any():  # such a matrix has no root of this shape
            return self.steps
        steps, rank, root = [], len(self.weights), np.diag(np.sqrt(self.weights))
        for columns in blocks(len(self.noise), max(BLOCK, rank)):
            size = len(loadings := self.loadings[columns])
            joint: Array = np.zeros((rank + size, size + rank))
            joint[:rank, :size], joint[:rank, size:] = root @ loadings.T, root
            np.fill_diagonal(joint[rank:], np.sqrt(self.noise[columns]))
            joint = qr_triangle(joint)
            head, root = (
                joint[:size] * np.sign(np.diagonal(joint)[:size, None]),
                joint[size:, size:],
            )
            steps.append(
                Step(columns, loadings, invert_upper(head[:, :size]), head[:, size:].copy())
            )
        return steps


class BriefFilter(LowRankFilter):
    """For a few rows only: quicker to make, slower to run, and no part of a sum of filters."""

    block = 50
