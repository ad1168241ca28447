"""32 clients with mixed sizes on loopback for 60 s, with a simulation running. Linux only.

A third of the clients hang up at a random moment of each request.
"""

import collections
import contextlib
import http.client
import io
import re
import socket
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import orjson
import pandas as pd

from benchmarks.report import hardware, row, table, verdict
from benchmarks.speed import data_of
from tests.support.data import fit, npy
from tests.support.server import Server

CLIENTS, SECONDS, BUDGET = 32, 60, 768 * 2**20
ENCODERS = {
    "json": lambda data: orjson.dumps({"data": data.tolist()}),
    "npy": npy,
    "csv": lambda data: pd.DataFrame(data).add_prefix("v").to_csv(index=False).encode(),
    "parquet": lambda data: pd.DataFrame(data).add_prefix("v").to_parquet(),
}
MIX = [  # weight, shape, method, format in, output, format out
    (8, (20, 30), "cholesky", "json", "precision", "json"),
    (8, (120, 200), "cholesky", "json", "covariance", "json"),
    (3, (120, 200), "qis", "csv", "precision", "npz"),
    (2, (60, 150), "auto", "npy", "covariance", "npz"),
    (2, (5000, 50), "oas", "parquet", "covariance", "json"),
    (2, (250, 1000), "ledoit_wolf", "json", "precision", "json"),
    (2, (500, 2000), "cholesky", "npy", "precision", "npz"),
    (1, (100, 50_000), "cholesky", "npy", "variances", "npz"),
]


def prepared(shape, method, sent, output, wanted):
    data = data_of(*shape)
    form = fit(method, data).form
    expected = form.diagonal() if output == "variances" else getattr(form, output)
    path = f"/v1/estimate?method={method}&outputs={output}&format={wanted}"
    return path, ENCODERS[sent](data), output, expected


def is_right(content, output, expected):
    reply = np.load(io.BytesIO(content)) if content.startswith(b"PK") else orjson.loads(content)
    return np.abs(np.asarray(reply[output]) - expected).max() <= 1e-8 * np.abs(expected).max()


def client(port, requests, seed, deadline):
    random, outcomes = np.random.default_rng(seed), collections.Counter()
    weights = np.array([entry[0] for entry in MIX])
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        while time.monotonic() < deadline:
            path, body, output, expected = requests[
                random.choice(len(MIX), p=weights / weights.sum())
            ]
            try:
                connection.request("POST", path, body)
                reply = connection.getresponse()
                content = reply.read()
            except (OSError, http.client.HTTPException):
                outcomes["error"] += 1
                connection.close()
                continue
            if reply.status == 200:
                outcomes["right" if is_right(content, output, expected) else "wrong"] += 1
            else:
                outcomes[
                    "busy" if reply.status == 503 and reply.getheader("Retry-After") else "error"
                ] += 1
    return outcomes


def hang_up(port, requests, seed, deadline):
    """While sending, while waiting or while receiving. A status that does come is checked."""
    random, outcomes = np.random.default_rng(seed), collections.Counter()
    while time.monotonic() < deadline:
        path, body, *_ = requests[random.integers(len(MIX))]
        head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
        sent = len(body) if random.random() < 0.75 else random.integers(len(body))
        with socket.create_connection(("127.0.0.1", port), timeout=120) as connection:
            connection.sendall(head.encode())
            connection.sendall(memoryview(body)[:sent])
            connection.settimeout(random.exponential(1.0))
            with contextlib.suppress(TimeoutError):
                outcomes["error"] += connection.recv(12)[9:] not in (b"200", b"503")
        outcomes["hung up"] += 1
    return outcomes


def probe(port, deadline):
    """In a process of its own, so that it measures the server and not the clients."""
    latencies = []
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        while time.monotonic() < deadline:
            started = time.perf_counter()
            connection.request("GET", "/healthz")
            assert b"ok" in connection.getresponse().read()
            latencies.append(1e3 * (time.perf_counter() - started))
            time.sleep(0.02)
    return latencies


def main():
    print(hardware())
    with (
        ProcessPoolExecutor(1) as prober,
        tempfile.TemporaryDirectory() as folder,
        Server(folder, memory_budget_bytes=BUDGET) as server,
    ):
        prober.submit(int).result()
        requests = [prepared(*entry[1:]) for entry in MIX]
        study = server.submit({"preset": "risk_vs_condition", "trials": 2000})
        before, idle = server.under_way(study)["progress"]["done"], server.peak_memory()
        deadline = time.monotonic() + SECONDS
        latencies = prober.submit(probe, server.port, deadline)
        with ThreadPoolExecutor(CLIENTS) as pool:
            counts = pool.map(
                lambda k: (client if k % 3 else hang_up)(server.port, requests, k, deadline),
                range(CLIENTS),
            )
            outcomes = sum(counts, collections.Counter())
        peak, trials = server.peak_memory() - idle, server.job(study)["progress"]["done"] - before
        counted = server.metric('widecov_abandoned_requests_total{route="/v1/estimate"}')
        faults = re.findall(r'"status":(?!503)5\d\d', server.log.read_text())
        median, slow = np.percentile(latencies.result(), [50, 99])

    table("measure", "value", "target")
    row("right replies", outcomes["right"], "none")
    row("503 with `Retry-After`", outcomes["busy"], "none")
    row("hang-ups (before the reply was sent)", f"{outcomes['hung up']} ({counted:.0f})", "none")
    row("5xx other than 503, in the log", len(faults), verdict(len(faults), most=0))
    row("wrong replies", outcomes["wrong"], verdict(outcomes["wrong"], most=0))
    row("other errors", outcomes["error"], verdict(outcomes["error"], most=0))
    row(
        "peak memory above idle, MiB",
        f"{peak / 2**20:.0f}",
        verdict(peak / 2**20, most=BUDGET / 2**20),
    )
    row(
        "`/healthz`, ms: 99th percentile (median)",
        f"{slow:.0f} ({median:.0f})",
        verdict(slow, most=100),
    )
    row("simulation trials done meanwhile", trials, "none")


if __name__ == "__main__":
    main()
