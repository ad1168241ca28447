"""`blend` along the directions that people look at, which the likelihood hardly notices."""

import re
from unittest import mock

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression

import widecov
from tests.support import circular
from tests.support.data import assert_close, fit, gaussian, prepare, public_data
from tests.support.directions import TREATMENTS, first_component, shares
from widecov.core.estimators.blend import lift, member_lists
from widecov.core.forms import Whitened


def bumps(seed, n=100, p=120):
    """Smooth curves that share one far-reaching pattern, which no band can hold."""
    random = np.random.default_rng(seed)
    local = gaussian_filter1d(random.standard_normal((n, p)), 1.2)
    pattern = np.sin(np.linspace(0, 7 * np.pi, p)) + 0.5
    return local + 0.35 * random.standard_normal((n, 1)) * pattern


def codes(reply):
    return {warning["code"] for warning in reply.warnings}


@pytest.mark.parametrize("treatment", list(TREATMENTS)[:3])
@pytest.mark.parametrize("kind", ["dense", "wide", "complex"])
def test_the_leading_component_the_sum_and_the_variances_are_kept(monkeypatch, kind, treatment):
    if kind == "wide":
        monkeypatch.setattr(member_lists, "WIDEST_DENSE", 0)
    rows = bumps(0, 400)
    if kind == "complex":
        rows = ((rows + 1j * bumps(1, 400)) * np.exp(0.02j * np.arange(120)))[:, :60]
    leading, total, median = shares(rows[:100], first_component(rows), treatment)
    assert 0.8 < leading < 1.4
    assert 0.9 < total < 1.5
    assert 0.8 < median < 1.4


@pytest.mark.slow
def test_they_are_kept_with_gaps():
    rows = bumps(0, 400)
    assert min(shares(rows[:100], first_component(rows), "gaps")) > 0.8


@pytest.mark.parametrize("treatment", ["nothing", "`robust`"])
def test_a_jump_of_one_stock_does_not_remove_the_market(treatment):
    rows = np.load(public_data("tse.npy"))[590:840].astype(float)
    assert 0.9 < np.sqrt(shares(rows, first_component(rows), treatment)[1]) < 1.1


def test_robust_keeps_the_days_on_which_the_market_moves_most():
    random = np.random.default_rng(0)
    market = random.standard_t(3, (200, 1))
    rows = market + random.standard_normal((200, 8))
    assert shares(rows, first_component(rows), "`robust`")[1] > 0.97


@pytest.mark.parametrize(("n", "p"), [(40, 9), (9, 40)])
def test_the_lift_is_the_literal_one(n, p):
    """At these sizes the search for components is exact, and no cell is clipped."""
    rows = np.clip(gaussian(n, p, rho=0.8), -1.5, 1.5) * np.linspace(1, 3, p)
    rows -= rows.mean(axis=0)
    expected = start = np.diag(0.2 * rows.var(axis=0))
    for scale in (rows.std(axis=0, ddof=1), np.ones(p)):
        scaled, squares = rows / scale, np.zeros(8)
        for fold in np.array_split(np.arange(n), min(n, 10)):
            others = np.delete(scaled, fold, axis=0)
            found = np.linalg.svd(others - others.mean(axis=0))[2][: min(8, len(others) - 1)]
            scores = (scaled[fold] - others.mean(axis=0)) @ found.T
            squares[: len(found)] += (scores**2).sum(axis=0) / (1 + 1 / len(others))
        _, singular, directions = np.linalg.svd(scaled)
        held_out = isotonic_regression(squares / n, increasing=False).x
        wanted, own = np.minimum(held_out, singular[:8] ** 2 / (n - 1)), directions[:8]
        lacking = np.maximum(wanted - np.vecdot(own / scale @ expected, own / scale), 0)
        expected = expected + (own * scale).T * lacking @ (own * scale)
    loadings = expected.sum(axis=1) / expected.sum()
    lacking = np.clip(rows.sum(axis=1).var(ddof=1) - expected.sum(), 0, expected.sum())
    expected = expected + lacking * np.outer(loadings, loadings)

    form = Whitened.of(start)
    assert_close(form.lifted(lift.Lift(prepare(rows)).rows_for(form)).covariance, expected, 1e-7)


@pytest.mark.parametrize(("n", "p"), [(6, 2000), (20, 8), (60, 2000)])
def test_the_samples_own_chance_components_are_not_lifted(n, p):
    """Their variances are up to 400 times the truth, which is 1 in every direction."""
    form, largest = Whitened(np.eye(p)), []
    for seed in range(5):
        added = lift.Lift(prepare(np.random.default_rng(seed).standard_normal((n, p)))).rows_for(
            form
        )
        largest.append(1 + np.linalg.norm(added, 2) ** 2 if len(added) else 1)
    assert np.median(largest) < 1.2 + 4 / np.sqrt(n)


def test_one_bad_cell_makes_no_direction_large():
    rows = gaussian(60, 30, rho=0.5)
    clean = fit("blend", rows).form.diagonal()
    rows[7, 11] = 1e3
    assert np.median(fit("blend", rows).form.diagonal() / clean) < 1.5


def test_a_wide_lift_is_the_dense_sum_in_every_output_and_once_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(member_lists, "WIDEST_DENSE", 0)
    rows, points = np.split(bumps(0, 43, 230), [40])
    form = fit("blend", rows).form
    with mock.patch(
        "widecov.core.estimators.blend.lift.Lift.rows_for", return_value=np.empty((0, 230))
    ):
        expected = fit("blend", rows).form.covariance + form.lift.T @ form.lift
    assert np.trace(form.lift.T @ form.lift) > 0.05 * np.trace(expected)
    precision = np.linalg.inv(expected)
    assert_close(form.covariance, expected)
    assert_close(form.precision, precision)
    assert_close(form.precision_rows(slice(100, 120)), precision[100:120, 100:])
    assert_close(form.whiten(points), np.linalg.solve(np.linalg.cholesky(expected), points.T).T)
    assert form.log_det() == pytest.approx(np.linalg.slogdet(expected)[1])
    for variances in (form.diagonal(), form.approximate_diagonal()):
        assert_close(variances, np.diag(expected))
    assert_close(form.variances_of(np.array([5])), [expected[5, 5]])

    widecov.fit(rows, method="blend").save(tmp_path / "model")
    assert_close(
        widecov.load(tmp_path / "model").outputs(outputs="covariance").covariance, expected
    )
    with np.load(tmp_path / "model") as stored:
        assert stored["layout"].tobytes().startswith(b'{"format":6')


def test_a_lone_crash_counts_in_full():
    rows = gaussian(100, 40, rho=0) + gaussian(100, 1, seed=1)
    rows[99] -= 11
    reply = widecov.estimate(rows, method="blend")
    assert reply.covariance.sum() > 0.95 * rows.sum(axis=1).var(ddof=1)


@pytest.mark.parametrize("options", [{"robust": True}, {"robust": True, "standardize": True}])
def test_a_crash_that_the_estimate_plays_down_is_warned_of(options):
    rows = gaussian(100, 40, rho=0) + gaussian(100, 1, seed=1)
    assert "runs_low" not in codes(widecov.estimate(rows, method="blend", **options))
    rows[50] -= 60
    reply = widecov.estimate(rows, method="blend", **options)
    share = np.sqrt(reply.covariance.sum() / rows.sum(axis=1).var(ddof=1))
    assert share < 0.8
    said = re.search(r"equal-weight portfolio, (\d+)% of", str(reply.warnings))
    assert int(said[1]) == pytest.approx(100 * share, abs=2)


@pytest.mark.parametrize(("n", "interferers"), [(13, 10), (7, 5), (20, 10)])
def test_few_snapshots_of_an_uncalibrated_array_give_as_good_a_beam_as_any(n, interferers):
    scenes = [circular.scene(seed, n, interferers=interferers, error=0.05) for seed in range(6)]

    def loss(method):
        asked = {"method": method, "center": False, "rhs": np.ones(64), "outputs": "solution"}
        beams = (widecov.estimate(data, **asked).solution[0] for data, _ in scenes)
        return np.mean([*map(circular.sinr_loss, beams, (truth for _, truth in scenes))])

    assert loss("blend") < loss("cross_validated") + 1.5


@pytest.mark.parametrize("cancelling_jump", [True, False])
def test_variables_that_all_but_cancel_are_not_widened_for_their_sum(cancelling_jump):
    rows = gaussian(300, 30, rho=0)
    rows[7, 3] = 15 * cancelling_jump
    rows += 0.001 * gaussian(300, 30, seed=1, rho=0) - rows.mean(axis=1, keepdims=True)
    rows[7, 3] += 4 * (not cancelling_jump)
    assert np.max(fit("blend", rows).form.diagonal() / rows.var(axis=0)) < 2
