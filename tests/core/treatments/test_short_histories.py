"""Variables that start late or end early: what they borrow, and the option `min_values`."""

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.directions import long_only
from widecov.core.treatments import short_histories

NEW = np.arange(3, 60, 10)


def market(seed, n=250, p=60):
    """Returns with one factor, and their true covariance."""
    random = np.random.default_rng(seed)
    betas, noise = random.normal(1, 0.25, p), 1.6 * np.exp(random.normal(0, 0.25, p))
    rows = random.standard_normal((n, 1)) * betas + random.standard_normal((n, p)) * noise
    return rows, np.outer(betas, betas) + np.diag(noise**2)


def listed_late(rows, new=NEW, seen=20):
    rows = rows.copy()
    rows[:-seen, new] = np.nan
    return rows


def betas(covariance):
    return covariance.mean(axis=1) / covariance.mean()


def warned(reply):
    return {warning["code"]: warning["message"] for warning in reply.warnings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"half_life": 60}, {"robust": True}, {"covariates": gaussian(250, 1)}, {"center": False}],
    ids=lambda options: next(iter(options), "plain"),
)
def test_new_listings_are_not_taken_for_hedges(options):
    found = []
    for rows, truth in map(market, range(3)):
        fitted = widecov.estimate(listed_late(rows), method="blend", missing="impute", **options)
        estimate = fitted.covariance
        error, weight = betas(estimate) - betas(truth), long_only(estimate) - long_only(truth)
        variances = np.diag(estimate) / np.diag(truth)
        found.append((error[NEW].mean(), weight[NEW].sum(), np.median(variances[NEW])))
    error, weight, variance = np.mean(found, axis=0)
    assert abs(error) < 0.15
    assert weight < 0.1  # beyond their true one
    assert 0.8 < variance < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "options"), [(0, {}), (30, {"center": False})])
def test_a_close_tracker_stays_as_close_though_the_level_has_shifted(offset, options):
    factor = gaussian(200, 1) + offset + (np.arange(200) < 100)[:, None]
    rows = factor + 0.02 * gaussian(200, 16, seed=1, rho=0)
    spread = np.r_[1, np.full(15, -1 / 15)]
    found = widecov.estimate(
        listed_late(rows, [0], 100), method="blend", missing="impute", **options
    )
    assert 0.6 < spread @ found.covariance @ spread / np.var(rows @ spread) < 2


def borrowed(rows, new=NEW, seen=20, drawn=1.0, weights=None):
    """With the gaps first filled by independent noise of the variance that was seen."""
    gaps = np.isnan(listed_late(rows, new, seen))
    noise = np.random.default_rng(0).standard_normal(rows.shape) * rows[-seen:].std(axis=0)
    complete = np.where(gaps, rows[-seen:].mean(axis=0) + noise, rows)
    before = complete.copy()
    short_histories.borrow(complete, gaps, np.full(rows.shape[1], drawn), weights, center=True)
    assert (complete[~gaps] == rows[~gaps]).all()
    return before, complete


def test_a_calm_spell_is_not_taken_for_a_quiet_stock():
    rows, _ = market(0)
    rows[-20:] /= 3
    before, after = (x[:, NEW].var(axis=0) / rows[:, NEW].var(axis=0) for x in borrowed(rows))
    assert np.median(before) < 0.2
    assert 0.7 < np.median(after) < 1.4


@pytest.mark.parametrize("donors", [3, 59])
def test_a_fund_that_is_unlike_the_stocks_keeps_its_own_link_and_size(donors):
    rows = market(0, p=donors + 1)[0]
    rows[:, 0] = -0.01 * rows[:, 1:].mean(axis=1) + 0.002 * gaussian(250, 1)[:, 0]
    after = borrowed(rows, [0])[1]
    assert np.corrcoef(after[:, 0], rows[:, 1:].mean(axis=1))[0, 1] < -0.85
    assert after[:, 0].std() == pytest.approx(rows[:, 0].std(), rel=0.2)


def test_variables_in_unlike_units_keep_their_own_sizes():
    rows = market(0)[0] * np.geomspace(1e-6, 1e6, 60)
    ratios = borrowed(rows)[1][:, NEW].var(axis=0) / rows[:, NEW].var(axis=0)
    assert 0.4 < ratios.min() < ratios.max() < 2.5


def test_independent_variables_borrow_no_link():
    after = borrowed(gaussian(250, 60, rho=0))[1]
    assert np.abs(np.corrcoef(after[:, NEW].T, after.mean(axis=1))[-1, :-1]).mean() < 0.2


def test_a_variable_that_its_neighbours_predict_is_left_alone():
    assert_close(*borrowed(market(0)[0], drawn=1e-7), 1e-5)


@pytest.mark.parametrize(("n", "seen", "half_life"), [(4, 2, np.inf), (60, 10, 0.7)])
def test_too_few_cells_to_measure_are_not_stretched(n, seen, half_life):
    weights = 0.5 ** (np.arange(n)[::-1] / half_life)
    before, after = borrowed(market(0, n)[0], seen=seen, weights=weights)
    assert (before == after).all()


def test_the_mean_cannot_mend_a_short_history_and_says_so():
    rows = listed_late(market(0, 100, 12)[0], [3], 40)
    message = warned(widecov.estimate(rows, method="oas", missing="mean"))["few_values"]
    assert "40 of 100 samples: column 4." in message
    assert "missing=impute" in message
    assert "few_values" not in warned(widecov.estimate(rows[55:], method="oas", missing="mean"))


LISTINGS = pd.DataFrame(gaussian(60, 5), columns=list("abcde"))
LISTINGS.loc[:44, "b"] = LISTINGS.loc[20:, "d"] = np.nan


@pytest.mark.parametrize("missing", ["mean", "drop_samples", "drop_variables", "impute"])
def test_min_values_drops_a_variable_before_missing_treats_the_others(missing):
    options = {"method": "oas", "missing": missing, "rhs": np.arange(5.0), "outputs": "solution"}
    found = widecov.estimate(LISTINGS, min_values=16, **options)
    assert_close(found.solution, widecov.estimate(LISTINGS, exclude="b", **options).solution)
    assert "fewer than 16 values: column 2 (b)" in found.warnings[0]["message"].replace("'", "")
    assert "b" in widecov.estimate(LISTINGS, missing="mean", min_values=15).variables


def test_min_values_counts_changes_and_leaves_other_gaps_to_be_refused():
    options = {"method": "oas", "transform": "differences"}
    assert widecov.estimate(LISTINGS, min_values=20, **options).variables == ["a", "c", "e"]
    with pytest.raises(widecov.WidecovError, match="missing=drop_samples"):
        widecov.estimate(LISTINGS, min_values=19, **options)
    with pytest.raises(widecov.WidecovError, match=r"the most is 59.*`min_values`"):
        widecov.estimate(LISTINGS, min_values=60, **options)


def test_with_min_values_a_rolling_batch_answers_every_window():
    options = {"method": "oas", "missing": "mean", "window": 20, "outputs": "variances"}
    errors = [item["error"] for item in widecov.estimate_many(LISTINGS, **options).items]
    assert "min_values" in errors[0]["detail"]
    found = widecov.estimate_many(LISTINGS, min_values=5, **options)
    assert not any(item["error"] for item in found.items)
    counts = LISTINGS.notna().rolling(20).sum()[19:]
    assert (np.isnan(found.variances) == (counts < 5)).all(axis=None)
