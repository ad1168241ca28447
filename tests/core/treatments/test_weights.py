"""The laws of weights, for every method."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import widecov
from tests.support.data import ar1, assert_close, gaussian
from widecov.core.estimators import METHODS

TAKERS = [name for name, method in METHODS.items() if method.takes_weights]
cases = st.tuples(st.integers(14, 30), st.integers(2, 25), st.integers(0, 999), st.booleans())


def estimate(data, method, **options):
    return widecov.estimate(data, method=method, truth=ar1(data.shape[1]), **options)


def assert_same(ours, theirs):
    assert_close(ours.covariance, theirs.covariance, 1e-6)
    assert_close(ours.mean, theirs.mean)
    assert ours.effective_samples == pytest.approx(theirs.effective_samples)


@pytest.mark.parametrize("method", METHODS)
def test_equal_weights_change_nothing_and_zeros_drop_samples(method):
    data, kept = gaussian(16, 20), np.arange(16) % 5 > 0
    assert_same(estimate(data, method, sample_weights=np.full(16, 0.3)), estimate(data, method))
    spoiled = np.where(kept[:, None], data, np.nan)
    assert_same(estimate(spoiled, method, sample_weights=7 * kept), estimate(data[kept], method))


@pytest.mark.slow
@pytest.mark.parametrize("method", TAKERS)
@settings(max_examples=5, phases=[Phase.generate])
@given(case=cases)
def test_the_laws_of_unequal_weights(method, case):
    n, p, seed, robust = case
    data, weights = gaussian(n, p, seed) + 3, np.random.default_rng(seed).uniform(0.2, 2, n)

    def weighted(rows, by):
        return estimate(rows, method, sample_weights=by, robust=robust)

    expected = weighted(data, weights)
    assert_same(weighted(data, weights * 1e30), expected)
    assert_same(weighted(np.insert(data, 5, 99, axis=0), np.insert(weights, 5, 0)), expected)
    if method != "auto":  # which loses `qis` to any unequal weights
        assert_same(weighted(data, 1 + 1e-10 * weights), weighted(data, None))
    assert expected.effective_samples == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    if not robust:
        assert_close(expected.mean, np.average(data, axis=0, weights=weights))


@pytest.mark.parametrize("method", TAKERS)
@pytest.mark.parametrize("standardize", [False, True])
def test_with_many_samples_it_tends_to_numpy(method, standardize):
    data = np.vstack([3 * gaussian(6000, 3, rho=0) + 1, gaussian(6000, 3, seed=1)])
    data = np.random.default_rng(0).permutation(np.column_stack([data, np.repeat([0.02, 1], 6000)]))
    expected = np.cov(data[:, :3].T, aweights=data[:, 3])
    options = {"sample_weights": data[:, 3], "standardize": standardize}
    found = estimate(data[:, :3], method, **options).covariance
    assert np.abs(expected - np.cov(data[:, :3].T)).max() > 3
    assert_close(found, expected, 0.2 if method == "factor" else 0.04)  # one factor is a model


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("ddof", [None, 3])
def test_an_unregularised_estimate_is_numpys_exactly(center, ddof):
    data, weights = gaussian(30, 4) + 1, np.linspace(0.1, 3, 30)
    options = {"bandwidth": 3, "sample_weights": weights, "center": center, "ddof": ddof}
    found = estimate(data, "banded_precision", **options).covariance
    if center:
        assert_close(found, np.cov(data.T, aweights=weights, ddof=ddof or 1))
    else:
        divisor = weights.sum() - (ddof or 0) * (weights @ weights) / weights.sum()
        assert_close(found, data.T * weights @ data / divisor)


def test_ledoit_wolfs_shrinkage_follows_the_weights():
    data, shares = gaussian(20, 30), np.linspace(1, 5, 20) / 60
    rows = data - shares @ data
    scatter = rows.T * shares @ rows
    # Each term is an unbiased estimate of that sample's share of the error, less that of the sum.
    error = shares**2 @ np.sum(rows**2, axis=1) ** 2 - (shares @ shares) * np.sum(scatter**2)
    expected = error / np.sum((scatter - np.trace(scatter) / 30 * np.eye(30)) ** 2)
    found = estimate(data, "ledoit_wolf", sample_weights=shares).parameters["shrinkage"]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - TAKERS))
def test_the_others_refuse_and_name_those_that_can(method):
    with pytest.raises(widecov.WidecovError, match=", ".join(sorted(TAKERS))):
        estimate(gaussian(16, 20), method, half_life=5)


def test_a_half_life_is_weights_that_halve_with_age():
    data, own = gaussian(40, 6), np.linspace(1, 2, 40)
    both = estimate(data, "oas", half_life=8, sample_weights=own)
    assert_same(both, estimate(data, "oas", sample_weights=own * 0.5 ** (np.arange(40)[::-1] / 8)))


@pytest.mark.parametrize("method", TAKERS)
def test_a_short_half_life_on_a_long_series(method):
    found = estimate(gaussian(3000, 12), method, half_life=2)
    assert found.effective_samples == pytest.approx(5.83, abs=0.01)
    assert 0.1 < np.linalg.eigvalsh(found.covariance)[-1] < 30
    assert np.linalg.cond(found.covariance) < 1e4
