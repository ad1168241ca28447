"""The inverse Cholesky factor of a diagonal plus a low rank, with no p × p matrix.

A lower triangular W = S₀ + Σₖ Fₖ Sₖ, with each S sparse and each F a low-rank filter.

W, Wᵀ and their inverses are each one pass along the variables, a block at a time. Here the vectors
are the columns of p × k arrays, since sparse products are quickest so.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from widecov.core.linalg import (
    Array,
    Indices,
    add_to_diagonal,
    blocks,
    inverse_root,
    invert_upper,
    qr_triangle,
    row_squares,
)
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint
from widecov.runtime.spreading import spread_over_cores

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


_SOURCES = 2 * BLOCK  # columns of W⁻¹ that are made at once


@dataclass(frozen=True)
class _Block:
    rows: slice
    earlier: Indices  # the variables before the block that its rows use
    from_earlier: Any  # these rows of every S, one above the other, on those columns
    from_own: Any  # and on the block's own
    steps: Sequence[Step]
    inverse: Array  # of W's block on the diagonal

    @cached_property
    def transposed(self) -> tuple[Any, Any]:
        """Kept, since scipy takes longer to turn them than to use them."""
        return self.from_earlier.T, self.from_own.T

    def inputs(self, matrix: Any, columns: Array) -> Array:
        """One array for each S."""
        return np.asarray(matrix @ columns).reshape(1 + len(self.steps), len(self.inverse), -1)


class FilterSum:
    def __init__(self, matrices: Sequence[Any], filters: Sequence[LowRankFilter]) -> None:
        """`matrices` are S₀, S₁ and so on, as CSR arrays."""
        self.size, self._ranks = int(matrices[0].shape[0]), [len(each.weights) for each in filters]
        self._blocks = [
            _block(rows, matrices, [each.steps[number] for each in filters])
            for number, rows in enumerate(blocks(self.size, BLOCK))
        ]
        self.is_banded = all(
            block.earlier.min(initial=self.size) >= block.rows.start - BLOCK
            for block in self._blocks
        )
        # In products with a matrix, for each variable of one vector in one pass.
        self.operations = 4.0 * (sum(self._ranks) + BLOCK * (len(filters) + 2))

    def _states(self, count: int) -> list[Array]:
        return [np.zeros((rank, count)) for rank in self._ranks]

    def times(self, columns: Array, start: int = 0) -> Array:
        """W x, for columns that are zero before `start`."""
        image, states = np.zeros(columns.shape), self._states(columns.shape[1])
        for block in self._blocks[start // BLOCK :]:
            checkpoint()
            inputs = block.inputs(block.from_earlier, columns[block.earlier])
            inputs += block.inputs(block.from_own, columns[block.rows])
            image[block.rows] = inputs[0]
            for step, state, own in zip(block.steps, states, inputs[1:], strict=True):
                white = step.upper.T @ (own - step.loadings @ state)
                state += step.gain.T @ white
                image[block.rows] += white
        return image

    def transposed_times(self, columns: Array, start: int = 0) -> Array:
        """Wᵀ x. Only the entries from `start` on are made whole."""
        image, states = np.zeros(columns.shape), self._states(columns.shape[1])
        for block in reversed(self._blocks[start // BLOCK :]):
            shares = self._shares(block, columns[block.rows], states)
            self._pass_back(block, shares, states, image)
        return image

    def divided(self, columns: Array) -> Array:
        """W⁻¹ x"""
        solution, states = np.empty(columns.shape), self._states(columns.shape[1])
        for block in self._blocks:
            earlier = solution[block.earlier]
            solution[block.rows] = self._advance(block, columns[block.rows], earlier, states)
        return solution

    def transposed_divided(self, columns: Array) -> Array:
        """W⁻ᵀ x"""
        solution, states = np.zeros(columns.shape), self._states(columns.shape[1])
        for block in reversed(self._blocks):
            # Until its block is reached, a row of `solution` collects what later ones add to it.
            lacking = columns[block.rows] - solution[block.rows]
            shares = self._shares(block, np.zeros(lacking.shape), states)
            own = block.inverse.T @ (
                lacking - block.transposed[1] @ shares.reshape(-1, lacking.shape[1])
            )
            shares[0] = own
            for step, share in zip(block.steps, shares[1:], strict=True):
                share += step.upper @ own
            self._pass_back(block, shares, states, solution)
            solution[block.rows] = own
        return solution

    @staticmethod
    def _shares(block: _Block, own: Array, states: Sequence[Array]) -> Array:
        """The block's rows of x, and of each Fᵀ x."""
        pairs = zip(block.steps, states, strict=True)
        return np.array([own, *(step.upper @ (own - step.gain @ state) for step, state in pairs)])

    @staticmethod
    def _pass_back(block: _Block, shares: Array, states: Sequence[Array], image: Array) -> None:
        checkpoint()
        for step, state, share in zip(block.steps, states, shares[1:], strict=True):
            state += step.loadings.T @ share
        stacked = shares.reshape(-1, shares.shape[2])
        image[block.rows] += block.transposed[1] @ stacked
        image[block.earlier] += block.transposed[0] @ stacked

    @staticmethod
    def _advance(block: _Block, target: Array, earlier: Array, states: Sequence[Array]) -> Array:
        """The block's rows of x, where `target` holds those of W x. Moves the states on."""
        checkpoint()
        known = block.inputs(block.from_earlier, earlier)
        for step, state, part in zip(block.steps, states, known[1:], strict=True):
            part[...] = step.upper.T @ (part - step.loadings @ state)
        solved: Array = block.inverse @ (target - known.sum(axis=0))
        added = block.inputs(block.from_own, solved)
        for step, state, part, own in zip(block.steps, states, known[1:], added[1:], strict=True):
            state += step.gain.T @ (part + step.upper.T @ own)
        return solved

    def inverse_squares(self, spread: Array) -> Array:
        """The squared length of each row of W⁻¹ diag(spread). Quadratic in p, unless banded."""
        if self.is_banded:
            return self._banded_inverse_squares(spread)

        def of_sources(sources: slice) -> Array:
            count = sources.stop - sources.start
            solution, states = np.zeros((self.size, count)), self._states(count)
            np.fill_diagonal(solution[sources], spread[sources])
            for block in self._blocks[sources.start // BLOCK :]:
                earlier = solution[block.earlier]
                solution[block.rows] = self._advance(block, solution[block.rows], earlier, states)
            return row_squares(solution)

        return sum(spread_over_cores(of_sources, blocks(self.size, _SOURCES)), np.zeros(self.size))

    def _banded_inverse_squares(self, spread: Array) -> Array:
        """Later rows see the columns only through the states and the last block.

        So whenever the columns outnumber those twice over, a rotation leaves half of them zero.
        """
        squares, ends = np.empty(self.size), np.cumsum([BLOCK, *self._ranks])
        carried: Array = np.empty((ends[-1], 0))
        for block in self._blocks:
            size = len(block.inverse)
            carried = np.hstack([carried, np.zeros((len(carried), size))])
            last, *states = np.split(carried, ends[:-1])
            target = np.zeros((size, carried.shape[1]))
            np.fill_diagonal(target[:, -size:], spread[block.rows])
            last[:size] = self._advance(block, target, last[block.earlier % BLOCK], states)
            squares[block.rows] = row_squares(last[:size])
            if carried.shape[1] > 2 * len(carried):
                carried = qr_triangle(carried.T).T
        return squares

    @property
    def inverse_squares_operations(self) -> float:
        columns = 8 * (BLOCK + sum(self._ranks)) if self.is_banded else self.size / 2
        return self.operations * self.size * columns


def _block(rows: slice, matrices: Sequence[Any], steps: Sequence[Step]) -> _Block:
    stacked = sparse.vstack([matrix[rows] for matrix in matrices], format="csr")
    used = np.union1d(stacked.indices, np.arange(rows.start, rows.stop))
    places, size = np.searchsorted(used, stacked.indices), rows.stop - rows.start
    packed = sparse.csr_array((stacked.data, places, stacked.indptr), (stacked.shape[0], len(used)))
    own = packed[:, -size:]
    first, *others = own.toarray().reshape(len(matrices), size, size)
    upper = sum((each.T @ step.upper for each, step in zip(others, steps, strict=True)), first.T)
    return _Block(rows, used[:-size], packed[:, :-size], own, steps, invert_upper(upper).T)
