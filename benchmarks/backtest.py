"""Portfolios of least variance on four markets: `blend` beside two dynamic forecasts.

The argument is the folder of data. Each market gives up to 100 middle columns that have no gap, and
its last 60 holding periods at most.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import widecov
from benchmarks import dynamic_peers, league
from benchmarks.report import row, table
from tests.support.directions import long_only
from widecov.runtime.threads import blas_threads

MARKETS = ("sp500", "tse", "crypto", "ftse_gaps")
HISTORY, HELD, MOST_PERIODS = 500, 20, 60


def blend(rows, **options):
    return widecov.estimate(rows, method="blend", outputs="covariance", **options).covariance


FORECASTS = {
    "`blend`, last 250 rows": lambda rows: blend(rows[-250:]),
    "`blend`, `half_life=60`, `robust`": lambda rows: blend(rows, half_life=60, robust=True),
    "EWMA, two half-lives": dynamic_peers.two_half_lives,
    "DCC, nonlinear shrinkage": lambda rows: dynamic_peers.dcc_with_nonlinear_shrinkage(rows, HELD),
}


def long_short(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def backtest(case):
    folder, market, name = case
    data = league.middle_columns(folder, market, 100)[-HISTORY - MOST_PERIODS * HELD :]
    return outcomes(data[:, ~np.isnan(data).any(axis=0)], FORECASTS[name])


def outcomes(data, forecast):
    """For each kind of portfolio: volatility, turnover, and realised over predicted volatility."""
    starts = range(HISTORY, len(data) - HELD + 1, HELD)
    with blas_threads():
        covariances = np.array([forecast(data[s - HISTORY : s]) for s in starts])
    found = []
    for portfolio in (long_short, long_only):
        weights = np.array([portfolio(each) for each in covariances])
        returns = np.array([data[s : s + HELD] @ w for s, w in zip(starts, weights, strict=True)])
        predicted = np.vecdot(weights, np.matvec(covariances, weights))
        turnover = np.abs(np.diff(weights, axis=0)).sum(axis=1).mean()
        found += [returns.std(), turnover, np.sqrt(np.mean(returns**2 / predicted[:, None]))]
    return found


def main(folder):
    table(
        *("market", "forecast"),
        *("long-short: volatility, %", "turnover", "realised over predicted"),
        *("long-only: volatility, %", "turnover", "realised over predicted"),
    )
    cases = [(folder, market, name) for market in MARKETS for name in FORECASTS]
    with ProcessPoolExecutor() as pool:
        for (_, market, name), found in zip(cases, pool.map(backtest, cases), strict=True):
            cells = (f"{x:.2f}" if k % 3 else f"{100 * x:.3f}" for k, x in enumerate(found))
            row(market, name, *cells)


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        main(folder)
