"""The adapter inside skfolio's own optimisers, priors and walk-forward."""

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import DenoiseCovariance, EWMu
from skfolio.optimization import HierarchicalRiskParity, MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.model_selection import GridSearchCV

import widecov
from widecov.skfolio import EstimateWarning, WideCovariance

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
    weights = np.linalg.solve(
        widecov.estimate(returns, **options).covariance, np.ones(returns.shape[1])
    )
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


def test_an_asset_that_is_not_yet_listed_gets_no_weight():
    late = RETURNS[:20].assign(S3=np.nan)
    prior = EmpiricalPrior(EWMu(min_observations=2), WideCovariance(missing="impute"))
    with pytest.warns(EstimateWarning, match="fewer than two returns: S3"):
        weights = MeanRisk(min_weights=-9, prior_estimator=prior).fit(late).weights_
    expected = closed_form(late.drop(columns="S3"), method="blend")
    np.testing.assert_allclose(weights, np.insert(expected, 3, 0), atol=1e-4)
    with pytest.raises(ValueError, match="NaN"):
        WideCovariance().fit(late)


def test_one_day_is_scored_as_a_number_as_skfolio_does():
    days, options = RETURNS.to_numpy(), {"method": "oas", "outputs": "mahalanobis"}
    expected = widecov.estimate(days[:20], points=days[20], **options).mahalanobis[0]
    assert WideCovariance("oas").fit(days[:20]).mahalanobis(days[20]) == pytest.approx(expected)


@pytest.mark.parametrize("ids", [pd.RangeIndex(10_000, 10_030), pd.Index(range(0, 90, 3)).tolist()])
def test_assets_with_integer_ids_are_matched_by_them(ids):
    returns, sectors = RETURNS.set_axis(ids, axis=1), SECTORS.set_axis(ids)
    prior = returns[20:].cov()
    for method, name, known in (("ledoit_wolf", "prior", prior), ("blend", "exposures", sectors)):
        expected = WideCovariance(method, **{name: known}).fit(returns[:20]).covariance_
        turned = known.iloc[::-1, ::-1] if name == "prior" else known.iloc[::-1]
        found = WideCovariance(method, **{name: turned}).fit(returns[:20]).covariance_
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_labelled_knowledge_warns_once_a_pipeline_has_dropped_the_names():
    estimator = WideCovariance("ledoit_wolf", prior=RETURNS[20:].cov())
    with pytest.warns(EstimateWarning, match="matched_by_position.*transform_output") as caught:
        estimator.fit(RETURNS[:20].to_numpy())
    assert (caught[0].filename, estimator.warnings_[0]["code"]) == (__file__, "matched_by_position")


def test_half_life_follows_a_frames_dates():
    estimator = WideCovariance("oas", half_life=8)
    expected = estimator.fit(RETURNS).covariance_
    with pytest.warns(EstimateWarning, match="newest first"):
        np.testing.assert_allclose(estimator.fit(RETURNS[::-1]).covariance_, expected)
