"""Rows that follow each other: the warning, and the extended BIC's filter."""

import re

import numpy as np
import pytest
from scipy.linalg import toeplitz

import widecov
from tests.support import circular
from tests.support.data import (
    as_series,
    assert_close,
    chain,
    false_and_missed,
    gaussian,
    prepare,
    public_data,
)
from widecov.core.treatments.series import prewhitened, serial_correlation

SERIES = as_series(gaussian(150, 50, rho=0), 0.7)
EBIC = {"method": "graphical_lasso", "select": "ebic"}


def message(warnings):
    return "".join(each["message"] for each in warnings if each["code"] == "serial_correlation")


def counted_as(warnings):
    return int(re.search(r"count as about (\d+)", message(warnings))[1])


@pytest.mark.parametrize("rho", [0.5, 0.7, 0.9, -0.7])
def test_the_count_is_the_one_that_chance_correlations_show(rho):
    rows = as_series(gaussian(400, 60, rho=0), rho)
    by_chance = 1 / np.mean(np.corrcoef(rows.T)[np.triu_indices(60, 1)] ** 2)
    assert counted_as(widecov.estimate(rows).warnings) == pytest.approx(by_chance, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "blend"},
        {"robust": True},
        {"covariates": gaussian(150, 2)},
        {"center": False, "standardize": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_any_fit_says_so(options):
    assert 42 < counted_as(widecov.estimate(SERIES, **options).warnings) < 62


def test_so_do_comparisons_stored_models_weighted_rows_and_complex_ones():
    assert message(widecov.compare(SERIES, methods="oas")["warnings"])
    assert message(widecov.fit(SERIES, method="oas").outputs(outputs="variances").warnings)
    weighted = widecov.estimate(SERIES, method="oas", half_life=30)
    assert counted_as(weighted.warnings) == pytest.approx(0.34 * weighted.effective_samples, 0.2)
    turning = as_series(circular.circular(150, 20), 0.7j)  # whose real parts show nothing
    assert 42 < counted_as(widecov.estimate(turning, method="oas").warnings) < 62


def test_a_stacked_batch_warns_as_single_calls_do():
    stack = np.stack([as_series(gaussian(60, 8, seed), 0.07 * seed) for seed in range(10)])
    options = {"method": "oas", "periods": 5}
    found = [item["warnings"] for item in widecov.estimate_many(stack, **options).items]
    assert found == [widecov.estimate(rows, **options).warnings for rows in stack]
    assert (bool(message(found[0])), bool(message(found[-1]))) == (False, True)


@pytest.mark.parametrize(("n", "p"), [(9, 300), (12, 1), (20, 4), (40, 64)])
def test_independent_rows_get_it_in_under_one_fit_of_a_hundred(n, p):
    random, alarms = np.random.default_rng(0), 0
    for draw in range(400):
        rows = random.standard_normal((n, p)) + draw % 2 * 5 * random.standard_normal((n, 1))
        rows *= random.standard_t(3, (n, 1)) if draw % 3 == 0 else 1
        alarms += bool(serial_correlation(prepare(rows)))
    assert alarms < 4


@pytest.mark.parametrize("name", ["sp500", "tse", "ftse_gaps"])
def test_daily_returns_do_not_get_it(name):
    data = np.nan_to_num(np.load(public_data(f"{name}.npy")))[:, :100]
    windows = [data[s : s + n] for n in (20, 60, 250) for s in range(0, len(data) - n, 20)]
    assert np.mean([bool(serial_correlation(prepare(rows))) for rows in windows]) < 0.005


@pytest.mark.parametrize("periods", [2, 21])
def test_it_says_how_far_periods_is_off(periods):
    rows = as_series(gaussian(3000, 20), 0.6)
    said = message(widecov.estimate(rows, periods=periods).warnings)
    factor = float(re.search(r"about ([\d.]+) times the variance", said)[1])
    assert factor == pytest.approx(toeplitz(0.6 ** np.arange(periods)).sum() / periods, rel=0.06)
    assert "periods" not in message(widecov.estimate(rows).warnings)


@pytest.mark.parametrize(
    "rho",
    [
        0.7,
        -0.6,
        np.repeat([0.9, 0], [10, 40]),
        np.repeat([0.98, 0], [2, 48]),
        np.resize([0.9, -0.9], 50),
    ],
    ids=["slow", "alternating", "a fifth", "two", "of both signs"],
)
def test_the_extended_bic_finds_no_network_in_independent_series(rho):
    reply = widecov.estimate(as_series(gaussian(150, 50, rho=0), rho), **EBIC)
    assert reply.parameters["edges"] <= 3
    assert reply.parameters["filter_order"] == 1
    assert "autoregression of order 1" in message(reply.warnings)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"half_life": 150}], ids=str)
def test_it_still_finds_a_chain_and_keeps_the_variances(options):
    rows = as_series(chain(150, 20), 0.7)
    reply = widecov.estimate(rows, **EBIC, **options)
    assert max(false_and_missed(reply.precision)) <= 2
    unfiltered = widecov.estimate(rows, method="graphical_lasso", penalty=0.3, **options)
    assert_close(np.diag(reply.covariance), np.diag(unfiltered.covariance), 1e-5)


def test_a_row_of_next_to_no_weight_does_not_reach_the_next_through_the_filter():
    rows, weights = as_series(chain(300, 8), 0.8), np.ones(300)
    rows[[50, 120, 200]], weights[[50, 120, 200]] = -9999, 1e-14
    reply = widecov.estimate(rows, sample_weights=weights, **EBIC)
    assert reply.parameters["filter_order"] >= 1
    assert false_and_missed(reply.precision) == (0, 0)


def test_two_slow_variables_among_many_are_not_linked():
    rho = np.repeat([0.98, 0], [2, 58])
    for seed in range(3):
        reply = widecov.estimate(as_series(gaussian(200, 60, seed, rho=0), rho), **EBIC)
        assert reply.precision[0, 1] == 0
        assert "About 3.3% of the variables" in message(reply.warnings)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"center": False, "half_life": 50}])
def test_independent_rows_are_not_filtered_whatever_their_mean(options):
    rows = chain(150, 8) + 3
    rows[:, :2] = 0.1
    reply = widecov.estimate(rows, **EBIC, **options)
    assert "filter_order" not in reply.parameters
    assert not message(reply.warnings)


def test_the_filter_leaves_the_innovations_of_an_oscillation():
    shocks = gaussian(400, 12)
    rows = shocks.copy()
    for row in range(2, 400):
        rows[row] += 1.4 * rows[row - 1] - 0.8 * rows[row - 2]
    rows[:, 5] = 3
    filtered, order = prewhitened(prepare(rows))
    assert order == 2
    assert not filtered.values[:, 5].any()
    left, true = (np.delete(each, 5, axis=1) for each in (filtered.values, shocks[2:]))
    assert np.diag(np.corrcoef(left.T, true.T), 11).min() > 0.99


@pytest.mark.slow
def test_p_values_of_a_filtered_fit_hold():
    rows = as_series(chain(2200, 8), 0.7)
    found = widecov.estimate(rows[:200], points=rows[200:], outputs="p_value", **EBIC).p_value
    assert 0.05 < np.mean(found < 0.1) < 0.16
