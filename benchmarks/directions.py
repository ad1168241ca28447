"""`blend`'s variance along the directions that people look at, over that of its training rows.

The argument is the folder of data. A second one is the step between the markets' windows.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import league
from benchmarks.report import row, table, verdict
from tests.support.directions import TREATMENTS, first_component, shares
from widecov.runtime.threads import blas_threads

MARKETS, WINDOWS = ("sp500", "tse", "crypto"), (100, 250)
WIDE = ("wide/glosea", "wide/breast")


def splits_of(folder, name):
    """All the rows of a data set, and the training rows of each split."""
    if name in WIDE:
        data = np.load(Path(folder, f"{name}.npy")).astype(float)
        return data, [np.random.default_rng(0).permutation(data)[: round(0.7 * len(data))]]
    folder = f"{folder}/complex" if name in league.COMPLEX_NAMES else folder
    return league.middle_columns(folder, name), [x for x, _ in league.splits(folder, name)]


def median_shares(case):
    folder, name, treatment = case
    data, trains = splits_of(folder, name)
    if treatment == "gaps" and (name in WIDE or np.iscomplexobj(data)):
        return np.full(3, np.nan)  # too slow, and refused
    with blas_threads():
        return np.median([shares(x, first_component(data), treatment) for x in trains], axis=0)


def league_table(folder, pool):
    names, others = (*league.NAMES, *league.COMPLEX_NAMES, *WIDE), list(TREATMENTS)[1:]
    table(
        *("over the training rows'", "leading component", "sum", "median variance"),
        *(f"leading, with {treatment}" for treatment in others),
        "target",
    )
    found = pool.map(median_shares, [(folder, n, t) for n in names for t in TREATMENTS])
    for name in names:
        plain, *treated = (next(found) for _ in TREATMENTS)
        leading = [each[0] for each in treated]
        cells = (f"{x:.2f}" if x < 1e3 else "" for x in (*plain, *leading))
        row(name, *cells, verdict(np.nanmin([plain[0], *leading]), least=0.75))


def volatility_share(case):
    folder, name, start, width, treatment = case
    rows = league.middle_columns(folder, name)[start : start + width]
    with blas_threads():
        return np.sqrt(shares(rows, np.ones(rows.shape[1]), treatment)[1])


def windows_table(folder, pool, step):
    table("equal-weight volatility over the sample's: least (median)", *MARKETS, "target")
    for treatment in TREATMENTS:
        apart, found = step * (4 if treatment == "gaps" else 1), []  # imputing is slow
        for name in MARKETS:
            rows = len(league.middle_columns(folder, name))
            cases = [
                (folder, name, start, width, treatment)
                for width in WINDOWS
                for start in range(0, rows - width + 1, apart)
            ]
            found.append(list(pool.map(volatility_share, cases)))
        cells = (f"{min(each):.2f} ({np.median(each):.2f})" for each in found)
        row(treatment, *cells, verdict(min(map(min, found)), least=0.8))


def main(folder, step=50):
    with ProcessPoolExecutor() as pool:
        league_table(folder, pool)
        windows_table(folder, pool, int(step))


if __name__ == "__main__":
    main(*sys.argv[1:])
