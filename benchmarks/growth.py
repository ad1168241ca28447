"""Time and peak memory of whole requests, as p and then n grow tenfold. Linux only."""

import statistics
import sys
import tempfile
import time
from urllib.parse import urlencode

import orjson

from benchmarks.report import row, table, verdict
from benchmarks.speed import connect, data_of, post
from tests.support.data import npy
from tests.support.server import Server
from widecov.core.estimators import METHODS

SHAPES = [(200, 20_000), (200, 200_000), (10_000, 100), (100_000, 100)]
TARGETS = ("diagonal", "constant_correlation", "single_index")


def measure(body, **options):
    """Median seconds, and the peak above a fresh idle server over 5 × input + 2 × output."""
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        server.estimate(npy(data_of(30, 40)), **options).raise_for_status()
        server.reset_peak_memory()
        idle, seconds = server.peak_memory(), []
        while len(seconds) < 3 and sum(seconds) < 4:
            started = time.perf_counter()
            with connect(server) as connection:
                reply = post(connection, body, "", urlencode(options))
            seconds.append(time.perf_counter() - started)
        allowed = 5 * len(body) + 2 * len(reply)
        return statistics.median(seconds), (server.peak_memory() - idle) / allowed


def main():
    bodies = [npy(data_of(*shape)) for shape in SHAPES]
    table("method", *(f"{n:,} × {p:,}" for n, p in SHAPES), "memory target")
    quick = [
        name
        for name, method in METHODS.items()
        if not (method.needs_truth or method().price(1, 1).may_be_left_out)
    ]
    for name in sys.argv[1:] or [*quick, *TARGETS]:
        how = {"method": "ledoit_wolf", "target": name} if name in TARGETS else {"method": name}
        results = [measure(body, outputs="variances", format="npz", **how) for body in bodies]
        cells = [f"{seconds:.2f} s, {memory:.2f}" for seconds, memory in results]
        row(f"`{name}`", *cells, verdict(max(memory for _, memory in results), most=1))

    table("`cholesky` request", "time, memory", "memory target")
    data = data_of(500, 2000)
    for label, body, options in (
        (
            "200 × 200,000, npy → `factors` as npz",
            bodies[1],
            {"outputs": "factors", "format": "npz"},
        ),
        ("500 × 2000, npy → both matrices as npz", npy(data), {"format": "npz"}),
        ("500 × 2000, JSON → both matrices as JSON", orjson.dumps({"data": data.tolist()}), {}),
    ):
        seconds, memory = measure(body, **options)
        row(label, f"{seconds:.2f} s, {memory:.2f}", verdict(memory, most=1))


if __name__ == "__main__":
    main()
