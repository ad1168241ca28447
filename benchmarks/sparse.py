"""`graphical_lasso` on chains, and beside scikit-learn on the league, if its folder is given."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from sklearn.covariance import GraphicalLassoCV, graphical_lasso

from benchmarks import league
from benchmarks.report import row, table, verdict
from tests.support import literal
from tests.support.data import as_series, chain, false_and_missed, fit, prepare
from widecov.core.estimators import build_method
from widecov.core.linalg import unit_diagonal
from widecov.runtime.threads import blas_threads


def standardised(train):
    varying = train[:, train.std(axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0, ddof=1)


def seconds(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def one_split(case):
    """The peer is slow, so it runs on each data set's first split only."""
    train, with_peer = case
    with blas_threads(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = standardised(train)
        # On every row, linked or not, since the peer and the conditions take them all.
        estimate, ours = seconds(lambda: build_method("graphical_lasso").estimate(prepare(data)))
        precision, penalty = estimate.form.precision, estimate.parameters["penalty"]
        correlation = np.corrcoef(data.T)
        found = {
            "ours": ours,
            "violation": literal.lasso_violation(correlation, precision, penalty),
        }
        found |= {"gap": estimate.parameters["duality_gap"]}
        if not with_peer:
            return found
        started = time.perf_counter()
        try:
            GraphicalLassoCV().fit(data)
            found["theirs"] = time.perf_counter() - started
        except FloatingPointError:
            pass
        caught.clear()
        try:
            _, theirs = graphical_lasso(correlation, penalty, tol=1e-6, enet_tol=1e-9, max_iter=200)
        except FloatingPointError:
            return found
        if not caught:
            found["difference"] = np.abs(theirs - precision).max() / np.abs(precision).max()
        return found


def edges_of_chain(case):
    n, p, link, rho, seed = case
    with blas_threads():
        data = as_series(chain(n, p, seed, link), rho)
        fits = [fit("graphical_lasso", data, select=select) for select in ("folds", "ebic")]
    counts = [false_and_missed(each.form.precision) for each in fits]
    counts = counts if link else [(each.parameters["edges"], 0) for each in fits]
    return np.ravel(counts)


def chains(draws=20):
    counts = [f"`{way}`, {kind}" for way in ("folds", "ebic") for kind in ("false", "missed")]
    apart = (300, 15, 0.4), (300, 15, 0.2), (100, 50, 0.4), (50, 100, 0.4), (50, 100, 0)
    cases = *((*case, 0) for case in apart), (150, 50, 0.4, 0.7), (150, 50, 0, 0.7)
    table("n × p", "partial correlation", "autocorrelation", "true edges", *counts)
    with ProcessPoolExecutor() as pool:
        for n, p, link, rho in cases:
            found = list(pool.map(edges_of_chain, [(n, p, link, rho, k) for k in range(draws)]))
            means = (f"{mean:.1f}" for mean in np.mean(found, axis=0))
            row(f"{n} × {p}", link, rho, p - 1 if link else 0, *means)


def size_of_links(select, draws=20):
    fits = (fit("graphical_lasso", chain(300, 15, seed), select=select) for seed in range(draws))
    return np.mean([np.diag(unit_diagonal(each.form.precision, -1), 1) for each in fits])


def by_extended_bic(train):
    with blas_threads():
        data = prepare(standardised(train))
        found, took = seconds(lambda: build_method("graphical_lasso", select="ebic").estimate(data))
    return found.parameters["edges"], took


def main(folder):
    cases = [
        (train, index == 0)
        for name in league.DEVELOPED_ON
        for index, (train, _) in enumerate(league.splits(folder, name))
    ]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(one_split, cases))
        edges, took = zip(*pool.map(by_extended_bic, [x for x, _ in cases[::6]]), strict=True)
    table("first split", "`graphical_lasso`, s", "`GraphicalLassoCV`, s", "difference", "target")
    for name, found in zip(league.DEVELOPED_ON, results[::6], strict=True):
        theirs, difference = found.get("theirs"), found.get("difference")
        row(
            name,
            f"{found['ours']:.1f}",
            f"{theirs:.1f}" if theirs else "failed",
            "the peer did not converge" if difference is None else f"{difference:.0e}",
            verdict(theirs / found["ours"], least=3) if theirs else "none",
        )
    worst = max(found["violation"] for found in results)
    table(f"over all {len(results)} splits", "value", "target")
    row("worst violation of the optimality conditions", f"{worst:.0e}", verdict(worst, most=1e-6))
    row("largest duality gap", f"{max(found['gap'] for found in results):.0e}", "none")
    row("longest fit, s", f"{max(found['ours'] for found in results):.1f}", "none")
    print(f"\n`ebic` keeps {min(edges)} to {max(edges)} edges, in {max(took):.0f} s at most.")


if __name__ == "__main__":
    chains()
    sizes = (f"{size_of_links(way):.2f} by `{way}`" for way in ("folds", "ebic"))
    print(f"\nThe first row's links come out as {' and '.join(sizes)}.")
    for folder in sys.argv[1:]:
        main(folder)
