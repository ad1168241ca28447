"""The shortcuts that make `blend` quick give what the long way does, and know when not to."""

from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import widecov
from tests.support.data import as_series, assert_close, fit, gaussian, prepare
from widecov.core.estimators.blend import member_models
from widecov.core.estimators.blend.drivers import CommonFactors, HeldOutShrinkage, LinearShrinkage
from widecov.core.estimators.blend.lift import Lift
from widecov.core.estimators.blend.member_models import Clusters
from widecov.core.estimators.blend.schedule import Schedule
from widecov.core.estimators.blend.views import View
from widecov.core.forms import Whitened
from widecov.core.linalg import eigen


def market(n, p, factors=3, seed=0):
    random = np.random.default_rng(seed)
    common = random.standard_normal((n, factors)) @ random.normal(0.3, 0.6, (factors, p))
    return common + random.standard_normal((n, p)) * random.uniform(0.7, 1.4, p)


def precision_by(member, sample):
    upper = member.whitener(View(sample, np.ones(sample.p))).upper()
    return upper @ upper.T


@pytest.mark.parametrize("shape", [(20, 90), (90, 150), (150, 90)])
def test_the_leading_eigenpairs_that_stand_out_are_lapacks(shape):
    sample = prepare(market(*shape))
    pairs = eigen.leading_from_gram(sample.values, eigen.smaller_gram(sample.values), sample.m, 10)
    values, vectors = np.linalg.eigh(np.cov(sample.values.T))
    assert_close(pairs.values[:3], values[::-1][:3], 1e-4)
    assert_close(np.abs(pairs.leading(3) @ vectors[:, ::-1][:, :3]), np.eye(3), 1e-2)
    assert_close(pairs.leading(10) @ pairs.leading(10).T, np.eye(10))
    assert pairs.values.sum() + pairs.remainder == pytest.approx(values.sum())


def test_data_of_low_rank_have_only_that_many_leading_eigenpairs():
    sample = prepare(gaussian(120, 6) @ gaussian(6, 100, seed=1))
    pairs = eigen.leading_from_gram(sample.values, eigen.smaller_gram(sample.values), sample.m, 24)
    assert_close(pairs.values, np.linalg.eigvalsh(np.cov(sample.values.T))[::-1][:6])


@pytest.mark.parametrize("shape", [(30, 100), (90, 150), (150, 90), (40, 450)])
@pytest.mark.parametrize(
    ("member", "method", "parameters", "tolerance"),
    [
        (LinearShrinkage(), "oas", {}, 1e-9),
        (HeldOutShrinkage(), "cross_validated", {}, 1e-9),
        (HeldOutShrinkage(exact=True), "cross_validated", {}, 1e-9),
        (CommonFactors(3), "factor", {"rank": 3}, 1e-2),
        (CommonFactors(8, exact=True), "factor", {"rank": 8}, 1e-9),
    ],
)
def test_a_member_is_the_method_that_it_is_named_after(
    member, method, parameters, tolerance, shape
):
    data = market(*shape)
    assert member.label.startswith(method)
    expected = fit(method, data, **parameters).form.precision
    assert_close(precision_by(member, prepare(data)), expected, tolerance)


def test_linear_shrinkage_honours_weights():
    data, weights = market(40, 60), np.geomspace(0.2, 1, 40)
    expected = widecov.estimate(data, method="oas", sample_weights=weights).precision
    assert_close(precision_by(LinearShrinkage(), prepare(data, weights=weights)), expected)


def test_nearly_white_rows_are_shrunk_linearly_at_no_cost_in_likelihood():
    data = gaussian(200, 150, rho=0.15)
    precision, truth = precision_by(HeldOutShrinkage(), prepare(data)), gaussian(2000, 150, 1, 0.15)
    assert_close(precision, fit("oas", data).form.precision)

    def score(matrix):
        return (np.linalg.slogdet(matrix)[1] - np.vdot(truth @ matrix, truth) / 2000) / (2 * 150)

    assert score(precision) > score(fit("cross_validated", data).form.precision) - 0.002


def with_burst(rows, fold, size=3):
    return rows * np.where(np.arange(len(rows)) * 5 // len(rows) == fold, size, 1)[:, None]


def with_rare_moves(rows):
    return np.c_[rows[:, 1:], np.arange(len(rows)) % 20 == 0]


@pytest.mark.parametrize(
    ("data", "folds", "first_drop"),
    [
        pytest.param(market(100, 120), 3, 1, id="many cells"),
        pytest.param(market(40, 120), 5, 2, id="few cells"),
        pytest.param(market(15, 120), 5, None, id="few rows"),
        pytest.param(with_burst(market(100, 120), 1), 5, 2, id="a burst"),
        pytest.param(as_series(market(100, 120), 0.8), 5, 2, id="a drift"),
        pytest.param(with_rare_moves(market(100, 120)), 5, None, id="rare moves"),
        pytest.param(np.tile(market(100, 60), 2), 5, 2, id="copies"),
        pytest.param(market(30, 700), 2, None, id="many variables"),
    ],
)
def test_folds_are_skipped_only_where_the_others_can_stand_for_them(data, folds, first_drop):
    schedule = Schedule.quick(prepare(data, uses_floors=True))
    assert len(set(schedule.folds)) == folds
    assert min(schedule.drops_after, default=None) == first_drop


@pytest.mark.parametrize("size", [1.3, 3, 100])
@pytest.mark.parametrize("fold", range(5))
def test_the_scale_is_that_of_all_five_folds_wherever_a_burst_falls(fold, size):
    data = with_burst(market(100, 120), fold, size)
    quick = fit("blend", data).form.diagonal()
    with mock.patch("widecov.core.estimators.blend.schedule._MANY_CELLS", np.inf):
        whole = fit("blend", data).form.diagonal()
    assert np.median(quick / whole) == pytest.approx(1, abs=0.07)


def test_a_refits_lift_with_the_same_shares_is_the_same():
    sample, form = prepare(market(60, 80)), Whitened(np.eye(80))
    whole = Lift(sample)
    added = whole.rows_for(form)
    assert len(added) > 2
    assert_close(Lift(sample, whole.shares).rows_for(form), added)


@pytest.mark.parametrize("moving", [slice(28), slice(40), slice(50, None)])
def test_a_variable_that_is_constant_in_a_refit_costs_no_p_value(moving):
    data = gaussian(90, 30, rho=0.9)
    data[np.delete(np.arange(90), moving), 7] = 0
    points = [data.mean(axis=0), 10 * data[0]]
    reply = widecov.estimate(data, method="blend", points=points, outputs="p_value")
    assert reply.p_value[0] > 0.5 > 0.01 > reply.p_value[1]


@pytest.mark.parametrize(
    ("method", "shape"), [("blend", (250, 200)), ("blend", (60, 700)), ("auto", (150, 18_000))]
)
def test_the_answer_does_not_depend_on_the_number_of_cores(method, shape):
    data = market(*shape)
    options = {"method": method, "rhs": np.ones(shape[1]), "outputs": "solution"}
    with threadpool_limits(1):
        alone = widecov.estimate(data, **options)
    assert_close(widecov.estimate(data, **options).solution, alone.solution)


def test_a_direction_with_next_to_no_variance_is_not_taken_for_noise():
    white = gaussian(250, 40, rho=0)
    data = white - 0.99 * white.mean(axis=1, keepdims=True)
    assert fit("blend", data).form.covariance.sum() < 5 * data.sum(axis=1).var()


def test_a_member_that_must_sit_out_drives_no_other_from_the_race():
    """The autoregression would win the folds of curves that are smooth and free of noise."""
    places = np.linspace(0, 1, 60)
    values, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(places, places) ** 2) / 0.02))
    rows = gaussian(600, 60, rho=0) @ (vectors * np.sqrt(np.maximum(values, 0))).T
    fitted = fit("blend", rows[:400])
    errors = {each["model"]: each["error"] for each in fitted.parameters["members"]}
    assert "follow exactly" in errors["stationary(32)"]
    assert fitted.form.log_likelihood(rows[400:] - rows[:400].mean(axis=0)).mean() / 60 > 3


def test_the_others_stand_in_for_a_member_that_fails_in_a_refit(monkeypatch):
    rows, sound = market(400, 60), CommonFactors.fit_drivers
    members = fit("blend", rows[:100]).parameters["members"]
    assert sum(each["weight"] for each in members if "factor" in each["model"]) > 0.2

    def failing(self, view):
        if view.sample.n == 90:
            raise np.linalg.LinAlgError("made to fail")
        return sound(self, view)

    monkeypatch.setattr(CommonFactors, "fit_drivers", failing)
    reply = widecov.estimate(rows[:100], method="blend", points=rows[100:], outputs="p_value")
    assert np.mean(reply.p_value < 0.25) < 0.4


@pytest.mark.parametrize(("kind", "count"), [("alike", 8), ("drifting", 15), ("copies", 15)])
def test_only_rows_that_are_alike_get_fewer_refits(kind, count):
    rows = market(100, 120)
    data = {"alike": rows, "drifting": as_series(rows, 0.8), "copies": np.tile(rows[:, :60], 2)}
    with mock.patch.object(Lift, "rows_for", autospec=True, side_effect=Lift.rows_for) as fits:
        widecov.fit(data[kind], method="blend")
    assert fits.call_count == 1 + count


def test_the_clusters_of_overlapping_windows_differ_less_than_fresh_draws_would_make_them():
    random = np.random.default_rng(0)
    rows = random.standard_normal((201, 8))[:, np.arange(80) % 8] + 2 * gaussian(201, 80, rho=0)
    first, second = (prepare(each, standardize=True) for each in (rows[:-1], rows[1:]))

    def change():
        return np.linalg.norm(precision_by(Clusters(), first) - precision_by(Clusters(), second))

    def fresh_roots(values, random):
        return 0.2 + random.random(len(values))

    steady = change()
    with mock.patch.object(member_models, "_bootstrap_roots", fresh_roots):
        assert steady < 0.8 * change()


@pytest.mark.parametrize("seed", range(8))
def test_the_race_starts_again_when_its_leader_fails(seed):
    """An exact copy makes one member beat all the others, and then break down on a later fold."""
    random = np.random.default_rng(seed)
    data = random.standard_normal((250, 20)) + random.standard_normal((250, 1))
    data[:, 1] = data[:, 0]
    found = widecov.estimate(data, method="blend", outputs="variances")
    assert [warning["code"] for warning in found.warnings] == ["rank_deficient"]
    assert found.variances == pytest.approx(data.var(axis=0), rel=0.3)
