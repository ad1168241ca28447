import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from tests.support.data import (
    ar1,
    assert_close,
    correlation_of,
    fit,
    gaussian,
    prepare,
    three_pairs,
)
from widecov.core.estimators.blend import member_lists, member_models
from widecov.core.estimators.blend.lift import Lift
from widecov.core.estimators.blend.member_models import Clusters
from widecov.core.estimators.blend.regressions import Band
from widecov.core.estimators.blend.views import FULL, Care, Views
from widecov.core.forms import Whitened
from widecov.core.linalg.kalman import LowRankFilter
from widecov.core.treatments.robust import estimate_sizes

DATA = gaussian(30, 110) + gaussian(30, 1, seed=1)


def dense_whitener(member, data, sizes=None):
    """With the `sizes` of its rows, as a fold has it."""
    care = FULL if sizes is None else Care(is_rough=True, sizes=lambda: sizes)
    view = Views(prepare(data), care).named(member[0])
    return member[1].whitener(view).upper().T / view.scale


def test_it_is_the_best_weighted_sum_of_its_members_factors():
    """Dense matrices, a literal likelihood and a general optimiser give the same."""
    estimate, members = fit("blend", DATA), member_lists.DENSE
    reported = {(row["view"], row["model"]): row for row in estimate.parameters["members"]}
    rows = [reported[view, model.label] for view, model in members]
    weights = np.array([row["weight"] for row in rows])
    total = np.tensordot(weights, [dense_whitener(member, DATA) for member in members], 1)
    added = Lift(prepare(DATA)).rows_for(Whitened(total.T))
    assert_close(estimate.form.covariance, np.linalg.inv(total.T @ total) + added.T @ added)

    folds, sizes = [], estimate_sizes(prepare(DATA))
    for held_out in np.arange(30).reshape(5, 6)[[1, 3, 0, 4, 2]]:
        train, own = np.delete(DATA, held_out, axis=0), np.delete(sizes, held_out)
        whiteners = np.array([dense_whitener(member, train, own) for member in members])
        folds.append((whiteners, DATA[held_out] - train.mean(axis=0)))

    def score(w, count=5):
        sums = [(np.tensordot(w, whiteners, 1), test) for whiteners, test in folds[:count]]
        parts = [np.log(np.diag(W)).mean() - np.mean((y @ W.T) ** 2) / 2 for W, y in sums]
        return np.mean(parts) - np.log(2 * np.pi) / 2

    def best(among):
        bounds = [(1e-9, None if is_in else 1e-9) for is_in in among]
        return -minimize(lambda w: -score(w), np.where(among, 0.06, 1e-9), bounds=bounds).fun

    assert estimate.parameters["score"] == pytest.approx(score(weights))
    # How many folds each member was in.
    counts = [
        next(count for count in (5, 3, 2) if row["score"] == pytest.approx(score(w, count)))
        for row, w in zip(rows, np.eye(len(rows)), strict=True)
    ]
    stayed = np.equal(counts, 5)
    assert 2 in counts
    assert not weights[~stayed].any()
    assert score(weights) > best(stayed) - 1e-4
    assert score(weights) > best(np.ones(len(rows), bool)) - 2e-3


@pytest.mark.parametrize("p", [2, 3, 40])
def test_a_trees_correlations_are_scipys(p):
    tree = linkage(pdist(gaussian(p, 6), "correlation"), "average")
    half = member_models._tree_correlations(tree)
    assert_close(half + half.T, squareform(np.maximum(1 - cophenet(tree), 0)))


@pytest.mark.parametrize("member", member_lists.DENSE, ids=lambda m: f"{m[0]} {m[1].label}")
def test_each_member_is_one_triangular_matrix_however_it_is_applied(member):
    whitener, rows = (
        member[1].whitener(Views(prepare(DATA)).named(member[0])),
        gaussian(3, 110, seed=2),
    )
    upper = whitener.upper()
    assert not np.tril(upper, -1).any()
    assert_close(whitener.diagonal, np.diag(upper))
    assert_close(whitener.apply(rows), rows @ upper)
    assert_close(whitener.apply_transposed(rows), rows @ upper.T)


def test_the_kalman_filter_is_the_inverse_cholesky_factor():
    loadings, diagonal, weights = gaussian(250, 3), np.linspace(1, 2, 250), np.array([4, 1, -1e-4])
    expected = np.linalg.inv(
        np.linalg.cholesky(np.diag(diagonal) + loadings * weights @ loadings.T)
    )
    assert_close(LowRankFilter(diagonal, loadings, weights).apply(np.eye(250)), expected.T)


def test_a_band_member_is_banded_precision():
    data = np.clip(gaussian(40, 12), -2, 2)
    whitener = dense_whitener(("standard", Band(3)), data)
    expected = fit("banded_precision", data, bandwidth=3).form.precision
    assert_close(whitener.T @ whitener, expected, 1e-4)


def test_clusters_find_shuffled_blocks():
    groups = np.random.default_rng(0).permutation(np.arange(30) % 3)
    data = gaussian(400, 3, rho=0)[:, groups] + gaussian(400, 30, seed=1, rho=0)
    whitener = dense_whitener(("standard", Clusters()), data)
    assert (
        np.abs(
            np.linalg.inv(whitener.T @ whitener) - np.equal.outer(groups, groups) - np.eye(30)
        ).max()
        < 0.5
    )


def test_it_beats_any_one_model_where_two_structures_mix():
    test = gaussian(500, 110, seed=5) + gaussian(500, 1, seed=6) - DATA.mean(axis=0)
    scores = {
        name: fit(name, DATA).form.log_likelihood(test).mean()
        for name in ("blend", "auto", "banded_precision", "factor", "ledoit_wolf")
    }
    assert max(scores, key=scores.get) == "blend"


def test_a_few_strong_pairs_come_back():
    cases = [three_pairs(seed) for seed in range(4)]
    assert np.mean([correlation_of("blend", data)[pairs] for data, pairs in cases]) > 0.6


def test_series_that_once_jumped_together_may_jump_apart():
    data = gaussian(80, 20, rho=0)
    data[40, :2] = 60
    apart = np.eye(20)[:1] * 60
    trusting = fit("banded_precision", data, bandwidth=1).form.mahalanobis(apart)
    form = fit("blend", data).form
    assert form.mahalanobis(apart) < trusting / 8
    assert np.median(np.diagonal(form.covariance)[2:]) < 2.5  # nor by widening everything much


@pytest.mark.parametrize("rows", [24, 30], ids=["in a fold", "on all the samples"])
def test_a_member_that_fails_is_left_out_and_named(monkeypatch, rows):
    sound = Band.fit

    def failing(self, view):
        if view.sample.n == rows:
            raise np.linalg.LinAlgError("made to fail")
        return sound(self, view)

    monkeypatch.setattr(Band, "fit", failing)
    estimate = fit("blend", gaussian(30, 40, rho=0.9))
    failed = [row for row in estimate.parameters["members"] if row["error"]]
    assert failed
    for row in failed:
        assert ("band" in row["model"], row["weight"], row["score"]) == (True, 0, None)
        assert "made to fail" in row["error"]
    assert np.linalg.eigvalsh(estimate.form.covariance)[0] > 0


@pytest.mark.parametrize("p", [60, 400])
@pytest.mark.parametrize("kind", ["copies", "low rank"])
def test_variables_that_follow_exactly_from_a_few_keep_their_variances(kind, p):
    few = gaussian(70, 10, rho=0)
    data = np.repeat(few, p // 10, axis=1) if kind == "copies" else few @ gaussian(10, p, rho=0)
    ratios = fit("blend", data).form.diagonal() / data.var(axis=0)
    assert 0.5 < np.median(ratios) < 2


@pytest.mark.parametrize("shape", [(3, member_lists.WIDEST_DENSE + 1), (3, 20)])
def test_where_it_cannot_blend_it_is_auto_and_says_so(shape):
    data = np.random.default_rng(0).standard_normal(shape)
    ours, auto = fit("blend", data), fit("auto", data)
    assert (ours.parameters, ours.notices[-1].code) == (auto.parameters, "blend_replaced")
    assert (ours.form.diagonal() == auto.form.diagonal()).all()


def test_with_many_samples_it_nears_the_truth():
    assert np.abs(fit("blend", gaussian(4000, 8)).form.covariance - ar1(8)).max() < 0.1
