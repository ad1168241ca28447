import gzip
import io
import socket
import struct
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tests.support.data import gaussian, npy, npz
from tests.support.files import arrow, workbook
from tests.support.server import Server, eventually, ok, refused

MIB = 2**20
SMALL = npy(gaussian(5, 8))
ZEROS = np.zeros((400_000, 2))  # 6 MiB that compress to almost nothing


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    limits = {"max_body_bytes": 4 * MIB, "memory_budget_bytes": 12 * MIB, "stall_seconds": 3}
    limits |= {"admission_wait_seconds": 0.5, "max_request_operations": 1e9}
    with Server(tmp_path_factory.mktemp("tight"), **limits) as server:
        yield server


def reserved(server):
    return server.metric("widecov_memory_reserved_bytes")


def start_upload(server, length):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    connection.sendall(
        b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % length
    )
    return connection


def claiming(shape):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue() + bytes(64)


def sparse_workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in range(1, 2000):
        book.active.cell(row * 500, 16_384, 1.5)
    book.save(buffer)
    return buffer.getvalue()


BOMBS = {
    "plain": lambda: npy(ZEROS),
    "chunked": lambda: iter([bytes(MIB)] * 5),
    "gzip": lambda: gzip.compress(npy(ZEROS)),
    "npz": lambda: npz(True, data=ZEROS),
    "npy header": lambda: claiming((10**6, 10**6)),
    "xlsx": lambda: workbook(data=[["x" * 30_000 + str(i)] for i in range(200)]),
    "sparse xlsx": sparse_workbook,
    "parquet": lambda: pd.DataFrame(ZEROS, columns=["a", "b"]).to_parquet(),
    "arrow stream": lambda: arrow(pa.table({"a": ZEROS.ravel()}), compression="zstd"),
    "arrow file": lambda: arrow(pa.table({"a": ZEROS.ravel()}), pa.ipc.new_file, "lz4"),
    "arrow nulls": lambda: arrow(pa.table({"a": pa.nulls(10**7)})),
    "json": lambda: b"[%s]" % b",".join([b"[0,0,0,0,0,0,0,0]"] * 70_000),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_body_that_is_or_becomes_too_large(tight, name):
    code = refused(tight.estimate(BOMBS[name]()), 413, "WIDECOV_")
    assert code == "body_too_large" or (name in ("sparse xlsx", "json") and code == "memory_limit")
    assert eventually(lambda: reserved(tight) == 0)


def test_a_zip_that_understates_its_size(tight):
    body = bytearray(npz(True, data=ZEROS))
    struct.pack_into("<I", body, body.rindex(b"PK\1\2") + 24, 1000)
    assert zipfile.ZipFile(io.BytesIO(body)).infolist()[0].file_size == 1000
    assert refused(tight.estimate(bytes(body)), 400) == "unreadable_body"


def test_a_declared_length_is_refused_before_the_body_is_sent(server):
    with start_upload(server, 512 * MIB + 1) as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_declared_length_alone_reserves_little(server):
    with start_upload(server, 500 * MIB):
        assert eventually(lambda: reserved(server)) == 9 * MIB


@pytest.mark.slow
def test_a_small_request_passes_small_bodies_that_are_much_work(server):
    laborious = npy(np.random.default_rng(0).standard_normal((40, 3000)))
    with ThreadPoolExecutor(8) as pool:
        options = {"method": "banded_covariance", "outputs": "variances"}
        others = [pool.submit(server.estimate, laborious, **options) for _ in range(8)]
        eventually(lambda: reserved(server) > 40 * MIB)
        assert server.estimate(SMALL).is_success
        assert sum(other.done() for other in others) < 3
        assert all(other.result().is_success for other in others)


def test_json_nesting(server):
    for path in ("/v1/estimate", "/v1/simulations"):
        reply = server.http.post(path, content=b'{"data": %s}' % (b"[" * 10**5 + b"]" * 10**5))
        assert refused(reply, 413, "16 levels") == "json_too_deep"


def test_dense_outputs_point_to_factors(server):
    random = np.random.default_rng(0)
    large, larger = (npy(random.standard_normal((3, p))) for p in (5001, 10_001))
    assert refused(server.estimate(large), 413, "5,000", "factors", "npz") == "too_many_variables"
    refused(server.estimate(larger, format="npz"), 413, "10,000", "factors")
    refused(server.estimate(larger, outputs="eigenvalues", standardize=True), 413, "factors")
    assert len(ok(server.estimate(larger, outputs="factors,eigenvalues"))["eigenvalues"]) == 10_001


def test_too_much_work_or_memory(tight):
    assert refused(tight.estimate(SMALL, method="auto"), 413, "OPERATIONS") == "too_much_work"
    wide = npy(gaussian(3, 900))
    assert refused(tight.estimate(wide), 413, "budget is 12 MiB") == "memory_limit"


def test_past_the_budget_requests_wait_and_then_get_503(tight):
    # Two uploads that have not arrived hold 10 of the 12 MiB.
    with start_upload(tight, 4 * MIB), start_upload(tight, 4 * MIB) as second:
        eventually(lambda: reserved(tight) == 10 * MIB)
        needy = npy(gaussian(3, 200))
        busy = tight.estimate(needy)
        assert (refused(busy, 503), busy.headers["retry-after"]) == ("busy", "2")
        assert tight.estimate(SMALL).is_success
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(tight.estimate, needy)
            eventually(lambda: reserved(tight) > 10 * MIB or waiting.done(), step=0.005)
            second.close()
            assert waiting.result().is_success


@pytest.mark.slow
def test_a_stalled_upload_gives_its_memory_back(tight):
    with start_upload(tight, MIB) as connection:
        assert connection.recv(12) == b"HTTP/1.1 400"
    assert eventually(lambda: reserved(tight) == 0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_50_000_variables_need_no_dense_matrix(tmp_path):
    data = np.random.default_rng(0).standard_normal((100, 50_000))
    with Server(tmp_path) as server:
        body = npz(data=data, points=data[:5])
        assert server.estimate(body, outputs="factors,mahalanobis").is_success
        assert server.peak_memory() < 10**9  # one p × p matrix would be 20 GB
