"""The paper's three experiments through a real server: their time, and their agreement with the
reference. With a folder as argument, the service's plots are saved there."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.reference import reference_risks
from benchmarks.report import hardware, row, table, verdict
from tests.support.server import Server

PRESETS = ("risk_vs_condition", "risk_vs_samples", "risk_vs_eta")


def deviations(results):
    """In standard errors: each row from the reference, and the oracle from its closed form."""
    reference, combined, exact = reference_risks(), [], []
    for result in results:
        mean, stderr = reference[result["n"], result["eta"], result["condition"]][result["method"]]
        combined.append(abs(result["mean"] - mean) / np.hypot(result["stderr"], stderr))
        if "exact" in result:
            exact.append(abs(result["mean"] - result["exact"]) / result["stderr"])
    return max(combined), max(exact)


def main():
    print(hardware())
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        started = time.perf_counter()
        paths = [server.submit({"preset": preset}) for preset in PRESETS]
        results = [result for path in paths for result in server.finished(path, 900)["results"]]
        seconds = time.perf_counter() - started
        for target in sys.argv[1:]:
            for preset, path in zip(PRESETS, paths, strict=True):
                Path(target, f"{preset}.png").write_bytes(
                    server.http.get(f"{path}/plot?format=png").content
                )

        path = server.submit({"preset": PRESETS[0], "trials": 1000})
        server.under_way(path)
        workers, cancelled = server.pool_workers(), time.perf_counter()
        server.http.post(f"{path}/cancel")
        while any(worker.is_running() and worker.status() == "running" for worker in workers):
            time.sleep(0.01)
        stopping = time.perf_counter() - cancelled

    combined, exact = deviations(results)
    table("measure", "value", "target")
    for label, value, most in (
        ("seconds for all three presets at 100 trials", seconds, 180),
        (
            f"worst of {len(results)} rows against the reference, in combined standard errors",
            combined,
            4.5,
        ),
        ("worst oracle row against its closed form, in standard errors", exact, 4.5),
        ("seconds from a cancel until the workers rest", stopping, 2),
    ):
        row(label, f"{value:.3g}", verdict(value, most=most))


if __name__ == "__main__":
    main()
