"""What the error bars ask of every form, against the dense matrices."""

from unittest import mock

import numpy as np
import pytest

from tests.support.data import assert_close, fit
from tests.support.wide_data import with_drivers
from widecov.core import marginals
from widecov.core.estimators.blend import member_lists

P = 40
DATA = with_drivers(15, P)
CASES = ["cholesky", "oas", "blend", "banded_precision", "banded_covariance"]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("method", CASES)
def test_the_precisions_diagonal_and_a_block_of_the_covariance(method, standardize):
    form, chosen = fit(method, DATA, standardize=standardize).form, np.array([7, 0, 31])
    assert_close(form.approximate_precision_diagonal(), np.diag(np.linalg.inv(form.dense())), 1e-8)
    assert_close(form.covariance_among(chosen), form.dense()[np.ix_(chosen, chosen)])


@pytest.mark.parametrize("as_wide", [False, True])
@pytest.mark.parametrize("count", [1, 20, 37, P])
@pytest.mark.parametrize("method", CASES)
def test_products_with_the_covariance_of_the_gaps(method, count, as_wide):
    gaps, widest = np.random.default_rng(0).permutation(P) < count, 2 if as_wide else P
    with (
        mock.patch.object(member_lists, "WIDEST_DENSE", widest),
        mock.patch.multiple(marginals, DENSE_VARIABLES=widest, FEW_GAPS=2),
    ):
        form = fit(method, DATA).form
        found = marginals.conditional_products(form, ~gaps, DATA[:, gaps])
    expected = DATA[:, gaps] @ np.linalg.inv(np.linalg.inv(form.dense())[np.ix_(gaps, gaps)])
    assert_close(found, expected, 1e-7)
