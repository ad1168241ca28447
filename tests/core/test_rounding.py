"""No decision turns on how rounding falls, as it falls differently on each processor.

Other units change every rounding and nothing else, so they stand in for another processor.
"""

import pytest

import widecov
from tests.support import sweep
from tests.support.data import assert_close


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [(), ("robust", "half_life"), ("covariates",)], ids=str)
@pytest.mark.parametrize("kind", sweep.KINDS, ids=lambda kind: kind.__name__)
def test_other_units_give_the_same_estimate(kind, chosen):
    arguments = sweep.request(kind, chosen, 24, 30)[1] | {"outputs": "covariance"}
    for method in ("blend", "auto", "cholesky" if not chosen else "oas"):
        plain, scaled = (
            widecov.estimate(**arguments | {"data": arguments["data"] * unit}, method=method)
            for unit in (1, 0.7)
        )
        assert_close(scaled.covariance / 0.49, plain.covariance, 1e-5)
        assert [each["code"] for each in scaled.warnings] == [w["code"] for w in plain.warnings]
