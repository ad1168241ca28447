"""What `impute` recovers of the likelihood that gaps cost, and what it makes of new listings.

The argument is the folder of data.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np

import widecov
from benchmarks import league
from benchmarks.report import row, table, verdict
from tests.support import literal
from tests.support.directions import long_only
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


def forecast(case):
    """The new stocks' beta, realised and forecast, their long-only weight, and its volatility."""
    train, test, new, policy = case
    with blas_threads():
        covariance = widecov.estimate(train, method="blend", missing=policy).covariance
    weights, (realised, stated) = long_only(covariance), (np.cov(test.T), covariance)
    betas = [each[new].mean() / each.mean() for each in (realised, stated)]
    return *betas, weights[new].sum(), 100 * np.std(test @ weights)


def made_listings(folder, seen):
    """Ten draws of 250 days of 100 stocks, ten of them with only the last `seen`; and 60 more."""
    data = np.load(Path(folder, "sp500.npy")).astype(float)
    for seed in range(10):
        random = np.random.default_rng(seed)
        rows = data[80 * seed :, np.sort(random.choice(data.shape[1], 100, replace=False))]
        train, new = rows[:250].copy(), random.choice(100, 10, replace=False)
        train[: 250 - seen, new] = np.nan
        yield train, rows[250:310], new


def real_listings(folder):
    """The 250 days up to the twentieth of each stock that lists late, and the next 120."""
    data = np.load(Path(folder, "ftse_gaps.npy")).astype(float)
    for stock, end in enumerate(np.isfinite(data).argmax(axis=0) + 20):
        if 250 < end <= len(data) - 60:
            train, test = data[end - 250 : end], np.nan_to_num(data[end : end + 120])
            kept = np.isfinite(train).sum(axis=0) >= 10
            yield train[:, kept], test[:, kept], [np.count_nonzero(kept[:stock])]


def listings(folder, pool):
    table("new listings", "realised beta", "beta", "long-only weight", "volatility, %", "target")
    for label, cases, policy in (
        ("sp500, full histories", made_listings(folder, 250), "error"),
        *((f"sp500, `{each}`", made_listings(folder, 20), each) for each in POLICIES),
        *((f"ftse_gaps, `{each}`", real_listings(folder), each) for each in POLICIES),
    ):
        found = np.mean(list(pool.map(forecast, [(*case, policy) for case in cases])), axis=0)
        realised, beta, weight, volatility = found
        target = f"{verdict(abs(beta - realised), most=0.2)}; {verdict(weight, most=0.15)}"
        cells = f"{realised:.2f}", f"{beta:.2f}", f"{weight:.1%}", f"{volatility:.3f}"
        row(label, *cells, target if policy == "impute" else "none")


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
        listings(folder, pool)


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        main(folder)
