"""The graphical lasso's solver, which finds a sparse precision Θ for the correlations R.

It maximises log det Θ − tr(RΘ) − penalty · Σᵢ≠ⱼ |Θᵢⱼ|.

The method is ADMM, written as a fixed point of one matrix and sped up by Anderson's extrapolation.
Its smooth step is solved exactly in the eigenvectors, so that step is always positive definite and
a few dominant eigenvalues, which stall coordinate descent, do not slow it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from widecov.core.linalg import EPS, Array, add_to_diagonal, invert_upper
from widecov.runtime.guard import charge, checkpoint

_STEP = 0.03  # ADMM's step is this over penalty², as Θ's eigenvalues grow with 1 / penalty
_FELT = 0.1  # a penalty below this share of R's least eigenvalue lengthens the step no further
_EXACT = 1e-6  # over the penalty: how closely the optimality conditions must hold
_ROUGHEST = 1e-3  # and how closely at least, where rounding allows no better
_MEMORY = 8  # the steps that Anderson's extrapolation looks back on
_CHECK_EVERY = 5
_PRICED_STEPS = 150  # of one solve; any more are charged as they are taken
MOST_STEPS = 3000


def step_operations(p: int) -> float:
    """Return the operations that one step of the solver takes for p variables."""
    return 8.0 * p**3 + 2e3 * p * p + 1e6


@dataclass(frozen=True)
class Solution:
    """A precision Θ (p × p) from the solver, with what a warm start needs and how exact it is."""

    precision: Array  # positive definite
    pull: Array  # Θ⁻¹ − R as the solver has it, over the penalty; a warm start needs both
    gap: float = 0.0  # the duality gap: the objective is within this of its maximum
    converged: bool = True

    @classmethod
    def diagonal(cls, correlation: Array) -> "Solution":
        """Return the identity precision, which solves any penalty above the largest correlation."""
        off = correlation - np.eye(len(correlation))
        return cls(np.eye(len(off)), -off / max(np.abs(off).max(), 1e-300))


def solve(correlation: Array, penalty: float, start: Solution, *, rough: float) -> Solution:
    """Solve the graphical lasso for `correlation` (p × p), from a warm `start`.

    Unless `rough` is 0, the solver stops at that relative change, with no exact zeros and no gap.
    Variables that no chain of correlations above the penalty joins are independent (Witten,
    Friedman and Simon 2011), so each connected component is solved alone.
    """
    precision = np.eye(len(correlation))
    pull = add_to_diagonal(-correlation, 1) / penalty
    gap, converged = 0.0, True
    _, labels = connected_components(np.abs(correlation) > penalty, directed=False)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.ix_(*[np.flatnonzero(labels == label)] * 2)
        warm = Solution(start.precision[block], start.pull[block])
        part = _solve_connected(correlation[block], penalty, warm, rough=rough)
        precision[block], pull[block] = part.precision, part.pull
        gap, converged = gap + part.gap, converged and part.converged
    return Solution(precision, pull, gap, converged)


def _solve_connected(
    correlation: Array, penalty: float, start: Solution, *, rough: float
) -> Solution:
    """Solve the graphical lasso by ADMM for one connected group of variables, from `start`.

    Unless `rough` is 0, it stops at that relative change, with no exact zeros and no duality gap.
    """
    least = np.linalg.eigvalsh(correlation)[0] if penalty < _FELT else 0  # it is 1 at most
    step = _STEP / max(penalty, _FELT * least) ** 2
    threshold = step * penalty
    point = start.precision + threshold * start.pull
    # A long step magnifies the rounding of the eigenvectors, and no iteration can get below that.
    rounding = EPS * step * float(np.linalg.norm(correlation))
    tolerance = min(max(_EXACT * penalty, rounding), _ROUGHEST * penalty)
    history = _Anderson(point.size)
    for count in range(1, MOST_STEPS + 1):
        checkpoint()
        if count > _PRICED_STEPS:
            charge(step_operations(len(correlation)))
        pull = np.clip(point, -threshold, threshold)
        np.fill_diagonal(pull, 0)
        sparse = point - pull
        values, vectors = np.linalg.eigh(sparse - pull - step * correlation)
        # The positive root of θ − step / θ = value, written so that it does not cancel.
        root = (np.abs(values) + np.sqrt(values**2 + 4 * step)) / 2
        vectors *= np.sqrt(np.where(values > 0, root, step / root))
        smooth = vectors @ vectors.T
        change = smooth - sparse
        if rough and (
            count == MOST_STEPS or np.linalg.norm(change) < rough * np.linalg.norm(smooth)
        ):
            return Solution(smooth, pull / threshold)
        if not count % _CHECK_EVERY and np.abs(change).max() < _EXACT * threshold:
            violation, gap = _certificate(correlation, penalty, sparse)
            if violation <= tolerance:
                return Solution(sparse, pull / threshold, gap)
        point = history.next(point, change)
    sparse = add_to_diagonal(sparse, max(0.0, 1e-3 - np.linalg.eigvalsh(sparse)[0]))
    return Solution(sparse, pull / threshold, _certificate(correlation, penalty, sparse)[1], False)


def _certificate(correlation: Array, penalty: float, precision: Array) -> tuple[float, float]:
    """Return a precision's worst violation of the lasso's optimality conditions, and its gap.

    The duality gap bounds how far the objective is below its maximum. Both are infinite if
    `precision` is not positive definite.
    """
    try:
        upper = np.linalg.cholesky(precision, upper=True)
    except np.linalg.LinAlgError:
        return np.inf, np.inf
    root = invert_upper(upper)
    excess = root @ root.T - correlation
    signs = np.sign(precision)
    allowed = np.where(signs, penalty * signs, np.clip(excess, -penalty, penalty))
    np.fill_diagonal(allowed, 0)
    # R + allowed is a point of the dual problem, and so bounds the objective if it is definite.
    sign, dual = np.linalg.slogdet(correlation + allowed)
    log_det = 2 * np.log(np.diagonal(upper)).sum()
    gap = np.vdot(correlation + allowed, precision) - len(precision) - log_det - dual
    return float(np.abs(excess - allowed).max()), max(float(gap), 0.0) if sign > 0 else np.inf


class _Anderson:
    """Anderson's extrapolation: the combination of the last few steps whose change is least."""

    def __init__(self, size: int) -> None:
        self._moves, self._turns = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def next(self, point: Array, change: Array) -> Array:
        """Return the extrapolated next iterate, given this one and its unaccelerated `change`."""
        plain, last = point + change, self._last
        if (
            last is not None
            and self._count
            and np.vdot(change, change) > 4 * np.vdot(last[1], last[1])
        ):
            self._count, self._last = 0, None  # it overshot, so go back to the last plain step
            return last[0]
        self._last = plain, change
        if last is None:
            return plain
        slot, self._count = self._count % _MEMORY, self._count + 1
        self._moves[slot], self._turns[slot] = (plain - last[0]).ravel(), (change - last[1]).ravel()
        known = slice(min(self._count, _MEMORY))
        self._gram[slot, known] = self._gram[known, slot] = self._turns[known] @ self._turns[slot]
        gram = self._gram[known, known]
        gram = gram + (1e-10 * np.trace(gram) + 1e-300) * np.eye(len(gram))
        mixture = np.linalg.solve(gram, self._turns[known] @ change.ravel())
        better: Array = plain - (mixture @ self._moves[known]).reshape(plain.shape)
        return (better + better.T) / 2
