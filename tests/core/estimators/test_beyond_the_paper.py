"""The methods with no closed form, by what they are for."""

import numpy as np
import pytest
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits

from tests.support import literal
from tests.support.data import assert_close, fit, gaussian
from widecov.core.estimators import auto as auto
from widecov.core.estimators.kernel import NonlinearShrinkage
from widecov.core.estimators.spectral import fit_population

SPECTRA = {
    "two blocks": np.repeat([100.0, 0.75], [25, 75]),
    "power law": 1 / np.arange(1, 101),
    "spiked": np.array([300, 50, 20, *np.ones(97)]),
}


def held_out(name, train, test):
    return fit(name, train).form.log_likelihood(test - train.mean(axis=0)).mean() / train.shape[1]


def factor_data(n, p, rank, seed=0):
    random = np.random.default_rng(seed)
    common = random.standard_normal((n, rank)) @ random.standard_normal((rank, p))
    return common + random.standard_normal((n, p)) * random.uniform(0.3, 2, p)


@pytest.mark.slow
@pytest.mark.parametrize("n", [50, 100, 300])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_spectral_under_each_loss(spectrum, n):
    truth, totals = np.diag(SPECTRA[spectrum]), np.zeros(4)
    for seed in range(6):
        data = gaussian(n, 100, seed, rho=0) @ np.sqrt(truth)
        vectors = np.linalg.svd(data)[2]
        inverses = vectors**2 @ (1 / np.diag(truth))
        inverses[n:] = inverses[n:].sum() / max(100 - n, 1)
        ours = {
            loss: fit("spectral", data, center=False, loss=loss).form.covariance
            for loss in ("stein", "frobenius")
        }
        totals += [
            literal.stein(ours["stein"], truth),
            literal.stein(vectors.T / inverses @ vectors, truth),
            np.sum((ours["frobenius"] - truth) ** 2),
            np.sum((literal.qis(data, n) - truth) ** 2),
        ]
    stein, best_for_these_eigenvectors, frobenius, frobenius_of_qis = totals
    assert 1 <= stein / best_for_these_eigenvectors < 1.25
    assert (
        frobenius / frobenius_of_qis < 1.15
    )  # with spikes, both are mostly noise in a few eigenvalues


def test_the_population_spectrum_is_recovered():
    data = gaussian(150, 300, rho=0) * np.sqrt(np.repeat([20.0, 1.0], [60, 240]))
    population = fit_population(np.linalg.svd(data, compute_uv=False) ** 2 / 150, 300, 150)
    small = population.values < 5
    assert population.weights[small].sum() == pytest.approx(0.8, abs=0.03)
    assert population.weights[small] @ population.values[small] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize(("n", "p"), [(20, 40), (45, 10)])
def test_cross_validated_against_explicit_folds(n, p):
    data, totals = gaussian(n, p), np.zeros(p)
    for rows in np.array_split(np.arange(n), 5):
        train = np.delete(data, rows, axis=0)
        vectors = np.linalg.svd(train - train.mean(axis=0))[2]
        squares = np.sum(((data[rows] - train.mean(axis=0)) @ vectors.T) ** 2, axis=0)
        null = squares[len(train) - 1 :]
        null[:] = null.sum() / max(len(null), 1)
        totals += squares * len(train) / (len(train) + 1)
    values = literal.isotonic_regression(totals / n, increasing=False)
    vectors = np.linalg.svd(data - data.mean(axis=0))[2]
    assert_close(fit("cross_validated", data).form.covariance, vectors.T * values @ vectors)


def test_factor_finds_the_rank_and_unbiased_variances():
    data = factor_data(4000, 150, 3)
    estimate = fit("factor", data[:80])
    assert estimate.parameters == {"rank": 3}
    residuals = estimate.form.factors()["diagonal"]
    expected = fit("factor", data, rank=3).form.factors()["diagonal"]
    assert residuals.mean() == pytest.approx(expected.mean(), rel=0.04)
    assert np.corrcoef(residuals, expected)[0, 1] > 0.9


def test_the_bandwidth_of_an_autoregression_is_found():
    assert fit("banded_precision", gaussian(60, 100, rho=0.9)).parameters == {"bandwidth": 1}
    assert fit("banded_precision", gaussian(60, 100, rho=0)).parameters == {"bandwidth": 0}


@pytest.mark.parametrize(
    ("data", "expected"),
    [(gaussian(50, 120, rho=0.95), "banded_precision"), (factor_data(60, 120, 3), "factor")],
    ids=["ordered", "factors"],
)
def test_auto_picks_the_structure_and_returns_that_estimate(data, expected):
    estimate = fit("auto", data)
    chosen, candidates = estimate.parameters, estimate.parameters["candidates"]
    assert chosen["selected"] == candidates[0]["method"] == expected
    assert [c["score"] for c in candidates] == sorted(
        (c["score"] for c in candidates), reverse=True
    )
    same = fit(expected, data, standardize=chosen["standardize"], **candidates[0]["parameters"])
    assert (estimate.form.covariance == same.form.covariance).all()


def test_auto_scores_are_held_out_likelihoods():
    data, total = gaussian(23, 30) * 7, 0
    for rows in np.array_split(np.arange(23), 5):
        total += LedoitWolf().fit(np.delete(data, rows, axis=0)).score(data[rows]) * len(rows)
    candidates = fit("auto", data).parameters["candidates"]
    scores = {(c["method"], c["standardize"]): c["score"] for c in candidates}
    assert scores["ledoit_wolf", False] == pytest.approx(total / data.size, abs=1e-7)


@pytest.mark.parametrize("duplicate", [1, 20, 39])
def test_auto_survives_near_duplicates_where_the_kernel_formulas_collapse(duplicate):
    data = factor_data(240, 100, 5)
    train, test = data[:40].copy(), data[40:]
    clean = held_out("auto", train, test)
    train[duplicate] = train[0] * (1 + 1e-3 * gaussian(1, 100, rho=0)[0])
    assert held_out("qis", train, test) < clean - 10
    assert held_out("auto", train, test) > clean - 0.05


def test_auto_distrusts_the_variances_of_pixels_that_rarely_light():
    images = np.random.default_rng(0).permutation(load_digits().data)
    gains = [
        held_out("auto", train, images[1000:]) - held_out("ledoit_wolf", train, images[1000:])
        for train in np.split(images[:400], 10)
    ]
    assert np.mean(gains) > 0.05


def test_auto_distrusts_neighbours_that_once_jumped_together():
    data = gaussian(60, 40, rho=0.5)
    assert fit("auto", data).parameters["selected"] == "banded_precision"
    data[30, 10] = 30
    data[:, 11] = data[:, 10] + 0.05 * data[:, 11]
    candidates = fit("auto", data).parameters["candidates"]
    banded = next(c for c in candidates if c["method"] == "banded_precision")
    precision = fit("banded_precision", data, **banded["parameters"]).form.precision
    squares = (data - data.mean(axis=0))[30, 10:12] ** 2
    assert banded["penalty"] == pytest.approx(
        0.1 * squares @ np.diag(precision)[10:12] / 2 / data.size
    )


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_auto_on_very_few_samples(n):
    data = gaussian(n, 50)
    estimate = fit("auto", data)
    assert 0.3 < estimate.form.diagonal().sum() / data.var(axis=0, ddof=1).sum() < 3
    assert estimate.form.condition_number() < 1e4
    assert all((c["score"] is None) == (n < 4) for c in estimate.parameters["candidates"])


def test_auto_leaves_out_a_failing_candidate_with_its_reason(monkeypatch):
    monkeypatch.setattr(auto, "_CANDIDATES", (NonlinearShrinkage(), *auto._CANDIDATES))
    parameters = fit("auto", gaussian(6, 10)).parameters
    failed = [c for c in parameters["candidates"] if c["score"] is None]
    assert {c["method"] for c in failed} == {"nonlinear_shrinkage"}
    assert "at least 9 samples" in failed[0]["error"]
