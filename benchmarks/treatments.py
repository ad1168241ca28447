"""What `impute` recovers of the likelihood that gaps cost. The argument is the folder of data."""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np

import widecov
from benchmarks import league
from benchmarks.report import row, table, verdict
from tests.support import literal
from widecov.runtime.threads import blas_threads

NAMES = ("gasoline", "sst", "sp500", "colon", "eeg")
POLICIES = ("mean", "impute")


def scattered(shape, random):
    return random.random(shape) < 0.2


def late(shape, random):
    n, p = shape
    starts = np.zeros(p)
    chosen = random.choice(p, round(0.3 * p), replace=False)
    starts[chosen] = n * random.uniform(0.2, 0.8, len(chosen))
    return np.arange(n)[:, None] < starts


PATTERNS = {"20% of the cells, at random": scattered, "30% of the variables start late": late}


def score(train, test, **options):
    """Per observed cell of `test`."""
    with blas_threads():
        reply = widecov.estimate(train, method="blend", outputs="covariance", **options)
        total = sum(literal.observed_log_likelihood(x, reply.mean, reply.covariance) for x in test)
    return total / np.count_nonzero(~np.isnan(test))


def made_gaps(case):
    """Mean scores over three splits of 120 columns: complete, and under each policy."""
    folder, name, pattern = case
    scores = []
    for seed, (train, test) in enumerate(islice(league.splits(folder, name, 120), 3)):
        gappy = np.where(pattern(train.shape, np.random.default_rng(seed)), np.nan, train)
        scores.append([score(train, test), *(score(gappy, test, missing=m) for m in POLICIES)])
    return np.mean(scores, axis=0)


def real_gaps(case):
    """Over the eight windows of 120 training and 40 test rows that have the most gaps."""
    data, windows = np.load(case).astype(float), []
    for start in range(0, len(data) - 160, 40):
        train, test = data[start : start + 120], data[start + 120 : start + 160]
        known = np.count_nonzero(~np.isnan(train), axis=0) >= 20
        if np.isnan(train[:, known]).mean() > 0.002:
            windows.append((train[:, known], test[:, known]))
    windows = sorted(windows, key=lambda window: -np.isnan(window[0]).mean())[:8]
    scores = [[score(*window, missing=policy) for policy in POLICIES] for window in windows]
    return np.mean([np.isnan(train).mean() for train, _ in windows]), np.array(scores)


def main(folder):
    with ProcessPoolExecutor() as pool:
        table("share recovered by `impute`", *NAMES, "target for gasoline")
        shares, gains = [], []
        for label, pattern in PATTERNS.items():
            cases = [(folder, name, pattern) for name in NAMES]
            complete, mean, impute = np.transpose(list(pool.map(made_gaps, cases)))
            shares.append((impute - mean) / (complete - mean))
            gains.append(impute - mean)
            cells = (
                f"{s:.2f} of {lost:.3f}"
                for s, lost in zip(shares[-1], complete - mean, strict=True)
            )
            row(label, *cells, verdict(shares[-1][0], least=0.85))
        table("over that table", "value", "target")
        row("mean share", f"{np.mean(shares):.2f}", verdict(np.mean(shares), least=0.5))
        row("least gain over `mean`", f"{np.min(gains):.3f}", verdict(np.min(gains), least=-0.01))

        table("real gaps", "missing", "`mean`", "`impute`", "windows that `impute` wins")
        paths = [Path(folder, f"{name}_gaps.npy") for name in ("ftse", "colorado")]
        for path, (share, scores) in zip(paths, pool.map(real_gaps, paths), strict=True):
            wins = f"{np.sum(scores[:, 1] > scores[:, 0])} of {len(scores)}"
            row(path.stem, f"{share:.1%}", *(f"{x:.3f}" for x in scores.mean(axis=0)), wins)


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        main(folder)
