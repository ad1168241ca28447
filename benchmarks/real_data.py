"""`blend` and `auto` beside their rivals on real data, by the likelihood of held-out samples.

The argument is a folder with the data sets that docs/evidence.md lists, as NAME.npy. Without it,
only those that ship with scikit-learn are used.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.stats import gmean
from sklearn.covariance import OAS, LedoitWolf
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from benchmarks import league
from benchmarks.report import row, table, verdict
from tests.support.data import correlation_of, fit, three_pairs
from widecov.runtime.threads import blas_threads

PEERS = {"LedoitWolf": LedoitWolf, "OAS": OAS}
METHODS = ("blend", "auto", *PEERS, "qis", "cholesky")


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
    wins = np.sum(scores[:, :2] > scores[:, 2:].max(axis=1, keepdims=True), axis=0)
    means = scores.mean(axis=0)
    cells = [f"**{x:.4g}**" if x == means.max() else f"{x:.4g}" for x in np.float64(means)]
    row(label, *cells, f"{wins[0]} and {wins[1]} of {len(splits)}")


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


def league_scores(case):
    with blas_threads():
        return [league.score(case[2], *split) for split in league.splits(*case[:2])]


def league_directions(case):
    with blas_threads():
        return league.large_directions(*case)


def league_table(folder, pool):
    table(
        *("margin over the best peer", "`blend`", "its worst split", "`auto`", "its worst split"),
        *("that peer, for `blend`", *league.DIRECTIONS, "targets"),
    )
    scores = {
        method: list(pool.map(league_scores, [(folder, name, method) for name in league.NAMES]))
        for method in ("blend", "auto")
    }
    margins, ratios = [], pool.map(league_directions, [(folder, name) for name in league.NAMES])
    for name, blend, auto, own in zip(league.NAMES, *scores.values(), ratios, strict=True):
        (ours, peer), (other, _) = league.margin(name, blend), league.margin(name, auto)
        margins.append((ours, other))
        figures = (ours, league.worst_lead(name, blend), other, league.worst_lead(name, auto))
        targets = f"{verdict(ours, least=1e-9)}; {verdict(own[0], least=0.75)}"
        row(name, *(f"{x:.3f}" for x in figures), peer, *league.cells_of(own), targets)
    # The target was set on the sets that `blend` was developed on.
    for label, count in (
        ("median of the first twelve", len(league.DEVELOPED_ON)),
        ("median of all", None),
    ):
        blend, auto = np.median(margins[:count], axis=0)
        target = verdict(blend, least=0.09) if count else "none"
        row(label, f"{blend:.3f}", "", f"{auto:.3f}", *[""] * 5, target)


def window_volatility(case):
    """Over LedoitWolf's: the geometric mean over 40 evenly spaced windows with 20 test rows."""
    folder, name, method = case
    data, train = league.middle_columns(folder, name), len(next(league.splits(folder, name))[0])
    starts = np.linspace(0, len(data) - train - 20, 40).astype(int)
    windows = [[(data[s : s + train], data[s + train : s + train + 20])] for s in starts]
    with blas_threads():
        return gmean([volatility(method, w) / volatility("LedoitWolf", w) for w in windows])


def portfolios(folder, pool):
    names = ("sp500", "tse", "crypto")
    table("minimum-variance volatility over `LedoitWolf`'s", *names, "geometric mean", "target")
    for method in ("blend", "auto"):
        ratios = list(pool.map(window_volatility, [(folder, name, method) for name in names]))
        target = verdict(gmean(ratios), most=0.85) if method == "blend" else "none"
        row(f"`{method}`", *(f"{ratio:.3f}" for ratio in (*ratios, gmean(ratios))), target)


def correlations(folder):
    table("correlations", "`blend`", "`auto`", "target")
    spectra = np.load(Path(folder, "gasoline.npy"))
    strong = np.triu(np.corrcoef(spectra.T) > 0.8, 1)
    lost = [np.sum(correlation_of(method, spectra)[strong] < 0.2) for method in ("blend", "auto")]
    row(
        f"of gasoline's {strong.sum():,} above 0.8, shown below 0.2",
        *lost,
        verdict(lost[0], most=0),
    )
    cases = [three_pairs(seed) for seed in range(20)]
    shown = [
        np.mean([correlation_of(method, data)[pairs] for data, pairs in cases])
        for method in ("blend", "auto")
    ]
    label = "three pairs at 0.9 among 40 variables, 30 samples"
    row(label, *(f"{x:.2f}" for x in shown), verdict(shown[0], least=0.6))


def main():
    for folder in sys.argv[1:]:
        with ProcessPoolExecutor() as pool:
            league_table(folder, pool)
            portfolios(folder, pool)
        correlations(folder)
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

    table(
        "mean held-out log-likelihood",
        *(f"`{name}`" for name in METHODS),
        "splits in which the first two beat the rest",
    )
    for label, splits in sets.items():
        compare(label, splits)
    if "sp500" in sets:
        table("sp500 minimum-variance portfolio", "volatility over `LedoitWolf`'s", "target")
        baseline = volatility("LedoitWolf", sets["sp500"])
        for name in ("blend", "auto", "qis", "cholesky"):
            ratio = volatility(name, sets["sp500"]) / baseline
            row(
                f"`{name}`", f"{ratio:.3f}", verdict(ratio, most=0.92) if name == "auto" else "none"
            )


if __name__ == "__main__":
    with blas_threads():
        main()
