"""`blend` on wide data: its lead over `auto`, its time and memory, and those of each output.

The argument is the folder of real data. Linux only.
"""

import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import widecov
from benchmarks.report import hardware, row, table, verdict
from tests.support.wide_data import AWKWARD, sparse_spectra, with_drivers
from widecov.estimation.fit import fit
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import use
from widecov.tables.table import Table

LEADS = {"glosea": 1.7, "breast": 0.08}


def lead(data):
    """In held-out log-likelihood per cell. 70% of the shuffled rows train, and at most 150."""
    data = np.random.default_rng(0).permutation(data.astype(float))
    train, test = np.split(data, [min(int(0.7 * len(data)), 150)])
    blend, auto = (
        widecov.estimate(train, method=name, points=test, outputs="log_likelihood").log_likelihood
        for name in ("blend", "auto")
    )
    return np.mean(blend - auto) / data.shape[1]


def resident(key):
    """GiB of this process."""
    return int(Path("/proc/self/status").read_text().split(key)[1].split()[0]) / 2**20


def measured(work):
    """Seconds, and the peak of resident memory."""
    Path("/proc/self/clear_refs").write_text("5")
    started = time.perf_counter()
    work()
    return time.perf_counter() - started, resident("VmHWM:")


def fits(n, p, repeats):
    """Medians for `blend` and `auto` in alternation, and the peak memory of the whole process."""
    data = with_drivers(n, p)
    widecov.estimate(data, method="auto", outputs=[])
    runs = [
        [
            measured(lambda m=m: widecov.estimate(data, method=m, outputs=[]))
            for m in ("blend", "auto")
        ]
        for _ in range(repeats)
    ]
    blend, auto = zip(*runs, strict=True)
    return *(statistics.median(s for s, _ in own) for own in (blend, auto)), max(
        m for _, m in blend
    )


def outputs(method, n=100, p=20_000):
    data = with_drivers(n + 10, p)
    fitted, points = fit({"data": Table(data[:n])}, FitOptions(method=method))[0], data[n:]
    draws = np.random.default_rng(0).random((1, p))
    cases = {name: (Wanted([name]), points) for name in ("whitened", "product")}
    cases |= {name: (Wanted([name]), points) for name in ("variances", "components", "links")}
    cases["covariance of 500"] = Wanted(["covariance"], [str(j) for j in range(1, 501)]), points
    for share in (0.01, 0.5):
        cases[f"filled, {share:.0%} gaps"] = (
            Wanted(["filled"]),
            np.where(draws < share, np.nan, points),
        )
    found = {}
    for label, (wanted, rows) in cases.items():
        tables = {"points": Table(rows), "rhs": Table(points)}
        found[label] = measured(lambda wanted=wanted, tables=tables: use(fitted, wanted, tables))
    found["fit and p_value"] = measured(
        lambda: widecov.estimate(data[:n], method=method, points=points, outputs="p_value")
    )
    return found


def alone(work, *arguments):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return pool.submit(work, *arguments).result()


def main(folder):
    print(hardware())
    table("data", "lead over `auto`", "target")
    for name, least in LEADS.items():
        value = lead(np.load(Path(folder, "wide", f"{name}.npy")))
        row(name, f"{value:.3f}", verdict(value, least=least))
    for name, make in AWKWARD.items():
        row(name, f"{lead(make(120, 5000)):.3f}", "")
    # One great peak among the held-out rows decides a draw of these, so one draw says little.
    leads = [lead(sparse_spectra(120, 3000, seed)) for seed in range(20)]
    row(
        "sparse spectra, 20 draws",
        "{:.2f}, {:.2f}, {:.2f}".format(*np.quantile(leads, [0, 0.5, 1])),
        "",
    )

    table("fit", "`blend`", "in `auto` fits", "peak memory")
    for n, p, repeats in (150, 25_000, 3), *((200, p, 1) for p in (50_000, 100_000, 200_000)):
        blend, auto, memory = alone(fits, n, p, repeats)
        row(f"{n} × {p:,}", f"{blend:.1f} s", f"{blend / auto:.1f}", f"{memory:.2f} GiB")

    methods = "blend", "cholesky", "factor", "banded_precision"
    found = [alone(outputs, method) for method in methods]
    table("at 100 × 20,000, where p × p is 3 GiB", *(f"`{method}`" for method in methods))
    for label in found[0]:
        row(label, *("{:.2f} s, {:.2f} GiB".format(*each[label]) for each in found))


if __name__ == "__main__":
    main(sys.argv[1])
