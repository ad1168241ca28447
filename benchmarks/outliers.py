"""How often `p_value` flags usual rows, and rows of twice the usual size.

The argument is the folder of real data; any further ones are methods. Each set's middle 100 columns
are shuffled twenty times, and 50 rows train.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import chi2

import widecov
from benchmarks import league
from benchmarks.report import row, table

TRAIN, SHUFFLES, MOST_SCORED = 50, 20, 300
NAMES = [name for name in league.NAMES if name != "sst"]  # which has only 50 rows
GAPS = (0.1, 0.5, 0.9)


def shares(case):
    folder, name, method, seed = case
    random = np.random.default_rng(seed)
    data = random.permutation(league.middle_columns(folder, name, 100))
    train, usual = data[:TRAIN], data[TRAIN : TRAIN + MOST_SCORED]
    gappy = [np.where(random.random(usual.shape) < share, np.nan, usual) for share in GAPS]
    points = np.vstack([usual, 2 * usual - train.mean(axis=0), *gappy])
    got = widecov.estimate(train, method=method, points=points, outputs="p_value,mahalanobis")
    plain, doubled, *others = np.split(got.p_value, 2 + len(GAPS))
    by_chi2 = got.mahalanobis[: len(usual)] > chi2.isf(0.06, data.shape[1])
    flagged = by_chi2, plain <= 0.06, plain <= 0.01, doubled <= 0.06, *(p <= 0.06 for p in others)
    return np.mean(flagged, axis=1)


def main(folder, *methods):
    heads = "χ² at 0.06", "≤ 0.06", "≤ 0.01", "doubled, ≤ 0.06"
    with ProcessPoolExecutor() as pool:
        for method in methods or ["blend"]:
            table(f"`{method}`", *heads, *(f"{share:.0%} gaps, ≤ 0.06" for share in GAPS))
            found = []
            for name in NAMES:
                cases = [(folder, name, method, seed) for seed in range(SHUFFLES)]
                found.append(np.mean(list(pool.map(shares, cases)), axis=0))
                row(name, *(f"{share:.1%}" for share in found[-1]))
            for label, summary in (("mean", np.mean), ("most", np.max), ("least", np.min)):
                row(label, *(f"{share:.1%}" for share in summary(found, axis=0)))


if __name__ == "__main__":
    main(*sys.argv[1:])
