"""Seeded data, and small helpers around it."""

import io
from pathlib import Path

import numpy as np
import pytest

from widecov.core.estimators import build_method
from widecov.core.forms import Triangular
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.pipeline import Recipe, to_sample
from widecov.vocabulary.outputs import OUTPUTS

ROOT = Path(__file__).parents[2]
ALL_BUT_EFFECTS = [name for name in OUTPUTS if name != "effects"]  # which needs covariates


def ar1(p, rho=0.7):
    return rho ** np.abs(np.arange(p) - np.arange(p)[:, None])


def gaussian(n, p, seed=0, rho=0.7):
    return np.random.default_rng(seed).standard_normal((n, p)) @ np.linalg.cholesky(ar1(p, rho)).T


def with_singular_values(n, p, span, seed=0):
    random, rank = np.random.default_rng(seed), min(n, p)
    left = np.linalg.qr(random.standard_normal((n, rank)))[0]
    right = np.linalg.qr(random.standard_normal((p, rank)))[0]
    return left * np.geomspace(1, 1 / span, rank) @ right.T


def prepare(data, *, truth=None, weights=None, **treatments):
    covariances = {"truth": truth} if truth else {}
    return to_sample(
        Dataset.of(data, covariances=covariances, weights=weights), Recipe(**treatments)
    )


def fit(name, data, *, truth=None, center=True, standardize=False, robust=False, **parameters):
    form = None if truth is None else Triangular.from_dense(truth)
    method = build_method(name, **parameters)
    treatments = Recipe(center, robust=robust, standardize=standardize).for_method(method)
    return method.estimate(
        to_sample(Dataset.of(data, covariances={"truth": form} if form else {}), treatments)
    )


def correlation_of(name, data, **options):
    covariance = fit(name, data, **options).form.covariance
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def three_pairs(seed):
    """30 samples of 40 variables, independent but for three pairs at 0.9; and where those are."""
    random, truth = np.random.default_rng(seed), np.eye(40)
    first, second = random.permutation(40)[:6].reshape(2, 3)
    truth[first, second] = truth[second, first] = 0.9
    return random.standard_normal((30, 40)) @ np.linalg.cholesky(truth).T, (first, second)


def assert_close(actual, expected, tolerance=1e-9):
    """Relative to the largest entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def npz(compress=False, **arrays):
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, **arrays)
    return buffer.getvalue()


def public_data(name):
    """A public data set that may not be redistributed; the test is skipped without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the public data sets are not beside this checkout")
    return path


def noise(n, p):
    """For widths at which a p × p population would be too large."""
    return np.random.default_rng(0).standard_normal((n, p))


def chain(n, p, seed=0, link=0.4):
    """Samples whose precision links each variable to the next alone."""
    precision = np.eye(p) - link * (np.eye(p, k=1) + np.eye(p, k=-1))
    lower = np.linalg.cholesky(np.linalg.inv(precision))
    return np.random.default_rng(seed).standard_normal((n, p)) @ lower.T


def as_series(rows, rho):
    """Each column as a stationary AR(1) with the same variance. `rho` may differ between them."""
    series = rows.copy()
    for row in range(1, len(rows)):
        series[row] = rho * series[row - 1] + np.sqrt(1 - np.abs(rho) ** 2) * rows[row]
    return series


def false_and_missed(precision):
    """Of the edges of a `chain`."""
    return np.count_nonzero(np.triu(precision, 2)), np.count_nonzero(np.diag(precision, 1) == 0)
