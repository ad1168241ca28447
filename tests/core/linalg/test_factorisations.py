"""Every path to the pivoted factor and the eigenpairs, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg

from tests.support.data import fit, gaussian, prepare, public_data, with_singular_values
from widecov.core.linalg import eigen, pivoting

CASES = {
    "wide": lambda: gaussian(40, 90),
    "square": lambda: gaussian(60, 60),
    "tall": lambda: gaussian(5000, 20),
    "many shortlists": lambda: np.random.default_rng(0).standard_normal((50, 20_000)),
    "guessed pivots": lambda: (
        np.random.default_rng(1).standard_normal((90, 30_000)) * np.linspace(0.8, 1.2, 30_000)
    ),
    "spread over cores": lambda: np.random.default_rng(2).standard_normal((70, 40_000)),
    "few pivots": lambda: np.random.default_rng(0).standard_normal((260, 1500)),
    "mixed units": lambda: gaussian(30, 50) * np.geomspace(1e-40, 1e40, 50),
    "span 1e10, wide": lambda: with_singular_values(40, 90, 1e10),
    "span 1e10, very wide": lambda: with_singular_values(40, 4000, 1e10),
    "span 1e10, tall": lambda: with_singular_values(300, 30, 1e10),
    "span 1e4": lambda: with_singular_values(40, 90, 1e4),
    "gasoline": lambda: np.load(public_data("gasoline.npy")),
}
EASY = ("wide", "tall", "few pivots")
# The public data set may be absent, and `make check` skips nothing.
NAMES = [
    pytest.param(name, marks=pytest.mark.slow) if name == "gasoline" else name for name in CASES
]


@pytest.mark.parametrize("path", ["pivoted_factor", "by_search", "from_gram"])
@pytest.mark.parametrize("case", NAMES)
def test_pivoted_factor(case, path):
    sample = prepare(CASES[case](), center=False)
    if path == "from_gram" and sample.p > 2500:
        sample = prepare(sample.values[:, :2500], center=False)
    rank = min(sample.values.shape)
    factor = getattr(pivoting, path)(sample.values, rank, sample.noise)
    if path == "from_gram" and (factor is None or "1e10" in case):
        assert factor is None
        assert case not in EASY
        return
    triangle, order = scipy.linalg.qr(sample.values, mode="r", pivoting=True)
    expected = (triangle[:rank] * np.sign(np.diag(triangle))[:, None])[:, np.argsort(order)]
    assert list(factor.pivots) == list(order[:rank])
    # Both are exact for data that differ by rounding in each column.
    error = np.abs(factor.rows - expected).max(axis=1) / np.abs(np.diag(triangle))
    assert error.max() < (1e-4 if "1e10" in case else 1e-9)


@pytest.mark.parametrize("case", [case for case in NAMES if case != "mixed units"])
def test_eigenpairs(case):
    sample = prepare(CASES[case](), center=False)
    singular = np.linalg.svd(sample.values, compute_uv=False)
    quick = eigen.from_gram(
        sample.values, eigen.smaller_gram(sample.values), sample.m, sample.noise
    )
    assert quick is not None if case in EASY else quick is None or "span" not in case
    for pairs in (sample.eigenpairs, eigen.from_factor(sample.factor, sample.m)):
        tolerance = 1e-5 if "1e10" in case else 1e-9
        np.testing.assert_allclose(np.sqrt(pairs.values * sample.m), singular, rtol=tolerance)
        assert np.abs(pairs.vectors @ pairs.vectors.T - np.eye(len(singular))).max() < 1e-9
        lengths = np.linalg.norm(sample.values @ pairs.vectors.T, axis=0)
        np.testing.assert_allclose(lengths, singular, rtol=tolerance)


@pytest.mark.parametrize("p", [30, 3000])
def test_ties_go_to_the_lowest_index(p):
    for seed in range(10):
        data = np.random.default_rng(seed).standard_normal((12, p))
        assert prepare(data, standardize=True).factor.pivots[0] == 0
        assert prepare(np.hstack([data, data])).factor.pivots.max() < p


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("shape", [(40, 100), (300, 30), (30, 5000)])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_rank_is_judged_at_the_precision_of_arrival(dtype, shape, unit):
    random = np.random.default_rng(1)
    data = random.standard_normal((shape[0], 5)) @ random.standard_normal((5, shape[1]))
    assert prepare((data * (1 if dtype == np.float16 else unit)).astype(dtype)).rank == 5


@pytest.mark.parametrize("n", [99, 100, 101, 102])
def test_float32_data_of_full_rank_keep_it(n):
    assert prepare(gaussian(n, 100).astype(np.float32)).rank == min(n - 1, 100)


def test_a_large_dependent_column_does_not_hide_small_real_ones():
    data = gaussian(200, 30, rho=0.999) * np.geomspace(1e-12, 1e12, 30)
    sums = data[:, -6:] @ np.random.default_rng(0).integers(1, 4, (6, 4))
    factor = prepare(np.hstack([data, sums])).factor
    assert factor.rank == 30
    assert set(range(24)) <= set(factor.pivots)


@pytest.mark.parametrize("name", ["cholesky", "banded_precision", "banded_covariance"])
def test_eigenvalues_in_mixed_units(name):
    units = np.random.default_rng(0).permutation(np.geomspace(1e-40, 1e40, 30))
    form = fit(name, gaussian(200, 30) * units).form
    values, _, _, scale, *_ = scipy.linalg.lapack.dgejsv(
        np.linalg.cholesky(form.covariance).T, joba=2
    )
    np.testing.assert_allclose(form.eigenvalues(), (values * scale[0] / scale[1]) ** 2, rtol=1e-8)


@pytest.mark.parametrize("name", ["qis", "nonlinear_shrinkage", "spectral", "cross_validated"])
def test_eigenvalue_methods_at_the_edge_of_what_is_resolved(name):
    low_rank = gaussian(101, 3) @ gaussian(3, 100, seed=1)
    assert fit(name, low_rank).form.diagonal().sum() == pytest.approx(low_rank.var(0).sum(), 0.1)
    for unit, codes in ((1e12, []), (1e15, ["mixed_units"])):
        estimate = fit(name, gaussian(200, 20) * [unit, *np.ones(19)])
        assert [notice.code for notice in estimate.notices] == codes
        assert estimate.form.diagonal()[1:].max() < (1e5 if codes else 2)


def test_exact_sums_among_trending_series():
    data = np.cumsum(np.cumsum(gaussian(400, 60), axis=0), axis=0) * np.geomspace(1e-3, 1e3, 60)
    data = np.round(data + 1e5 * gaussian(400, 1, seed=3))
    factor = prepare(np.hstack([data, data[:, 40:45] + data[:, 50:55]])).factor
    assert factor.rank == 60
    assert (factor.rows[np.arange(60), factor.pivots] > 0).all()
