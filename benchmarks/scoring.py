"""Scoring one point against a stored model, beside /healthz and beside a bare FastAPI route."""

import contextlib
import http.client
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import orjson
from fastapi import FastAPI, Request, Response

from benchmarks.report import row, table, verdict
from tests.support import postgres
from tests.support.data import assert_close, gaussian, npy
from tests.support.server import Server, await_port, free_port

DATA, POINT = np.split(gaussian(61, 200), [60])
AS_JSON, CLIENTS = orjson.dumps({"points": POINT.tolist()}), 8
WHOLE = {"Content-Type": "application/json"}
MINIMAL = WHOLE | {"Prefer": "return=minimal"}


def bare_app():
    """The same product with no store, no checks and no log. Uvicorn calls this by name."""
    app, mean = FastAPI(), DATA.mean(axis=0)
    root = np.linalg.cholesky(np.linalg.inv(np.cov(DATA.T) + np.eye(len(mean))))

    @app.post("/score")
    async def score(request: Request):
        white = (np.array(orjson.loads(await request.body())["points"]) - mean) @ root
        reply = {"mahalanobis": np.einsum("ij,ij->i", white, white).tolist()}
        return Response(orjson.dumps(reply), media_type="application/json")

    return app


@contextlib.contextmanager
def bare_server():
    command = [sys.executable, "-m", "uvicorn", "benchmarks.scoring:bare_app", "--factory"]
    command += ["--port", str(port := free_port()), "--log-level", "error"]
    with subprocess.Popen(command) as process:
        try:
            await_port(process, port)
            yield port
        finally:
            process.terminate()


def calls(port, request, seconds):
    """The time of each call that one connection makes in so long, and the last reply."""
    times, deadline = [], time.perf_counter() + seconds
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        while (started := time.perf_counter()) < deadline:
            connection.request(*request)
            reply = connection.getresponse()
            content = reply.read()
            assert reply.status == 200, content
            times.append(time.perf_counter() - started)
    return times, content


def rate(pool, port, request, seconds=2):
    ended = [pool.submit(calls, port, request, seconds) for _ in range(CLIENTS)]
    return sum(len(each.result()[0]) for each in ended) / seconds


def measure(label, server, method, pool, bare_port):
    path = f"/v1/models/{method}"
    server.http.put(path, content=npy(DATA), params={"method": method}).raise_for_status()
    path += "/outputs?outputs=mahalanobis"
    requests = [("GET", "/healthz"), ("POST", path, AS_JSON, MINIMAL)]
    requests += [("POST", path, npy(POINT), MINIMAL | {"Content-Type": "application/x-npy"})]
    requests += [("POST", path, AS_JSON, WHOLE)]
    time.sleep(2)  # until the worker that the fit has called for has started
    rounds = [[calls(server.port, request, 0.1) for request in requests] for _ in range(15)]
    health, *scores = (
        statistics.median(np.concatenate([r[k][0] for r in rounds])) for k in range(4)
    )
    replies = [content for _, content in rounds[0][1:]]
    assert_close(*(orjson.loads(replies[k])["mahalanobis"] for k in (0, 2)))
    sides = (server.port, requests[1]), (bare_port, ("POST", "/score", AS_JSON, WHOLE))
    ours, bare = np.median([[rate(pool, *side) for side in sides] for _ in range(3)], axis=0)
    row(
        *(f"`{method}`, {label}", f"{1e3 * health:.2f}"),
        *(f"{seconds / health:.1f}×" for seconds in scores),
        verdict(max(scores[:2]) / health, most=3),
        f"{len(replies[0]):,} of {len(replies[2]):,}",
        *(f"{ours:,.0f}", f"{bare:,.0f}"),
    )


def main():
    table(
        *(
            "model, 60 × 200",
            "`/healthz`, ms",
            "minimal, from JSON",
            "from npy",
            "whole, from JSON",
        ),
        *("target", "bytes", f"a second, {CLIENTS} clients", "the bare route"),
    )
    with contextlib.ExitStack() as stack:
        pool, urls = stack.enter_context(ProcessPoolExecutor(CLIENTS)), {"SQLite": None}
        pool.submit(int).result()  # the clients start before any thread or socket
        bare_port = stack.enter_context(bare_server())
        if postgres.programs():
            urls["PostgreSQL"] = stack.enter_context(postgres.Postgres()).new_database()
        for label, url in urls.items():
            with (
                tempfile.TemporaryDirectory() as folder,
                Server(folder, database_url=url) as server,
            ):
                for method in ("cholesky", "blend"):
                    measure(label, server, method, pool, bare_port)


if __name__ == "__main__":
    main()
