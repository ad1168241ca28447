"""A store of 100,000 names that were each refitted twenty times, beside one of 1,000."""

import contextlib
import http.client
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import row, table, verdict
from tests.support import postgres
from tests.support.data import gaussian, npy
from tests.support.server import Server
from tests.support.store import fill
from widecov.store.database import Database

DATA, POINT, FEW = npy(gaussian(5, 2)), npy(gaussian(5, 2)[:1]), 1000
ROUNDS, CALLS = 5, 20
# The first score of a name has to load its model. Names are spread over all that there are.
REQUESTS = {
    "a page of 1": ("GET", "/v1/models?limit=1", None),
    "a page of 100": ("GET", "/v1/models?limit=100", None),
    "a page of failed models": ("GET", "/v1/models?status=failed", None),
    "a PUT, until it is fitted": ("PUT", "/v1/models/{name}?method=oas", DATA),
    "a first score": ("POST", "/v1/models/{name}/outputs", POINT),
    "a later score": ("POST", "/v1/models/n0/outputs", POINT),
    "a DELETE": ("DELETE", "/v1/models/{name}", None),
    "`/metrics`": ("GET", "/metrics", None),
}


def seconds_of(server, names, verb, path, body):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        for _ in range(CALLS):
            started = time.perf_counter()
            connection.request(verb, path.format(name=next(names) if "{" in path else ""), body)
            reply = connection.getresponse()
            content = reply.read()
            assert reply.status < 300, content
            yield time.perf_counter() - started


def measure(label, many, new_url):
    with contextlib.ExitStack() as stack:
        stores = []
        for count in (FEW, many):
            folder, url = Path(stack.enter_context(tempfile.TemporaryDirectory())), new_url()
            with contextlib.closing(Database(folder / "data", url)) as database:
                fill(database, count)
            names = map("n{}".format, itertools.count(count // FEW, count // FEW))
            server = Server(folder, database_url=url, job_retention_days=30)
            stores.append((stack.enter_context(server), names))
        for name, request in REQUESTS.items():
            times = [[], []]
            for _, (own, store) in itertools.product(
                range(ROUNDS), zip(times, stores, strict=True)
            ):
                own += seconds_of(*store, *request)
            few, more = map(statistics.median, times)
            cells = f"{1e3 * few:.2f}", f"{1e3 * more:.2f}", f"{more / few:.2f}×"
            row(f"{label}: {name}", *cells, verdict(more / few, most=3))


def main(many=100_000):
    table("request", f"ms at {FEW:,} names", f"at {many:,}", "ratio", "target")
    measure("SQLite", many, lambda: None)
    if postgres.programs():
        with postgres.Postgres() as instance:
            measure("PostgreSQL", many, instance.new_database)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
