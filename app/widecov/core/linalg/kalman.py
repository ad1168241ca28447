"""Whiteners that run as Kalman filters along the variables, and need no p × p matrix.

The whitener of a covariance Σ is the lower triangular W with WᵀW = Σ⁻¹, so that W x has the
identity as its covariance. `LowRankFilter` is the whitener of a diagonal plus a low rank, and
`FilterSum` is a sum of such filters and sparse matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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

_BLOCK = 96  # variables in one step of a filter
_SOURCES = 2 * _BLOCK  # columns of W⁻¹ that are made at once


@dataclass(frozen=True)
class FilterStep:
    """One step of a Kalman filter with r factors, which takes in a block of variables."""

    columns: slice  # the variables
    loadings: Array  # columns × r
    upper: Array  # columns × columns: whitens the innovations, which are the prediction errors
    gain: Array  # columns × r: what the whitened innovations say of the factors


@dataclass(frozen=True, eq=False)
class LowRankFilter:
    """The whitener W of Σ = diag(noise) + loadings · diag(weights) · loadingsᵀ, with WᵀW = Σ⁻¹.

    W is lower triangular. It is held as a Kalman filter along the variables, whose state is the r
    factors, and so costs O(p r²) and not O(p³).
    """

    noise: Array  # p
    loadings: Array  # p × r
    weights: Array  # r

    @cached_property
    def steps(self) -> list[FilterStep]:
        """The Kalman filter's gains and whitening matrices, for each block of variables."""
        steps = []
        state_covariance = np.diag(self.weights)  # of the factors, given the columns so far
        for columns in blocks(len(self.noise), _BLOCK):
            shared = (loadings := self.loadings[columns]) @ state_covariance
            covariance = add_to_diagonal(shared @ loadings.T, self.noise[columns])
            upper = inverse_root(covariance)
            gain = upper.T @ shared
            state_covariance -= gain.T @ gain
            steps.append(FilterStep(columns, loadings, upper, gain))
        return steps

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal (p) of the triangular whitening matrix that the filter applies."""
        return np.concatenate([np.diagonal(step.upper) for step in self.steps])

    def apply(self, rows: Array) -> Array:
        """Return `rows` (k × p) whitened: decorrelated, and at unit variance."""
        return self.run(self.steps, rows)[0]

    def run(self, steps: list[FilterStep], rows: Array) -> tuple[Array, Array]:
        """Pass `rows` (k × p) through the Kalman filter's `steps`.

        Returns the whitened rows (k × p), and the r latent factors' means given each row (k × r).
        """
        white, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in steps:
            innovations = rows[:, step.columns] - state @ step.loadings.T
            white[:, step.columns] = own = innovations @ step.upper
            state += own @ step.gain
        return white, state

    def apply_transposed(self, rows: Array) -> Array:
        """Return Wᵀ x for each of the `rows` x (k × p), where W is the whitener."""
        image, state = np.empty(rows.shape), np.zeros((len(rows), len(self.weights)))
        for step in reversed(self.steps):
            image[:, step.columns] = (rows[:, step.columns] - state @ step.gain.T) @ step.upper.T
            state += image[:, step.columns] @ step.loadings
        return image

    def square_root_steps(self) -> list[FilterStep]:
        """Return the filter's steps by QR rotations, which lose half the digits that `steps` do."""
        if (self.weights < 0).any():  # such a matrix has no root of this shape
            return self.steps
        steps, rank, root = [], len(self.weights), np.diag(np.sqrt(self.weights))
        for columns in blocks(len(self.noise), max(_BLOCK, rank)):
            size = len(loadings := self.loadings[columns])
            joint: Array = np.zeros((rank + size, size + rank))
            joint[:rank, :size], joint[:rank, size:] = root @ loadings.T, root
            np.fill_diagonal(joint[rank:], np.sqrt(self.noise[columns]))
            joint = qr_triangle(joint)
            head = joint[:size] * np.sign(np.diagonal(joint)[:size, None])
            upper, gain = invert_upper(head[:, :size]), head[:, size:].copy()
            steps.append(FilterStep(columns, loadings, upper, gain))
            root = joint[size:, size:]
        return steps


class _SquareRootFilter(LowRankFilter):
    """A low-rank whitener that keeps its digits where the loadings dwarf the noise."""

    @cached_property
    def steps(self) -> list[FilterStep]:
        """The Kalman filter's gains and whitening matrices, found by QR rotations."""
        return self.square_root_steps()


def identity_plus(rows: Array) -> LowRankFilter:
    """Return the whitener of I + rowsᵀ rows, for a few `rows` (k × p).

    If W whitens Σ, then W followed by this filter of the whitened rows of B whitens Σ + BᵀB.
    """
    return _SquareRootFilter(np.ones(rows.shape[1]), rows.T, np.ones(len(rows)))


@dataclass(frozen=True)
class _Block:
    """The rows of a `FilterSum` matrix for one block of variables, ready to multiply and solve."""

    rows: slice
    earlier: Indices  # the variables before the block that its rows use
    from_earlier: Any  # these rows of every S, one above the other, on those columns
    from_own: Any  # the same rows, on the block's own columns
    steps: Sequence[FilterStep]  # one for each filter
    inverse: Array  # of W's block on the diagonal

    @cached_property
    def transposed(self) -> tuple[Any, Any]:
        """The transposes of the block's two sparse matrices, kept as scipy is slow to make them."""
        return self.from_earlier.T, self.from_own.T

    def inputs(self, matrix: Any, columns: Array) -> Array:
        """Return `matrix` · `columns`, split into one array for each term of the `FilterSum`.

        `matrix` is `from_earlier` or `from_own`, in which the terms' sparse rows are stacked. For k
        columns, the result is terms × the block's rows × k.
        """
        return np.asarray(matrix @ columns).reshape(1 + len(self.steps), len(self.inverse), -1)


class FilterSum:
    """A lower triangular p × p matrix W = S₀ + Σₖ Fₖ Sₖ, with sparse Sₖ and low-rank filters Fₖ.

    `matrices` are S₀, S₁ and so on, as CSR arrays. W, Wᵀ and their inverses each take one pass
    along the variables. Vectors are the columns of p × k arrays, since sparse products are quickest
    so.
    """

    def __init__(self, matrices: Sequence[Any], filters: Sequence[LowRankFilter]) -> None:
        self.size, self._ranks = int(matrices[0].shape[0]), [len(each.weights) for each in filters]
        self._blocks = [
            _make_block(rows, matrices, [each.steps[number] for each in filters])
            for number, rows in enumerate(blocks(self.size, _BLOCK))
        ]
        # Whether the sparse matrices reach no further back than the block before.
        self.is_banded = all(
            block.earlier.min(initial=self.size) >= block.rows.start - _BLOCK
            for block in self._blocks
        )
        # Floating-point operations in one pass, for each variable of one vector.
        self.operations = 4.0 * (sum(self._ranks) + _BLOCK * (len(filters) + 2))

    def _zero_states(self, count: int) -> list[Array]:
        """Return each Kalman filter's starting state for `count` vectors: zeros (rank × count)."""
        return [np.zeros((rank, count)) for rank in self._ranks]

    def multiply(self, columns: Array, start: int = 0) -> Array:
        """Return this matrix times `columns` (p × k), which must be zero before row `start`."""
        image, states = np.zeros(columns.shape), self._zero_states(columns.shape[1])
        for block in self._blocks[start // _BLOCK :]:
            checkpoint()
            inputs = block.inputs(block.from_earlier, columns[block.earlier])
            inputs += block.inputs(block.from_own, columns[block.rows])
            image[block.rows] = inputs[0]
            for step, state, own in zip(block.steps, states, inputs[1:], strict=True):
                white = step.upper.T @ (own - step.loadings @ state)
                state += step.gain.T @ white
                image[block.rows] += white
        return image

    def multiply_transposed(self, columns: Array, start: int = 0) -> Array:
        """Return this matrix's transpose times `columns` (p × k), right from row `start` on."""
        image, states = np.zeros(columns.shape), self._zero_states(columns.shape[1])
        for block in reversed(self._blocks[start // _BLOCK :]):
            terms = self._transposed_terms(block, columns[block.rows], states)
            self._pass_back(block, terms, states, image)
        return image

    def solve(self, columns: Array) -> Array:
        """Return this matrix's inverse times `columns` (p × k), by forward substitution."""
        solution, states = np.empty(columns.shape), self._zero_states(columns.shape[1])
        for block in self._blocks:
            earlier = solution[block.earlier]
            solution[block.rows] = self._advance(block, columns[block.rows], earlier, states)
        return solution

    def solve_transposed(self, columns: Array) -> Array:
        """Return this matrix's transposed inverse times `columns` (p × k), by back substitution."""
        solution, states = np.zeros(columns.shape), self._zero_states(columns.shape[1])
        for block in reversed(self._blocks):
            # Until its block is reached, a row of `solution` collects what later ones add to it.
            lacking = columns[block.rows] - solution[block.rows]
            terms = self._transposed_terms(block, np.zeros(lacking.shape), states)
            own = block.inverse.T @ (
                lacking - block.transposed[1] @ terms.reshape(-1, lacking.shape[1])
            )
            terms[0] = own
            for step, term in zip(block.steps, terms[1:], strict=True):
                term += step.upper @ own
            self._pass_back(block, terms, states, solution)
            solution[block.rows] = own
        return solution

    @staticmethod
    def _transposed_terms(block: _Block, own: Array, states: Sequence[Array]) -> Array:
        """Return one block's rows of some vectors x, and of Fᵀ x for each Kalman filter F.

        `own` holds the block's rows of x, and `states` the filters' states from the later blocks.
        """
        pairs = zip(block.steps, states, strict=True)
        return np.array([own, *(step.upper @ (own - step.gain @ state) for step, state in pairs)])

    @staticmethod
    def _pass_back(block: _Block, terms: Array, states: Sequence[Array], image: Array) -> None:
        """Add one block's share of a product with this matrix's transpose to `image`, in place.

        `terms` holds what each sparse matrix's transpose multiplies. The Kalman filters' `states`
        are moved back past the block.
        """
        checkpoint()
        for step, state, term in zip(block.steps, states, terms[1:], strict=True):
            state += step.loadings.T @ term
        stacked = terms.reshape(-1, terms.shape[2])
        image[block.rows] += block.transposed[1] @ stacked
        image[block.earlier] += block.transposed[0] @ stacked

    @staticmethod
    def _advance(block: _Block, target: Array, earlier: Array, states: Sequence[Array]) -> Array:
        """Do one block of the forward substitution that solves (this matrix) · x = `target`.

        Returns the block's rows of x, given the `earlier` rows that it uses. The Kalman filters'
        `states` are moved on past the block.
        """
        checkpoint()
        known = block.inputs(block.from_earlier, earlier)
        for step, state, part in zip(block.steps, states, known[1:], strict=True):
            part[...] = step.upper.T @ (part - step.loadings @ state)
        solved: Array = block.inverse @ (target - known.sum(axis=0))
        added = block.inputs(block.from_own, solved)
        for step, state, part, own in zip(block.steps, states, known[1:], added[1:], strict=True):
            state += step.gain.T @ (part + step.upper.T @ own)
        return solved

    def inverse_row_squares(self, spread: Array) -> Array:
        """Return the squared length of each row (p) of this matrix's inverse times diag(spread).

        The time is quadratic in p, unless the sparse matrices are banded.
        """
        if self.is_banded:
            return self._banded_inverse_row_squares(spread)

        def of_sources(sources: slice) -> Array:
            count = sources.stop - sources.start
            solution, states = np.zeros((self.size, count)), self._zero_states(count)
            np.fill_diagonal(solution[sources], spread[sources])
            for block in self._blocks[sources.start // _BLOCK :]:
                earlier = solution[block.earlier]
                solution[block.rows] = self._advance(block, solution[block.rows], earlier, states)
            return row_squares(solution)

        return sum(spread_over_cores(of_sources, blocks(self.size, _SOURCES)), np.zeros(self.size))

    def _banded_inverse_row_squares(self, spread: Array) -> Array:
        """Return each row's squared length in (this matrix)⁻¹ diag(spread), in time linear in p.

        The sparse matrices must be banded. Later rows then see the columns only through the
        filters' states and the last block. So whenever the columns outnumber those twice over, a
        rotation leaves half of them zero.
        """
        squares, ends = np.empty(self.size), np.cumsum([_BLOCK, *self._ranks])
        carried: Array = np.empty((ends[-1], 0))
        for block in self._blocks:
            size = len(block.inverse)
            carried = np.hstack([carried, np.zeros((len(carried), size))])
            last, *states = np.split(carried, ends[:-1])
            target = np.zeros((size, carried.shape[1]))
            np.fill_diagonal(target[:, -size:], spread[block.rows])
            last[:size] = self._advance(block, target, last[block.earlier % _BLOCK], states)
            squares[block.rows] = row_squares(last[:size])
            if carried.shape[1] > 2 * len(carried):
                carried = qr_triangle(carried.T).T
        return squares

    @property
    def inverse_row_squares_operations(self) -> float:
        """About how many floating-point operations `inverse_row_squares` takes."""
        columns = 8 * (_BLOCK + sum(self._ranks)) if self.is_banded else self.size / 2
        return self.operations * self.size * columns


def _make_block(rows: slice, matrices: Sequence[Any], steps: Sequence[FilterStep]) -> _Block:
    """Cut these `rows` out of a `FilterSum`'s sparse matrices, and invert its diagonal block."""
    stacked = sparse.vstack([matrix[rows] for matrix in matrices], format="csr")
    used = np.union1d(stacked.indices, np.arange(rows.start, rows.stop))
    places, size = np.searchsorted(used, stacked.indices), rows.stop - rows.start
    packed = sparse.csr_array((stacked.data, places, stacked.indptr), (stacked.shape[0], len(used)))
    own = packed[:, -size:]
    first, *others = own.toarray().reshape(len(matrices), size, size)
    upper = sum((each.T @ step.upper for each, step in zip(others, steps, strict=True)), first.T)
    return _Block(rows, used[:-size], packed[:, :-size], own, steps, invert_upper(upper).T)
