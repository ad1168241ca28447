"""The adapter inside skfolio's own optimisers, priors and walk-forward."""

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import DenoiseCovariance
from skfolio.optimization import HierarchicalRiskParity, MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.model_selection import GridSearchCV

import widecov
from widecov.skfolio import WideCovariance

RANDOM = np.random.default_rng(0)
SECTORS = pd.Series([*"abc"] * 10, [f"S{number}" for number in range(30)], name="sector")
RETURNS = pd.DataFrame(
    0.01 * (RANDOM.normal(size=(60, 30)) + np.tile(RANDOM.normal(size=(60, 3)), 10)),
    pd.bdate_range("2024-01-01", periods=60),
    SECTORS.index,
)


def least_variance(estimator):
    prior = EmpiricalPrior(covariance_estimator=estimator)
    return MeanRisk(min_weights=None, max_weights=None, prior_estimator=prior)


def closed_form(returns, **options):
    weights = np.linalg.solve(widecov.estimate(returns, **options).covariance, np.ones(30))
    return weights / weights.sum()


@pytest.mark.parametrize(
    "options",
    [{"method": "blend"}, {"method": "oas", "half_life": 8}, {"method": "factor", "rank": 2}],
    ids=str,
)
def test_the_optimiser_finds_the_closed_form_with_fewer_days_than_assets(options):
    weights = least_variance(WideCovariance(**options)).fit(RETURNS[:20]).weights_
    np.testing.assert_allclose(weights, closed_form(RETURNS[:20], **options), atol=1e-4)


def test_each_step_of_a_walk_forward_fits_its_own_window_with_sectors_matched_by_name():
    model = least_variance(WideCovariance(exposures=SECTORS.sample(frac=1, random_state=0)))
    steps = cross_val_predict(model, RETURNS, cv=WalkForward(train_size=20, test_size=20))
    assert len(steps) == 2
    for start, portfolio in zip((0, 20), steps, strict=True):
        expected = closed_form(RETURNS[start : start + 20], method="blend", exposures=SECTORS)
        np.testing.assert_allclose(portfolio.weights, expected, atol=1e-4)


def test_it_is_searched_over_and_nested_as_skfolios_own_are():
    key, folds = "prior_estimator__covariance_estimator__method", WalkForward(20, 20)
    search = GridSearchCV(least_variance(WideCovariance()), {key: ["oas", "qis"]}, cv=folds)
    assert len({*search.fit(RETURNS).cv_results_["mean_test_score"]}) == 2
    prior = EmpiricalPrior(covariance_estimator=DenoiseCovariance(WideCovariance("oas")))
    assert HierarchicalRiskParity(prior_estimator=prior).fit(RETURNS).weights_.min() > 0


def test_returns_that_never_vary_are_refused():
    with pytest.raises(widecov.WidecovError, match="two different rows"):
        WideCovariance().fit(np.zeros((5, 3)))
