"""`transform=log` and `clr`."""

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support import literal
from tests.support.data import assert_close, gaussian
from tests.support.replies import estimate, refusal, said
from widecov.core.estimators import METHODS

PRACTICAL = [name for name, method in METHODS.items() if not method.needs_truth]


def counts(n, p, seed=0):
    return np.random.default_rng(seed).poisson(np.exp(1.5 + gaussian(n, p, seed)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cholesky", "blend", "oas"])
@pytest.mark.parametrize(("transform", "by_hand"), [("log", np.log), ("clr", literal.log_ratios)])
def test_wide_data_give_what_their_logs_would(method, transform, by_hand):
    data, points = counts(16, 70), counts(3, 70, seed=1)
    asked = {"method": method, "outputs": "covariance,log_likelihood,p_value,whitened"}
    result = estimate(data, points=points, transform=transform, pseudocount=0.5, **asked)
    expected = estimate(by_hand(data + 0.5), points=by_hand(points + 0.5), **asked)
    for name in ("mean", *asked["outputs"].split(",")):
        assert_close(getattr(result, name), getattr(expected, name), 1e-7)
    assert (result.n_samples, result.transform, result.pseudocount) == (16, transform, 0.5)
    assert ("log_ratios" in said(result)) == (transform == "clr")


@pytest.mark.parametrize("transform", ["log", "clr"])
def test_a_zero_is_named_with_its_remedy(transform):
    error = refusal("id,a,b\nx,1,2\ny,3,0\nz,2,5\n", transform=transform)
    assert error.code == "non_positive_value"
    assert "row 3, column 3 ('b')" in error.detail
    assert "`pseudocount`" in error.detail


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 60)])
def test_tall_log_ratios_get_the_average_variance_along_their_sum(weights):
    data, p = counts(60, 8) + 1, 8
    s = np.cov(literal.log_ratios(data).T, aweights=weights)
    unshrunk = {"method": "banded_precision", "bandwidth": p - 1, "outputs": "covariance"}
    result = estimate(data, transform="clr", sample_weights=weights, **unshrunk)
    assert_close(result.covariance, s + np.trace(s) / (p - 1) / p)
    assert result.diagnostics["rank"] == p - 1
    assert said(result).keys() == {"log_ratios"}


@pytest.mark.slow
@pytest.mark.parametrize("method", PRACTICAL)
@pytest.mark.parametrize(("n", "p"), [(200, 6), (31, 30), (26, 30), (10, 24), (60, 70)])
def test_no_method_makes_links_of_the_sum(method, n, p):
    """Left to themselves, most make every partial correlation of tall log-ratios about −1."""
    data = np.exp(gaussian(n, p, rho=0.5))
    result = estimate(data, method=method, transform="clr", outputs="partial_correlation")
    assert abs(result.partial_correlation[np.triu_indices(p, 1)].mean()) < 0.07
    assert "ill_conditioned" not in said(result)


@pytest.mark.parametrize("method", ["cholesky", "blend"])
def test_the_totals_of_the_samples_do_not_matter(method):
    data = np.exp(gaussian(40, 9))
    first, second = (
        estimate(each, method=method, transform="clr", outputs="precision").precision
        for each in (data, data / data.sum(axis=1, keepdims=True))
    )
    assert_close(first, second, 1e-6)


@pytest.mark.slow
def test_p_values_of_compositions_are_even():
    data, shares = np.exp(gaussian(4400, 6)), []
    for some in np.split(data, 10):
        asked = {"method": "blend", "outputs": "p_value", "points": some[60:]}
        shares.append(np.mean(estimate(some[:60], transform="clr", **asked).p_value < 0.1))
    assert 0.06 < np.mean(shares) < 0.13


def test_covariates_are_no_part_and_ratios_are_among_the_variables_that_stay():
    frame = pd.DataFrame(counts(12, 40) + 1.0).add_prefix("taxon")
    frame.iloc[3, 5], frame["dose"] = np.nan, np.linspace(-1, 1, 12) ** 3
    parts = frame.drop(columns=["dose", "taxon5", "taxon7"]).to_numpy()
    chosen = {"covariates": "dose", "missing": "drop_variables", "exclude": "taxon7"}
    expected = estimate(literal.log_ratios(parts), covariates=frame[["dose"]].to_numpy())
    assert_close(estimate(frame, transform="clr", **chosen).variances, expected.variances)


def test_logs_keep_the_order_of_the_rows_and_need_every_weight():
    frame = pd.DataFrame(counts(12, 5) + 1, pd.date_range("2024-01-01", periods=12)[::-1])
    assert "unordered_dates" not in said(estimate(frame, transform="log"))
    assert refusal(frame, transform="log", sample_weights=np.ones(11)).code == "invalid_shape"


def test_a_saved_model_takes_the_logs_of_points_and_fills_them_in_their_own_units(tmp_path):
    data, point = counts(30, 6), counts(1, 6, seed=2) * [[1, 1, np.nan, 1, 1, 1]]
    widecov.fit(data, method="oas", transform="log", pseudocount=1).save(tmp_path / "model")
    filled = widecov.load(tmp_path / "model").outputs(points=point, outputs="filled").filled
    in_logs = estimate(np.log1p(data), points=np.log1p(point), outputs="filled").filled
    assert_close(filled, np.expm1(in_logs))
    assert (np.delete(filled, 2) == np.delete(point, 2)).all()


def test_points_that_are_logs_already_are_caught():
    data = np.exp(8 + gaussian(20, 30))
    asked = {"outputs": "mahalanobis", "transform": "log"}
    assert "looks_like_levels" in said(estimate(data, points=np.log(data[:3]), **asked))
    assert not said(estimate(data, points=data[:3], **asked))
    asked |= {"transform": "clr", "points": literal.log_ratios(data[:3])}
    assert "not their logarithms" in refusal(data, **asked).detail


def test_what_has_no_log_ratios_is_refused_or_named():
    data, options = counts(12, 30), {"transform": "clr", "pseudocount": 1}
    assert "row 5" in refusal(data * (np.arange(12) != 4)[:, None], **options).detail
    assert "2 variables" in refusal(data[:, :1] + 1, **options).detail
    gappy = np.where(np.arange(30) == 2, np.nan, data[:1])
    assert refusal(data, points=gappy, outputs="filled", **options).code == "missing_values"
    absent = estimate(data * (np.arange(30) != 6), **options)
    assert "column 7" in said(absent)["constant_variables"]


def test_a_comparison_of_log_ratios_has_no_portfolio():
    table = widecov.compare(np.exp(gaussian(60, 6)), transform="clr", methods="oas,blend")
    assert [row["portfolio_volatility"] for row in table["results"]] == [None, None]
    assert np.ptp([row["log_likelihood"] for row in table["results"]]) < 0.1


@pytest.mark.parametrize("method", ["cholesky", "qis", "ledoit_wolf"])
@pytest.mark.parametrize(("n", "p"), [(30, 35), (35, 35), (36, 35), (60, 9)])
def test_the_order_of_the_rows_does_not_matter(method, n, p):
    data, asked = np.exp(gaussian(n, p)), {"method": method, "outputs": "precision"}
    first, second = (estimate(x, transform="clr", **asked).precision for x in (data, data[::-1]))
    assert_close(first, second, 1e-6)


@pytest.mark.parametrize("transform", ["log", "clr"])
def test_shares_with_the_pseudocount_of_counts_are_warned_of(transform):
    data, options = 5 * counts(40, 12), {"transform": transform, "pseudocount": 0.5}
    shares = data / data.sum(axis=1, keepdims=True)
    assert "large_pseudocount" in said(estimate(shares, **options))
    for points, is_odd in ((shares, True), (np.log1p(data), True), (5 * counts(9, 12, 1), False)):
        found = said(estimate(data, points=points, outputs="mahalanobis", **options))
        assert found.keys() - {"log_ratios"} == ({"looks_like_levels"} if is_odd else set())


def test_simple_returns_plus_one_are_no_swamping_and_no_composition():
    returns = gaussian(30, 8) / 100
    assert not said(estimate(returns, transform="log", pseudocount=1))
    assert refusal(returns, transform="clr", pseudocount=1).code == "non_positive_value"


def test_a_column_of_totals_is_named():
    frame = pd.DataFrame(counts(12, 30) + 1).add_prefix("taxon")
    frame["reads"] = frame.sum(axis=1)
    assert "'reads'" in said(estimate(frame, transform="clr"))["suspected_annotation"]


@pytest.mark.parametrize("n", [10, 100])
@pytest.mark.parametrize("target", ["single_index", "constant_correlation"])
def test_a_target_that_rests_on_the_sum_is_refused(n, target):
    data, method = counts(n, 30) + 1, {"method": "ledoit_wolf", "target": target}
    assert "transform=clr" in refusal(data, transform="clr", **method).detail
    with pytest.raises(widecov.WidecovError, match="transform=clr"):
        widecov.compare(data, transform="clr", methods=[method])


def test_the_level_of_points_is_judged_despite_gaps_ratios_and_periods():
    data = np.exp(gaussian(30, 8) + np.linspace(5, 30, 8))
    gappy, shares = np.where(np.eye(3, 8, 5), np.nan, data[:3]), data[:3] / data[:3].sum(1)[:, None]
    for options, right, wrong in (
        ({"transform": "log"}, gappy, np.log(gappy)),
        ({"transform": "clr"}, shares, np.log(data[:3])),
        ({"transform": "log", "periods": 4}, data[:4].prod(axis=0), data[:3]),
    ):
        for points in (right, wrong):
            found = said(estimate(data, points=points, outputs="mahalanobis", **options))
            assert ("looks_like_levels" in found) == (points is wrong)


def test_the_truth_may_be_that_of_the_logs_or_of_their_ratios():
    deviations, centring = np.linspace(0.3, 2, 6), np.eye(6) - 1 / 6
    data, truth = np.exp(gaussian(5000, 6, rho=0) * deviations), np.diag(deviations**2)
    of_logs, of_ratios = (
        estimate(data, transform="clr", method="cholesky", truth=each).losses
        for each in (truth, centring @ truth @ centring)
    )
    assert of_logs == pytest.approx(of_ratios)
    assert of_logs["stein"] < 0.02  # about p (p + 1) / (2 n) from sampling alone


def test_the_two_ratios_of_two_rows_vary_alike():
    data = np.array([[60.0, 54], [54, 48]])
    result = estimate(data, transform="clr", method="banded_covariance")
    assert_close(result.variances, literal.log_ratios(data).var(axis=0, ddof=1), 1e-3)


def test_a_gap_is_offered_only_the_remedies_that_ratios_take():
    detail = refusal([[1, 2, 3], [4, None, 6], [2, 2, 9]], transform="clr").detail
    assert detail.endswith("missing=drop_samples or drop_variables.")
