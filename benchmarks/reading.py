"""Whole requests for `variances`, beside a peer's parse alone; and /healthz during long parses."""

import io
import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa

import widecov
from benchmarks.report import hardware, row, table, timed, verdict
from benchmarks.speed import JSON, connect, data_of, post, request_time
from tests.support.data import assert_close
from tests.support.files import XLSX, workbook
from tests.support.server import Server

QUERY, _NUMPY = "outputs=variances", orjson.OPT_SERIALIZE_NUMPY


def frame_of(n, p):
    return pd.DataFrame(data_of(n, p), columns=[f"v{j}" for j in range(p)])


def csv_of(frame):
    dates = pd.date_range("1960-01-01", periods=len(frame), name="date")
    rows = zip(dates.strftime("%Y-%m-%d"), np.ascontiguousarray(frame), strict=True)
    lines = (b"%s,%s" % (d.encode(), orjson.dumps(r, option=_NUMPY)[1:-1]) for d, r in rows)
    return b"\n".join([",".join(["date", *frame]).encode(), *lines, b""])


def columns_of(frame):
    columns = dict(zip(frame, np.ascontiguousarray(frame.to_numpy().T), strict=True))
    return orjson.dumps(columns, option=_NUMPY)


def records_of(frame):
    names = list(frame)
    return orjson.dumps([dict(zip(names, each, strict=True)) for each in frame.to_numpy().tolist()])


def xlsx_of(frame):
    return workbook(data=[list(frame), *frame.to_numpy().tolist()])


# openpyxl is the default engine; naming it only silences a warning.
PEERS = {
    "text/csv": ("`pandas.read_csv`", lambda body: pd.read_csv(io.BytesIO(body), index_col=0)),
    JSON: ("`json.loads`", json.loads),
    XLSX: ("`pandas.read_excel`", lambda body: pd.read_excel(io.BytesIO(body), engine="openpyxl")),
}
SPEEDS = [
    ("CSV", (20_000, 200), csv_of, "text/csv", 1.3),
    ("CSV", (200, 20_000), csv_of, "text/csv", 0.7),
    ("JSON columns", (100, 10_000), columns_of, JSON, 1.3),
    ("JSON records", (100, 10_000), records_of, JSON, 2),
    ("xlsx", (250, 1000), xlsx_of, XLSX, 0.3),
]
LONG_PARSES = [
    ("JSON columns", (100, 195_000), columns_of, JSON),
    ("JSON records", (100, 50_000), records_of, JSON),
    ("CSV", (100, 100_000), csv_of, "text/csv"),
    ("xlsx", (250, 4000), xlsx_of, XLSX),
]


def speeds(server):
    table("body (n × p)", "peer", "request, ms", "peer's parse, ms", "ratio", "target")
    for name, (n, p), encode, content_type, most in SPEEDS:
        frame, (peer, parse) = frame_of(n, p), PEERS[content_type]
        body = encode(frame)
        theirs, _ = timed(lambda: parse(body), 3)  # noqa: B023
        ours, reply = request_time(server, body, content_type, QUERY, repeats=5)
        assert_close(orjson.loads(reply)["mean"], frame.mean().to_numpy())
        times = [f"{1e3 * seconds:,.0f}" for seconds in (ours, theirs)]
        ratio = ours / theirs
        row(f"{name}, {n:,} × {p:,}", peer, *times, f"{ratio:.2f}", verdict(ratio, most=most))


def floor_of_a_tall_csv(server):
    """The three steps that no reader can spare, each timed alone."""
    frame = frame_of(20_000, 200)
    body, cells = csv_of(frame), pa.array(frame.to_numpy().ravel()).cast(pa.string())
    with connect(server) as connection:

        def upload():  # which is refused for its option, once it has all arrived
            connection.request("POST", "/v1/estimate?method=none", body)
            connection.getresponse().read()

        sending = timed(upload, 5)[0]
    halves = [cells[: len(cells) // 2], cells[len(cells) // 2 :]]
    with ThreadPoolExecutor(2) as pool:
        converting = timed(lambda: list(pool.map(lambda h: h.cast(pa.float64()), halves)), 5)[0]
    fitting = timed(lambda: widecov.estimate(frame.to_numpy(), outputs="variances"), 5)[0]
    floor = (sending + converting + fitting) / timed(lambda: PEERS["text/csv"][1](body), 3)[0]
    print(
        f"\nThe tall CSV takes {1e3 * sending:.0f} ms to arrive, its cells {1e3 * converting:.0f} "
        f"ms to convert once split, and its fit {1e3 * fitting:.0f} ms: {floor:.2f} of the peer."
    )


def health(server):
    table("body (n × p)", "MiB", "request, s", "longest /healthz, s", "target")
    for name, (n, p), encode, content_type in LONG_PARSES:
        body, waits = encode(frame_of(n, p)), []
        with connect(server) as connection, ThreadPoolExecutor(1) as pool:
            started = time.perf_counter()
            request = pool.submit(post, connection, body, content_type, QUERY)
            while not request.done():
                asked = time.perf_counter()
                server.http.get("/healthz").raise_for_status()
                waits.append(time.perf_counter() - asked)
                time.sleep(0.02)
            assert orjson.loads(request.result())["n_variables"] == p
        figures = f"{len(body) / 2**20:.0f}", f"{time.perf_counter() - started:.1f}"
        row(f"{name}, {n:,} × {p:,}", *figures, f"{max(waits):.2f}", verdict(max(waits), most=1))


def main():
    print(hardware())
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        speeds(server)
        floor_of_a_tall_csv(server)
        health(server)


if __name__ == "__main__":
    main()
