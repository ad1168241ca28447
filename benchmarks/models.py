"""Scoring points against a stored model, beside fitting again."""

import io
import tempfile

import numpy as np

from benchmarks.report import row, table, timed, verdict
from benchmarks.speed import NPY, connect, data_of, post, request_time
from tests.support import postgres
from tests.support.data import assert_close, npy, npz
from tests.support.server import Server

QUERY = "outputs=mahalanobis&format=npy"


def measure(name, folder, database_url=None):
    data, points = np.split(data_of(1250, 1000), [250])
    with Server(folder, database_url=database_url) as server:
        for method in ("auto", "blend"):
            route = server.fit(npy(data), method=method) + "/outputs"
            body = npz(data=data, points=points[:1])
            again, expected = request_time(server, body, "", f"{QUERY}&method={method}", repeats=5)
            seconds = {}
            with connect(server) as connection:
                for count, repeats in ((1000, 9), (1, 200)):
                    body = npy(points[:count])
                    seconds[count], reply = timed(
                        lambda: post(connection, body, NPY, QUERY, route),  # noqa: B023
                        repeats,
                    )
            assert_close(*(np.load(io.BytesIO(x)) for x in (reply, expected)))
            ratio = again / seconds[1]
            row(
                f"`{method}`, {name}",
                f"{1e3 * seconds[1]:.1f}",
                f"{ratio:.0f}×",
                *(f"{count / seconds[count]:,.0f}" for count in (1, 1000)),
                verdict(ratio, least=50) if method == "auto" else "none",
            )


def main():
    heads = ("one point, ms", "sooner than fitting again", "points a second, singly")
    table("model, 250 × 1000", *heads, "in batches of 1,000", "target")
    with tempfile.TemporaryDirectory() as folder:
        measure("SQLite", folder)
        if postgres.programs():
            with postgres.Postgres() as instance:
                measure("PostgreSQL", folder, instance.new_database())


if __name__ == "__main__":
    main()
