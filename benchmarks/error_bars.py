"""How often the 95% intervals of `solution_sd` and `filled_sd` cover, beside the plain formula's.

The argument is the folder of real data; any further ones are methods. The plain formula takes the
estimate as the truth: b·w for a solution, and the conditional variance for a gap.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import widecov
from benchmarks import league
from benchmarks.report import row, table, verdict
from widecov.runtime.threads import blas_threads

SIZES, SHUFFLES, MOST_SCORED = (25, 40, 60), 6, 200
GAPS = {"one gap": 0, "a fifth": 0.2, "half": 0.5}
MARKETS, WINDOWS, AHEAD = ("sp500", "tse", "crypto"), 60, 20
SERIES = (*MARKETS, "fredmd", "eeg", "traffic", "mortality")
Z95, Z99 = 1.96, 2.326  # two-sided, and one-sided


def shuffled(data, size, seed):
    """Training and test rows. A set too short for `size` keeps ten rows to test on."""
    rows, size = np.random.default_rng([size, seed]).permutation(data), min(size, len(data) - 10)
    return rows[:size], rows[size : size + MOST_SCORED]


def signals(p, random):
    """The shapes whose amplitudes are estimated: a level, a slope, a peak, a wave, and noise."""
    axis = np.linspace(-1, 1, p)
    peak = np.exp(-(((axis - random.uniform(-0.7, 0.7)) / 0.1) ** 2))
    return np.array([np.ones(p), axis, peak, np.sin(9 * axis), random.standard_normal(p)])


def covered(errors, *deviations):
    return [np.mean(np.abs(errors) <= Z95 * each) for each in deviations]


def fill_coverage(model, precision, test, gaps):
    got = model.outputs("filled,filled_sd", points=np.where(gaps, np.nan, test))
    plain = np.concatenate([np.diag(np.linalg.inv(precision[np.ix_(g, g)])) for g in gaps])
    return covered((got.filled - test)[gaps], np.sqrt(plain), got.filled_sd[gaps])


def coverage(case):
    """Plain and held-out coverage, of amplitudes and then of each share of gaps."""
    folder, name, method, size, seed = case
    train, test = shuffled(league.middle_columns(folder, name), size, seed)
    random, p = np.random.default_rng(seed), train.shape[1]
    with blas_threads():
        model, rhs = widecov.fit(train, method=method), signals(p, random)
        got = model.outputs("solution,solution_sd,precision", rhs=rhs)
        plain = np.sqrt(np.vecdot(got.solution, rhs))
        found = covered((test - got.mean) @ got.solution.T, plain, got.solution_sd)
        for share in GAPS.values():
            gaps = random.random(test.shape).argsort(axis=1) < max(share * p, 1)
            found += fill_coverage(model, got.precision, test, gaps)
    return found


def coverage_table(folder, method, pool):
    heads = (f"{use}, {kind}" for use in ("amplitudes", *GAPS) for kind in ("plain", "held out"))
    table(f"`{method}`", *heads)
    found = []
    for name in league.NAMES:
        cases = [(folder, name, method, size, seed) for size in SIZES for seed in range(SHUFFLES)]
        found.append(100 * np.mean(list(pool.map(coverage, cases)), axis=0))
        row(name, *(f"{share:.1f}" for share in found[-1]))
    means, least = np.mean(found, axis=0), np.min(found, axis=0)
    for label, shares in (("mean", means), ("least", least)):
        row(label, *(f"{share:.1f}" for share in shares))
    targets = (
        f"{verdict(mean, least=93)}, {verdict(mean, most=97)}; each {verdict(low, least=91)}"
        for mean, low in zip(means[1::2], least[1::2], strict=True)
    )
    row("targets", *(cell for target in targets for cell in ("", target)))


def window_risk(case):
    """A portfolio's next returns, in units of its plain and of its held-out volatility."""
    folder, name, method, size, start = case
    rows = league.middle_columns(folder, name)[start : start + size + AHEAD]
    ones = np.ones(rows.shape[1])
    with blas_threads():
        got = widecov.estimate(rows[:size], method=method, rhs=ones, outputs="solution,solution_sd")
    stated = np.array([np.sqrt(got.solution.sum()), got.solution_sd[0]])
    return rows[size:] @ got.solution[0] / stated[:, None]


def risk_table(folder, method, pool):
    table(
        f"`{method}`: realised over stated volatility",
        *("plain", "held out", "days beyond the 99% limit, plain", "held out", "target"),
    )
    for name in MARKETS:
        length = len(league.middle_columns(folder, name))
        for size in (60, 250):
            starts = np.linspace(0, length - size - AHEAD, WINDOWS).astype(int)
            cases = [(folder, name, method, size, start) for start in starts]
            returns = np.array(list(pool.map(window_risk, cases)))
            ratios = np.sqrt(returns.var(axis=2, ddof=1).mean(axis=0))
            beyond = (returns < -Z99).mean(axis=(0, 2))
            target = f"{verdict(ratios[1], least=0.85)}, {verdict(ratios[1], most=1.15)}"
            cells = *(f"{x:.2f}" for x in ratios), *(f"{x:.1%}" for x in beyond)
            row(f"{name}, {size} rows", *cells, target)


def prediction(case):
    """Plain and held-out coverage where the same cells are asked for in every test row."""
    data, asked, method, seed = case
    train, test = shuffled(data, 40 if len(data) < 100 else 60, seed)
    with blas_threads():
        model = widecov.fit(train, method=method)
        precision = model.outputs("precision").precision
        return fill_coverage(model, precision, test, np.broadcast_to(asked, test.shape))


def uses_table(folder, method, pool):
    table(f"`{method}`", "plain", "held out")
    gasoline = pd.read_csv(Path(folder, "raw", "gasoline.csv"))
    octane, spectra = gasoline.pop("octane"), gasoline.to_numpy()
    stocks = league.middle_columns(folder, "sp500")
    for label, data, asked in (
        ("octane, as the first column", np.c_[octane, spectra], np.arange(402) == 0),
        ("octane, as the last", np.c_[spectra, octane], np.arange(402) == 401),
        ("195 stocks from 5", stocks, np.arange(200) % 40 > 0),
    ):
        found = np.mean([*pool.map(prediction, [(data, asked, method, s) for s in range(40)])], 0)
        row(label, *(f"{100 * share:.1f}" for share in found))


def drift(case):
    """The share of the next rows that is flagged, and whether the fit and the call warn."""
    folder, name, method, size, start, is_shuffled = case
    data = league.middle_columns(folder, name, 100)
    rows = np.random.default_rng(start).permutation(data) if is_shuffled else data[start:]
    with blas_threads():
        model = widecov.fit(rows[:size], method=method)
        one, many = (model.outputs("p_value", points=rows[size : size + k]) for k in (1, 40))
    warned = ("rough_p_values" in [w["code"] for w in each.warnings] for each in (one, many))
    return np.mean(many.p_value <= 0.05), *warned


def drift_table(folder, method, pool):
    table(f"`{method}`: fits", "count", "warned by the fit", "or by the call", "rows flagged")
    for is_shuffled in (False, True):
        cases = [
            (folder, name, method, size, int(start), is_shuffled)
            for name in SERIES
            for size in (60, 120)
            for start in np.linspace(0, len(league.middle_columns(folder, name)) - size - 40, 10)
        ]
        found = np.array(list(pool.map(drift, cases)))
        groups = {"that flag over a quarter": found[:, 0] > 0.25, "others": found[:, 0] <= 0.25}
        for label, chosen in {"shuffled": slice(None)}.items() if is_shuffled else groups.items():
            flagged, *warned = found[chosen].T
            row(label, len(flagged), *(int(x.sum()) for x in warned), f"{flagged.mean():.1%}")


def main(folder, *methods):
    with ProcessPoolExecutor() as pool:
        for method in methods or ["blend"]:
            for measure in (coverage_table, risk_table, uses_table, drift_table):
                measure(folder, method, pool)


if __name__ == "__main__":
    main(*sys.argv[1:])
