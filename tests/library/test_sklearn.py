import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import widecov
from tests.support.data import ar1, assert_close, gaussian
from widecov.estimation.options.method_choice import MethodChoice
from widecov.sklearn import WideCovariance

DATA, NEW = gaussian(20, 30) + 1, gaussian(5, 30, seed=1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")  # the array API's
@pytest.mark.parametrize(
    "parameters", [{}, {"method": "cholesky"}, {"method": "qis", "missing": "mean"}], ids=str
)
def test_it_passes_scikit_learns_checks(parameters):
    outcomes = check_estimator(WideCovariance(**parameters))
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 30


def test_it_takes_every_option_of_a_method():
    assert MethodChoice.model_fields.keys() <= WideCovariance().get_params().keys()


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
