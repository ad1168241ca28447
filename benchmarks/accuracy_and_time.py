"""Each method's accuracy on the league, against the time that it takes there.

The argument is the folder of data. The two peers' scores are the recorded ones. Every time is of a
whole call on a set's first split, on one thread.
"""

import contextlib
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from sklearn.covariance import GraphicalLassoCV, LedoitWolf
from threadpoolctl import threadpool_limits

import widecov
from benchmarks import league
from benchmarks.report import hardware, row, table
from widecov.core.estimators import METHODS

PEERS = {"LedoitWolf": LedoitWolf, "GraphicalLassoCV": GraphicalLassoCV}
RECORDED_AS = {"LedoitWolf": "ledoit_wolf", "GraphicalLassoCV": "graphical_lasso_cv"}
OURS = [name for name, method in METHODS.items() if not method.needs_truth]


def recorded_scores(name, peer):
    rows = league.PEERS[
        (league.PEERS["data"] == name) & (league.PEERS["peer"] == RECORDED_AS[peer])
    ]
    return rows.filter(like="split_").to_numpy()[0]


def seconds_to_fit(method, train):
    """The median of up to five fits, or of as many as start within a second. A failure counts."""
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 1:
        started = time.perf_counter()
        if method in PEERS:
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(FloatingPointError):
                PEERS[method]().fit(train)
        else:
            widecov.estimate(train, method=method)
        seconds.append(time.perf_counter() - started)
    return np.median(seconds)


def measure(case):
    """On one set: the margin over the best peer, the lead over `LedoitWolf`, and the seconds."""
    folder, name, method = case
    splits = list(league.splits(folder, name))
    with threadpool_limits(1):
        seconds = seconds_to_fit(method, splits[0][0])
        if method in PEERS:
            scores = recorded_scores(name, method)
        else:
            scores = np.array([league.score(method, *split) for split in splits])
    with np.errstate(invalid="ignore"):  # a peer's failed fit against its own
        margin = np.nan_to_num(league.margin(name, scores)[0], nan=-np.inf)
    return margin, np.median(scores - recorded_scores(name, "LedoitWolf")), seconds


def main(folder):
    print(hardware())
    with ProcessPoolExecutor() as pool:
        found = {
            method: np.array([*pool.map(measure, [(folder, n, method) for n in league.NAMES])]).T
            for method in (*OURS, *PEERS)
        }
    table(
        *("method", "margin over the best peer", "sets on which it beats every peer"),
        *("lead over `LedoitWolf`", "ms", "in `LedoitWolf` fits"),
    )
    for method in sorted(found, key=lambda method: -np.median(found[method][0])):
        margins, leads, seconds = found[method]
        row(
            f"scikit-learn's `{method}`" if method in PEERS else f"`{method}`",
            f"{np.median(margins):,.3f}",
            np.count_nonzero(margins > 5e-4),  # beyond the rounding of the recorded scores
            f"{np.median(leads):,.3f}",
            f"{1e3 * np.median(seconds):,.1f}",
            f"{np.median(seconds / found['LedoitWolf'][2]):,.1f}",
        )


if __name__ == "__main__":
    main(sys.argv[1])
