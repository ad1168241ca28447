"""Seeded complex data, and dense complex formulas that know nothing of real parts."""

import numpy as np
import scipy.linalg

from tests.support.data import ar1


def spiral(p):
    lags = np.arange(p)[:, None] - np.arange(p)
    return ar1(p) * np.exp(0.5j * lags)


def white(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def circular(n, p, seed=0):
    """Rows x with E[x xᴴ] = spiral(p)."""
    return white(np.random.default_rng(seed), n, p) @ np.linalg.cholesky(spiral(p)).T


def scatter(rows):
    return rows.T @ rows.conj()


def cholesky(total, m):
    """Of a scatter matrix with m degrees of freedom."""
    p, rest = len(total), total.copy()
    estimate, filled = np.zeros((p, p), complex), np.ones(p)
    for j in range(1, min(m, p) + 1):
        best = int(np.argmax(np.round(rest.diagonal().real / total.diagonal().real.max(), 11)))
        column = rest[:, best] / np.sqrt(square := rest[best, best].real)
        estimate += np.outer(column, column.conj()) / (p + m - 2 * j + 1)
        rest, filled[best] = rest - np.outer(column, column.conj()), 0
    return estimate + np.diag(filled * square / (p + m - 2 * j + 1))


def _shrunk(sample, error):
    p, trace = len(sample), sample.trace().real
    share = min(error / (np.linalg.norm(sample) ** 2 - trace**2 / p), 1)
    return (1 - share) * sample + share * trace / p * np.eye(p)


def oas(sample, n):
    p = len(sample)
    return _shrunk(
        sample, (sample.trace().real ** 2 - np.linalg.norm(sample) ** 2 / p) / (n - 1 / p)
    )


def ledoit_wolf(rows):
    sample = scatter(rows) / len(rows)
    errors = [np.linalg.norm(np.outer(x, x.conj()) - sample) ** 2 for x in rows]
    return _shrunk(sample, sum(errors) / len(rows) ** 2)


def banded(rows, m, width, *, on_residuals):
    p = rows.shape[1]
    residuals, coefficients = rows.copy(), np.zeros((p, p), complex)
    for j in range(1, p):
        before = (residuals if on_residuals else rows)[:, (start := max(j - width, 0)) : j]
        coefficients[j, start:j] = np.linalg.lstsq(before, rows[:, j])[0]
        residuals[:, j] = rows[:, j] - before @ coefficients[j, start:j]
    lower = np.eye(p) + coefficients if on_residuals else np.linalg.inv(np.eye(p) - coefficients)
    return lower * (np.abs(residuals) ** 2).sum(axis=0) / m @ lower.conj().T


def distances(covariance, deviations):
    return np.einsum("ij,ji->i", deviations.conj(), np.linalg.solve(covariance, deviations.T)).real


def log_likelihood(covariance, deviations):
    return -np.linalg.slogdet(np.pi * covariance)[1] - distances(covariance, deviations)


def losses(estimate, truth):
    p, inverse = len(truth), np.linalg.inv(estimate)
    ratios = scipy.linalg.eigvalsh(estimate, truth)
    achieved = (inverse @ truth @ inverse).trace().real / inverse.trace().real ** 2
    return {
        "stein": np.sum(ratios - np.log(ratios) - 1),
        "inverse_stein": np.sum(1 / ratios + np.log(ratios) - 1),
        "frobenius": np.linalg.norm(estimate - truth) ** 2,
        "minimum_variance": p * (achieved - 1 / np.linalg.inv(truth).trace().real),
    }


def scene(seed, n=20, p=64, interferers=10, power=1000, error=0):
    """Snapshots of a line of sensors, and their covariance."""
    random = np.random.default_rng(seed)
    angles = random.uniform(5, 70, interferers) * random.choice([-1, 1], interferers)
    waves = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(p))) * power**0.5
    waves = waves * (1 + error * white(random, p)) if error else waves
    return white(random, n, interferers) @ waves + white(random, n, p), np.eye(p) + scatter(waves)


def sinr_loss(beam, truth):
    ones = np.ones(len(truth))
    best = ones @ np.linalg.solve(truth, ones)
    return 10 * np.log10(best.real * np.vdot(beam, truth @ beam).real / abs(beam.sum()) ** 2)
