"""The `spectral` method, which estimates the population's eigenvalues by random-matrix theory.

The code cites the equations below by number. λ₁ ≥ … ≥ λᵣ are the non-null eigenvalues of S, scaled
to mean 1, and c = p / m. The population's spectrum is a set of weights w, summing to 1, on a
geometric grid τ that ends at 1.2 λ₁. It starts at half the smallest λ if p ≤ m, and else far below
what the data resolve. Within 8 of p = m, the last few λ are too erratic to place that start.

How well a spectrum fits. The data enter through g, the mean resolvent of XXᵀ / m, whose Taylor
coefficients g′, g″/2 and g‴/6 are written g₁, g₂ and g₃. For large matrices, g obeys the
Marchenko-Pastur relation (2), which is linear in w:

    g(z) = (1/m) [ Σᵢ 1 / (λᵢ − z) − (m − r) / z ]                                          (1)
    1 + z g = c Σₖ wₖ τₖ g / (1 + τₖ g)                                                     (2)

It is tested at 40 points x(1 + i) and 10 points x(−1 + 0.1i), with x spaced geometrically over the
λ. For a finite m its two sides differ. Bai and Silverstein (2004) give the mean difference, which
the residual ρ removes, and the covariance K of ρ at z and z′, where the resolvent is g and h:

    ρ(z) = c Σₖ wₖ τₖ g / (1 + τₖ g) − (1 + z g) − (g g₂ / g₁² − 1) / m                     (3)
    K(z, z′) = (2 / m²) g h [ 1 / (g − h)² − 1 / ((z − z′)² g₁ h₁) ]                        (4)
    K(z, z)  = (2 / m²) (g / g₁)² (g₃ / g₁ − (g₂ / g₁)²)

The residuals' real and imaginary parts form a vector ρ, whose covariance C follows from K at (z,
z′) and (z, z̄′). C is nearly singular, so a share of D = diag(|K(z, z̄)| + 0.1 / m²) is added:

    χ²(w) = ρᵀ (C + 0.3 D)⁻¹ ρ = ‖M w‖²                                                     (5)

The population's spectrum is averaged over its lower edge e, in two families. The first has free
weights from e upward, where Δ is the grid's step in log τ, and e runs down every second grid point
from the mean eigenvalue. The second is every power law w ∝ τˢ from e to any upper end, for s in
`_SLOPES`. The two are mixed by how well they fit:

    cost(e) = min over w ≥ 0 of χ²(w) + (1.35 / Δ) ‖w‖²
    w_free  = the mean of the minimisers, weighted by e² exp(−cost(e) / 2)                  (6)
    w_power = the mean of the power laws, weighted by e exp(−χ² / 2)                        (7)
    w = a w_power + (1 − a) w_free,   logit a = (χ²(w_free) + 6 − min χ²(power law)) / 2    (8)

The constants in (5) to (8) were chosen by Stein risk in simulation. They are not derived.

The new eigenvalues d. By Ledoit and Péché (2011), the i-th sample eigenvector has the share θᵢₖ
along the population's eigenvalue τₖ, where g solves (2) at z = λᵢ(1 + 0.05i). The null space of
wide data has the shares θ₀ₖ, where g₀ solves Σₖ wₖ / (1 + τₖ g₀) = (p − m) / p.

    θᵢₖ ∝ wₖ τₖ / |1 + τₖ g|²                                                               (9)
    θ₀ₖ ∝ wₖ / (1 + τₖ g₀)                                                                  (10)
    dᵢ = 1 / Σₖ (θᵢₖ / τₖ) for `stein`,   dᵢ = Σₖ θᵢₖ τₖ for `frobenius`                    (11)

An eigenvalue in the upper half whose logarithm is further than 2√(2/m) from both neighbours' needs
no model. With g taken from (1) at z = λᵢ, leaving out λᵢ's own term,

    1 / dᵢ = (p − m + 1) / (m λᵢ) − 2g for `stein`
    dᵢ = 1 / (λᵢ (g − 1 / (m λᵢ))²) for `frobenius`                                         (12)

Last, isotonic regression puts the dᵢ (for `stein`, their inverses) in the order of the λᵢ.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, isotonic_regression, nnls
from scipy.special import expit

from widecov.core.estimators.eigenvalue_method import EigenvalueMethod, Spectrum
from widecov.core.linalg import Array, Indices, qr_triangle
from widecov.core.method import Estimate, Price
from widecov.core.samples.sample import Sample

Complex = NDArray[np.complex128]

_POINTS = 40  # the number of points at which the Marchenko-Pastur relation is tested
# Neighbouring equations are almost the same; this share of their noise counts as independent.
_NUGGET = 0.3

_GRID = 96  # population eigenvalues
_DEPTH = 1e-5  # how far the grid reaches below what wide data resolve
_RIDGE = 1.35  # on the squared density of the free weights, over log τ
_SLOPES = (-1.5, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0)
# A lower edge e has prior weight e to this power, in each family.
_FREE_EDGE_PRIOR, _POWER_LAW_EDGE_PRIOR = 2.0, 1.0
_SIMPLICITY = 6.0  # the χ² that a power law is forgiven for having three parameters


@dataclass(frozen=True)
class Spectral(EigenvalueMethod):
    """The method that keeps the sample eigenvectors, with eigenvalues from random-matrix theory.

    It estimates the true covariance's spectrum, and gives each eigenvector the value of least
    `loss` under that spectrum (equation 11).
    """

    name = "spectral"
    has_erratic_scale = True
    best_for = (
        "The least Stein or Frobenius loss on independent, roughly Gaussian samples whose "
        "variables have no special order."
    )
    source = (
        "El Karoui (2008) for the spectrum fit, Ledoit and Péché (2011) for the eigenvector "
        "overlaps; joined and extended here"
    )

    loss: Literal["stein", "frobenius"] = field(
        default="stein", metadata={"description": "The loss that `spectral` minimises."}
    )

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance with new eigenvalues, and report the `loss` they minimise."""
        return replace(super().fit(sample), parameters={"loss": self.loss})

    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        """Return the eigenvalues (r, and the null space's) of least loss under a fitted spectrum.

        Each is a mean of the estimated true eigenvalues, weighted by how much its eigenvector
        overlaps theirs (equation 11).
        """
        values, p, m = spectrum.values, spectrum.p, spectrum.m
        if len(values) == 1:
            even = float(values[0]) / p
            return np.array([even]), even
        population = fit_population(values, p, m)
        # Stein's loss asks for the harmonic mean of the overlapped eigenvalues, Frobenius the mean.
        power = -1 if self.loss == "stein" else 1
        targets = population.values**power
        spread = _overlaps(population, values, p, m)
        means = spread @ targets / spread.sum(axis=1)
        for index in _isolated_eigenvalues(spectrum):
            means[index] = self._isolated_mean(spectrum, index) or means[index]
        shrunk: Array = isotonic_regression(means, increasing=power < 0).x ** power
        if not spectrum.nullity:
            return shrunk, 0.0
        spread = _null_overlaps(population, p, m)
        return shrunk, float(spread @ targets / spread.sum()) ** power

    def _isolated_mean(self, spectrum: Spectrum, index: int) -> float | None:
        """Return the new value of a sample eigenvalue that stands apart from its neighbours.

        For Stein's loss, its inverse is returned. It comes from the other sample eigenvalues, with
        no fitted spectrum (equation 12), and is None unless positive.
        """
        m, value = spectrum.m, spectrum.values[index]
        others = np.delete(spectrum.values, index)
        g = (np.sum(1 / (others - value)) - (m - len(spectrum.values)) / value) / m
        if self.loss == "stein":
            mean = (spectrum.p - m + 1) / (m * value) - 2 * g
        else:
            mean = 1 / (value * (g - 1 / (m * value)) ** 2) if g < 0 else 0
        return float(mean) if mean > 0 else None

    def price(self, n: int, p: int) -> Price:
        """Return the default work and memory of a fit, plus a fixed cost to fit the spectrum."""
        usual = super().price(n, p)
        return usual.with_operations(usual.operations + 5e8)


def _isolated_eigenvalues(spectrum: Spectrum) -> list[int]:
    """Find the leading eigenvalues further from both neighbours than twice their sampling error."""
    apart = -np.diff(np.log(spectrum.values)) > 2 * np.sqrt(2 / spectrum.m)
    isolated = apart & np.append(True, apart[:-1])
    return [int(index) for index in np.flatnonzero(isolated[: len(spectrum.values) // 2])]


@dataclass(frozen=True)
class PopulationSpectrum:
    """The eigenvalues of the true covariance, as weights on a grid."""

    values: Array  # τ
    weights: Array  # w, summing to 1


def fit_population(values: Array, p: int, m: int) -> PopulationSpectrum:
    """Estimate the population's spectrum from the min(p, m) sample eigenvalues, descending.

    With few samples the data say how much of the spectrum is small but not how small, and Stein's
    loss turns on just that. So the lower edge is averaged over, in two families of spectra: free
    weights, and power laws, whose slope carries on past what the data resolve.
    """
    # Near p = m the smallest few are far too erratic for large-matrix theory.
    erratic = min(max(8 - abs(p - m), 0), len(values) // 4)
    steady = values[: len(values) - erratic]
    if p > m:
        bottom = _DEPTH * len(values) / np.sum(1 / steady) / max(p / m - 1, 8 / m)
    else:
        bottom = 0.5 * steady[-1] * (1 + erratic * m / 64)
    mean = values.sum() / p
    grid = np.geomspace(min(bottom, 0.5 * mean), 1.2 * values[0], _GRID)
    system = _misfit_matrix(values, p, m, grid, float(steady[-1]))

    free = _free_weights(system, grid, mean)
    power_law, power_law_misfit = _power_law_weights(system, grid)
    share = expit((np.sum((system @ free) ** 2) + _SIMPLICITY - power_law_misfit) / 2)  # (8)
    weights = share * power_law + (1 - share) * free
    kept = weights > 1e-12
    return PopulationSpectrum(grid[kept], weights[kept] / weights[kept].sum())


def _misfit_matrix(values: Array, p: int, m: int, grid: Array, lowest: float) -> Array:
    """Return a matrix M such that |M w|² is the χ² misfit of a population spectrum (equation 5).

    That spectrum has the weights w on the eigenvalues `grid`, and `values` are the sample's. The
    Marchenko-Pastur relation is tested at points from `lowest` to the largest of those. Bai and
    Silverstein's central limit theorem (2004) gives the bias and covariance of its residuals.
    """
    above = np.geomspace(lowest, 1.01 * values[0], _POINTS) * (1 + 1j)
    behind = np.geomspace(lowest, 1.01 * values[0], _POINTS // 4) * (-1 + 0.1j)
    z = np.concatenate([above, behind]).astype(np.complex128)
    g, g1, g2, g3 = _resolvent(values, m, z, powers=4)
    observed = 1 + z * g + (g * g2 / g1**2 - 1) / m  # less its bias (3)
    explained = np.outer(g, grid)
    residuals = p / m * explained / (1 + explained) - observed[:, None]

    def covariance(z2: Complex, h: Complex, h1: Complex) -> Complex:
        """Return the covariance of the Marchenko-Pastur residuals at the points z and z2.

        `h` and `h1` are the mean resolvent g and its slope at z2 (equation 4).
        """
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


def _resolvent(values: Array, m: int, z: Complex, powers: int = 1) -> list[Complex]:
    """Return the first `powers` Taylor coefficients of g(z), the mean of 1 / (λ − z) (equation 1).

    The m eigenvalues λ are `values`, and zeros for the rest. The first coefficient is g itself.
    """
    inverse = 1 / (values - z[:, None])
    zeros, term, means = m - len(values), np.ones_like(inverse), []
    for power in range(1, powers + 1):
        term *= inverse
        means.append((term.sum(axis=1) + zeros / (-z) ** power) / m)
    return means


def _free_weights(system: Array, grid: Array, mean: float) -> Array:
    """Fit a population spectrum of any shape, as non-negative weights w on the eigenvalues `grid`.

    |system · w|² is the χ² misfit. One fit is made for each lower edge of the spectrum, from the
    `mean` eigenvalue down, and they are averaged by likelihood and prior (equation 6).
    """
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


def _power_law_weights(system: Array, grid: Array) -> tuple[Array, float]:
    """Fit a power-law population spectrum, as weights w on the eigenvalues `grid`.

    Returns the posterior mean of w over every slope and every interval of the grid (equation 7),
    and the least χ² misfit, |system · w|², among them.
    """
    count = len(grid)
    families = [_PowerLawRuns.of(slope, system, grid) for slope in _SLOPES]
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


@dataclass(frozen=True)
class _PowerLawRuns:
    """The power-law spectra of one slope, one for each run of consecutive grid points.

    Each gives the eigenvalues τ of its run weights in proportion to τ^slope, and the others none.
    """

    order: slice  # of the grid, from its light end, so that running sums keep their digits
    shape: Array  # τ^slope, in that order
    mass: Array  # of each run, which normalises it
    chi_square: Array
    lower_edge: Array

    @classmethod
    def of(cls, slope: float, system: Array, grid: Array) -> "_PowerLawRuns":
        """Compute the χ² misfit of the power law of this slope on every interval of `grid`.

        For weights w on the grid's eigenvalues, the misfit is |system · w|².
        """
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


@functools.cache
def _run_bounds(count: int) -> tuple[Indices, Indices]:
    """Return the starts and stops of every non-empty slice of `count` grid points."""
    return np.triu_indices(count + 1, 1)


def _overlaps(population: PopulationSpectrum, values: Array, p: int, m: int) -> Array:
    """Return how each sample eigenvector spreads over the population's eigenvalues (r × grid).

    By Ledoit and Péché (2011), the share of an eigenvalue τ of weight w is in proportion to w τ /
    |1 + τ g|², where g is the mean resolvent just above the sample eigenvalue (equation 9). The
    rows are not normalised.
    """
    tau, mass = population.values, p / m * population.weights * population.values
    u = -1 / _resolvent(values, m, (values * (1 + 0.5j)).astype(np.complex128))[0]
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


def _null_overlaps(population: PopulationSpectrum, p: int, m: int) -> Array:
    """Return how the sample's null space spreads over the population's eigenvalues (grid).

    An eigenvalue τ of weight w gets w / (1 + τ g), where g is the mean resolvent at 0 (equation
    10).
    """
    tau, weights = population.values, population.weights

    def excess(log_g: float) -> float:
        """Return the null space's share of dimensions at g = exp(log_g), less the true share."""
        return float(weights @ (1 / (1 + tau * np.exp(log_g)))) - (p - m) / p

    spread: Array = weights / (1 + tau * np.exp(brentq(excess, -150, 150)))
    return spread
