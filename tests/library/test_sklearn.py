import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.covariance import EmpiricalCovariance, LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import widecov
from tests.support.data import ar1, assert_close, gaussian
from widecov.estimation.options.method_choice import MethodChoice
from widecov.sklearn import EstimateWarning, WideCovariance
from widecov.vocabulary.arrays import KNOWLEDGE_ARRAYS

DATA, NEW = gaussian(20, 30) + 1, gaussian(5, 30, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::widecov.sklearn.EstimateWarning")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")  # the array API's
@pytest.mark.parametrize(
    "parameters", [{}, {"method": "cholesky"}, {"method": "qis", "missing": "mean"}], ids=str
)
def test_it_passes_scikit_learns_checks(parameters):
    outcomes = check_estimator(WideCovariance(**parameters), on_fail=None)
    for outcome in outcomes:  # the formulas of `cholesky` and `qis` hold for equal weights only
        assert outcome["status"] != "failed" or (parameters and "equal weights" in str(outcome))
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30


def test_it_takes_every_option_of_a_method():
    # A comparison picks among the arrays by `knowledge`, where an estimator is given its own.
    expected = MethodChoice.model_fields.keys() - {"knowledge"} | {*KNOWLEDGE_ARRAYS}
    assert expected <= WideCovariance().get_params().keys()


@pytest.mark.parametrize("assume_centered", [False, True])
def test_it_can_stand_in_for_ledoit_wolf(assume_centered):
    ours = WideCovariance("ledoit_wolf", assume_centered=assume_centered).fit(DATA)
    theirs = LedoitWolf(assume_centered=assume_centered).fit(DATA)
    for name in ("location_", "covariance_", "precision_"):
        assert_close(getattr(ours, name), getattr(theirs, name))
    assert_close(ours.mahalanobis(NEW), theirs.mahalanobis(NEW))
    assert ours.score(NEW) == pytest.approx(theirs.score(NEW))
    assert ours.error_norm(ar1(30)) == pytest.approx(theirs.error_norm(ar1(30)))


def test_it_equals_the_library_and_names_the_features():
    frame = pd.DataFrame(DATA).add_prefix("v").assign(v3=1.0)
    fitted, expected = WideCovariance().fit(frame), widecov.estimate(frame, method="blend")
    assert_close(fitted.precision_, expected.precision, 1e-12)
    assert (fitted.parameters_, fitted.warnings_) == (expected.parameters, expected.warnings)
    assert "'v3'" in fitted.warnings_[0]["message"]
    density = multivariate_normal(expected.mean, expected.covariance)
    assert fitted.score(frame) == pytest.approx(density.logpdf(frame).mean())


def test_scoring_wide_data_forms_no_dense_matrix():
    data = np.random.default_rng(0).standard_normal((10, 200_000))  # 320 GB, if it did
    assert WideCovariance("oas").fit(data).mahalanobis(data[:2]).shape == (2,)


def test_it_sharpens_a_discriminant_analysis():
    shift = np.resize([0.15, -0.15], 100)
    labels = np.arange(1040) % 2
    samples = gaussian(1040, 100, rho=0.9) + np.outer(labels, shift)

    def accuracy(estimator):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return model.fit(samples[:40], labels[:40]).score(samples[40:], labels[40:])

    assert accuracy(WideCovariance()) > max(0.8, accuracy(LedoitWolf()))


def test_a_grid_search_chooses_among_methods():
    search = GridSearchCV(WideCovariance(), {"method": ["cholesky", "oas", "banded_precision"]})
    assert search.fit(gaussian(40, 60, rho=0.9)).best_params_ == {"method": "banded_precision"}


def test_a_wrong_parameter_is_a_value_error_with_a_code():
    with pytest.raises(ValueError, match="does not use `rank`") as refusal:
        WideCovariance("oas", rank=2).fit(DATA)
    assert refusal.value.code == "invalid_option"


def test_masked_cells_are_gaps():
    masked = np.ma.masked_greater(np.where(np.eye(20, 30), 1e20, DATA), 1e19)
    with pytest.raises(ValueError, match="NaN"):
        WideCovariance("oas").fit(masked)
    ours, plain = (
        WideCovariance("oas", missing="mean").fit(x) for x in (masked, masked.filled(np.nan))
    )
    assert_close(ours.covariance_, plain.covariance_)
    for rows in (list(masked), np.where(masked.mask, pd.NA, masked.data)):
        assert_close(ours.fit(rows).covariance_, plain.covariance_)
    assert_close(ours.mahalanobis(masked), plain.mahalanobis(masked.filled(np.nan)))


def test_its_warnings_reach_python():
    with pytest.warns(EstimateWarning, match="^constant_variables: ") as caught:
        WideCovariance("oas").fit(np.column_stack([DATA, np.ones(20)]))
    assert caught[0].filename == __file__


def test_sample_weights():
    weights = np.linspace(0, 3, 20)
    ours = WideCovariance("oas").fit(DATA, sample_weight=weights)
    assert_close(ours.location_, np.average(DATA, axis=0, weights=weights))
    assert_close(
        ours.covariance_, widecov.estimate(DATA, method="oas", sample_weights=weights).covariance
    )
    assert ours.score(NEW, sample_weight=[1, 0, 0, 0, 0]) == pytest.approx(ours.score(NEW[:1]))


def test_its_matrices_can_be_changed_and_the_rest_follows():
    ours = WideCovariance("oas").fit(DATA)
    covariance, distances = ours.covariance_.copy(), ours.mahalanobis(NEW)
    ours.covariance_ *= 2
    assert_close(ours.precision_, np.linalg.inv(2 * covariance))
    assert_close(ours.mahalanobis(NEW), distances / 2)
    ours.covariance_[:] *= 2
    assert_close(ours.precision_, np.linalg.inv(4 * covariance))
    assert_close(pickle.loads(pickle.dumps(ours)).mahalanobis(NEW), distances / 4)
    ours.location_, ours.precision_ = np.zeros(30), np.eye(30) / 4
    assert ours.score(NEW) == pytest.approx(
        multivariate_normal(cov=4 * np.eye(30)).logpdf(NEW).mean()
    )
    assert_close(ours.fit(DATA).covariance_, covariance)


@pytest.mark.filterwarnings("ignore:Only one sample available")
def test_a_class_of_one_sample_adds_nothing_to_a_discriminant_analysis():
    labels = np.r_[np.arange(19) % 2, 2]
    ours, theirs = (
        LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator).fit(DATA, labels)
        for estimator in (WideCovariance("ledoit_wolf"), LedoitWolf())
    )
    assert_close(ours.covariance_, theirs.covariance_)
    with pytest.warns(EstimateWarning, match="singular"):
        lone = WideCovariance().fit(DATA[:1])
    assert_close(lone.location_, EmpiricalCovariance().fit(DATA[:1]).location_)
    with pytest.raises(widecov.WidecovError, match="positive definite"):
        lone.mahalanobis(NEW)


@pytest.mark.parametrize("method", ["oas", "banded_precision", "blend"])
def test_rows_with_gaps_are_scored_on_their_observed_cells(method):
    ours, gappy = WideCovariance(method, missing="mean").fit(DATA), NEW.copy()
    gappy[:2, 3], gappy[2, 5:20] = np.nan, np.nan
    densities = [
        multivariate_normal(ours.location_[seen], ours.covariance_[np.ix_(seen, seen)]).logpdf(
            row[seen]
        )
        for row, seen in zip(gappy, ~np.isnan(gappy), strict=True)
    ]
    assert ours.score(gappy) == pytest.approx(np.mean(densities))


def test_a_grid_search_chooses_on_data_with_gaps():
    data = np.where(np.eye(40, 60), np.nan, gaussian(40, 60, rho=0.9))
    search = GridSearchCV(WideCovariance(missing="mean"), {"method": ["oas", "banded_precision"]})
    assert search.fit(data).best_params_ == {"method": "banded_precision"}


@pytest.mark.parametrize(
    "given",
    [
        {"method": "ledoit_wolf", "target": "diagonal"},
        {"method": "graphical_lasso", "select": "ebic", "gamma": 0.1},
    ],
)
def test_it_takes_a_target_and_a_criterion(given):
    data = gaussian(80, 6)
    expected = widecov.estimate(data, **given).covariance
    assert_close(WideCovariance(**given).fit(data).covariance_, expected)
