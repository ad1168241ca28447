"""Work that once passed its price is now cheaper, or is counted. benchmarks/prices.py times it."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import widecov
from benchmarks import requests
from tests.support.data import assert_close, gaussian, noise, npy, npz
from tests.support.server import Server, ok, refused
from widecov.core import marginals
from widecov.core.estimators.graphical_lasso import solver
from widecov.core.treatments.regression import pivot_rows
from widecov.estimation import batch, operations
from widecov.runtime.guard import Guard, StoppedError

NAMES = requests.named(2000)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    limits = {"max_request_operations": 4e9, "memory_budget_bytes": 2**27}
    with Server(tmp_path_factory.mktemp("limited"), **limits) as server:
        yield server


def with_one_gap(n):
    data = noise(n, 2)
    data[n // 2, 0] = np.nan
    return data


def test_windows_that_must_each_be_planned_are_priced_before_any_is(monkeypatch):
    class Refusing(Guard):
        def spend(self, operations):
            if operations > 1e13:
                raise StoppedError

    monkeypatch.setattr(batch.single.Planner, "plan", None)
    tables, options = operations.BATCH.of_arrays({"data": with_one_gap(200_000)}, {"window": 10**5})
    with pytest.raises(StoppedError):
        batch.estimate_many(tables, options, Refusing())


@pytest.mark.parametrize(("window", "step"), [(5, 1), (6, 4), (21, 3)])
def test_only_the_windows_that_hold_a_gap_fail(window, step):
    found = widecov.estimate_many(with_one_gap(21), window=window, step=step, method="oas")
    expected = [start <= 10 < start + window for start in range(0, 22 - window, step)]
    assert [bool(item["error"]) for item in found.items] == expected


@pytest.mark.parametrize(
    ("path", "arrays", "options"),
    [
        ("batch", {"data": with_one_gap(20_000)}, {"window": 10_000}),
        ("estimate", {"data": noise(4, 2000)}, {"subset": [f"*{k}*" for k in range(400)]}),
        ("estimate", {"data": noise(4, 2000)}, {"exclude": [f"*{k}?" for k in range(400)]}),
        ("estimate", {"data": noise(15_000, 20).repeat(2, 0)}, {"method": "cross_validated"}),
        ("estimate", {"data": noise(70, 60)}, {"method": "graphical_lasso", "penalty": 1e-4}),
        ("estimate", {"data": noise(9, 2), "points": noise(200_000, 2)}, {"outputs": "p_value"}),
    ],
    ids=["windows", "subset", "exclude", "copies of rows", "lasso", "p-values"],
)
def test_slow_work_in_a_small_request_is_refused(limited, path, arrays, options):
    names = NAMES if arrays["data"].shape[1] == len(NAMES) else None
    body = {name: array.tolist() for name, array in arrays.items()} | {"variables": names}
    if names is None:
        reply = limited.http.post(f"/v1/{path}", content=npz(**arrays), params=options)
    else:
        reply = limited.http.post(f"/v1/{path}", json=body | options | {"outputs": "variances"})
    assert refused(reply, 413) == "too_much_work"


def test_a_comparison_over_the_limit_is_refused_and_blames_no_method(tmp_path):
    body = {"data": noise(70, 60).tolist(), "methods": [{"method": "graphical_lasso"}]}
    body["methods"][0]["penalty"] = 1e-4
    with Server(tmp_path, max_request_operations=7e10) as server:
        assert refused(server.http.post("/v1/compare", json=body), 413, "so far") == "too_much_work"


def test_a_refusal_says_at_least_where_it_has_only_a_running_total(limited):
    def needed(reply, word):
        assert refused(reply, 413) == "memory_limit"
        return int(re.search(f"needs {word} ([0-9,]+) MiB", reply.text)[1].replace(",", ""))

    many = np.zeros((3000, 3000), np.float32)
    assert needed(limited.estimate(npy(many), transform="log"), "at least") > 128
    assert needed(limited.estimate(npy(noise(3, 1600)), outputs="covariance"), "about") > 128


def test_many_small_problems_that_stack_are_not_priced_as_single_calls(limited):
    stack = noise(300 * 12, 3).reshape(300, 12, 3)
    assert ok(limited.http.post("/v1/batch?method=oas", content=npy(stack)))["n_problems"] == 300


@pytest.mark.parametrize("method", ["oas", "blend", "banded_covariance"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_points_with_many_patterns_of_gaps_agree_with_the_dense_formulas(method, share):
    random, units = np.random.default_rng(0), 10.0 ** np.linspace(-3, 3, 16)
    points = requests.with_gaps(noise(300, 16) * units, share, random)
    points = np.vstack([points, points[:1].repeat(200, axis=0)])
    patterns = marginals.GapPatterns(points)
    assert 0 < patterns.are_stacked().sum() < len(patterns.counts)
    options = {"method": method, "standardize": True, "points": points}
    outputs = "covariance,filled,log_likelihood"
    found = widecov.estimate(gaussian(30, 16) * units, outputs=outputs, **options)
    covariance = found.covariance / np.outer(units, units)
    for point, filled, density in zip(points, found.filled, found.log_likelihood, strict=True):
        if (seen := ~np.isnan(point)).any():
            block, own = covariance[np.ix_(seen, seen)], ((point - found.mean) / units)[seen]
            expected = covariance[:, seen] @ np.linalg.solve(block, own)
            assert_close((filled - found.mean) / units, expected, 1e-8)
            scaled = multivariate_normal(cov=block).logpdf(own) - np.log(units[seen]).sum()
            assert density == pytest.approx(scaled, rel=1e-8, abs=1e-8)


def test_the_lasso_stops_where_rounding_allows_no_better(monkeypatch):
    steps = []
    monkeypatch.setattr(solver, "checkpoint", lambda: steps.append(1))
    found = widecov.estimate(noise(10, 60), method="graphical_lasso", penalty=1e-4)
    assert len(steps) < 500
    assert found.parameters["duality_gap"] < 1e-5
    assert "not_converged" not in [warning["code"] for warning in found.warnings]


def test_overlapping_patterns_keep_their_order_and_take_the_memory_of_one():
    subset = ["gene7", "gene1?", "3", *("g" + "*" * k for k in range(1, 201))]
    tracemalloc.start()
    try:
        found = widecov.estimate(
            noise(4, 2000), variables=NAMES, subset=subset, outputs="variances"
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.subset[:15] == [7, *range(10, 20), 2, 0, 1, 3]
    assert (sorted(found.subset), peak < 2**22) == (list(range(2000)), True)


@pytest.mark.parametrize("has_ties", [False, True])
def test_pivoting_takes_the_rows_that_literal_elimination_does(has_ties):
    design = np.arange(600)[:, None] % 30 == np.arange(30) if has_ties else noise(600, 30)
    basis = np.linalg.qr(design.astype(float))[0]
    rest, expected = basis * (1 - np.linspace(0, 1e-6, 600))[:, None], []
    for _ in range(30):
        expected.append(best := np.linalg.norm(rest, axis=1).argmax())
        rest = rest - np.outer(rest @ rest[best], rest[best]) / (rest[best] @ rest[best])
    assert pivot_rows(basis).tolist() == expected


@pytest.mark.slow
def test_p_values_of_two_million_points_fit_into_a_small_budget(tmp_path):
    with Server(tmp_path, fresh=True, memory_budget_bytes=2**28) as server:
        path = server.fit(npy(noise(30, 1)), method="oas") + "/outputs?outputs=p_value&format=npy"
        server.reset_peak_memory()
        idle = server.peak_memory()
        assert server.http.post(path, content=npy(noise(1_900_000, 1))).status_code == 200
        assert server.peak_memory() - idle < 2**28
