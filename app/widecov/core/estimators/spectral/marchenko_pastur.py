"""The Marchenko-Pastur relation between a population spectrum and its sample eigenvalues.

With g(z) the mean of 1 / (λ − z) over the m eigenvalues of XXᵀ / m, c = p / m, and weights w on
population eigenvalues τ:  1 + z g = c Σₖ wₖ τₖ g / (1 + τₖ g).
The numbers in brackets are those of the equations in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from widecov.core.linalg import Array, qr_triangle

Complex = NDArray[np.complex128]

_POINTS = 40
# Neighbouring equations are almost the same; this share of their noise counts as independent.
_NUGGET = 0.3


@dataclass(frozen=True)
class Population:
    values: Array  # τ
    weights: Array  # w, summing to 1


def resolvent(values: Array, m: int, z: Complex, powers: int = 1) -> list[Complex]:
    """g(z) and its Taylor coefficients, from the non-null sample eigenvalues (1)."""
    inverse = 1 / (values - z[:, None])
    zeros, term, means = m - len(values), np.ones_like(inverse), []
    for power in range(1, powers + 1):
        term *= inverse
        means.append((term.sum(axis=1) + zeros / (-z) ** power) / m)
    return means


def misfit(values: Array, p: int, m: int, grid: Array, lowest: float) -> Array:
    """A matrix M such that |M w|² is the χ² of weights w on `grid` (5).

    The relation is tested at points spread from `lowest` to the largest eigenvalue. Bai and
    Silverstein's central limit theorem (2004) gives the bias and covariance of its residuals.
    """
    above = np.geomspace(lowest, 1.01 * values[0], _POINTS) * (1 + 1j)
    behind = np.geomspace(lowest, 1.01 * values[0], _POINTS // 4) * (-1 + 0.1j)
    z = np.concatenate([above, behind]).astype(np.complex128)
    g, g1, g2, g3 = resolvent(values, m, z, powers=4)
    observed = 1 + z * g + (g * g2 / g1**2 - 1) / m  # less its bias (3)
    explained = np.outer(g, grid)
    residuals = p / m * explained / (1 + explained) - observed[:, None]

    def covariance(z2: Complex, h: Complex, h1: Complex) -> Complex:
        """Of the residuals at z and at z2, where the resolvent is h with slope h1 (4)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            pole = 1 / ((z[:, None] - z2) ** 2 * np.outer(g1, h1))
            kernel: Complex = 2 / m**2 * np.outer(g, h) * (1 / (g[:, None] - h) ** 2 - pole)
        return kernel

    plain, conjugate = covariance(z, g, g1), covariance(z.conj(), g.conj(), g1.conj())
    np.fill_diagonal(plain, 2 / m**2 * (g / g1) ** 2 * (g3 / g1 - (g2 / g1) ** 2))
    total, difference = conjugate + plain, conjugate - plain
    noise = 0.5 * np.block([[total.real, -difference.imag], [total.imag, difference.real]])
    deviations = np.tile(np.sqrt(np.abs(np.diagonal(conjugate)) + 0.1 / m**2), 2)
    variances, axes = np.linalg.eigh(noise / deviations / deviations[:, None])
    whitener = (axes / np.sqrt(np.maximum(variances, 0) + _NUGGET)).T / deviations
    return qr_triangle(whitener @ np.vstack([residuals.real, residuals.imag]))


def overlaps(population: Population, values: Array, p: int, m: int) -> Array:
    """How each sample eigenvector spreads over the population's, unnormalised (r × grid) (9).

    Ledoit and Péché (2011): in proportion to wₖτₖ / |1 + τₖ g|², with g just above the real axis.
    """
    tau, mass = population.values, p / m * population.weights * population.values
    u = -1 / resolvent(values, m, (values * (1 + 0.5j)).astype(np.complex128))[0]
    for height in (0.5, 0.05):
        # Newton's method for u = −1 / g, with steps too short to leave the upper half-plane.
        active = np.arange(len(u))
        for _ in range(60):
            at = u[active]
            inverse = 1 / (at[:, None] - tau)
            error = at * (1 + inverse @ mass) - values[active] * (1 + 1j * height)
            step = error / (1 - inverse**2 @ (mass * tau))
            step *= 0.7 * at.imag / np.maximum(np.abs(step), 0.7 * at.imag)
            u[active] = at - step
            active = active[np.abs(step) > 1e-7 * np.abs(at)]
            if not len(active):
                break
    spread: Array = mass / np.abs(1 - tau / u[:, None]) ** 2
    return spread


def null_overlaps(population: Population, p: int, m: int) -> Array:
    """The same for the null space of wide data: wₖ / (1 + τₖ g(0)) (10)."""
    tau, weights = population.values, population.weights

    def excess(log_g: float) -> float:
        return float(weights @ (1 / (1 + tau * np.exp(log_g)))) - (p - m) / p

    spread: Array = weights / (1 + tau * np.exp(brentq(excess, -150, 150)))
    return spread
