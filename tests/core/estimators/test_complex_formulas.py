"""Methods and treatments on complex data, against dense complex formulas."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import isotonic_regression

import widecov
from tests.support import circular as dense
from tests.support.circular import circular, scatter, spiral
from tests.support.data import assert_close, prepare
from tests.support.replies import said
from widecov.core.estimators import METHODS, build_method
from widecov.core.estimators.blend.member_models import Stationary
from widecov.core.estimators.blend.views import View
from widecov.core.number_fields import COMPLEX
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.pipeline import Recipe, to_sample

CASE = json.loads(Path(__file__).with_name("small_complex_case.json").read_text())
SHAPES = [(7, 12), (12, 12), (40, 5), (6, 1)]
TAKING = [name for name, method in METHODS.items() if method.takes_complex]


def covariance(data, method, **options):
    return widecov.estimate(data, method=method, outputs="covariance", **options).covariance


def joined(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


@pytest.mark.parametrize("method", ["cholesky", "ledoit_wolf", "oas"])
def test_the_reference_case(method):
    found = widecov.estimate(joined(CASE["data"]), truth=spiral(8), method=method, center=False)
    expected = dict(CASE[method])
    assert_close(found.covariance, joined(expected.pop("covariance")), 1e-11)
    figures = found.parameters | found.diagnostics | found.losses
    assert {key: figures[key] for key in expected} == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("n", "p"), SHAPES[:3])
def test_the_closed_forms(n, p, center, standardize):
    data, m = circular(n, p) * np.linspace(1, 3, p) + center * (3 - 2j), n - center
    rows = data - center * data.mean(axis=0)
    scale = np.linalg.norm(rows, axis=0) if standardize else np.ones(p)
    rows = rows / scale
    for method, options, expected in (
        ("cholesky", {}, dense.cholesky(scatter(rows), m)),
        ("oas", {}, dense.oas(scatter(rows) / n, n)),
        ("ledoit_wolf", {}, dense.ledoit_wolf(rows)),
        ("banded_precision", {"bandwidth": 2}, dense.banded(rows, m, 2, on_residuals=False)),
        ("banded_covariance", {"bandwidth": 2}, dense.banded(rows, m, 2, on_residuals=True)),
    ):
        found = covariance(data, method, center=center, standardize=standardize, **options)
        assert_close(found, expected * np.outer(scale, scale))


@pytest.mark.parametrize("method", ["qis", "nonlinear_shrinkage", "spectral"])
@pytest.mark.parametrize(("n", "p"), [(12, 20), (40, 9)])
def test_eigenvalues_are_replaced_as_those_of_real_data_would_be(method, n, p):
    data = circular(n, p)
    _, singular, vectors = np.linalg.svd(data)
    alike = np.zeros((n, p))
    np.fill_diagonal(alike, singular)
    values = build_method(method).fit(prepare(alike, center=False)).form.diagonal()
    assert_close(covariance(data, method, center=False), vectors.T * values @ vectors.conj(), 1e-6)


def test_cross_validated_eigenvalues_after_contrasts():
    data = circular(31, 6) + 5j
    rows = data[1:] - data.mean(axis=0) - (data[0] - data.mean(axis=0)) / (1 + np.sqrt(31))
    assert_close(scatter(rows) / 30, np.cov(data.T))
    totals = np.zeros(6)
    for held in np.arange(30).reshape(5, 6):
        axes = np.linalg.eigh(scatter(np.delete(rows, held, axis=0)))[1]
        totals += np.sum(np.abs(rows[held] @ axes.conj()) ** 2, axis=0)
    vectors = np.linalg.eigh(scatter(rows))[1]
    expected = vectors * isotonic_regression(totals / 30).x @ vectors.conj().T
    assert_close(covariance(data, "cross_validated"), expected)


def test_a_factor_is_one_complex_direction():
    found = widecov.estimate(circular(15, 20), method="factor", rank=3, outputs="factors")
    assert found.factors["loadings"].shape == (20, 3)
    assert found.parameters == {"rank": 3}


@pytest.mark.slow
@pytest.mark.parametrize("method", TAKING)
@pytest.mark.parametrize(("n", "p"), SHAPES[1:])
def test_the_symmetries_of_every_method(method, n, p):
    data, truth = circular(max(n, 10), p), spiral(p)
    found = covariance(data, method, truth=truth)
    assert np.array_equal(found, found.conj().T)
    assert np.linalg.eigvalsh(found)[0] > 0
    assert_close(covariance(3 * data + 7j, method, truth=9 * truth), 9 * found, 1e-5)
    if method != "blend":  # whose neighbours and clusters go by the parts
        assert_close(covariance(data.conj(), method, truth=truth.conj()), found.conj(), 1e-6)
        phases = np.exp(1j * np.arange(p) ** 2)
        turn = np.outer(phases, phases.conj())
        assert_close(covariance(data * phases, method, truth=truth * turn), found * turn, 1e-6)


@pytest.mark.parametrize("weighed", [{"half_life": 9}, {"sample_weights": np.arange(1, 31)}])
def test_weights(weighed):
    data = circular(30, 8) + 2
    weights = weighed.get("sample_weights", 0.5 ** (np.arange(30)[::-1] / 9))
    found = widecov.estimate(data, method="oas", **weighed)
    count = weights.sum() ** 2 / (weights @ weights)
    assert_close(found.covariance, dense.oas(np.cov(data.T, aweights=weights, ddof=0), count))
    assert_close(found.mean, np.average(data, 0, weights))
    assert found.effective_samples == pytest.approx(count)


def test_real_covariates_have_complex_effects():
    z = np.random.default_rng(1).standard_normal((25, 2))
    data = circular(25, 30) + z @ circular(2, 30, 5) * 9
    design = np.column_stack([np.ones(25), z])
    residuals = data - design @ np.linalg.lstsq(design, data)[0]
    expected = dense.cholesky(scatter(residuals), 22)
    asked = {"outputs": "covariance,mahalanobis"}
    beside = widecov.estimate(data, covariates=z, points=data[:3], point_covariates=z[:3], **asked)
    table = np.column_stack([z, data])
    among = widecov.estimate(table, covariates=["1", "2"], points=table[:3], **asked)
    for found in beside, among:
        assert_close(found.covariance, expected)
        assert_close(found.mahalanobis, dense.distances(expected, residuals[:3]), 1e-7)


def test_differences_gaps_and_layout():
    data = circular(12, 6)
    plain = covariance(data, "oas")
    levels = np.vstack([np.zeros(6), data.cumsum(axis=0)])
    assert_close(covariance(levels, "oas", transform="differences"), plain)
    assert_close(covariance(data.T, "oas", layout="variables_by_samples"), plain)
    gappy = np.vstack([data, [complex(1, np.nan), 2, 3, 4, 5, 6]])
    assert_close(covariance(gappy, "oas", missing="drop_samples"), plain)
    assert_close(
        covariance(gappy, "oas", missing="drop_variables"), covariance(gappy[:, 1:], "oas")
    )
    rows = gappy - np.append(data[:, 0].mean(), gappy[:, 1:].mean(axis=0))
    rows[-1, 0] = 0
    rows[:, 0] *= np.sqrt(12 / 11)
    assert_close(covariance(gappy, "cholesky", missing="mean"), dense.cholesky(scatter(rows), 12))


def test_robust_divides_each_row_by_one_size():
    data = circular(60, 8) * np.exp(np.random.default_rng(2).standard_normal((60, 1)))
    sample = to_sample(Dataset.of(COMPLEX.split(data), parts=2), Recipe(False, robust=True))
    found = widecov.estimate(data, robust=True, center=False)
    assert_close(found.covariance, dense.cholesky(scatter(data / sample.sizes[::2, None]), 60))

    def shape_error(estimate):
        return np.log(scipy.linalg.eigvalsh(estimate, spiral(8))).var()

    assert shape_error(found.covariance) < 0.5 * shape_error(covariance(data, "cholesky"))


def test_copies_of_rows_are_merged():
    data = circular(16, 30)
    found = widecov.estimate(np.repeat(data, 2, axis=0), method="cross_validated")
    assert "linked_samples" in said(found)
    assert_close(found.covariance, covariance(data, "cross_validated"))


@pytest.mark.parametrize("is_complex", [True, False])
def test_burg_finds_an_autoregression(is_complex):
    data = circular(400, 50) if is_complex else circular(400, 50).real
    dataset = Dataset.of(COMPLEX.split(data), parts=2) if is_complex else Dataset.of(data)
    sample = to_sample(dataset, Recipe(False))
    upper = Stationary(32).fit(View(sample, np.ones(sample.p))).upper()
    found = np.linalg.inv(upper @ upper.T)
    found = 2 * COMPLEX.join_matrix(found) if is_complex else found
    assert_close(found, spiral(50) if is_complex else spiral(50).real / 2, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, False])
def test_blend_nulls_ten_interferers_from_twenty_snapshots(center):
    losses = []
    for data, truth in map(dense.scene, range(12)):
        found = widecov.estimate(
            data, method="blend", rhs=np.ones(64), outputs="solution", center=center
        )
        losses.append(dense.sinr_loss(found.solution[0], truth))
        assert not found.warnings
    assert np.mean(losses) < 1


@pytest.mark.parametrize("method", ["blend", "cross_validated"])
@pytest.mark.parametrize(("p", "interferers", "n"), [(16, 3, 12), (32, 5, 18), (64, 10, 30)])
def test_strong_interferers_are_no_sign_of_residuals(method, p, interferers, n):
    data = dense.scene(0, n, p, interferers)[0]
    found = widecov.estimate(data, method=method, center=False, outputs="variances")
    assert not found.warnings
    assert 0.7 < found.variances.mean() / np.mean(abs(data) ** 2) < 1.4


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("p", [12, 400])
def test_copies_up_to_a_phase_are_merged(dtype, p):
    data = circular(10, p)
    both = np.vstack([data, data * np.exp(1j * np.arange(1, 11))[:, None]]).astype(dtype)
    found = widecov.estimate(both, method="cross_validated", center=False)
    assert "row 11 repeats row 1," in said(found)["linked_samples"]
    assert_close(found.covariance, covariance(data, "cross_validated", center=False), 1e-5)
    assert "linked_samples" in said(widecov.estimate(both, method="oas", center=False))


def test_a_long_band_of_residuals_stays_circular():
    data = circular(12, 3) @ dense.white(np.random.default_rng(0), 3, 1300) * 100 + circular(
        12, 1300, 1
    )
    found = widecov.estimate(data, method="banded_covariance", bandwidth=4, outputs="factors")
    assert found.factors["covariance_band"].shape == (5, 1300)


def test_a_tone_with_no_noise_keeps_its_power():
    data = circular(10, 1) * np.exp(0.5j * np.arange(40))
    found = widecov.estimate(data, method="blend", outputs="variances")
    assert 0.5 < found.variances.sum() / data.var(axis=0, ddof=1).sum() < 2
