import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support import literal
from tests.support.data import gaussian, npy
from tests.support.server import Server, ok, warnings_of
from widecov.client import Client

pytestmark = pytest.mark.usefixtures("imputing_once")
DATA = gaussian(24, 10) + 1
GAPPY = np.where(np.random.default_rng(0).random(DATA.shape) < 0.15, np.nan, DATA)
FOLDS = [(np.delete(np.arange(24), test), test) for test in np.array_split(np.arange(24), 5)]
FORWARD = [(np.arange(test[0]), test) for test in np.array_split(np.arange(12, 24), 5)]
WEIGHTS = np.resize([0.7, 1.3], 24)  # every run weighs about its length, so the folds stay as above


def literally(data, method, splits, weights, **options):
    """For each held-out row: its weight, cells, log-likelihood and portfolio return."""
    rows = []
    for train, test in splits:
        fit = widecov.estimate(data[train], method=method, sample_weights=weights[train], **options)
        for index in test:
            seen = ~np.isnan(row := data[index])
            holdings = np.linalg.solve(fit.covariance[np.ix_(seen, seen)], np.ones(seen.sum()))
            score = literal.observed_log_likelihood(row, fit.mean, fit.covariance)
            rows.append((weights[index], seen.sum(), score, row[seen] @ holdings / holdings.sum()))
    return np.transpose(rows)


@pytest.mark.slow
@pytest.mark.parametrize(("validation", "splits"), [("folds", FOLDS), ("forward", FORWARD)])
@pytest.mark.parametrize(
    ("data", "weights", "options"),
    [
        (DATA, np.ones(24), {}),
        (DATA, WEIGHTS, {"standardize": True}),
        (DATA, np.ones(24), {"robust": True}),
        (GAPPY, np.ones(24), {"missing": "impute"}),
    ],
    ids=["plain", "weighted", "robust", "with gaps"],
)
def test_each_fold_is_an_estimate_from_its_training_rows_alone(
    validation, splits, data, weights, options
):
    methods = ["oas", "banded_precision"]
    reply = widecov.compare(data, methods, sample_weights=weights, validation=validation, **options)
    found = [literally(data, row["method"], splits, weights, **options) for row in reply["results"]]
    for row, (weight, cells, scores, returns) in zip(reply["results"], found, strict=True):
        assert row["log_likelihood"] == pytest.approx(weight @ scores / (weight @ cells))
        volatility = np.sqrt(np.cov(returns, aweights=weight, ddof=0))
        assert row["portfolio_volatility"] == pytest.approx(volatility)
    assert (reply["validation"], reply["results"][0]["stderr"]) == (validation, 0)
    if data is DATA and weights is not WEIGHTS:
        gaps = (found[0][2] - found[1][2]) / 10
        assert reply["results"][1]["stderr"] == pytest.approx(gaps.std(ddof=1) / np.sqrt(len(gaps)))


def test_a_variable_that_starts_after_the_training_rows_is_not_scored_there():
    late = np.where((np.arange(24)[:, None] < 22) & (np.arange(10) == 4), np.nan, DATA)
    options = {"methods": ["oas"], "validation": "forward"}
    (ours,) = widecov.compare(late, missing="impute", **options)["results"]
    (without,) = widecov.compare(np.delete(DATA, 4, axis=1), **options)["results"]
    assert ours["log_likelihood"] == pytest.approx(without["log_likelihood"])


@pytest.mark.slow
def test_with_weights_the_methods_that_take_none_are_left_out_or_fail_by_name():
    reply = widecov.compare(DATA, half_life=10)
    assert reply["left_out"] == ["cholesky", "spectral", "nonlinear_shrinkage", "qis"]
    assert not any(row["error"] for row in reply["results"])
    sound, failed = widecov.compare(DATA, ["qis", "oas"], half_life=10)["results"]
    assert (sound["error"], "equal weights only" in failed["error"]) == (None, True)


@pytest.mark.slow
def test_costly_methods_are_left_out_and_named():
    reply = widecov.compare(np.random.default_rng(0).standard_normal((10, 1500)))
    assert reply["left_out"] == ["blend", "graphical_lasso"]
    assert "`blend` would take longer" in warnings_of(reply)["methods_left_out"]
    assert len(reply["results"]) == 11


def test_a_comparison_that_fitted_the_limits_is_not_refused_for_the_newer_methods(tmp_path):
    with Server(tmp_path, max_dense_variables=5) as server:
        reply = ok(server.http.post("/v1/compare", content=npy(DATA)))
    assert reply["left_out"] == ["blend", "graphical_lasso"]
    assert "over a limit" in warnings_of(reply)["methods_left_out"]


@pytest.mark.parametrize("shared", [None, 9])
@pytest.mark.parametrize(("validation", "splits"), [("folds", FOLDS), ("forward", FORWARD)])
def test_each_half_life_counts_from_the_held_out_rows_which_all_weigh_alike(
    validation, splits, shared
):
    methods = [{"method": "oas", "half_life": 4}, "oas"]
    asked = {"methods": methods, "half_life": shared, "sample_weights": WEIGHTS}
    results = widecov.compare(DATA, validation=validation, **asked)["results"]
    assert {row["half_life"] for row in results} == {4, shared}
    assert len({row["label"] for row in results}) == 2
    for row in results:
        total, half_life = 0, row["half_life"] or np.inf
        for train, test in splits:
            ages = np.abs(train[:, None] - test).min(axis=1)
            own = {"sample_weights": WEIGHTS[train] * 0.5 ** (ages / half_life), "method": "oas"}
            fit = widecov.estimate(DATA[train], points=DATA[test], outputs="log_likelihood", **own)
            total += WEIGHTS[test] @ fit.log_likelihood
        mass = sum(WEIGHTS[test].sum() for _, test in splits)
        assert row["log_likelihood"] == pytest.approx(total / mass / 10)
        whole = widecov.estimate(
            DATA, method="oas", half_life=row["half_life"], sample_weights=WEIGHTS
        )
        assert row["parameters"] == pytest.approx(whole.parameters)


@pytest.mark.parametrize(("growth", "best"), [(1, None), (30, 10)])
def test_a_short_half_life_wins_where_the_data_drift_also_if_sent_newest_first(
    server, growth, best
):
    days = pd.date_range("2024-01-01", periods=200)
    rows = gaussian(200, 12) * np.geomspace(1, growth, 200)[:, None]
    frame = pd.DataFrame(rows, days, list("abcdefghijkl"))[::-1]
    methods = [{"method": "oas", "half_life": each} for each in (10, None)]
    methods.append({"method": "qis", "half_life": 10})
    with Client(server.url) as client:
        results = client.compare(frame, methods=methods, validation="forward")["results"]
    assert results[0]["half_life"] == best
    assert "equal weights only" in results[-1]["error"]


@pytest.mark.parametrize("by", ["gaps", "weights"])
def test_a_methods_own_half_life_counts_the_rows_that_were_dropped(by):
    dropped = (np.arange(24) > 11) & (np.arange(24) < 20)
    data = np.where(dropped[:, None] & (np.arange(10) == 0) & (by == "gaps"), np.nan, DATA)
    options = {"missing": "drop_samples"} if by == "gaps" else {"sample_weights": 1.0 * ~dropped}
    (row,) = widecov.compare(data, [{"method": "oas", "half_life": 6}], **options)["results"]
    whole = widecov.estimate(data, method="oas", half_life=6, **options)
    assert row["parameters"] == pytest.approx(whole.parameters)


@pytest.mark.parametrize(
    ("option", "hint"),
    [("transform", "set `transform` beside `methods`"), ("rnak", "Did you mean `rank`?")],
)
def test_a_methods_own_unknown_option_gets_a_useful_hint(option, hint):
    with pytest.raises(widecov.WidecovError) as caught:
        widecov.compare(np.eye(9), methods=[{"method": "factor", option: 1}])
    assert hint in caught.value.detail
