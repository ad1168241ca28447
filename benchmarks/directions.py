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


def ratios(case):
    """The three of `shares`: by the median split, or for wide data on 70% of the rows."""
    folder, name, treatment = case
    with blas_threads():
        if name not in WIDE:
            place = f"{folder}/complex" if name in league.COMPLEX_NAMES else folder
            return league.large_directions(place, name, treatment)
        data = np.load(Path(folder, f"{name}.npy")).astype(float)
        train = np.random.default_rng(0).permutation(data)[: round(0.7 * len(data))]
        return shares(train, first_component(data), treatment)


def treatments_table(folder, pool):
    table("leading component; median variance", *TREATMENTS, "target")
    for names in (league.NAMES, *((name,) for name in (*league.COMPLEX_NAMES, *WIDE))):
        # Complex gaps cannot be imputed.
        treatments = [t for t in TREATMENTS if t != "gaps" or names[0] not in league.COMPLEX_NAMES]
        found = list(pool.map(ratios, [(folder, n, t) for t in treatments for n in names]))
        least = np.reshape(found, (len(treatments), len(names), 3)).min(axis=1)
        cells = [f"{leading:.2f}; {median:.2f}" for leading, _, median in least]
        cells += [""] * (len(TREATMENTS) - len(cells))
        label = names[0] if len(names) == 1 else "the least of the fifteen real sets"
        row(label, *cells, verdict(least[:, 0].min(), least=0.75))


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


def main(folder, step=100):
    with ProcessPoolExecutor() as pool:
        treatments_table(folder, pool)
        windows_table(folder, pool, int(step))


if __name__ == "__main__":
    main(*sys.argv[1:])
