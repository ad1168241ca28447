"""`graphical_lasso` with select=ebic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.covariance import graphical_lasso

import widecov
from tests.support import literal
from tests.support.data import ar1, assert_close, chain, false_and_missed, fit, gaussian
from widecov.core.estimators.graphical_lasso.penalty import least_misfit


def chosen(data, **options):
    return fit("graphical_lasso", data, select="ebic", **options)


def codes(estimate):
    return {notice.code for notice in estimate.notices}


def literal_misfit(correlation, linked):
    precision = literal.best_precision(correlation, linked)
    return np.vdot(correlation, precision) - np.linalg.slogdet(precision)[1]


@settings(max_examples=20)
@given(n=st.integers(5, 40), p=st.integers(2, 12), seed=st.integers(0, 99))
def test_a_graphs_fit_is_its_maximum_likelihood(n, p, seed):
    correlation = np.corrcoef(gaussian(n, p, seed, rho=0.9).T) + 1e-4 * np.eye(p)
    linked = np.triu(np.random.default_rng(seed).random((p, p)) < 0.3, 1)
    found = least_misfit(correlation, linked | linked.T, 1e-9)
    assert found == pytest.approx(literal_misfit(correlation, linked | linked.T), abs=1e-5)


def test_a_trees_fit_has_a_closed_form_also_with_fewer_samples_than_variables():
    correlation = np.corrcoef(gaussian(12, 60, rho=0.9).T) + 1e-4 * np.eye(60)
    tree = minimum_spanning_tree(np.triu(2 - np.abs(correlation), 1)).toarray() > 0
    shares = 1 - (correlation[tree] / (1 + 1e-4)) ** 2
    expected = 60 * (1 + np.log1p(1e-4)) + np.log(shares).sum()
    assert least_misfit(correlation, tree | tree.T, 1e-9) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_each_step_scores_the_graph_of_scikit_learns_fit(gamma):
    data = chain(300, 15) * np.linspace(1, 9, 15)
    estimate = chosen(data, gamma=gamma)
    correlation, found = np.corrcoef(data.T), estimate.parameters
    for step in (path := found["path"]):
        precision = graphical_lasso(correlation, step["penalty"], tol=1e-9, enet_tol=1e-12)[1]
        assert step["edges"] == np.count_nonzero(np.triu(precision, 1))
        price = step["edges"] * (np.log(300) + 4 * gamma * np.log(15))
        expected = (
            300 * literal_misfit(correlation + np.eye(15) * 1e-3 / 300, precision != 0) + price
        )
        assert step["score"] == pytest.approx(expected, abs=0.01)
    best = min(reversed(path), key=lambda step: step["score"])
    assert (found["penalty"], found["edges"]) == (best["penalty"], best["edges"])
    assert path[0]["edges"] == 0
    assert (np.diff([step["penalty"] for step in path]) < 0).all()
    again = fit("graphical_lasso", data, penalty=found["penalty"])
    assert_close(estimate.form.precision, again.form.precision, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_it_finds_a_chain_to_which_cross_validation_adds_many_edges(seed):
    data = chain(300, 15, seed)
    estimate = chosen(data)
    false, missed = false_and_missed(estimate.form.precision)
    assert (false <= 1, missed, codes(estimate)) == (True, 0, set())
    assert false_and_missed(fit("graphical_lasso", data).form.precision)[0] > 15


def test_it_finds_much_of_a_chain_from_fewer_samples_than_variables():
    estimate = chosen(chain(50, 100))
    false, missed = false_and_missed(estimate.form.precision)
    assert (false < 10, missed < 66, codes(estimate)) == (True, True, {"weakened_edges"})


def test_it_finds_the_sparse_graphs_where_all_correlations_are_near_one():
    estimate = chosen(gaussian(25, 20, rho=0.995))
    false, missed = false_and_missed(estimate.form.precision)
    assert missed < 5
    assert false < 60
    assert "weakened_edges" in codes(estimate)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_copy_brings_no_other_edge_with_it(noise):
    data = gaussian(300, 9, rho=0)
    data[:, 8] = data[:, 0] + noise * data[:, 8]
    assert np.argwhere(np.triu(chosen(data).form.precision, 1)).tolist() == [[0, 8]]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(4, 30), (10, 100), (20, 200)])
def test_edges_that_chance_gives_to_few_samples_are_warned_of(n, p):
    data = gaussian(n, p, rho=0)
    assert "many_edges" in codes(chosen(data))
    assert codes(chosen(data, gamma=3)) == {"no_edges"}


def test_a_complete_graph_is_found_and_not_warned_of():
    data = gaussian(3000, 5, rho=0) + gaussian(3000, 1, seed=1)
    estimate = chosen(data)
    assert (estimate.parameters["edges"], codes(estimate)) == (10, set())


def test_no_graph_is_scored_that_could_interpolate_the_rows():
    path = chosen(gaussian(9, 40), gamma=0).parameters["path"]
    assert 0 < max(step["edges"] for step in path) <= 40 * 8 / 4


def test_repeated_rows_are_no_evidence():
    rows = gaussian(30, 8, rho=0.5)
    assert chosen(rows.repeat(10, axis=0)).parameters["edges"] == chosen(rows).parameters["edges"]


def test_constant_variables_do_not_raise_the_price_of_an_edge():
    data = gaussian(60, 10, seed=3, rho=0.5)
    padded = np.hstack([data, np.ones((60, 100))])
    assert chosen(padded).parameters["edges"] == chosen(data).parameters["edges"] > 0


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.7])
def test_a_penalty_that_equals_a_published_correlation_counts_no_edge_for_it(rho):
    sent = {"input": "covariance", "n_samples": 500}
    found = widecov.estimate(ar1(6, rho), method="graphical_lasso", select="ebic", **sent)
    assert (found.parameters["path"][0]["edges"], found.parameters["edges"]) == (0, 5)
    assert np.abs(np.diag(found.precision, 1)).min() > 0.05


@pytest.mark.parametrize("n", [10**3, 2 * 10**9])
def test_copies_in_a_published_matrix_are_joined_however_many_the_samples(n):
    blocks = np.kron(np.eye(2), np.ones((3, 3)))
    sent = {"input": "covariance", "n_samples": n}
    found = widecov.estimate(blocks, method="graphical_lasso", select="ebic", **sent)
    assert ((found.precision != 0) == blocks).all()
    ridge = max(1e-3 / n, 1e-9)
    misfit = 6 + 2 * np.log((3 + ridge) * ridge**2)
    expected = n * misfit + 6 * (np.log(n) + 2 * np.log(6))
    assert found.parameters["path"][-1]["score"] == pytest.approx(expected, rel=1e-6)
