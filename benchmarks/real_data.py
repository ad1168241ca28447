"""`auto` beside its rivals on real data, by the likelihood of held-out samples.

The argument is a folder with sp500.npy, fredmd.npy, gasoline.npy and sonar.npy. Without it, only
the data sets that ship with scikit-learn are used.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.covariance import OAS, LedoitWolf
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from benchmarks.report import row, table, verdict
from tests.support.data import fit
from widecov.threads import blas_threads

PEERS = {"LedoitWolf": LedoitWolf, "OAS": OAS}
METHODS = ("auto", *PEERS, "qis", "cholesky")


def rolling(data, train, test):
    starts = range(0, len(data) - train - test + 1, test)
    return [(data[s : s + train], data[s + train : s + train + test]) for s in starts]


def shuffled(data, train, test):
    orders = (np.random.default_rng(seed).permutation(data) for seed in range(20))
    return [(rows[:train], rows[train : train + test]) for rows in orders]


def with_twin(split):
    train, test = split[0].copy(), split[1]
    noise = np.random.default_rng(0).standard_normal(train.shape[1])
    train[len(train) // 2] = train[0] + 1e-3 * train.std(axis=0) * noise
    return train, test


def score(name, train, test):
    """Log-likelihood per sample and variable."""
    if name in PEERS:
        return PEERS[name]().fit(train).score(test) / train.shape[1]
    return fit(name, train).form.log_likelihood(test - train.mean(axis=0)).mean() / train.shape[1]


def compare(label, splits):
    scores = np.array([[score(name, *split) for name in METHODS] for split in splits])
    wins = np.sum(scores[:, 0] > scores[:, 1:].max(axis=1))
    means = scores.mean(axis=0)
    cells = [f"**{x:.4g}**" if x == means.max() else f"{x:.4g}" for x in np.float64(means)]
    row(label, *cells, f"{wins} of {len(splits)}")


def volatility(name, splits):
    returns = []
    for train, test in splits:
        ones = np.ones((1, train.shape[1]))
        if name in PEERS:
            weights = ones @ PEERS[name]().fit(train).precision_
        else:
            weights = fit(name, train).form.solve(ones)
        returns.append(test @ weights[0] / weights.sum())
    return np.std(np.concatenate(returns))


def main():
    sets = {}
    for folder in sys.argv[1:]:
        for name, splitter, sizes in (
            ("sp500", rolling, (120, 40)),
            ("fredmd", rolling, (80, 40)),
            ("gasoline", shuffled, (40, 20)),
            ("sonar", shuffled, (40, 40)),
        ):
            sets[name] = splitter(np.load(Path(folder, f"{name}.npy")).astype(float), *sizes)
        sets["sp500 with near twins"] = [with_twin(split) for split in sets["sp500"]]
    sets["digits"] = shuffled(load_digits().data, 40, 200)
    sets["breast cancer"] = shuffled(load_breast_cancer().data, 20, 200)
    sets["wine"] = shuffled(load_wine().data, 10, 100)

    table("mean held-out log-likelihood", *(f"`{name}`" for name in METHODS), "splits `auto` wins")
    for label, splits in sets.items():
        compare(label, splits)
    if "sp500" in sets:
        table("sp500 minimum-variance portfolio", "volatility over `LedoitWolf`'s", "target")
        baseline = volatility("LedoitWolf", sets["sp500"])
        for name in ("auto", "qis", "cholesky"):
            ratio = volatility(name, sets["sp500"]) / baseline
            row(
                f"`{name}`", f"{ratio:.3f}", verdict(ratio, most=0.92) if name == "auto" else "none"
            )


if __name__ == "__main__":
    with blas_threads():
        main()
