"""`input=covariance`: a matrix gives what its rows would."""

import io

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import ar1, assert_close, gaussian
from tests.support.replies import estimate, refusal, said
from widecov.core.estimators import METHODS

WITHOUT_ROWS = [{"method": name} for name, each in METHODS.items() if not each().needs_rows] + [
    {"method": "factor", "rank": 2},
    {"method": "banded_precision", "bandwidth": 3},
    {"method": "banded_covariance", "bandwidth": 3},
    {"method": "graphical_lasso", "penalty": 0.2},
    {"method": "graphical_lasso", "select": "ebic"},
]
TALL = gaussian(40, 5) * np.arange(1, 6)
FRAME = pd.DataFrame(np.cov(TALL.T), [*"abcde"], [*"abcde"])


def of(n, **options):
    return {"input": "covariance", "n_samples": n, "outputs": "covariance"} | options


@pytest.mark.slow
@pytest.mark.parametrize("method", WITHOUT_ROWS, ids=str)
@pytest.mark.parametrize(("n", "p"), [(12, 25), (13, 12), (60, 8)])
@pytest.mark.parametrize(
    "kind", ["plain", "standardize", "uncentred", "constant", "copy", "complex"]
)
def test_it_gives_what_the_rows_give(method, n, p, kind):
    data, truth = gaussian(n, p) * np.linspace(1, 20, p), ar1(p)
    options = method | {"standardize": kind == "standardize", "center": kind != "uncentred"}
    if kind in ("constant", "copy"):
        data[:, 2] = 2 * data[:, 1] if kind == "copy" else 3
    if kind == "complex" and METHODS[method["method"]].takes_complex:
        data = data + 1j * gaussian(n, p, seed=1) * np.linspace(1, 20, p)
    options |= {"truth": truth, "outputs": "covariance,precision"}
    expected = estimate(data, **options)
    result = estimate(
        np.cov(data.T) if options["center"] else data.T @ data / n, **of(n, **options)
    )
    assert_close(result.covariance, expected.covariance, 1e-6)
    assert_close(result.precision, expected.precision, 1e-5)
    assert result.losses == pytest.approx(expected.losses, rel=1e-5)
    assert (result.n_samples, result.effective_samples, result.input) == (n, n, "covariance")
    assert result.diagnostics["rank"] == expected.diagnostics["rank"]
    assert said(result).keys() == said(expected).keys() - {"wild_samples"}
    assert not result.mean.any()


@pytest.mark.parametrize("method", ["cholesky", "oas", "qis"])
def test_a_correlation_gives_what_standardised_rows_give(method):
    data = gaussian(12, 25)
    expected = estimate(data / data.std(axis=0, ddof=1), method=method, outputs="covariance")
    result = estimate(np.corrcoef(data.T), **of(12, method=method))
    assert_close(result.covariance, expected.covariance, 1e-7)


@pytest.mark.parametrize("method", ["cholesky", "oas"])
def test_a_pooled_matrix_gives_what_the_groups_would(method):
    data, groups = gaussian(18, 25), np.arange(18) % 3
    pooled = np.mean([np.cov(data[groups == k].T) for k in range(3)], axis=0)
    options = {"method": method, "outputs": "covariance"}
    expected = estimate(data, covariates=groups[:, None], categorical="1", **options)
    assert_close(estimate(pooled, **of(18, ddof=3, **options)).covariance, expected.covariance)


def test_two_thousand_million_samples_cost_nothing():
    assert_close(estimate(FRAME, **of(2 * 10**9, method="cholesky")).covariance, FRAME, 1e-7)


@pytest.mark.parametrize(
    "sent",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.iloc[[3, 0, 4, 1, 2]].to_csv(),
        FRAME.where(np.tri(5, dtype=bool)).to_csv(),
        FRAME.where(np.tri(5, dtype=bool).T),
        FRAME.stack().rename_axis(["first", "second"]).rename("value").to_csv(),
    ],
    ids=["labelled", "header", "shuffled rows", "lower", "upper", "long"],
)
def test_the_layouts_of_published_matrices(sent):
    result = estimate(sent, **of(40, exclude="b"))
    assert result.variables == [*"acde"]
    assert_close(result.covariance, estimate(TALL, exclude="2", outputs="covariance").covariance)


@pytest.mark.parametrize("method", ["cholesky", "qis"])
def test_a_rounded_wide_matrix_is_mended_and_says_so(method):
    exact = np.corrcoef(gaussian(12, 40).T)
    expected = estimate(exact, **of(12, method=method, outputs="eigenvalues")).eigenvalues
    for sent, warns in ((exact.astype(np.float32), False), (exact.round(3), True)):
        result = estimate(sent, **of(12, method=method, outputs="eigenvalues"))
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=0.03)
        assert ("rounded_covariance" in said(result)) == warns


@pytest.mark.parametrize(
    ("matrix", "n", "code", "words"),
    [
        (TALL, 40, "invalid_shape", "40 × 5"),
        (np.tril(FRAME), 40, "not_symmetric", "row 1, column 2"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 40, "not_positive_definite", "-0.8"),
        ([[1, 2], [2, 1]], 40, "not_positive_definite", "beyond 1"),
        ([[0, 2], [2, 0]], 40, "not_positive_definite", "variance"),
        ([[1, None], [None, 1]], 40, "missing_values", "row 1, column 2"),
        ([[1, np.inf], [np.inf, 1]], 40, "non_finite", "row 1, column 2"),
        (np.zeros((2, 2)), 40, "no_variation", "zero"),
        (FRAME, 3, "invalid_option", "rank 5"),
        (FRAME, None, "invalid_option", "`n_samples`"),
    ],
)
def test_what_is_no_covariance_is_refused(matrix, n, code, words):
    error = refusal(matrix, **of(n))
    assert (error.code, words in error.detail) == (code, True), error.detail


def test_too_few_decimals_for_the_precision_are_warned_of():
    daily = np.cov(gaussian(250, 10).T) * 4e-4
    assert "few digits" in said(estimate(daily.round(4), **of(250)))["rounded_covariance"]
    for fine in (daily.round(8), np.corrcoef(TALL.T).round(2), np.eye(4), ar1(2, 0.9)):
        assert not said(estimate(fine, **of(250, method="qis")))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_too_few_significant_digits_are_warned_of_in_any_units(unit):
    close = np.cov(gaussian(200, 6, rho=0.998).T) * unit
    for digits, warns in ((3, True), (7, False)):
        sent = np.char.mod(f"%.{digits}g", close).astype(float)
        assert ("rounded_covariance" in said(estimate(sent, **of(200)))) == warns


def test_ddof_0_could_mean_two_things():
    assert "n / (n − 1)" in refusal(FRAME, **of(40, ddof=0)).detail


def test_a_failed_problem_of_a_batch_has_the_number_of_samples():
    batch = widecov.estimate_many(np.stack([FRAME, -FRAME]), **of(40))
    assert [(item["n_samples"], bool(item["error"])) for item in batch.items] == [
        (40, False),
        (40, True),
    ]


def test_a_row_that_the_reader_left_out_is_named():
    sent = pd.DataFrame(FRAME.to_numpy(), [*"abcd", "Total"], [*"abcde"]).to_csv()
    assert "Total" in refusal(sent, **of(40)).detail


def test_a_papers_table_with_a_title_a_total_and_means():
    names = [*"abcd", "Total"]
    table = pd.DataFrame(FRAME.to_numpy(), names, names).assign(M=3.2, SD=np.linspace(1, 2, 5))
    result = estimate(f"Table 1\n{table.to_csv()}", **of(40, exclude="M,SD"))
    assert result.variables == names
    assert_close(result.covariance, estimate(TALL, outputs="covariance").covariance)
    assert refusal(table.to_csv(), **of(40)).code == "invalid_shape"


@pytest.mark.parametrize(
    "sent",
    [
        ",a,b,c\nb,.5,,\nc,.2,.4,\nd,.1,.3,.6\n",
        ",b,c,d\na,.5,.2,.1\nb,,.4,.3\nc,,,.6\n",
        "x,y,r\nb,a,.5\nc,a,.2\nc,b,.4\nd,a,.1\nd,b,.3\nd,c,.6\n",
    ],
)
def test_labels_show_that_the_diagonal_was_left_out(sent):
    assert "diagonal is left out" in refusal(sent, **of(200)).detail


@pytest.mark.parametrize(
    "sent",
    [
        ",,,\n.5,,,\n.2,.4,,\n.1,.3,.6,\n",
        "Variable,1,2,3\n1. Age,,,\n2. IQ,.5,,\n3. SES,.2,.4,\n4. GPA,.1,.3,.6\n",
    ],
)
def test_without_such_labels_a_triangle_of_fractions_is_warned_of(sent):
    assert "suspected_correlations" in said(estimate(sent, **of(200)))
    for whole in (np.corrcoef(TALL.T), FRAME, FRAME * 1e-4):
        assert not said(estimate(np.where(np.tri(5), whole, np.nan), **of(40, method="qis")))


def test_a_truth_may_have_numbers_as_labels():
    truth, expected = pd.DataFrame(ar1(5)).to_csv(), estimate(TALL, truth=ar1(5)).losses
    assert estimate(TALL, truth=io.StringIO(truth)).losses == pytest.approx(expected)


@pytest.mark.parametrize(
    "names", [[*"abcd", "Total"], [0.25, 0.5, 1.0, 2.0, 5.0], [*range(5)], [3, 1, 40, 7, 2]]
)
@pytest.mark.parametrize("order", [range(5), [3, 0, 4, 1, 2]])
def test_any_labels_are_known_by_standing_on_both_sides(names, order):
    result = estimate(
        pd.DataFrame(FRAME.to_numpy(), names, names).iloc[[*order]].to_csv(), **of(40)
    )
    assert result.variables == [*map(str, names)]
    assert_close(result.covariance, estimate(TALL, outputs="covariance").covariance)


@pytest.mark.parametrize("index", [False, True])
def test_a_matrix_needs_no_header(index):
    matrix = pd.DataFrame(ar1(6, 0.8).round(3), [*"abcdef"])
    sent = matrix.where(np.tri(6, dtype=bool) | (not index)).to_csv(header=False, index=index)
    expected = estimate(matrix.to_numpy(), **of(40)).covariance
    assert_close(estimate(sent, **of(40)).covariance, expected)


@pytest.mark.parametrize("spelling", ["%.7f", "%.7g", "%.8f", "%.11g"])
def test_rounding_lends_a_singular_matrix_no_rank(spelling):
    for seed in range(8):
        data = gaussian(100, 6, seed)
        data[:, 5] = data[:, :5] @ np.linspace(1, 2, 5)  # unequal, so that no pivots tie
        asked = {"method": "cholesky", "outputs": "precision"}
        result = estimate(np.char.mod(spelling, np.cov(data.T)).astype(float), **of(100, **asked))
        assert_close(result.precision, estimate(data, **asked).precision, 1e-4)
        assert "rank_deficient" in said(result)


def test_too_many_samples_for_its_rank_are_warned_of():
    assert "rank_deficient" in said(estimate(np.cov(gaussian(8, 20).T), **of(15)))


@pytest.mark.parametrize("method", [name for name, each in METHODS.items() if each().needs_rows])
def test_a_method_that_needs_the_rows_names_those_that_do_not(method):
    detail = refusal(FRAME, **of(40, method=method)).detail
    assert all(f"`{name}`" in detail for name in (method, "cholesky", "oas", "spectral", "qis"))
    with pytest.raises(widecov.WidecovError, match="holds rows out"):
        widecov.compare(FRAME, input="covariance", n_samples=40, methods=method)


def test_a_matrix_sent_as_samples_is_told_of_the_option():
    assert "input=covariance" in said(estimate(FRAME))["looks_like_covariance"]
    assert "input=covariance" in refusal(FRAME, n_samples=40).detail


@pytest.mark.parametrize(
    ("sent", "options"),
    [(FRAME, {"exclude": "a"}), (FRAME, {"include": "a,b,c"}), (FRAME.iloc[::-1], {})],
)
def test_cutting_or_shuffling_a_matrix_does_not_hide_it(sent, options):
    codes = [warning["code"] for warning in estimate(sent.to_csv(), **options).warnings]
    assert codes.count("looks_like_covariance") == 1


def test_a_stack_of_matrices_that_are_cut_is_told_of_the_option():
    batch = widecov.estimate_many(np.stack([FRAME, FRAME]), method="oas", exclude="1")
    assert "looks_like_covariance" in said(batch)


def test_points_are_deviations_and_the_reply_says_so():
    result = estimate(FRAME, **of(40, points=TALL - TALL.mean(axis=0), outputs="mahalanobis"))
    assert_close(result.mahalanobis, estimate(TALL, points=TALL, outputs="mahalanobis").mahalanobis)
    assert "unknown_mean" in said(result)
