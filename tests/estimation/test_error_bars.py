"""`solution_sd` and `filled_sd`: their formulas and coverage, and what a model keeps for them."""

import io
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from sklearn.covariance import OAS

import widecov
from tests.support.data import as_series, assert_close, gaussian
from tests.support.wide_data import with_drivers
from widecov.core.estimators import METHODS
from widecov.core.estimators.linear import Oas

N, P = 40, 30
BOTH = "solution,solution_sd,filled,filled_sd"


def codes(reply):
    return [warning["code"] for warning in reply.warnings]


def with_gaps(rows, share, random):
    return np.where(random.random(rows.shape) < share, np.nan, rows)


def folds(data):
    """Each fold's rows, less the others' mean and its error, with the others' covariance."""
    for run in np.split(np.arange(len(data)), 10):
        train = np.delete(data, run, 0)
        rows = (data[run] - train.mean(axis=0)) / np.sqrt(1 + 1 / len(train))
        yield rows, OAS().fit(train).covariance_


def student(data):
    """ν / (ν − 2), for ν rows or the fewer that the folds' variances show."""
    squares = np.array([np.mean(rows**2, axis=0) for rows, _ in folds(data)])
    degrees = 2 / np.median(squares.var(axis=0, ddof=1) / 10 / squares.mean(axis=0) ** 2)
    return 1 / (1 - 2 / min(degrees, len(data)))


@pytest.mark.parametrize("spell", [1, 3])
def test_a_solutions_deviation_is_that_of_each_folds_own_on_its_rows(spell):
    data, rhs = np.split(with_drivers(N + 3, P), [N])
    data[20:28] *= spell
    along = np.vstack([rows @ np.linalg.solve(own, rhs.T) for rows, own in folds(data)])
    found = widecov.estimate(data, method="oas", rhs=rhs, outputs="solution_sd").solution_sd
    assert_close(found, np.sqrt((along**2).mean(axis=0) * student(data)))


@pytest.mark.parametrize("count", [1, P // 5, P // 2, P - 3, P])
def test_a_gaps_error_is_near_that_of_filling_it_in_each_folds_rows(count):
    data, gaps = with_drivers(N, P), np.random.default_rng(1).permutation(P) < count
    errors = [
        rows[:, gaps] - rows[:, ~gaps] @ np.linalg.solve(own[~gaps][:, ~gaps], own[~gaps][:, gaps])
        for rows, own in folds(data)
    ]
    expected = np.sqrt((np.vstack(errors) ** 2).mean(axis=0) * student(data) * (1 + 1 / N))
    points = np.vstack([np.where(gaps, np.nan, data[0]), data[1]])
    found = widecov.estimate(data, method="oas", points=points, outputs="filled_sd").filled_sd
    assert found[0, gaps] == pytest.approx(expected, rel=1e-9 if count == P else 0.15)
    assert not found[0, ~gaps].any()
    assert not found[1].any()


def sixty_rows(rows, random):
    return rows[:60], rows[60:], {}


def weighted(rows, random):
    return rows[:N], rows[N:], {"sample_weights": random.exponential(size=N)}


def calmer_long_ago(rows, random):
    rows[:15] *= 0.3
    return rows[:N], rows[N:], {"sample_weights": np.where(np.arange(N) < 15, 1e-3, 1)}


def one_wild_row(rows, random):
    rows[7] *= 1000
    return rows[:N], rows[N:], {"robust": True}


def gappy(rows, random):
    return with_gaps(rows[:N], 0.3, random), rows[N:], {"missing": "mean"}


def duplicated(rows, random):
    return rows[:N].repeat(2, axis=0), rows[N:], {}


def with_covariates(rows, random):
    regressors = random.standard_normal((len(rows), 8))
    rows += regressors @ random.standard_normal((8, P))
    return rows[:N], rows[N:], {"covariates": regressors[:N], "point_covariates": regressors[N:]}


def in_mixed_units(rows, random):
    rows *= np.geomspace(1e-6, 1e6, P)
    return rows[:N], rows[N:], {"standardize": True}


def coverage(make, method, seeds=12):
    """The shares of amplitudes and of gaps that lie within 1.96 of their error bars."""
    shares = []
    for seed in range(seeds):
        random = np.random.default_rng([seed, 1])  # or `rhs` would repeat the data's own noise
        data, test, options = make(with_drivers(N + 100, P, seed), random)
        rhs = np.array([np.ones(P), *random.standard_normal((5, P))]) * np.nanstd(test, axis=0)
        points = with_gaps(test, 0.4, random)
        got = widecov.estimate(data, method=method, rhs=rhs, points=points, outputs=BOTH, **options)
        if "covariates" in options:
            design = np.column_stack([options["point_covariates"], np.ones(len(test))])
            usual = design @ np.linalg.lstsq(design, test)[0]
        else:
            usual = test.mean(axis=0)
        amplitudes = np.abs((test - usual) @ got.solution.T) / got.solution_sd
        gaps = np.isnan(points)
        cells = np.abs(got.filled - test)[gaps] / got.filled_sd[gaps]
        shares.append([np.mean(amplitudes < 1.96), np.mean(cells < 1.96)])
    return np.mean(shares, axis=0)


@pytest.mark.parametrize(
    "make",
    [weighted, calmer_long_ago, one_wild_row, gappy, duplicated, with_covariates, in_mixed_units],
)
def test_the_intervals_cover_under_each_treatment(make):
    assert coverage(make, "oas") == pytest.approx([0.95, 0.95], abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if not METHODS[name].needs_truth])
def test_the_intervals_cover_for_each_method(method):
    seeds = 6 if method == "graphical_lasso" else 12
    assert coverage(sixty_rows, method, seeds) == pytest.approx([0.95, 0.95], abs=0.03)


def test_the_default_methods_intervals_cover_with_fewer_rows_than_variables():
    def few_rows(rows, random):
        return rows[:20], rows[N:], {}

    assert coverage(few_rows, "cholesky", 30) == pytest.approx([0.95, 0.95], abs=0.03)


def test_a_portfolio_is_as_risky_as_stated_where_the_estimate_itself_says_far_less():
    ratios = []
    for seed in range(30):
        rows = np.split(with_drivers(2060, 150, seed) + gaussian(2060, 1, seed + 99), [60])
        got = widecov.estimate(
            rows[0], method="oas", rhs=np.ones(150), outputs="solution,solution_sd"
        )
        stated = np.array([got.solution_sd[0], np.sqrt(got.solution.sum())])
        ratios.append((rows[1] @ got.solution[0]).var() / stated**2)
    held_out, by_estimate = np.sqrt(np.mean(ratios, axis=0))
    assert 0.85 < held_out < 1.05
    assert by_estimate > 1.2


def test_under_logs_a_gaps_error_is_in_the_units_of_the_data():
    logs, random = 0.5 * with_drivers(N + 1, P), np.random.default_rng(0)
    logs[N, :5] = np.nan
    asked = {"method": "oas", "outputs": "filled,filled_sd"}
    of_logs = widecov.estimate(logs[:N], points=logs[N:], **asked)
    amounts = np.exp(logs) - 0.01
    got = widecov.estimate(
        amounts[:N], points=amounts[N:], transform="log", pseudocount=0.01, **asked
    )
    simulated = np.exp(random.normal(of_logs.filled, of_logs.filled_sd, (400_000, P))) - 0.01
    expected = np.sqrt(np.mean((simulated - got.filled) ** 2, axis=0))
    np.testing.assert_allclose(got.filled_sd[0], expected, rtol=0.03, atol=1e-12)


def test_under_periods_they_are_those_of_a_sum_and_a_stored_model_refuses():
    data, rhs, point = gaussian(N, P), np.ones(P), np.r_[np.nan, np.zeros(P - 1)]
    asked = {"rhs": rhs, "points": point, "outputs": BOTH}
    one, year = (widecov.estimate(data, method="qis", periods=k, **asked) for k in (1, 12))
    assert_close(
        year.solution_sd / year.solution.sum(), 12**0.5 * one.solution_sd / one.solution.sum()
    )
    assert_close(year.filled_sd, one.filled_sd * np.sqrt(12 * (1 + 12 / N) / (1 + 1 / N)))
    with pytest.raises(widecov.WidecovError, match="stored fit under `periods`"):
        widecov.fit(data, method="qis", periods=12).outputs(**asked)


def test_for_complex_data_they_are_the_beams_output_and_the_errors_modulus():
    ratios, steering = [], np.exp(0.7j * np.arange(P))
    for seed in range(12):
        random = np.random.default_rng(seed)
        parts = with_drivers(2 * N + 600, P, seed) * np.exp(0.3j * np.arange(P) ** 2)
        data, test = np.split(parts[::2] + 1j * parts[1::2], [N])
        points = np.where(np.arange(P) % 3 == random.integers(3), np.nan, test)
        got = widecov.estimate(data, method="oas", rhs=steering, points=points, outputs=BOTH)
        gaps, output = np.isnan(points), (test - test.mean(axis=0)) @ got.solution[0].conj()
        cells = np.abs(got.filled - test)[gaps] / got.filled_sd[gaps]
        ratios.append([np.mean(np.abs(output / got.solution_sd) ** 2), np.mean(cells**2)])
        assert got.solution_sd.dtype == got.filled_sd.dtype == float
    assert np.sqrt(np.mean(ratios, axis=0)) == pytest.approx([1, 1], abs=0.08)


def test_a_variable_that_has_hardly_moved_may_move_as_the_other_quiet_ones_did():
    data = np.hstack([gaussian(N, P), np.zeros((N, 12))])
    data[np.arange(10), P + np.arange(10)] = 1
    data[20, -1] = 1e-4
    point = np.r_[np.zeros(P + 10), np.nan, np.nan]
    got = widecov.estimate(data, method="oas", standardize=True, points=point, outputs="filled_sd")
    assert got.filled_sd[0, -2:] == pytest.approx([(10 / 11 / (N + 2)) ** 0.5] * 2, rel=0.4)
    assert f"column {P + 12}." in got.warnings[codes(got).index("rough_error_bars")]["message"]


def test_a_constant_variable_is_not_filled_as_if_it_were_certain():
    data, point = np.column_stack([gaussian(N, P), np.ones(N)]), np.r_[np.zeros(P), np.nan]
    got = widecov.estimate(data, method="oas", points=point, outputs="filled_sd,variances")
    assert 0.5 < got.filled_sd[0, -1] / got.variances[-1] ** 0.5 < 2


@pytest.mark.parametrize("options", [{}, {"half_life": 30}])
def test_long_data_are_thinned_without_losing_the_rows_that_count(options):
    data = gaussian(5000, 5, rho=0)
    data[-200:] *= 3
    got = widecov.estimate(
        data, method="oas", rhs=np.ones(5), outputs="solution,solution_sd", **options
    )
    weights = 0.5 ** (np.arange(5000)[::-1] / options.get("half_life", np.inf))
    expected = np.average((data @ got.solution[0]) ** 2, weights=weights) ** 0.5
    assert got.solution_sd[0] == pytest.approx(expected, rel=0.15)


def test_a_subset_cuts_the_cells_and_leaves_the_solutions_deviation():
    data, points = np.split(with_drivers(N + 4, P), [N])
    asked = {"points": with_gaps(points, 0.5, np.random.default_rng(0)), "rhs": points}
    whole, cut = (widecov.estimate(data, outputs=BOTH, subset=s, **asked) for s in ([], [9, 2]))
    assert_close(cut.filled_sd, whole.filled_sd[:, [8, 1]])
    assert_close(cut.solution_sd, whole.solution_sd)


@pytest.mark.parametrize(
    ("outputs", "fits"),
    [("solution,filled,draws", 1), ("solution_sd,filled_sd", 11), ("p_value,solution_sd", 16)],
)
def test_only_those_who_ask_pay_and_one_set_of_folds_serves_all(outputs, fits):
    data, point = gaussian(N, P), np.r_[np.nan, np.zeros(P - 1)]
    with mock.patch.object(Oas, "fit", autospec=True, side_effect=Oas.fit) as spy:
        widecov.estimate(data, method="oas", points=point, rhs=np.ones(P), outputs=outputs)
    assert spy.call_count == fits


@pytest.mark.parametrize("p", [P, 200])
def test_no_row_of_a_saved_model_is_a_sample(p):
    data = with_drivers(N, p)
    model = widecov.fit(data, method="oas")
    model.save(file := io.BytesIO())
    file.seek(0)
    kept = np.vstack([a for a in np.load(file).values() if a.ndim == 2 and a.shape[1] == p])
    assert len(kept) > 2 * min(N, p)
    precision = model.outputs("precision").precision
    samples = (data - data.mean(axis=0)) @ precision
    for rows in (kept, kept @ precision):
        lengths = np.outer(*(np.linalg.norm(each, axis=1) + 1e-300 for each in (rows, samples)))
        assert np.abs(rows @ samples.T / lengths).max() < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cholesky", "blend"])
def test_wide_data_need_no_square_matrix(method):
    p = 8000
    data, test = np.split(with_drivers(50, p), [30])
    points = np.where(np.arange(p) % 2, np.nan, test)
    model = widecov.fit(data, method=method)
    tracemalloc.start()
    got = model.outputs(BOTH, points=points, rhs=np.ones(p))
    model.outputs("draws", points=points[:1], count=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p * p / 4
    within = np.abs(got.filled - test)[:, 1::2] < 1.96 * got.filled_sd[:, 1::2]
    assert 0.92 < within.mean() < 0.98


def growing(rows):
    return rows * np.linspace(1, 2, len(rows))[:, None], {}


def slow_series(rows):
    return as_series(rows, 0.97), {}


def listed_late(rows):
    rows[:-5, 3] = np.nan
    return rows, {"missing": "mean"}


def cholesky_with_gaps(rows):
    rows[3, 3] = np.nan
    return rows, {"missing": "mean", "method": "cholesky"}


def nearly_square(rows):
    return rows[: P + 1], {"method": "qis"}


def oracle(rows):
    return rows, {"method": "oracle", "truth": np.eye(P)}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (growing, "drift"),
        (slow_series, "no held-out row is quite new"),
        (listed_late, "column 4"),
        (cholesky_with_gaps, "`cholesky` with gaps"),
        (nearly_square, "as many samples as variables"),
        (oracle, "`oracle`"),
    ],
)
def test_it_warns_where_held_out_rows_cannot_stand_for_new_ones(make, words):
    data, options = make(gaussian(N, P))
    model = widecov.fit(data, **{"method": "oas"} | options)
    assert "rough_error_bars" not in codes(model.outputs("solution", rhs=np.ones(P)))
    got = model.outputs("solution_sd", rhs=np.ones(P))
    assert words in got.warnings[codes(got).index("rough_error_bars")]["message"]


def test_rows_in_random_order_are_seldom_said_to_drift():
    asked = {"method": "oas", "rhs": np.ones(P), "outputs": "solution_sd"}
    replies = [widecov.estimate(gaussian(60, P, seed), **asked) for seed in range(100)]
    assert sum("rough_error_bars" in codes(reply) for reply in replies) <= 4


@pytest.mark.parametrize(
    ("data", "options", "code", "words"),
    [
        (gaussian(3, P), {}, "too_few_samples", "needs 4 distinct"),
        (np.eye(P), {"input": "covariance", "n_samples": N}, "invalid_option", "has none"),
    ],
)
def test_without_rows_to_hold_out_they_are_refused(data, options, code, words):
    asked = {"rhs": np.ones(P), "outputs": "solution_sd"}
    for call in (
        lambda: widecov.estimate(data, **options, **asked),
        lambda: widecov.fit(data, **options).outputs(**asked),
    ):
        with pytest.raises(widecov.WidecovError, match=f"`solution_sd`.*{words}") as refusal:
            call()
        assert refusal.value.code == code
