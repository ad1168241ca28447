"""`ledoit_wolf` toward a prior, and with a `shrinkage` that is set by hand."""

import numpy as np
import pytest
from sklearn.covariance import LedoitWolf, ShrunkCovariance

import widecov
from tests.support import literal
from tests.support.circular import circular
from tests.support.data import ar1, assert_close, gaussian
from tests.support.replies import refusal, said

DATA = gaussian(15, 25) * np.linspace(1, 3, 25) + 4
PRIOR = 7 * ar1(25, 0.4) * np.outer(*[np.linspace(1, 2, 25)] * 2)


def shrunk(data=DATA, **options):
    return widecov.estimate(data, method="ledoit_wolf", **options)


def literally(data, prior, shrinkage=None):
    """Ledoit and Wolf's (2004) estimate, one outer product at a time, with the prior for I."""
    rows = data - data.mean(axis=0)
    products = [np.outer(row, row.conj()) for row in rows]
    sample = np.mean(products, axis=0)
    target = prior * np.trace(sample).real / np.trace(prior).real
    if shrinkage is None:
        error = sum(np.linalg.norm(each - sample) ** 2 for each in products) / len(rows) ** 2
        shrinkage = min(error / np.linalg.norm(sample - target) ** 2, 1)
    return (1 - shrinkage) * sample + shrinkage * target, shrinkage


@pytest.mark.parametrize("shrinkage", [None, 0.25, 1])
@pytest.mark.parametrize(
    "data", [DATA, gaussian(80, 25), circular(15, 25)], ids=["few", "many", "complex"]
)
def test_it_equals_the_literal_formula(data, shrinkage):
    turns = np.exp(0.3j * np.arange(25)) if np.iscomplexobj(data) else np.ones(25)
    prior = PRIOR * np.outer(turns, turns.conj())
    reply, (covariance, share) = (
        shrunk(data, prior=prior, shrinkage=shrinkage),
        literally(data, prior, shrinkage),
    )
    assert_close(reply.covariance, covariance)
    assert reply.parameters == {"shrinkage": pytest.approx(share), "target": "prior"}


def test_toward_an_identity_matrix_it_is_scikit_learns():
    assert_close(shrunk(prior=np.eye(25)).covariance, LedoitWolf().fit(DATA).covariance_)
    weights = np.linspace(1, 4, 15)
    assert_close(
        shrunk(prior=np.eye(25), sample_weights=weights).covariance,
        shrunk(sample_weights=weights).covariance,
    )


def test_standardising_divides_a_covariance_by_the_deviations_and_a_correlation_not():
    units = np.outer(*[DATA.std(axis=0)] * 2)
    for prior, target in ((PRIOR, PRIOR / units), (ar1(25), ar1(25))):
        expected = literally(DATA / DATA.std(axis=0), target)[0] * units
        assert_close(shrunk(prior=prior, standardize=True).covariance, expected)


def test_a_shrinkage_by_hand_serves_every_target_a_batch_and_a_covariance():
    expected = ShrunkCovariance(shrinkage=0.95).fit(DATA).covariance_
    reply = shrunk(shrinkage=0.95)
    assert_close(reply.covariance, expected)
    assert not reply.warnings
    batch = widecov.estimate_many(np.stack([DATA, DATA]), method="ledoit_wolf", shrinkage=0.95)
    assert_close(batch.covariance[1], expected)
    summary = {"input": "covariance", "n_samples": 15, "shrinkage": 0.3, "prior": PRIOR}
    assert_close(shrunk(np.cov(DATA.T), **summary).covariance, literally(DATA, PRIOR, 0.3)[0])
    sample = np.cov(DATA.T, bias=True)
    for target in ("diagonal", "constant_correlation", "single_index"):
        covariance, share = literal.toward_target(DATA, target)
        expected = sample + 0.5 * (covariance - sample) / share
        assert_close(shrunk(target=target, shrinkage=0.5).covariance, expected)


def test_a_singular_prior_is_mended_only_where_the_samples_leave_it_singular():
    ones = np.ones((25, 25))
    reply = shrunk(prior=ones, shrinkage=0.5)
    assert "singular" in said(reply)["shrinkage_replaced"]
    assert_close(reply.covariance, literally(DATA, 0.9 * ones + 0.1 * np.eye(25), 0.5)[0])
    reply = shrunk(gaussian(40, 25), prior=ones, shrinkage=0.5)
    assert_close(reply.covariance, literally(gaussian(40, 25), ones, 0.5)[0])
    assert not reply.warnings


def test_two_samples_get_the_prior_alone():
    reply = shrunk(DATA[:2], prior=PRIOR)
    assert_close(reply.covariance, literally(DATA[:2], PRIOR, 1)[0])
    assert "prior alone" in said(reply)["shrinkage_replaced"]


@pytest.mark.parametrize("options", [{}, {"prior": PRIOR}, {"target": "diagonal"}], ids=list)
def test_no_shrinkage_is_refused_where_it_leaves_a_singular_matrix(options):
    error = refusal(DATA, method="ledoit_wolf", shrinkage=0, **options)
    assert (error.code, "`shrinkage` of 0" in error.detail) == ("no_estimate", True)
    many = gaussian(40, 25)
    assert_close(shrunk(many, shrinkage=0, **options).covariance, np.cov(many.T, bias=True))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shrinkage": 1.5}, "shrinkage"),
        ({"shrinkage": 0.5, "method": "oas"}, "ledoit_wolf"),
        ({"prior": PRIOR, "target": "diagonal"}, "target=diagonal"),
        ({"coordinates": np.arange(25.0)}, "method=blend"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, words):
    error = refusal(DATA, **{"method": "ledoit_wolf"} | options)
    assert (error.code, words in error.detail) == ("invalid_option", True)
