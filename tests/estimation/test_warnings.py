"""Each warning about an estimate comes when it should, and not otherwise."""

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import gaussian, three_pairs
from tests.support.server import warnings_of

WIDE, WHITE = gaussian(30, 120), gaussian(60, 40, rho=0)
PRICES = 100 * np.exp(np.cumsum(0.01 * gaussian(80, 12), axis=0))


def warned(data, **options):
    return warnings_of(vars(widecov.estimate(data, outputs="variances", **options)))


@pytest.mark.parametrize("standardize", [False, True])
def test_runs_low_gives_the_share(standardize):
    data = WIDE * np.linspace(1, 3, 120)
    reply = widecov.estimate(data, standardize=standardize)
    share = np.trace(reply.covariance) / data.var(axis=0, ddof=1).sum()
    assert f"{share:.0%}" in (message := warnings_of(vars(reply))["runs_low"])
    assert "blend" in message
    assert warned(gaussian(200, 10)) == warned(WIDE, method="qis") == {}


@pytest.mark.parametrize("method", ["banded_precision", "banded_covariance", "auto"])
def test_correlations_dropped(method):
    data = gaussian(60, 200, rho=0.9)
    assert "correlations_dropped" not in warned(gaussian(60, 200, rho=0.6), method=method)
    data[:, 170] = data[:, 20] + 0.1 * data[:, 170]
    assert "column 21 and column 171" in warned(data, method=method)["correlations_dropped"]


def test_no_correlations_dropped_by_chance_or_by_blend():
    assert "correlations_dropped" not in warned(gaussian(8, 500, rho=0), method="banded_precision")
    assert warned(three_pairs(0)[0], method="blend") == {}


def test_shrinkage_saturated():
    assert "shrinkage_saturated" in warned(WHITE, method="oas")
    assert warned(WIDE, method="oas") == warned(WIDE, method="ledoit_wolf") == {}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ledoit_wolf", "qis", "factor", "cholesky"])
def test_mixed_units(method):
    data = WIDE * np.where(np.arange(120) == 7, 1e-3, 1)
    assert "column 8" in warned(data, method=method)["mixed_units"]
    assert "mixed_units" not in warned(data, method=method, standardize=True)
    assert "mixed_units" not in warned(gaussian(4, 3000, rho=0), method=method)


def test_looks_like_levels():
    assert "transform=returns" in warned(PRICES, method="oas")["looks_like_levels"]
    late = np.where(np.arange(80)[:, None] < 6 * np.arange(12), np.nan, PRICES)
    assert "looks_like_levels" in warned(late, method="oas", missing="impute")
    assert warned(PRICES, method="oas", transform="returns") == {}
    assert not any("looks_like_levels" in warned(gaussian(12, 30, seed)) for seed in range(30))


@pytest.mark.parametrize("options", [{"transform": "returns"}, {"half_life": 20}])
def test_newest_first(options):
    frame = pd.DataFrame(PRICES, pd.date_range("2024-01-01", periods=80))
    assert "newest_first" in warned(frame[::-1], method="oas", **options)
    assert "newest_first" not in warned(frame, method="oas", **options)
