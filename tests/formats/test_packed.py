"""Archives, workbooks and other containers: their one table, and never more than the limits."""

import io
import zipfile

import numpy as np
import PIL.Image
import pytest
import scipy.io
import scipy.sparse

from tests.support.data import assert_close, gaussian, npy
from tests.support.files import (
    BODIES,
    FIELD_BODIES,
    FRAME,
    NAMES,
    PACKERS,
    VALUES,
    matrix_market,
    ods,
    zipped,
)
from tests.support.server import Server, ok, refused
from widecov.formats import npz as npz_format
from widecov.formats.base import Result
from widecov.formats.decoding import decode
from widecov.tables.reader_settings import Reading


@pytest.mark.parametrize("name", FIELD_BODIES)
@pytest.mark.parametrize("typed", [True, False])
def test_the_same_estimate_as_from_npy(server, name, typed):
    body, content_type = FIELD_BODIES[name]
    reply = ok(server.estimate(body, content_type if typed else None))
    assert_close(reply["covariance"], ok(server.estimate(npy(VALUES)))["covariance"])
    assert reply["variables"] == NAMES or name.startswith(("mtx", "arrow", "npz", "json, any"))


@pytest.mark.parametrize("name", ["gct", "geo", "long csv"])
@pytest.mark.parametrize("ending", [b"\r", b"\r\n"])
def test_other_line_endings(server, name, ending):
    body = FIELD_BODIES[name][0].replace(b"\n", ending)
    assert_close(ok(server.estimate(body))["mean"], VALUES.mean(axis=0))


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("inner", ["npy", "xlsx", "json", "parquet"])
def test_any_format_may_be_packed(server, packer, inner):
    assert_close(ok(server.estimate(PACKERS[packer](BODIES[inner][0])))["mean"], VALUES.mean(0))


def test_an_archive_of_several_files_names_them(server):
    body = zipped({"a.csv": BODIES["csv"][0], "b.csv": BODIES["csv"][0]})
    assert refused(server.estimate(body), 422, "a.csv", "b.csv") == "unknown_array"


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_half_a_matrix_market_file_is_mirrored(symmetry, store):
    square = gaussian(5, 5)
    square = square + square.T if symmetry == "symmetric" else square - square.T
    body = matrix_market(store(square), symmetry=symmetry)
    assert_close(decode(body, "", lambda *_: Reading()).tables["data"].values, square)


def test_what_cannot_be_read_is_named_with_its_way_out(server):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"X": VALUES})
    refused(server.estimate(buffer.getvalue()), 415, "MATLAB", "writematrix")
    refused(server.estimate(b"\x89HDF\r\n\x1a\n" + bytes(99)), 415, "HDF5", "h5py")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_files_are_named(server, version):
    buffer = io.BytesIO()
    FRAME[["alpha", "gamma"]].to_stata(buffer, version=version)
    for body in (buffer.getvalue(), PACKERS["gzip"](buffer.getvalue())):
        refused(server.estimate(body), 415, "Stata", "read_stata")


@pytest.mark.parametrize("kind", ["pdf", "png", "jpeg", "tiff", "webp", "gif", "bmp"])
def test_documents_and_pictures_are_named(server, kind):
    buffer = io.BytesIO()
    PIL.Image.new("RGB", (40, 30), "white").save(buffer, kind)
    for media_type in ("", "application/pdf" if kind == "pdf" else f"image/{kind}"):
        reply = server.http.post(
            "/v1/estimate", content=buffer.getvalue(), headers={"Content-Type": media_type}
        )
        refused(reply, 415, "spreadsheet")
        assert kind in reply.json()["detail"].lower()


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Server(
        tmp_path_factory.mktemp("small"), max_body_bytes=2**20, simulation_workers=0
    ) as own:
        for name in ("zstd", "ods"):
            ok(own.estimate(FIELD_BODIES[name][0]))
        ok(own.estimate(FRAME.sample(4000, replace=True).to_csv(index=False)))  # loads pyarrow
        yield own


BOMBS = {
    **{name: lambda pack=pack: pack(b"1,2\n" * 2**22) for name, pack in PACKERS.items()},
    "ods": lambda: ods([["a", "b"], [1.5, 2.5]], repeats=3000),
    "mtx": lambda: b"%%MatrixMarket matrix coordinate real general\n90000 90000 1\n1 1 2.5\n",
    "long": lambda: (
        "date,ticker,r\n"
        + "".join(f"{2000 + k // 2}-01-01,T{(k + 1) // 2},1.5\n" for k in range(9000))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOMBS)
def test_a_small_body_cannot_unpack_past_the_limit(small, name):
    small.reset_peak_memory()
    before = small.peak_memory()
    assert refused(small.estimate(BOMBS[name]()), 413) == "body_too_large"
    assert small.peak_memory() - before < 2**24


@pytest.mark.slow
def test_a_slow_parse_counts_as_work(tmp_path):
    values = np.random.default_rng(0).uniform(1, 9, (40_000, 3))
    dressed = "\n".join(",".join(f"${value:.7f}" for value in row) for row in values)
    with Server(tmp_path, max_request_operations=10**9, simulation_workers=0) as own:
        assert refused(own.estimate(dressed), 413) == "too_much_work"
        assert_close(ok(own.estimate(npy(values)))["mean"], values.mean(axis=0))


@pytest.mark.parametrize("largest", [2**31 - 1, 500, 0])
def test_an_npz_reply_is_a_zip_file_at_any_size(largest, monkeypatch):
    monkeypatch.setattr(npz_format, "_LARGEST_PLAIN", largest)
    outputs = {"variances": np.ones(3), "covariance": gaussian(400, 400), "solution": np.eye(2)}
    content = b"".join(npz_format.write(Result({"a": 1}, outputs)))
    assert zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    found = np.load(io.BytesIO(content))
    assert all(np.array_equal(found[name], array) for name, array in outputs.items())
