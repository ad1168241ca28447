"""The population spectrum, estimated from the sample eigenvalues.

With few samples the data say how much of the spectrum is small but not how small, and Stein's
loss turns on just that. So the lower edge is averaged over, in two families of spectra: free
weights, and power laws, whose slope carries on past what the data resolve.
The numbers in brackets are those of the equations in docs/methods.md.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from widecov.core.estimators.spectral.marchenko_pastur import Population, misfit
from widecov.core.linalg import Array, Indices

_GRID = 96
_DEPTH = 1e-5  # how far the grid reaches below what wide data resolve
_RIDGE = 1.35  # on the squared density of the free weights, over log τ
_SLOPES = (-1.5, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0)
# A lower edge e has prior weight e to this power, in each family.
_FREE_EDGE_PRIOR, _POWER_LAW_EDGE_PRIOR = 2.0, 1.0
_SIMPLICITY = 6.0  # the χ² that a power law is forgiven for having three parameters


def fit_population(values: Array, p: int, m: int) -> Population:
    """`values` are the min(p, m) non-null sample eigenvalues, descending."""
    # Near p = m the smallest few are far too erratic for large-matrix theory.
    erratic = min(max(8 - abs(p - m), 0), len(values) // 4)
    steady = values[: len(values) - erratic]
    if p > m:
        bottom = _DEPTH * len(values) / np.sum(1 / steady) / max(p / m - 1, 8 / m)
    else:
        bottom = 0.5 * steady[-1] * (1 + erratic * m / 64)
    mean = values.sum() / p
    grid = np.geomspace(min(bottom, 0.5 * mean), 1.2 * values[0], _GRID)
    system = misfit(values, p, m, grid, float(steady[-1]))

    free = _free_weights(system, grid, mean)
    power_law, power_law_misfit = _power_laws(system, grid)
    share = expit((np.sum((system @ free) ** 2) + _SIMPLICITY - power_law_misfit) / 2)  # (8)
    weights = share * power_law + (1 - share) * free
    kept = weights > 1e-12
    return Population(grid[kept], weights[kept] / weights[kept].sum())


def _free_weights(system: Array, grid: Array, mean: float) -> Array:
    """Non-negative least squares above each lower edge, averaged by fit and prior (6)."""
    ridge = np.sqrt(_RIDGE / np.log(grid[1] / grid[0]))
    fits, scores = [], []
    for edge in range(min(int(np.searchsorted(grid, mean)), len(grid) - 1), -1, -2):
        size = len(grid) - edge
        # The objective is homogeneous, so any pull toward Σw = 1 gives the same direction.
        design = np.vstack([system[:, edge:], ridge * np.eye(size), np.ones(size)])
        target = np.zeros(len(design))
        target[-1] = 1
        weights = np.zeros(len(grid))
        weights[edge:] = nnls(design, target, maxiter=50 * len(grid))[0]
        weights /= weights.sum()
        cost = np.sum((system @ weights) ** 2) + ridge**2 * (weights @ weights)
        fits.append(weights)
        scores.append(_FREE_EDGE_PRIOR * np.log(grid[edge]) - cost / 2)
        if scores[-1] < max(scores) - 12:
            break
    posterior = np.exp(np.subtract(scores, max(scores)))
    average: Array = posterior @ np.array(fits) / posterior.sum()
    return average


@dataclass(frozen=True)
class _Runs:
    """w ∝ τ^slope on each run of the grid, from a start up to a stop, for one slope."""

    order: slice  # of the grid, from its light end, so that running sums keep their digits
    shape: Array  # τ^slope, in that order
    mass: Array  # of each run, which normalises it
    chi_square: Array
    lower_edge: Array

    @classmethod
    def of(cls, slope: float, system: Array, grid: Array) -> "_Runs":
        starts, stops = _run_bounds(len(grid))
        order = slice(None, None, 1 if slope >= 0 else -1)
        shape = (grid**slope)[order]
        masses = np.append(0, np.cumsum(shape))
        sums = np.zeros((len(system), len(grid) + 1))
        np.cumsum(system[:, order] * shape, axis=1, out=sums[:, 1:])
        gram = sums.T @ sums
        squares, mass = np.diagonal(gram), masses[stops] - masses[starts]
        chi_square = (squares[starts] + squares[stops] - 2 * gram[starts, stops]) / mass**2
        return cls(
            order, shape, mass, chi_square, grid[starts if slope >= 0 else len(grid) - stops]
        )


def _power_laws(system: Array, grid: Array) -> tuple[Array, float]:
    """The posterior mean over every slope and run (7), and the least χ² among them."""
    count = len(grid)
    families = [_Runs.of(slope, system, grid) for slope in _SLOPES]
    least = min(float(runs.chi_square.min()) for runs in families)
    weights = np.zeros(count)
    for runs in families:
        posterior = np.zeros((count + 1, count + 1))
        likelihood = np.exp(np.maximum((least - runs.chi_square) / 2, -200))
        prior = runs.lower_edge**_POWER_LAW_EDGE_PRIOR
        posterior[_run_bounds(count)] = likelihood * prior / runs.mass
        # Grid point k lies in every run with start ≤ k < stop.
        covering = np.triu(np.cumsum(posterior, axis=0), 1).sum(axis=1)[:count]
        weights += (runs.shape * covering)[runs.order]
    return weights / weights.sum(), least


@functools.cache
def _run_bounds(count: int) -> tuple[Indices, Indices]:
    return np.triu_indices(count + 1, 1)
