"""Outlying rows, and variables that end early, stand still or seldom move."""

import numpy as np
import pytest

import widecov
from tests.support import literal
from tests.support.data import assert_close, fit, gaussian, public_data
from tests.support.server import warnings_of
from widecov.core import floors
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import robust

pytestmark = pytest.mark.usefixtures("imputing_once")
DATA = gaussian(40, 52) + gaussian(40, 1, seed=1)
RETURNS = 0.5 * (gaussian(120, 40, rho=0.2) + gaussian(120, 1, seed=1))


def estimate(data, method="blend", **options):
    reply = widecov.estimate(data, method=method, **options)
    return reply, warnings_of(vars(reply))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blend", "auto", "oas", "spectral"])
@pytest.mark.parametrize("factors", [[100], [1e8], [1e36], [10, 100, 1000], [0.01]], ids=str)
def test_robust_withstands_outlying_rows_and_without_it_they_are_named(method, factors):
    data = DATA + 50 * (factors == [0.01])
    clean = estimate(data, method, robust=True)[0]
    data[5 : 5 + len(factors)] *= np.array(factors)[:, None]
    reply, warned = estimate(data, method, robust=True)
    assert 0.7 < np.median(np.diag(reply.covariance) / np.diag(clean.covariance)) < 1.5
    assert np.abs(reply.mean - clean.mean).max() < 0.4
    assert "wild_samples" not in warned
    message = estimate(data, method)[1]["wild_samples"]
    assert ", ".join(f"row {6 + index}" for index in range(len(factors))) + ", up to" in message
    assert "robust=true" in message


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 20])
@pytest.mark.parametrize("missing", ["mean", "impute"])
def test_a_vast_row_beside_gaps(place, missing):
    gappy = np.where(np.eye(40, 52, 3), np.nan, DATA)
    clean = estimate(gappy, "auto", robust=True, missing=missing)[0]
    gappy[place] *= 1e12
    reply, warned = estimate(gappy, "auto", robust=True, missing=missing)
    assert 0.7 < np.median(np.diag(reply.covariance) / np.diag(clean.covariance)) < 1.5
    assert "linked_samples" not in warned


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("count", [5, 15])
def test_more_outlying_rows_than_robust_withstands_are_named_in_any_case(count, robust):
    data = DATA * np.where(np.arange(40) < count, 30, 1)[:, None]
    warned = estimate(data, "auto", robust=robust)[1]
    assert "too many for `robust`" in warned["wild_samples"]
    assert ("row 5, up to" if count == 5 else "row 8 and 7 more") in warned["wild_samples"]
    assert "linked_samples" not in warned


def test_an_outlying_row_that_a_regression_has_spread():
    data, design = DATA * np.where(np.arange(40) == 7, 1000, 1)[:, None], gaussian(40, 4, seed=5)
    design = np.column_stack([np.ones(40), design])
    residuals = data - design @ np.linalg.lstsq(design, data)[0]
    for options, code in (({}, "linked_samples"), ({"ddof": 5}, "wild_samples")):
        reply, warned = estimate(residuals, "auto", robust=True, **options)
        assert 0.5 < np.median(np.diag(reply.covariance)) / 2 < 2
        assert code in warned


def test_a_variable_with_few_values_is_named():
    data = np.where((np.arange(40)[:, None] > 7) & (np.arange(52) == 3), np.nan, DATA)
    assert "as few as 8 values" in estimate(data, "oas", missing="mean")[1]["few_values"]


def test_an_outlying_row_in_tall_data_is_named():
    data = gaussian(5000, 6) * [1e-3, 1, 1, 1, 1, 1e4]
    assert not estimate(data, "oas", standardize=True)[1]
    data[77] *= 1000
    assert "row 78," in estimate(data, "oas", standardize=True)[1]["wild_samples"]


@pytest.mark.parametrize("degrees", [3, 5])
@pytest.mark.parametrize("n", [40, 400])
def test_the_sizes_of_student_samples_are_seldom_cut(degrees, n):
    squares = 1 / np.random.default_rng(0).chisquare(degrees, (500, n))
    assert np.mean([(robust.capped_at_tail(each) < each).any() for each in squares]) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["mean", "impute"])
@pytest.mark.parametrize("method", ["blend", "auto", "ledoit_wolf"])
@pytest.mark.parametrize(
    "weights", [{"half_life": 5}, {"sample_weights": np.arange(1.0, 121) ** 3}]
)
def test_a_variable_that_ended_early_keeps_its_own_variance(missing, method, weights):
    data = np.where((np.arange(120)[:, None] >= 30) & (np.arange(40) == 7), np.nan, RETURNS)
    reply = estimate(data, method, missing=missing, **weights)[0]
    assert 0.5 < reply.covariance[7, 7] / np.nanvar(data[:, 7]) < 2
    assert abs(reply.precision[7].sum() / reply.precision.sum()) < 0.35


def test_it_does_even_when_its_weights_underflow():
    data = gaussian(3000, 6) * [9, 1, 1, 1, 1, 1]
    data[40:, 0] = np.nan
    reply = estimate(data, "banded_precision", missing="mean", half_life=5, bandwidth=0)[0]
    assert reply.covariance[0, 0] == pytest.approx(data[:40, 0].var(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blend", "cholesky"])
@pytest.mark.parametrize("padded", [np.s_[12:], np.s_[:30], np.s_[20:40]], ids=str)
def test_a_padded_price_is_named_and_the_remedy_works(method, padded):
    prices = 100 * np.exp(0.01 * np.cumsum(RETURNS[:60], axis=0))
    prices[padded, 7] = prices[padded, 7][0]
    for options in ({}, {"transform": "log_returns"}):
        message = estimate(prices, method, **options)[1]["stale_variables"]
        assert "samples: column 8. " in message
        assert "missing=impute" in message
    prices[padded, 7] = np.nan
    reply, warned = estimate(prices, transform="log_returns", missing="impute")
    assert "stale_variables" not in warned
    assert abs(reply.precision[7].sum() / reply.precision.sum()) < 0.35


def test_gaps_elsewhere_do_not_hide_a_short_padded_series():
    data = np.where(np.random.default_rng(0).random((24, 52)) < 0.1, np.nan, DATA[:24])
    data[:, 3] = DATA[:24, 3] * (np.arange(24) < 4)
    assert "column 4." in estimate(data, "oas", missing="mean")[1]["stale_variables"]


def test_variables_that_repeat_by_nature_are_not_stale():
    random = np.random.default_rng(0)
    dummy = np.arange(120)[:, None] < 50
    data = np.hstack([random.poisson(0.1, (120, 300)), RETURNS.round(), dummy, np.ones((120, 1))])
    assert "stale_variables" not in estimate(data, "oas")[1]


def test_floors_follow_the_rule_of_succession():
    columns = [
        [0] * 9 + [1, 1, 3],
        [5] * 3 + list(range(6, 15)),
        [2] * 2 + list(range(3, 13)),
        [1] * 12,
    ]
    expected = [11 / 3, np.mean(np.arange(1, 10) ** 2), 0, 0]
    assert_close(
        floors.rare_move_floors(Dataset.of(np.transpose(columns))), np.divide(expected, 14)
    )
    assert floors.rare_move_floors(Dataset.of(DATA)) is None


@pytest.mark.parametrize("method", ["ledoit_wolf", "qis", "factor"])
@pytest.mark.parametrize("shape", [(12, 30), (30, 8)])
def test_a_low_rank_form_gains_just_the_shortfall(method, shape):
    form = fit(method, gaussian(*shape, rho=0.95), standardize=True).form
    least = np.linspace(0, 2, shape[1]) / np.diag(form.precision)
    expected = form.covariance + np.diag(np.maximum(least - 1 / np.diag(form.precision), 0))
    assert_close(floors.floored_low_rank(form, least).covariance, expected)


def test_the_precisions_diagonal_from_a_band():
    factors = fit("banded_precision", DATA, bandwidth=3).form.factors()
    assert_close(
        floors.band_precision_diagonal(factors),
        np.diag(np.linalg.inv(literal.from_factors(factors))),
    )


@pytest.mark.parametrize("method", ["blend", "auto"])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"robust": True}], ids=str)
def test_markers_that_have_always_agreed_may_yet_differ(method, options):
    data = np.repeat(gaussian(60, 30, rho=0.3) > 0, 2, axis=1) * 10.0
    reply, warned = estimate(data, method, **options)
    assert (1 / np.diag(reply.precision)).min() > 0.99 * 100 / 62
    assert "rare_variables" not in warned
    assert "column 2" in estimate(data, "banded_precision", bandwidth=1)[1]["rare_variables"]


@pytest.mark.slow
def test_wheat():
    data = np.load(public_data("wheat.npy"))
    rows = data[np.random.default_rng(0).permutation(len(data))]
    options = {"points": rows[80:180], "outputs": "log_likelihood"}
    blend, oas = (estimate(rows[:80], m, **options)[0].log_likelihood for m in ("blend", "oas"))
    assert blend.mean() > oas.mean()
