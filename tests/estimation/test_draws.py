"""`draws`, against the dense formulas."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.wide_data import with_drivers
from widecov.core import marginals
from widecov.core.estimators import METHODS
from widecov.core.estimators.blend import member_lists

P, COUNT = 12, 40_000
DATA = with_drivers(10, P) * np.linspace(1, 3, P) + 5
GAPS = np.arange(P) % 3 > 0


def assert_law(draws, mean, covariance):
    """The draws, once whitened by the covariance, have no mean and the identity as theirs."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    bound = 6 / np.sqrt(len(draws))
    assert np.abs(white.mean(axis=1)).max() < bound
    assert np.abs(white @ white.conj().T / len(draws) - np.eye(len(white))).max() < bound


def assert_both_laws(data, point, **options):
    free = widecov.estimate(data, outputs="draws,covariance", count=COUNT, **options)
    mean, matrix = free.mean, free.covariance
    assert_law(free.draws, mean, matrix)
    points = np.where(GAPS, np.nan, point)
    given = widecov.estimate(data, outputs="draws", points=points, count=COUNT, **options)
    slopes = np.linalg.solve(matrix[~GAPS][:, ~GAPS], matrix[~GAPS][:, GAPS]).conj().T
    left = matrix[GAPS][:, GAPS] - slopes @ matrix[~GAPS][:, GAPS]
    assert_law(given.draws[:, GAPS], mean[GAPS] + slopes @ (point - mean)[~GAPS], left)
    assert (given.draws[:, ~GAPS] == point[~GAPS]).all()
    assert "unused_arrays" not in [warning["code"] for warning in given.warnings]


@pytest.mark.parametrize("method", METHODS)
def test_each_methods_draws_follow_its_law_also_given_a_point(method):
    options = {"bandwidth": 2} if method.startswith("banded") else {}
    assert_both_laws(DATA, DATA[0] + 1, method=method, truth=np.eye(P), **options)


@pytest.mark.parametrize("options", [{"standardize": True}, {"periods": 12}, {"center": False}])
def test_they_follow_the_options(options):
    assert_both_laws(DATA, DATA[0] + 1, method="oas", **options)


@pytest.mark.parametrize("method", ["cholesky", "blend"])
def test_complex_draws_are_circular(method):
    data = DATA + 1j * gaussian(10, P)
    assert_both_laws(data, data[0] + 1j, method=method)
    got = widecov.estimate(data, method=method, outputs="draws,variances", count=COUNT)
    assert np.abs(np.mean((got.draws - got.mean) ** 2, axis=0) / got.variances).max() < 0.05


@pytest.mark.parametrize("method", ["blend", "oas", "banded_precision"])
def test_the_ways_of_wide_data_give_the_same_law(method):
    with (
        mock.patch.object(member_lists, "WIDEST_DENSE", 2),
        mock.patch.multiple(marginals, DENSE_VARIABLES=2, FEW_GAPS=2),
    ):
        assert_both_laws(DATA + 3 * gaussian(10, 1), DATA[0] + 1, method=method)


def test_a_seed_repeats_them_and_a_subset_or_a_count_only_cuts_them():
    def drawn(**options):
        return widecov.estimate(DATA, method="blend", outputs="draws", **options).draws

    usual = drawn()
    assert usual.shape == (100, P)
    assert_close(drawn(seed=0, count=7, subset=[5, 2]), usual[:7, [4, 1]])
    assert not np.isin(drawn(seed=1), usual).any()


def test_a_points_covariates_move_its_draws():
    ages, point = np.arange(10.0), np.full(P, np.nan)
    asked = {"covariates": ages, "points": point, "point_covariates": [20.0], "count": COUNT}
    got = widecov.estimate(DATA, method="oas", outputs="draws,covariance", **asked)
    slope, intercept = np.polyfit(ages, DATA, 1)
    assert_law(got.draws, intercept + 20 * slope, got.covariance)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outputs": "draws", "points": DATA[:2]}, "has 2 rows"),
        ({"outputs": "draws", "points": DATA[0]}, "has no gap"),
        ({"outputs": "variances", "count": 5}, "belong to `draws`"),
        ({"outputs": "variances", "seed": 0}, "belong to `draws`"),
        ({"outputs": "draws", "count": 0}, "count"),
        ({"outputs": "draws", "seed": -1}, "seed"),
    ],
)
def test_what_they_cannot_use_is_refused(options, words):
    for call in (widecov.fit(DATA).outputs, lambda **own: widecov.estimate(DATA, **own)):
        with pytest.raises(widecov.WidecovError, match=words):
            call(**options)


def test_points_that_serve_another_output_are_passed_over_with_a_warning():
    got = widecov.estimate(DATA, method="oas", points=DATA[:2], outputs="draws,mahalanobis")
    assert_close(got.draws, widecov.estimate(DATA, method="oas", outputs="draws").draws)
    assert [warning["code"] for warning in got.warnings] == ["unused_arrays"]


def test_the_draws_of_a_covariance_are_said_to_lack_its_mean():
    sent = {"input": "covariance", "n_samples": 10, "method": "oas"}
    got = widecov.estimate(np.cov(DATA.T), outputs="draws", **sent)
    assert [warning["code"] for warning in got.warnings] == ["unknown_mean"]


def test_the_command_line_takes_a_count_and_a_seed(tmp_path):
    np.save(source := tmp_path / "data.npy", DATA)
    flags = ["--outputs", "draws", "--count", "3", "--seed", "5", "--local"]
    command = ["estimate", source, *flags, "-o", target := tmp_path / "draws.npy"]
    subprocess.run([sys.executable, "-m", "widecov", *command], check=True, capture_output=True)
    assert_close(np.load(target), widecov.estimate(DATA, outputs="draws", count=3, seed=5).draws)
