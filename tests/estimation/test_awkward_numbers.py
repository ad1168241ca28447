"""Data that break other libraries: every method gives a usable estimate, or says why it cannot."""

import io
import json

import numpy as np
import pytest

import widecov
from tests.support.data import ar1, assert_close, gaussian, npy, npz
from tests.support.server import ok, refused, warnings_of
from widecov.core.estimators import METHODS

RANDOM = np.random.default_rng(0)


def edited(data, index, value):
    data = data.copy()
    data[index] = value
    return data


def kinds(n, p):
    """Name, data, options, and the warnings that the contract promises."""
    x, wide = gaussian(n, p), n <= p
    lost_column = set() if wide else {"rank_deficient"}
    lost_row = {"rank_deficient", "near_duplicate_samples"} if wide else set()
    duplicates = {"near_duplicate_samples"} if wide else set()
    low_rank = (gaussian(n, 3) @ gaussian(3, p, seed=1, rho=0)).astype(np.float32)
    counts = RANDOM.poisson(RANDOM.uniform(0.05, 4, p), (n, p)).astype(np.int32)
    staggered = np.where(np.arange(n)[:, None] < np.arange(p) % (n // 2), np.nan, x)
    no_complete_row = edited(x, (np.arange(n), np.arange(n) % p), np.nan)
    cases = [
        ("constant", edited(x, np.s_[:, 2], 5), {}, {"constant_variables", *lost_column}),
        ("constant 0.1", edited(x, np.s_[:, 0], 0.1), {}, {"constant_variables", *lost_column}),
        ("zero", edited(x, np.s_[:, 0], 0), {"center": False}, {"constant_variables"}),
        ("one varies", edited(x, np.s_[:, 1:], 3), {}, {"constant_variables", "rank_deficient"}),
        ("duplicate column", edited(x, np.s_[:, 1], x[:, 0]), {}, lost_column),
        ("duplicate sample", edited(x, 5, x[0]), {}, lost_row),
        ("duplicates 1e-3", edited(x, 5, x[0] + 1e-3 * x[5]), {}, duplicates),
        ("duplicates 1e-9", edited(x, 5, x[0] + 1e-9 * x[5]), {}, duplicates),
        ("already centred", x - x.mean(axis=0), {}, set()),
        ("centred, taken as is", x - x.mean(axis=0), {"center": False}, lost_row - duplicates),
        ("rows sum to zero", x - x.mean(axis=1, keepdims=True), {}, lost_column),
        ("float32 rows sum to zero", np.float32(x - x.mean(axis=1)[:, None]), {}, lost_column),
        ("float32 low rank", low_rank, {}, {"rank_deficient"}),
        ("1e-60", x * 1e-60, {}, set()),
        ("1e60", x * 1e60, {}, set()),
        ("mixed units", x * np.geomspace(1e-8, 1e8, p), {}, set()),
        ("mixed 1e±60", x * RANDOM.permutation(np.geomspace(1e-60, 1e60, p)), {}, set()),
        ("offset", x + 1e9, {}, set()),
        ("offset, not centred", x + 1e6, {"center": False}, set()),
        ("counts", counts, {}, set()),
        ("booleans", x > 0, {}, set()),
        ("staggered", staggered, {"missing": "mean"}, {"missing_values"}),
        ("no complete row", no_complete_row, {"missing": "mean"}, {"missing_values"}),
        (
            "missing column",
            edited(x, np.s_[:, 3], np.nan),
            {"missing": "drop_variables"},
            {"missing_values"},
        ),
    ]
    return [(f"{name} {n}x{p}", *rest) for name, *rest in cases]


CASES = [
    *kinds(14, 30),
    *kinds(40, 12),
    ("one variable", gaussian(12, 1), {}, set()),
    ("two samples", gaussian(2, 9), {}, set()),
    ("two samples, one variable", gaussian(2, 1), {}, set()),
    ("three samples", gaussian(3, 2), {}, set()),
    *((f"n = p{extra:+}", gaussian(20 + extra, 20), {}, set()) for extra in (-1, 0, 1, 2)),
    ("covariance as data", ar1(15), {}, {"looks_like_covariance"}),
    ("identity as data", np.eye(15), {}, {"looks_like_covariance"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "promised"), [pytest.param(*c[1:], id=c[0]) for c in CASES]
)
@pytest.mark.parametrize("standardize", [False, True], ids=["raw", "standardised"])
def test_every_method(server, data, options, promised, standardize):
    size = np.abs(np.nan_to_num(data - 1.0 * data[-1])).max(axis=0)
    size[size == 0] = 1
    truth = ar1(data.shape[1]) * np.outer(size, size)
    variants = [{"method": name} for name in METHODS]
    if len(data) > 4:
        variants += [
            {"method": f"banded_{of}", "bandwidth": 3} for of in ("precision", "covariance")
        ]
    for variant in variants:
        body = npz(data=data, truth=truth) if METHODS[variant["method"]].needs_truth else npy(data)
        reply = server.estimate(body, format="npz", standardize=standardize, **variant, **options)
        if variant["method"] == "nonlinear_shrinkage" and len(data) < 9:
            assert refused(reply, 422, "at least 9 samples") == "too_few_samples"
            continue
        assert reply.status_code == 200, (variant, reply.text)
        arrays = dict(np.load(io.BytesIO(reply.content)))
        warnings = set(warnings_of(json.loads(arrays["summary"].tobytes())))
        assert promised <= warnings, variant
        scale = np.sqrt(np.diag(arrays["covariance"]))
        covariance = arrays["covariance"] / np.outer(scale, scale)
        precision = arrays["precision"] * np.outer(scale, scale)
        for name in ("covariance", "precision"):
            assert (arrays[name] == arrays[name].T).all(), variant
            assert np.isfinite(np.linalg.cholesky(arrays[name])).all(), variant
        if "ill_conditioned" in warnings:
            assert np.linalg.cond(covariance) > 1e9, variant
        else:
            assert np.linalg.cond(covariance) < 1e11, variant
            assert np.abs(covariance @ precision - np.eye(len(scale))).max() < 1e-4, variant


@pytest.mark.parametrize("method", ["cholesky", "qis", "banded_precision"])
@pytest.mark.parametrize("change", [lambda x: x + 1e9, lambda x: x - x.mean(axis=0)])
def test_the_mean_changes_nothing(server, method, change):
    data = gaussian(14, 30)
    plain, moved = (ok(server.estimate(npy(x), method=method)) for x in (data, change(data)))
    assert list(warnings_of(moved)) == ["runs_low"] * (method == "cholesky")
    assert_close(moved["covariance"], plain["covariance"], 1e-5)


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_all_constant_has_no_estimate(server, value):
    assert refused(server.estimate(npy(np.full((7, 9), value))), 422, "constant") == "no_variation"


def test_constant_variables_are_named(server):
    data = edited(gaussian(6, 3), np.s_[:, 1], 0.1).tolist()
    reply = ok(server.http.post("/v1/estimate", json={"data": data, "variables": list("abc")}))
    assert "column 2 ('b')" in warnings_of(reply)["constant_variables"]
    assert reply["mean"][1] == 0.1


def test_filling_gaps_keeps_the_observed_variances(server):
    data = gaussian(40, 6) + 3
    data[:30, 0] = data[::2, 4] = np.nan
    options = {"method": "banded_precision", "bandwidth": 1, "outputs": "variances"}
    reply = ok(server.estimate(npy(data), missing="mean", **options))
    assert_close(reply["variances"], np.nanvar(data, axis=0, ddof=1))
    assert_close(reply["mean"], np.nanmean(data, axis=0))


@pytest.mark.parametrize(("policy", "axis"), [("drop_samples", 0), ("drop_variables", 1)])
def test_dropping_gaps_equals_never_sending_them(server, policy, axis):
    data = edited(gaussian(9, 12), (4, 4), np.nan)
    dropped = ok(server.estimate(npy(data), missing=policy))
    assert dropped["covariance"] == ok(server.estimate(npy(np.delete(data, 4, axis))))["covariance"]
    assert f"{('row', 'column')[axis]} 5" in warnings_of(dropped)["missing_values"]


@pytest.mark.parametrize(
    ("gaps", "policy", "words"),
    [
        (np.s_[:, 3], "mean", ["column 4", "drop_variables"]),
        (np.s_[:, 3], "drop_samples", ["column 4", "drop_variables"]),
        (np.eye(6, dtype=bool), "drop_samples", ["complete", "missing=mean"]),
        (np.eye(6, dtype=bool), "drop_variables", ["every variable", "missing=mean"]),
        (np.s_[1, 2], "error", ["row 2, column 3", "missing=drop_samples"]),
    ],
)
def test_gaps_that_leave_no_estimate(server, gaps, policy, words):
    reply = server.estimate(npy(edited(gaussian(6, 6), gaps, np.nan)), missing=policy)
    assert refused(reply, 422, *words) == "missing_values"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_marker_for_missing_is_warned_of_until_listed(server, dtype):
    body = npy(edited(gaussian(20, 4), np.s_[:3, 1], -99.99).astype(dtype))
    assert "na_values=-99.99" in warnings_of(ok(server.estimate(body)))["suspected_missing_marker"]
    listed = ok(server.estimate(body, na_values="-99.99", missing="drop_samples"))
    assert (listed["n_samples"], list(warnings_of(listed))) == (17, ["missing_values"])


def test_an_ordinary_999_is_not_warned_of(server):
    data = edited(np.round(gaussian(20, 4) * 100 + 700), (0, 0), 999)
    assert ok(server.estimate(npy(data)))["warnings"] == []


@pytest.mark.parametrize("method", ["blend", "auto", "qis", "oas", "cholesky"])
@pytest.mark.parametrize(("n", "p"), [(10, 20), (25, 20), (200, 20), (30, 100)])
def test_links_that_a_fixed_sum_has_distorted_are_warned_of(method, n, p):
    logs = gaussian(n, p, rho=0.3)
    ratios = (logs - logs.mean(axis=1, keepdims=True)).round(3)

    def mean_link_and_warning(data, **options):
        fit = widecov.estimate(data, method=method, outputs="partial_correlation", **options)
        links = fit.partial_correlation[np.triu_indices(fit.n_variables, 1)]
        return links.mean(), "fixed_sum" in [warning["code"] for warning in fit.warnings]

    mean, is_warned = mean_link_and_warning(ratios)
    assert is_warned == (mean < -0.15)
    assert is_warned or n < 200 or method == "oas"
    for data, remedy in ((np.exp(ratios), {"transform": "clr"}), (logs, {})):
        mean, is_warned = mean_link_and_warning(data, **remedy)
        assert mean > -0.15
        assert not is_warned
