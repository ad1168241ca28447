"""`blend` beyond the width at which it holds p × p matrices."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import widecov
from tests.support.data import assert_close, fit, prepare
from tests.support.wide_data import AWKWARD, smooth_field, sparse_spectra, with_drivers
from widecov.core.estimators.blend import Blend, member_lists
from widecov.core.estimators.blend.neighbourhoods import strongest_predecessors
from widecov.core.estimators.blend.views import Views
from widecov.core.forms import Summed, Whitened, summed
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.treatments.pipeline import Recipe, to_sample

WIDE = member_lists.WIDEST_DENSE + 100


@pytest.fixture
def always_wide(monkeypatch):
    monkeypatch.setattr(member_lists, "WIDEST_DENSE", 0)


@pytest.mark.parametrize("p", [1, 13, 256, 700])
def test_the_search_finds_what_sorting_all_the_products_does(p):
    variables = np.random.default_rng(p).standard_normal((p, 20))
    for own, found in enumerate(strongest_predecessors(variables, 14)):
        strongest = np.argsort(-np.abs(variables[:own] @ variables[own]))[:14]
        assert sorted(found[found >= 0]) == sorted(strongest)


@pytest.mark.parametrize("p", [96, 97, 301])
def test_the_form_is_the_weighted_sum_of_its_members_dense_factors(always_wide, p):
    data = with_drivers(30, p)
    estimate = fit("blend", data)
    weights = {(row["view"], row["model"]): row["weight"] for row in estimate.parameters["members"]}
    total = np.zeros((p, p))
    for name, model in member_lists.WIDE:
        view = Views(prepare(data)).named(name)
        total += weights[name, model.label] * model.whitener(view).upper().T / view.scale
    total /= estimate.form.spread[:, None]  # the floors
    assert np.median(estimate.form.spread) == 1
    assert len(estimate.form.filters) > 1
    unlifted = replace(estimate.form, lift=None)
    assert_close(unlifted.precision, total.T @ total)
    assert_close(unlifted.covariance, np.linalg.inv(total.T @ total))


@pytest.mark.parametrize(("p", "kind"), [(40, Whitened), (41, Summed)])
def test_each_sample_picks_the_dense_or_the_wide_blend_by_its_own_width(monkeypatch, p, kind):
    """A fold may have fewer variables than the whole, for which the method was chosen."""
    monkeypatch.setattr(member_lists, "WIDEST_DENSE", 40)
    whole, cheaper = Blend().fallbacks(41)[:2]
    settled = whole.estimate(prepare(with_drivers(20, 41))).settled
    for method in (whole, cheaper, settled):
        assert type(method.estimate(prepare(with_drivers(20, p))).form) is kind


@pytest.mark.slow
def test_without_a_search_the_variances_take_one_pass(always_wide, monkeypatch):
    monkeypatch.setattr(member_lists, "WIDEST_SEARCHED", 0)
    form = fit("blend", with_drivers(12, 1500)).form
    assert form._sum.is_banded
    assert np.allclose(form.diagonal(), np.diag(np.linalg.inv(form.precision)), 1e-9, 0)


@pytest.mark.slow
def test_the_rough_trace_is_within_one_percent(monkeypatch):
    monkeypatch.setattr(summed, "_EXACT_OPERATIONS", 0)
    form = fit("blend", with_drivers(30, WIDE)).form
    rough, exact = form.approximate_diagonal(), form.diagonal()
    assert 0 < abs(rough.sum() / exact.sum() - 1) < 0.01
    assert np.abs(np.log(rough / exact)).max() < 1


def lead(data, n=60):
    blend, auto = (
        widecov.estimate(data[:n], method=name, points=data[n:], outputs="log_likelihood")
        for name in ("blend", "auto")
    )
    assert "members" in blend.parameters
    return np.mean(blend.log_likelihood - auto.log_likelihood) / data.shape[1]


@pytest.mark.slow
def test_it_leads_auto_where_structures_mix():
    assert lead(with_drivers(90, WIDE)) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", AWKWARD)
def test_it_is_never_far_behind_auto(kind):
    assert lead(AWKWARD[kind](90, WIDE)) > -0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_peak_where_the_spectra_were_all_but_silent_is_no_collapse(seed):
    """Without the shared floor these fall up to 1,489 behind."""
    assert lead(sparse_spectra(130, 4000, seed), 100) > -1


def test_markers_that_have_agreed_so_far_may_yet_differ(always_wide):
    data = (np.random.default_rng(0).random((60, 200)) < 0.3).astype(float)
    data[:, 150] = data[:, 20]
    result = widecov.estimate(data, method="blend", outputs="precision")
    assert 0.5 < result.precision[150, 150] / (60 + 2) < 2


def test_a_variable_that_moved_only_between_duplicates_has_no_variance_of_rounding():
    data, dependence = with_drivers(105, 20), RowDependence(np.r_[:104, 93], np.empty((105, 0)))
    data[:, 7] = np.arange(105) == 104
    sample = to_sample(Dataset.of(data), Recipe(), dependence)
    assert (sample.n, sample.variances[7]) == (104, 0)


def test_variances_that_run_low_are_warned_of(always_wide):
    noise = np.random.default_rng(1).standard_normal((40, 600))
    for data, runs_low in ((noise, False), (gaussian_filter1d(noise, 10), True)):
        result = widecov.estimate(data, method="blend", outputs="variances")
        share = np.median(result.variances / data.var(axis=0, ddof=1))
        assert (share < 0.7, "runs_low" in str(result.warnings)) == (runs_low, runs_low)


@pytest.mark.slow
@pytest.mark.parametrize("p", [900, WIDE])
def test_on_a_noiseless_field_the_variances_do_not_explode(p):
    data = smooth_field(40, p)
    estimate = fit("blend", data)
    assert np.max(estimate.form.diagonal() / data.var(axis=0, ddof=1)) < 20
    assert "far too large" in str(estimate.parameters["members"])


def test_factors_come_from_the_best_single_model():
    data = with_drivers(12, WIDE)
    ours, auto = (widecov.estimate(data, method=m, outputs="factors") for m in ("blend", "auto"))
    assert (ours.method, ours.parameters) == ("blend", auto.parameters)
    assert ours.warnings[-1]["code"] == "blend_replaced"
    assert all((ours.factors[key] == part).all() for key, part in auto.factors.items())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blend", "cholesky", "banded_precision"])
def test_no_output_holds_a_square_matrix_of_20000_variables(method):
    rows = with_drivers(11, 20_000)
    data, points = rows[:8], rows[8:]
    gappy = np.where(
        np.random.default_rng(0).random((3, 20_000)) < [[0], [0.002], [0.5]], np.nan, points
    )
    tracemalloc.start()
    try:
        options = {"method": method, "rhs": points, "top": 2}
        asked = ["whitened", "product", "components", *["links"] * (method != "blend")]
        whole = widecov.estimate(data, points=points, outputs=asked, **options)
        asked = ["filled", "mahalanobis", "covariance", "links", "variances"]
        cut = widecov.estimate(data, points=gappy, outputs=asked, subset=range(1, 50), **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 6
    assert np.sum(whole.whitened[0] ** 2) == pytest.approx(cut.mahalanobis[0])
    assert (cut.mahalanobis[1:] < np.sum(whole.whitened[1:] ** 2, axis=1)).all()
