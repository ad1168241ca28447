"""Heavy tails, residuals and gaps."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

import widecov
from tests.support import literal
from tests.support.data import ar1, assert_close, fit, gaussian
from widecov.core import marginals
from widecov.core.estimators import METHODS
from widecov.core.treatments import imputation, robust
from widecov.core.treatments.regression import Design

RUNNABLE = [name for name, method in METHODS.items() if not method.needs_truth]


def plain(n, center=True):
    return Design(center, np.empty((n, 0)))


def student(n, p, seed=0):
    spread = np.sqrt(3 / np.random.default_rng(seed).chisquare(5, n))
    return gaussian(n, p, seed + 1) * spread[:, None], spread


@pytest.mark.parametrize("shape", [(12, 30), (30, 5)])
@pytest.mark.parametrize("centered", [False, True])
def test_left_out_distances_equal_refitting_without_the_sample(monkeypatch, shape, centered):
    monkeypatch.setattr(robust, "_RIDGES", np.array([0.5]))
    rows, weights = gaussian(*shape) + 1, np.linspace(0.5, 2, shape[0])

    def scatter(rows, weights):
        mean = np.average(rows, axis=0, weights=weights) * centered
        return mean, (rows - mean).T * weights @ (rows - mean)

    ridge, expected = 0.5 * np.trace(scatter(rows, weights)[1]) / min(shape), []
    for index, (row, weight) in enumerate(zip(rows, weights, strict=True)):
        mean, others = scatter(np.delete(rows, index, axis=0), np.delete(weights, index))
        distance = (row - mean) @ np.linalg.solve(others + ridge * np.eye(shape[1]), row - mean)
        expected.append(distance * weight * (1 - centered * weight / weights.sum()))
    assert_close(robust._left_out_distances(rows, weights, plain(len(rows), centered)), expected)


def test_sizes_are_read_off_and_gaussian_samples_are_left_alone():
    data, spread = student(60, 300)
    assert np.corrcoef(np.log(robust.sample_sizes(data, plain(60))), np.log(spread))[0, 1] > 0.95
    assert np.ptp(robust.sample_sizes(gaussian(60, 300, rho=0), plain(60))) < 0.05


def test_robust_cuts_the_risk_under_heavy_tails_and_keeps_the_variance():
    cases = [student(60, 120, seed)[0] for seed in range(0, 12, 2)]
    plain, robust = ([fit("spectral", x, robust=r).form.covariance for x in cases] for r in (0, 1))
    risks = [
        np.mean([literal.stein(each, ar1(120)) for each in found]) for found in (plain, robust)
    ]
    assert risks[1] < 0.7 * risks[0]
    total = np.mean([np.trace(fit("oas", x, robust=True).form.covariance) for x in cases])
    assert total == pytest.approx(np.mean([x.var(axis=0).sum() for x in cases]), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNNABLE)
@pytest.mark.parametrize("change", ["repeat", "duplicate", "many repeats", "at the mean", "huge"])
def test_robust_survives_odd_samples(method, change):
    data = student(30, 50)[0]
    total = data.var(axis=0).sum()
    data[{"many repeats": np.s_[:18]}.get(change, 0)] = {
        "duplicate": data[20] + 1e-9 * data[0],
        "at the mean": data[1:].mean(axis=0),
        "huge": 1e6 * data[0],
    }.get(change, data[20])
    covariance = widecov.estimate(data, method=method, robust=True).covariance
    assert np.isfinite(np.linalg.cholesky(covariance)).all()
    assert 1e-2 < np.trace(covariance) / total < 3


def residuals(n, p, regressors, seed):
    """With the equivalent independent rows."""
    design = np.column_stack([np.ones(n), gaussian(n, regressors, seed + 1)[:, 1:]])
    basis = null_space(design.T)
    rows = gaussian(n - regressors, p, seed)
    return basis @ rows, rows


@pytest.mark.parametrize(
    "method", [m for m in METHODS if not METHODS[m]().uses_folds and m != "ledoit_wolf"]
)
@settings(max_examples=6)
@given(n=st.integers(16, 40), p=st.integers(2, 50), lost=st.integers(2, 6), center=st.booleans())
def test_residuals_give_the_estimate_of_the_equivalent_rows(method, n, p, lost, center):
    given, rows = residuals(n, p, lost, seed=n)
    ours = widecov.estimate(given, method=method, truth=ar1(p), ddof=lost, center=center)
    theirs = widecov.estimate(rows, method=method, truth=ar1(p), center=False)
    assert_close(ours.covariance, theirs.covariance, 1e-7)
    assert (ours.n_samples, ours.diagnostics["rank"]) == (n, min(n - lost, p))


@pytest.mark.parametrize("method", ["auto", "blend", "cross_validated", "ledoit_wolf"])
def test_methods_that_look_at_single_rows_do_as_well_on_residuals(method):
    """The equivalent rows are unique only up to a rotation, so these cannot match to the digit."""
    given, rows = residuals(50, 60, 20, seed=0)
    ours = widecov.estimate(given.astype(np.float32), method=method, ddof=20, truth=ar1(60))
    theirs = widecov.estimate(rows, method=method, center=False, truth=ar1(60))
    assert ours.losses["inverse_stein"] == pytest.approx(theirs.losses["inverse_stein"], rel=0.3)


@pytest.mark.parametrize("ddof", [0, 1, 4])
@pytest.mark.parametrize("p", [5, 60])
def test_ddof_divides_as_numpys_does_whatever_the_rank(ddof, p):
    data = gaussian(20, p) + 5
    found = widecov.estimate(data, method="banded_precision", bandwidth=0, ddof=ddof)
    assert_close(np.diag(found.covariance), data.var(axis=0, ddof=ddof))
    assert_close(found.mean, data.mean(axis=0))


def with_gaps(data, share=0.2):
    return np.where(np.random.default_rng(1).random(data.shape) < share, np.nan, data)


@pytest.mark.slow
@pytest.mark.parametrize("p", [30, 420], ids=["dense", "structured"])
def test_imputed_cells_are_distributed_as_the_missing_ones_were(p):
    data = gaussian(60, p, rho=0.95) * np.linspace(1, 100, p) + 7
    data[:, 3] = 0.1
    gappy = with_gaps(data)
    filled, _ = imputation.impute(gappy, None, plain(60))
    assert (np.isnan(gappy) | (filled == data)).all()
    assert (filled[:, 3] == 0.1).all()
    assert (filled == imputation.impute(gappy, None, plain(60))[0]).all()
    # A perfect draw errs by twice the conditional variance, which is (1 − ρ²) / (1 + ρ²) ≈ 0.05.
    errors = ((filled - data) / np.linspace(1, 100, p))[np.isnan(gappy)]
    assert 0.08 < np.mean(errors**2) < 0.25


def test_impute_recovers_what_the_mean_loses_for_late_starters():
    data = gaussian(60, 30, rho=0.95)
    gappy = np.where((np.arange(60)[:, None] < 30) & (np.arange(30) % 3 == 1), np.nan, data)
    complete, mean, impute = (
        widecov.estimate(x, method="blend", missing=policy, truth=ar1(30, 0.95)).losses[
            "inverse_stein"
        ]
        for x, policy in ((data, "error"), (gappy, "mean"), (gappy, "impute"))
    )
    assert (mean - impute) / (mean - complete) > 0.8


@pytest.mark.slow
def test_imputing_takes_memory_in_proportion_to_the_data(monkeypatch):
    monkeypatch.setattr(imputation, "_rounds", lambda n, p: 1)
    gappy = with_gaps(np.random.default_rng(0).standard_normal((12, 8000)))
    tracemalloc.start()
    try:
        widecov.compare(gappy, ["oas"], missing="impute", validation="forward")
        assert tracemalloc.get_traced_memory()[1] < 80 * gappy.nbytes  # p × p would be 667 times
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNNABLE)
@pytest.mark.parametrize("dense_variables", [0, 1000], ids=["by structure", "dense"])
@pytest.mark.parametrize("share", [0, 0.3])
def test_restricting_an_estimate_to_the_observed_variables(
    monkeypatch, method, dense_variables, share
):
    monkeypatch.setattr(marginals, "DENSE_VARIABLES", dense_variables)
    form, seen = (
        fit(method, gaussian(20, 110), standardize=True).form,
        np.arange(110) % 10 >= 10 * share,
    )
    rows, block = gaussian(3, 110, seed=1) * seen, form.covariance[np.ix_(seen, seen)]
    log_det, products = marginals.observed_products(form, seen, rows)
    assert log_det == pytest.approx(np.linalg.slogdet(block)[1])
    assert_close(products, rows[:, seen] @ np.linalg.solve(block, rows[:, seen].T), 1e-7)
