"""Each closed-form method against something that shares no code with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.covariance import OAS, LedoitWolf

from tests.support import literal
from tests.support.data import ar1, assert_close, fit, gaussian
from widecov.core.estimators.oracle import oracle_risk
from widecov.core.forms import Triangular
from widecov.core.losses import all_losses, stein

SMALL_CASE = json.loads(Path(__file__).with_name("small_case.json").read_text())
shapes = given(
    n=st.integers(9, 40), p=st.integers(1, 50), center=st.booleans(), seed=st.integers(0, 99)
)


@pytest.mark.parametrize(
    "case", SMALL_CASE["expected"], ids=lambda c: f"{c['method']}-{c['center']}"
)
def test_reference_case(case):
    parameters = {"bandwidth": 3} if case["method"].startswith("banded") else {}
    data, truth = np.array(SMALL_CASE["data"]), ar1(16)
    form = fit(case["method"], data, truth=truth, center=case["center"], **parameters).form
    actual = {
        "trace": form.diagonal().sum(),
        "log_det": form.log_det(),
        "entry_0_1": form.covariance[0, 1],
        "stein": stein(form, Triangular.from_dense(truth)),
    }
    assert actual == pytest.approx({key: case[key] for key in actual}, rel=1e-9)


@pytest.mark.parametrize("name", ["cholesky", "qis", "nonlinear_shrinkage"])
@shapes
def test_literal_formula(name, n, p, center, seed):
    data = gaussian(n, p, seed)
    expected = getattr(literal, name)(*literal.centred(data, center))
    # The literal eigenvalues come from a Gram matrix, which is the less accurate side.
    tolerance = 1e-11 if name == "cholesky" else 1e-7
    assert_close(fit(name, data, center=center).form.covariance, expected, tolerance)


@pytest.mark.parametrize("name", ["oracle", "fsopt"])
@shapes
def test_literal_oracles(name, n, p, center, seed):
    data, truth = gaussian(n, p, seed), ar1(p)
    expected = getattr(literal, name)(*literal.centred(data, center), truth)
    assert_close(fit(name, data, truth=truth, center=center).form.covariance, expected)


@pytest.mark.parametrize("name", ["banded_precision", "banded_covariance"])
@pytest.mark.parametrize("bandwidth", [0, 1, 6])
@settings(max_examples=25)
@shapes
def test_literal_banding(name, bandwidth, n, p, center, seed):
    data = gaussian(n + 2 * bandwidth, 5 * p, seed)
    expected = getattr(literal, name)(*literal.centred(data, center), bandwidth)
    assert_close(fit(name, data, center=center, bandwidth=bandwidth).form.covariance, expected)


# Regressing on tiny residuals magnifies their rounding, in the literal loop as much as in ours.
@pytest.mark.parametrize(
    ("name", "rtol"), [("banded_precision", 1e-10), ("banded_covariance", 1e-5)]
)
def test_banding_keeps_its_digits_on_smooth_data(name, rtol):
    data = np.cumsum(gaussian(30, 60, rho=0), axis=1) * 1e-4 + gaussian(30, 1, seed=1)
    x, m = literal.centred(data, True)
    _, variances = literal._regressions(x, m, 4, on_residuals=name == "banded_covariance")
    form = fit(name, data, bandwidth=4).form
    np.testing.assert_allclose(form.residual_variances, np.diag(variances), rtol=rtol)


@pytest.mark.parametrize(("name", "peer"), [("ledoit_wolf", LedoitWolf), ("oas", OAS)])
@shapes
def test_scikit_learn(name, peer, n, p, center, seed):
    data = gaussian(n, p, seed) + 0.5
    expected = peer(assume_centered=not center).fit(data)
    estimate = fit(name, data, center=center)
    assert_close(estimate.form.covariance, expected.covariance_, 1e-11)
    assert_close(estimate.form.precision, expected.precision_)


def test_ledoit_wolf_counts_constant_variables_as_scikit_learn_does():
    data = gaussian(10, 20)
    data[:, 3] = 0.1
    assert_close(fit("ledoit_wolf", data).form.covariance, LedoitWolf().fit(data).covariance_)


@settings(max_examples=25)
@shapes
def test_losses(n, p, center, seed):
    form, truth = fit("cholesky", gaussian(n, p, seed), center=center).form, ar1(p, 0.4)
    expected = literal.losses(form.covariance, truth)
    assert all_losses(form, Triangular.from_dense(truth)) == pytest.approx(expected, 1e-6, 1e-12)


def test_losses_vanish_at_the_truth():
    truth = Triangular.from_dense(ar1(12))
    assert list(all_losses(truth, truth).values()) == pytest.approx([0] * 4, abs=1e-12)


def test_oracle_risk_at_the_papers_size():
    assert oracle_risk(200, 120) == pytest.approx(175.7, abs=0.05)


def test_standardising_is_dividing_and_scaling_back():
    data = gaussian(15, 25) * np.geomspace(1, 1e6, 25)
    scale = data.std(axis=0, ddof=1)
    expected = literal.qis(*literal.centred(data / scale, True))
    actual = fit("qis", data, standardize=True).form.covariance
    assert_close(actual / np.outer(scale, scale), expected)
