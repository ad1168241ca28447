"""What must hold for every registered method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from tests.support import literal
from tests.support.data import ar1, assert_close, fit, gaussian
from widecov.core.estimators import METHODS

VARIANTS = [(name, {}) for name in METHODS] + [
    ("spectral", {"loss": "frobenius"}),
    ("factor", {"rank": 1}),
    *(("ledoit_wolf", {"target": t}) for t in ("diagonal", "constant_correlation", "single_index")),
    ("graphical_lasso", {"penalty": 0.2}),
    ("banded_precision", {"bandwidth": 3}),
    ("banded_covariance", {"bandwidth": 3}),
]


def for_methods(condition=lambda method: True):
    chosen = [(name, given) for name, given in VARIANTS if condition(METHODS[name](**given))]
    return pytest.mark.parametrize(("name", "parameters"), chosen, ids=str)


def on_random_data(test):
    cases = st.tuples(
        st.integers(9, 30), st.integers(2, 40), st.integers(0, 999), st.booleans(), st.booleans()
    )
    return settings(max_examples=15)(given(case=cases)(test))


def draw(case):
    n, p, seed, center, standardize = case
    return gaussian(n, p, seed), ar1(p), {"center": center, "standardize": standardize}


@for_methods()
@on_random_data
def test_symmetric_definite_and_inverse(name, parameters, case):
    data, truth, options = draw(case)
    form = fit(name, data, truth=truth, **options, **parameters).form
    for matrix in (form.covariance, form.precision):
        assert (matrix == matrix.T).all()
        assert np.linalg.eigvalsh(matrix)[0] > 0
    tolerance = 1e-12 * np.linalg.cond(form.covariance)
    assert_close(form.covariance @ form.precision, np.eye(len(truth)), tolerance)


@pytest.mark.slow
@for_methods()
@on_random_data
def test_structured_operations_match_the_dense_matrix(name, parameters, case):
    data, truth, options = draw(case)
    form = fit(name, data, truth=truth, **options, **parameters).form
    dense, rows = form.covariance, gaussian(3, len(truth), seed=1)
    condition = np.linalg.cond(dense)
    tolerance = 1e-12 * condition
    assert_close(form.diagonal(), np.diag(dense))
    assert_close(form.multiply(rows), rows @ dense)
    assert_close(form.solve(rows), np.linalg.solve(dense, rows.T).T, tolerance)
    assert_close(form.eigenvalues(), np.linalg.eigvalsh(dense)[::-1])
    assert_close(literal.from_factors(form.factors()), dense)
    assert_close(form.log_likelihood(rows), multivariate_normal(cov=dense).logpdf(rows), tolerance)
    assert form.log_det() == pytest.approx(np.linalg.slogdet(dense)[1], abs=tolerance)
    assert condition / 2 < form.condition_number() < condition * 1.001


@pytest.mark.slow
@for_methods()
@pytest.mark.parametrize("unit", [1e-6, 3e40])
@on_random_data
def test_scaling(name, parameters, unit, case):
    data, truth, options = draw(case)
    plain = fit(name, data, truth=truth, **options, **parameters)
    scaled = fit(name, data * unit, truth=truth * unit**2, **options, **parameters)
    assert_close(scaled.form.covariance / unit**2, plain.form.covariance, 1e-7)
    for decision in ("selected", "standardize", "bandwidth", "rank"):
        assert scaled.parameters.get(decision) == plain.parameters.get(decision)


@pytest.mark.slow
@for_methods(lambda method: not method.uses_folds)
@on_random_data
def test_sample_order(name, parameters, case):
    data, truth, options = draw(case)
    shuffled = np.random.default_rng(0).permutation(data)
    first, second = (fit(name, x, truth=truth, **options, **parameters) for x in (data, shuffled))
    assert_close(second.form.covariance, first.form.covariance, 1e-7)


@pytest.mark.slow
@for_methods(lambda method: not method.uses_variable_order)
@on_random_data
def test_variable_order(name, parameters, case):
    data, _, options = draw(case)
    options["standardize"] &= name != "cholesky"  # there the first pivot is a tie, settled by order
    order = np.random.default_rng(0).permutation(data.shape[1])
    expected = fit(name, data, **options, **parameters).form.covariance[np.ix_(order, order)]
    assert_close(fit(name, data[:, order], **options, **parameters).form.covariance, expected, 1e-7)


@for_methods()
def test_deterministic_and_leaves_the_data_alone(name, parameters):
    data = gaussian(20, 30)
    data.flags.writeable = False
    first, second = (fit(name, data, truth=ar1(30), **parameters) for _ in range(2))
    assert (first.form.covariance == second.form.covariance).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cholesky", "banded_precision", "banded_covariance", "factor"])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("n", [12, 30])
def test_condition_estimate_with_many_variables(name, standardize, n):
    form = fit(name, gaussian(n, 700) * np.linspace(1, 3, 700), standardize=standardize).form
    values = np.linalg.eigvalsh(form.covariance)
    assert 0.5 < form.condition_number() / (values[-1] / values[0]) < 1.001
    unit = 1 / np.sqrt(form.diagonal())
    scaled = np.linalg.cond(form.covariance * np.outer(unit, unit))
    assert 0.5 < form.condition_number(unit) / scaled < 1.001
    assert_close(form.eigenvalues() / values[::-1], np.ones(700), 1e-7)
    assert_close(form.covariance @ form.precision, np.eye(700), 1e-8)
