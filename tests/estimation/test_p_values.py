"""`p_value`: its formula, and how often it flags rows that are like the training ones."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from sklearn.covariance import OAS

import widecov
from tests.support.wide_data import with_drivers
from widecov.core.estimators.linear import Oas

N, P = 50, 60


def p_values(data, points, method="oas", **options):
    return widecov.estimate(
        data, method=method, points=points, outputs="p_value", **options
    ).p_value


def test_it_is_the_rank_among_held_out_distances_and_then_a_tail():
    data, points = np.split(with_drivers(N + 200, P), [N])
    points[:20] *= np.linspace(1.2, 4, 20)[:, None]

    def distances(train, rows):
        return OAS().fit(train).mahalanobis(rows) / (1 + 1 / len(train))

    def held_out(folds):
        runs = np.split(np.arange(N), folds)
        return np.log([distances(np.delete(data, run, 0), data[run]) for run in runs]).ravel()

    logs = held_out(10)
    logs += np.mean(logs - held_out(5)) * (1 / 45 - 1 / 50) / (1 / 40 - 1 / 45)
    own, law = np.log(distances(data, points)), stats.t(6, logs.mean(), logs.std() * (4 / 6) ** 0.5)
    expected = (1 + np.sum(logs[:, None] >= own, axis=0)) / (N + 1)
    expected *= np.minimum(law.sf(own) / law.sf(logs.max()), 1)
    assert expected.min() < 1e-5
    assert p_values(data, points) == pytest.approx(expected, rel=1e-8)


def with_gaps(rows, share, random):
    return np.where(random.random(rows.shape) < share, np.nan, rows)


def heavy_tails(rows, random):
    rows = rows / np.sqrt(random.chisquare(4, (len(rows), 1)))
    return rows[:N], rows[N:], {"robust": True}


def calmer_long_ago(rows, random):
    rows[:N] *= np.where(np.arange(N) < 15, 0.3, 1)[:, None]
    return rows[:N], rows[N:], {"sample_weights": np.where(np.arange(N) < 15, 1e-3, 1)}


def wilder_long_ago(rows, random):
    rows[:15] *= 1.5
    return rows[:N], rows[N:], {"half_life": 8}


def batches(rows, random):
    groups = np.arange(len(rows)) % 8
    rows = rows + 5 * random.standard_normal((8, rows.shape[1]))[groups]
    given = {"covariates": groups[:N], "point_covariates": groups[N:], "categorical": [1]}
    return rows[:N], rows[N:], given


def far_covariates(rows, random):
    ages = random.standard_normal(len(rows)) + 6 * (np.arange(len(rows)) >= N)
    rows = rows + np.outer(ages, random.standard_normal(rows.shape[1]))
    return rows[:N], rows[N:], {"covariates": ages[:N], "point_covariates": ages[N:]}


def residuals(rows, random):
    basis = np.linalg.qr(np.c_[np.ones(N), random.standard_normal((N, 7))])[0]
    return rows[:N] - basis @ (basis.T @ rows[:N]), rows[N:], {"ddof": 8}


CASES = {
    "plain": lambda rows, _: (rows[:N], rows[N:], {}),
    "uncentred": lambda rows, _: (rows[:N], rows[N:], {"center": False}),
    "standardised": lambda rows, _: (rows[:N], rows[N:], {"standardize": True}),
    "twice over": lambda rows, _: (np.vstack([rows[:N]] * 2), rows[N:], {}),
    "filled by means": lambda rows, r: (
        with_gaps(rows[:N], 0.15, r),
        rows[N:],
        {"missing": "mean"},
    ),
    "points with few gaps": lambda rows, r: (rows[:N], with_gaps(rows[N:], 0.1, r), {}),
    "points with few cells": lambda rows, r: (rows[:N], with_gaps(rows[N:], 0.9, r), {}),
    **{
        make.__name__: make
        for make in (
            heavy_tails,
            calmer_long_ago,
            wilder_long_ago,
            batches,
            far_covariates,
            residuals,
        )
    },
}


def flagged(case, method, seeds, p=P):
    """The share of usual points at 0.2 or less."""
    shares = []
    for seed in range(seeds):
        rows, random = with_drivers(N + 100, p, seed), np.random.default_rng(seed + 100)
        data, points, options = CASES[case](rows, random)
        shares.append(np.mean(p_values(data, points, method, **options) <= 0.2))
    return np.mean(shares)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["oas", "cross_validated"])
@pytest.mark.parametrize("case", CASES)
def test_a_fifth_of_usual_rows_get_a_fifth_or_less(case, method):
    assert 0.1 < flagged(case, method, 10) < 0.28


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blend", "auto", "cholesky", "factor"])
def test_so_for_methods_that_tune_themselves_or_run_low(method):
    assert 0.1 < flagged("plain", method, 6) < 0.28


@pytest.mark.slow
def test_so_where_thousands_of_variables_leave_the_distances_little_spread():
    assert 0.12 < flagged("plain", "oas", 8, p=4000) < 0.28


@pytest.mark.parametrize("method", ["blend", "oas"])
def test_rows_of_twice_the_size_are_found(method):
    data, points = np.split(with_drivers(N + 50, 100), [N])
    assert np.mean(p_values(data, 2 * points, method) <= 0.01) > 0.95


def test_the_mean_and_an_empty_point_are_as_usual_as_can_be():
    data = with_drivers(N, P)
    assert p_values(data, [data.mean(axis=0).tolist(), [None] * P]).tolist() == [1, 1]


def drifting(n, p, memory, seed):
    rows = with_drivers(n + 200, p, seed)
    return lfilter([1], [1, -memory], rows, axis=0)[200:]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "memory"), [(100, 0.5), (100, 0.7), (3000, 0.5)])
def test_a_rows_neighbours_in_time_do_not_vouch_for_it(p, memory):
    series = (drifting(N + 100, p, memory, seed) for seed in range(8))
    assert np.mean([p_values(rows[:N], rows[N:]) <= 0.2 for rows in series]) < 0.3


@pytest.mark.parametrize(
    ("data", "options", "word"),
    [
        (np.vstack([with_drivers(25, P), with_drivers(25, P, 1) + 9]), {"method": "oas"}, "sorted"),
        (with_drivers(N, P), {"covariates": np.arange(N) % 3, "point_covariates": [1]}, "cholesky"),
        (with_drivers(N, P), {}, None),
    ],
)
def test_where_held_out_rows_cannot_stand_for_new_ones_it_warns(data, options, word):
    result = widecov.estimate(data, points=data[:1], outputs="p_value", **options)
    found = [w["message"] for w in result.warnings if w["code"] == "rough_p_values"]
    assert [word in message for message in found] == [True] * bool(word)


def test_only_those_who_ask_pay_for_the_folds(monkeypatch):
    fits, sound = [], Oas.fit
    monkeypatch.setattr(
        Oas, "fit", lambda self, sample: fits.append(sample.n) or sound(self, sample)
    )
    data = with_drivers(N, P)
    widecov.estimate(data, method="oas", points=data, outputs="mahalanobis")
    assert fits == [N]
    p_values(data, data)
    assert fits == [N, N, *[45] * 10, *[40] * 5]


@pytest.mark.parametrize(
    ("rows", "options", "code"),
    [(3, {}, "too_few_samples"), (10, {"method": "factor", "rank": 8}, "invalid_option")],
)
def test_where_the_folds_cannot_be_fitted_it_says_why(rows, options, code):
    data = with_drivers(rows, P)
    with pytest.raises(widecov.WidecovError, match="`p_value`") as refusal:
        p_values(data, data, **options)
    assert refusal.value.code == code


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cholesky", "qis", "nonlinear_shrinkage", "spectral"])
@pytest.mark.parametrize("p", [31, 39, 50, 300], ids=["square folds", "square", "near", "wide"])
def test_a_scale_that_jumps_from_fit_to_fit_misleads_none_of_them(method, p):
    draws = (np.split(with_drivers(40 + 200, p, seed), [40]) for seed in range(12))
    shares = [np.mean(p_values(*draw, method) <= 0.05) for draw in draws]
    assert 0.01 < np.mean(shares) < 0.1
    assert max(shares) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qis", "spectral"])
def test_so_where_every_variable_has_a_copy(method):
    draws = (np.split(np.tile(with_drivers(N + 200, 35, seed), 2), [N]) for seed in range(8))
    assert np.mean([p_values(*draw, method) <= 0.05 for draw in draws]) < 0.1
