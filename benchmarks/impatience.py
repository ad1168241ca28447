"""How soon abandoned work stops, and what heavy requests cost a lighter one."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import orjson

from benchmarks.report import row, table, verdict
from benchmarks.speed import JSON, NPY, connect, data_of, post, request_time
from tests.support.data import npy
from tests.support.server import Server, eventually

WIDE = npy(data_of(200, 40_000))
RUNNING = 'widecov_running_requests{lane="heavy"}'


def seconds_to_stop(server, path, body, after):
    with connect(server) as connection:
        connection.request("POST", path, body)
        time.sleep(after)
    left = time.perf_counter()
    eventually(lambda: not server.metric("widecov_memory_reserved_bytes"), step=0.005)
    return time.perf_counter() - left


def beside_heavy_requests(server, *request):
    """The request's median time alone, and beside four callers who keep `auto` busy."""
    alone, stop = request_time(server, *request)[0], Event()

    def heavy():
        with connect(server) as connection:
            while not stop.is_set():
                post(connection, WIDE, NPY, "method=auto&outputs=variances")

    with ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(heavy) for _ in range(4)]
        eventually(lambda: server.metric(RUNNING) == server.cores)
        try:
            beside = request_time(server, *request, repeats=5)[0]
        finally:
            stop.set()
    for caller in callers:
        caller.result()
    return alone, beside


def main():
    csv = "\n".join(",".join(map(str, line)) for line in data_of(200, 20_000).round(6)).encode()
    data = data_of(250, 1000)
    with tempfile.TemporaryDirectory() as folder, Server(folder, queue_wait_seconds=300) as server:
        table("abandoned request", "longest of five stops, s", "target")
        for label, path, body in (
            ("`auto`, 200 × 40,000", "/v1/estimate?method=auto&outputs=variances", WIDE),
            ("a comparison, 200 × 40,000", "/v1/compare", WIDE),
            ("CSV, 200 × 20,000", "/v1/estimate?outputs=variances", csv),
            ("both matrices as JSON, 500 × 4000", "/v1/estimate", npy(data_of(500, 4000))),
        ):
            moments = np.geomspace(0.05, 2, 5)
            longest = max(seconds_to_stop(server, path, body, after) for after in moments)
            row(label, f"{longest:.2f}", verdict(longest, most=1))
        table("250 × 1000", "alone, ms", "beside four heavy ones, ms", "ratio", "target")
        for label, *request in (
            ("npy → npz", npy(data), NPY, "format=npz"),
            ("JSON → JSON", orjson.dumps({"data": data.tolist()}), JSON, ""),
            ("`auto`, npy → npz", npy(data), NPY, "format=npz&method=auto"),
        ):
            alone, beside = beside_heavy_requests(server, *request)
            times = [f"{1e3 * seconds:.0f}" for seconds in (alone, beside)]
            row(label, *times, f"{beside / alone:.1f}", verdict(beside / alone, most=10))


if __name__ == "__main__":
    main()
