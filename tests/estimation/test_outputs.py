"""Every output of every method against its dense formula, by the ways meant for wide data."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.stats import multivariate_normal

import widecov
from tests.support.data import ar1, assert_close, gaussian
from widecov.core import marginals
from widecov.core.estimators import METHODS
from widecov.core.estimators.blend import member_lists
from widecov.estimation.outputs import leading

N, P = 24, 330
UNITS = np.exp(np.sin(np.arange(P)))
DATA, POINTS = (
    (gaussian(n, P, seed=seed) + gaussian(n, 2, seed=seed + 1) @ gaussian(2, P, seed=9)) * UNITS + 3
    for n, seed in ((N, 0), (6, 2))
)
GAPPY = POINTS.copy()
for row, share in zip(GAPPY[1:], (0.01, 0.3, 0.6, 0.97, 1), strict=True):
    row[np.random.default_rng(1).random(P) < share] = np.nan
SUBSET = [200, 3, 77, 329, 4]

CASES = {name: {"method": name} for name in METHODS}
CASES["graphical_lasso"] |= {"penalty": 0.7}
CASES["banded_covariance"] |= {"bandwidth": 3}
CASES["wide blend"] = CASES["unsearched blend"] = {"method": "blend"}
for name in ("wide blend", "cholesky", "banded_precision"):
    CASES[f"standardised {name}"] = CASES[name] | {"standardize": True}


@pytest.fixture(params=CASES)
def estimate(request, monkeypatch):
    """Also gives the covariance, from which all else is worked out."""
    monkeypatch.setattr(marginals, "DENSE_VARIABLES", 70)
    monkeypatch.setattr(leading, "_SMALL", 0)
    if " blend" in request.param:
        monkeypatch.setattr(member_lists, "WIDEST_DENSE", 100)
        monkeypatch.setattr(
            member_lists, "WIDEST_SEARCHED", 100 if "unsearched" in request.param else P
        )
    options = CASES[request.param]
    if METHODS[options["method"]].needs_truth:
        options = options | {"truth": ar1(P)}
    return lambda *outputs, **more: widecov.estimate(DATA, outputs=outputs, **options, **more)


def top_pairs(partial, count):
    first, second = np.triu_indices(len(partial), 1)
    order = np.argsort(-np.abs(partial[first, second]))[:count]
    return partial[first[order], second[order]]


def test_each_output_is_its_dense_formula(estimate):
    asked = "covariance", "whitened", "product", "solution", "variances", "links", "components"
    got = estimate(*asked, points=POINTS, rhs=POINTS, top=12)
    sigma, precision = got.covariance, np.linalg.inv(got.covariance)
    lower = np.linalg.cholesky(sigma)
    assert_close(got.whitened, solve_triangular(lower, (POINTS - got.mean).T, lower=True).T, 1e-8)
    assert_close(got.product, POINTS @ sigma, 1e-8)
    assert_close(got.solution, POINTS @ precision, 1e-8)
    assert_close(got.variances, np.diag(sigma), 1e-8)
    assert got.diagnostics["trace"] == pytest.approx(np.trace(sigma), rel=1e-8)
    assert got.diagnostics["log_det"] == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-6)

    partial = -precision / np.sqrt(np.outer(*[np.diag(precision)] * 2))
    first, second, values = got.links.values()
    assert (first < second).all()
    assert len({*zip(first, second, strict=True)}) == 12
    assert np.abs(values - partial[first, second]).max() < 1e-8
    assert np.abs(np.abs(values) - np.abs(top_pairs(partial, 12))).max() < 1e-8

    values, vectors = got.components.values()
    assert values == pytest.approx(np.linalg.eigvalsh(sigma)[::-1][:12], rel=1e-8)
    assert_close(vectors @ sigma / values[:, None], vectors, 1e-8)
    assert_close(vectors @ vectors.T, np.eye(12), 1e-8)
    assert (vectors.max(axis=1) >= -vectors.min(axis=1)).all()


@pytest.mark.slow
def test_a_point_with_gaps_is_scored_and_filled_from_its_other_cells(estimate):
    got = estimate("covariance", "filled", "mahalanobis", "log_likelihood", points=GAPPY)
    assert "gaps_in_points" in [warning["code"] for warning in got.warnings]
    for index, point in enumerate(GAPPY[:-1]):
        seen = ~np.isnan(point)
        among, deviation = got.covariance[np.ix_(seen, seen)], (point - got.mean)[seen]
        solved = np.linalg.solve(among, deviation)
        assert got.mahalanobis[index] == pytest.approx(deviation @ solved, rel=1e-8)
        density = multivariate_normal(cov=among).logpdf(deviation)
        assert got.log_likelihood[index] == pytest.approx(density, rel=1e-8)
        assert_close(got.filled[index], got.mean + got.covariance[:, seen] @ solved, 1e-8)
        assert (got.filled[index, seen] == point[seen]).all()
    assert (got.mahalanobis[-1], got.log_likelihood[-1]) == (0, 0)
    assert (got.filled[-1] == got.mean).all()


@pytest.mark.slow
def test_a_subset_cuts_each_output_of_the_whole_fit(estimate):
    square = "covariance", "precision", "correlation", "partial_correlation"
    by_column = "variances", "solution", "product", "whitened", "filled"
    asked, rows = (*square, *by_column, "components", "links"), {"points": POINTS, "rhs": POINTS}
    whole, cut = estimate(*asked, **rows), estimate(*asked, **rows, subset=np.add(SUBSET, 1))
    assert (cut.subset, cut.n_variables) == (SUBSET, P)
    for name in square:
        matrix = getattr(cut, name)
        assert np.allclose(matrix, getattr(whole, name)[np.ix_(SUBSET, SUBSET)], 1e-8, 1e-10)
        assert (matrix == matrix.T).all()
    for name in (*by_column, "mean"):
        assert_close(getattr(cut, name), getattr(whole, name)[..., SUBSET], 1e-8)
    assert_close(cut.components["vectors"], whole.components["vectors"][:, SUBSET], 1e-8)
    first, second, values = cut.links.values()
    assert ({*first, *second}, len(values)) == ({*SUBSET}, 10)
    assert np.abs(values - whole.partial_correlation[first, second]).max() < 1e-8
