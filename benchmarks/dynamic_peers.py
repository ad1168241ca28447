"""Two covariance forecasts that risk desks use, each from a table of returns, oldest first."""

import numpy as np
from scipy.signal import lfilter

import widecov

# The weights on the last shock and on the last forecast that a fit may choose among.
GARCH_GRID = [
    (shock, persistence - shock)
    for shock in (0.0, 0.02, 0.04, 0.07, 0.1, 0.15, 0.22)
    for persistence in (0.5, 0.8, 0.9, 0.95, 0.98, 0.995)
]
DCC_GRID = [
    (shock, persistence - shock)
    for shock in (0.0, 0.002, 0.005, 0.01, 0.02, 0.04)
    for persistence in (0.8, 0.9, 0.95, 0.98, 0.995)
]


def forecasts(products, level, shock, memory):
    """The forecast of each row from those before it, and of the next: n + 1 rows."""
    excess = lfilter([shock], [1, -memory], products - level, axis=0)
    return level + np.vstack([np.zeros((1, products.shape[1])), excess])


def scaled(matrix, variances):
    units = np.sqrt(variances / np.diagonal(matrix))
    return matrix * units * units[:, None]


def two_half_lives(returns, of_variances=30, of_correlations=125, shrinkage=0.1):
    """An EWMA of each variance, and a slower one of the clipped, standardised returns' products."""
    squares, memory = returns**2, 0.5 ** (1 / of_variances)
    variances = forecasts(squares, squares.mean(axis=0), 1 - memory, memory)
    standard = np.clip(returns / np.sqrt(variances[:-1]), -4.2, 4.2)
    weights = 0.5 ** (np.arange(len(returns))[::-1] / of_correlations)
    correlation = scaled(standard.T * weights @ standard, 1)
    return scaled((1 - shrinkage) * correlation + shrinkage * np.eye(len(squares.T)), variances[-1])


def dcc_with_nonlinear_shrinkage(returns, horizon):
    """Engle, Ledoit and Wolf (2019), as the mean forecast over the next `horizon` rows.

    Each variance is a GARCH(1, 1), and the correlations' dynamics go by the composite likelihood of
    neighbouring pairs. Both are fitted on a grid, with their long-run levels fixed beforehand.
    """
    squares, (n, p) = returns**2, returns.shape
    level = squares.mean(axis=0)
    paths = np.array([forecasts(squares, level, *pair) for pair in GARCH_GRID])
    best = (np.log(paths[:, :-1]) + squares / paths[:, :-1]).sum(axis=1).argmin(axis=0)
    variances = paths[best, :, np.arange(p)].T
    standard = returns / np.sqrt(variances[:-1])
    asked = {"method": "nonlinear_shrinkage", "center": False, "outputs": "correlation"}
    target = widecov.estimate(standard, **asked).correlation
    left, right = standard[:, :-1], standard[:, 1:]

    def misfit(pair):
        own = forecasts(standard**2, 1, *pair)[:-1]
        shared = forecasts(left * right, np.diagonal(target, 1), *pair)[:-1]
        r = shared / np.sqrt(own[:, :-1] * own[:, 1:])
        return np.sum(np.log1p(-(r**2)) + (left**2 + right**2 - 2 * r * left * right) / (1 - r**2))

    def lasting(persistence):
        return np.mean(np.power.outer(persistence, np.arange(horizon)), axis=-1)

    shock, memory = min(DCC_GRID, key=misfit)
    weights = shock * memory ** np.arange(n)[::-1]
    now = scaled((1 - weights.sum()) * target + standard.T * weights @ standard, 1)
    ahead = level + (variances[-1] - level) * lasting(np.sum(GARCH_GRID, axis=1)[best])
    return scaled(target + (now - target) * lasting(shock + memory), ahead)
