"""Rows that are copies or combinations of others."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import null_space

import widecov
from tests.support import sweep
from tests.support.data import assert_close, gaussian, prepare
from tests.support.server import warnings_of
from widecov.core.estimators import build_method
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.dependent_rows import find_dependence
from widecov.core.treatments.pipeline import Recipe, design_of, to_sample

ROWS = gaussian(30, 52) + gaussian(30, 1, seed=1) + 5
TWICE = np.vstack([ROWS, ROWS])
REGRESSORS = np.column_stack([np.ones(30), gaussian(30, 7, seed=2)])
RESIDUALS = ROWS - REGRESSORS @ np.linalg.lstsq(REGRESSORS, ROWS)[0]


def dependence(data):
    return find_dependence(data := Dataset.of(data), design_of(data, True))


def estimate(data, method="auto", **options):
    reply = widecov.estimate(data, method=method, **options)
    return reply, warnings_of(vars(reply))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in sweep.SELF_TUNING),
        ("cholesky", {"robust": True}),
        ("auto", {"robust": True, "standardize": True}),
        ("cross_validated", {"center": False}),
    ],
    ids=str,
)
def test_rows_sent_twice_give_what_they_give_once(method, options):
    (ours, warned), (once, _) = (estimate(x, method, **options) for x in (TWICE, ROWS))
    assert_close(ours.covariance, once.covariance)
    assert "row 31 repeats row 1" in warned["linked_samples"]
    assert ("leaves 30" in warned["linked_samples"], ours.n_samples) == (True, 60)


def test_copies_weigh_what_they_did_and_fill_each_others_gaps():
    counts = np.resize([1, 2, 3], 30)
    repeated = np.repeat(ROWS, counts, axis=0)
    expected = estimate(ROWS, sample_weights=counts)[0].covariance
    assert_close(estimate(repeated)[0].covariance, expected)
    repeated[1, :9] = repeated[2, 9:15] = repeated[5, 20] = np.nan
    assert_close(estimate(repeated, missing="impute")[0].covariance, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("specimens", "count", "noise"), [(20, 2, 0.2), (14, 3, 0.1), (8, 5, 0.05), (12, 14, 0.2)]
)
@pytest.mark.parametrize("p", [30, 400])
def test_shuffled_replicates_are_found_and_all_count_in_the_mean(specimens, count, noise, p):
    random = np.random.default_rng(p)
    of = random.permutation(np.repeat(np.arange(specimens), count))
    data = gaussian(specimens, p, rho=0.3)[of] + noise * random.standard_normal((len(of), p))
    assert (np.equal.outer(*[dependence(data).firsts] * 2) == np.equal.outer(of, of)).all()
    assert_close(estimate(data)[0].mean, data.mean(axis=0))
    for method in ("oas", "blend") if len(data) <= 3 * p else ["blend"]:
        assert "linked_samples" in estimate(data, method, half_life=10)[1]


@pytest.mark.parametrize("method", ["cholesky", "ledoit_wolf", "qis"])
@pytest.mark.parametrize(
    ("data", "remedy"), [(TWICE, "Remove the repeats"), (RESIDUALS.round(2), "Set ddof=8")]
)
def test_a_closed_formula_takes_the_rows_as_they_are_and_says_so(method, data, remedy):
    reply, warned = estimate(data, method)
    assert remedy in warned["linked_samples"]
    if method == "ledoit_wolf":
        assert np.trace(reply.covariance) == pytest.approx(data.var(axis=0).sum())


def test_a_few_large_groups_may_be_classes_so_they_are_only_warned_of():
    data = np.repeat(ROWS[:6], 15, axis=0) + 0.1 * gaussian(90, 52, seed=3)
    reply, warned = estimate(data, "cross_validated")
    assert "6 tight groups" in warned["linked_samples"]
    assert reply.diagnostics["rank"] == 52


def test_interpolated_rows_are_told_from_dependent_variables():
    data = np.insert(ROWS, range(1, 30), (ROWS[1:] + ROWS[:-1]) / 2, axis=0)
    assert_close(estimate(data)[0].covariance, estimate(ROWS)[0].covariance)
    dependent = gaussian(59, 40) @ gaussian(40, 52, seed=1) + 1
    assert estimate(dependent)[1].keys() >= {"looks_like_residuals", "rank_deficient"}
    assert not dependence(dependent).lost.size


def test_a_half_life_does_not_hide_near_duplicates():
    data = np.vstack([ROWS, ROWS[:1] + 1e-4 * ROWS[1:2]])
    for method in ("oas", "auto"):
        assert (
            "row 1 and row 31" in estimate(data, method, half_life=4)[1]["near_duplicate_samples"]
        )


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"half_life": 12}], ids=str)
def test_residuals_give_what_their_covariates_would_with_or_without_ddof(options):
    expected = estimate(ROWS, covariates=REGRESSORS, **options)[0].covariance
    declared, warned = estimate(RESIDUALS, ddof=8, **options)
    assert_close(declared.covariance, expected, 1e-6)
    assert "linked_samples" not in warned
    for given in ({}, {"ddof": 7}):
        found, warned = estimate(RESIDUALS, **given, **options)
        assert_close(found.covariance, expected, 1e-6)
        assert "ddof=8" in warned["linked_samples"]
    rounded = estimate(RESIDUALS.round(2), "cross_validated", **options)[0].covariance
    assert_close(rounded, estimate(RESIDUALS, "cross_validated", **options)[0].covariance, 0.02)


def test_the_rows_of_residuals_do_not_depend_on_how_their_null_space_is_turned():
    turned = null_space(null_space(REGRESSORS.T).T) @ np.linalg.qr(gaussian(8, 8))[0]
    first, second = (estimate(ROWS, covariates=z)[0].covariance for z in (REGRESSORS, turned))
    assert_close(first, second)


def test_ddof_of_one_keeps_the_directions_that_the_variables_may_have_lost():
    reply, warned = estimate(RESIDUALS, "cross_validated", ddof=1)
    as_they_are = build_method("cross_validated").estimate(prepare(RESIDUALS))
    assert_close(reply.covariance, as_they_are.form.covariance)
    assert "leave `ddof` out" in warned["linked_samples"]


def test_interpolated_rows_are_left_out():
    data = np.insert(ROWS, [9, 20], [(ROWS[8] + ROWS[9]) / 2, ROWS.mean(axis=0)], axis=0)
    reply, warned = estimate(data)
    assert_close(reply.covariance, estimate(ROWS)[0].covariance)
    assert "row 10, row 22. They were left out" in warned["linked_samples"]
    ours, plain = (widecov.compare(x, ["auto"])["results"][0] for x in (data, ROWS))
    assert ours["log_likelihood"] == pytest.approx(plain["log_likelihood"])


def test_residuals_that_cannot_show_what_they_lost_are_warned_of():
    assert "ddof=k" in estimate(RESIDUALS[:, :20])[1]["looks_like_residuals"]
    assert "ddof=k" in estimate(RESIDUALS[:, :26])[1]["linked_samples"]
    for ddof in (1, 8):
        assert not estimate(RESIDUALS[:, :20], "cross_validated", ddof=ddof)[1]


def _independent(kind, seed):
    random = np.random.default_rng(seed)
    n = int(random.choice([10, 20, 40, 60]))
    data = gaussian(n, p := int(random.choice([10, n - 1, n, 2 * n, 200])), seed, 0.7)
    return {
        "gaussian": data,
        "smooth": gaussian(n, p, seed, 0.999),
        "heavy tails": data / np.sqrt(random.chisquare(3, (n, 1))),
        "one strong driver": data + 30 * random.standard_normal((n, 1)),
        "classes": data + 10 * random.standard_normal((3, p))[np.arange(n) % 3],
        "a random walk": np.cumsum(data, axis=0),
        "centred, with gaps": np.where(random.random((n, p)) < 0.2, np.nan, data - data.mean(0)),
        "holidays": data * (np.arange(n) % 7 < 5)[:, None],
        "sparse": (random.random((n, p)) < 2 / p) * 1.0,
        "few answers": random.integers(1, 3, (3 * n, 9)),
        "copied variables": np.repeat(data[:, : n * 2 // 3], 3, axis=1),
    }[kind]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        *("gaussian", "smooth", "heavy tails", "one strong driver", "classes", "a random walk"),
        *("centred, with gaps", "holidays", "sparse", "few answers", "copied variables"),
    ],
)
def test_independent_rows_show_no_dependence(kind):
    for seed in range(40):
        found = dependence(_independent(kind, seed))
        assert (found.has_duplicates, found.lost.size, found.derived) == (False, 0, ()), seed


@pytest.mark.parametrize("validation", ["folds", "forward"])
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"half_life": 30}], ids=str)
def test_a_comparison_is_not_flattered_by_dependent_rows(validation, options):
    def score(data):
        reply = widecov.compare(data, ["cross_validated"], validation=validation, **options)
        return reply["results"][0]["log_likelihood"], warnings_of(reply)

    (plain, _), (twice, warned) = score(ROWS), score(np.repeat(ROWS, 2, axis=0))
    assert twice == pytest.approx(plain, abs=0.02)
    assert "linked_samples" in warned
    assert score(RESIDUALS)[0] < plain + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sweep.sent_twice, sweep.replicates, sweep.rounded_residuals])
@pytest.mark.parametrize("p", [20, 60, 400])
def test_the_precheck_that_spares_the_search_misses_nothing_that_it_finds(kind, p):
    for seed in range(10):
        data = Dataset.of(sweep.request(kind, (), 40, p, seed)[1]["data"] + 3)
        found, searched = (
            to_sample(data, Recipe(uses_folds=True)).dependence,
            dependence(data.values),
        )
        assert (found.firsts == searched.firsts).all()
        assert found.lost.shape == searched.lost.shape


@pytest.mark.slow
def test_tall_data_need_no_square_matrix():
    for n, p in ((20_000, 10), (3000, 160)):
        half = np.random.default_rng(0).standard_normal((n // 2, p))
        data = np.vstack([half, half + 0.01 * half[::-1] * (p > 10)])
        tracemalloc.start()
        try:
            found = dependence(data)
            assert tracemalloc.get_traced_memory()[1] < 0.4 * 8 * n * n
        finally:
            tracemalloc.stop()
        assert (found.firsts == np.arange(n) % (n // 2)).all()
