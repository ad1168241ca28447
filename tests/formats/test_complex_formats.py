"""Complex numbers in each format, column-major bytes, and URL-encoded forms, over real HTTP."""

import asyncio
import io
import json
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import widecov
from tests.support.circular import circular, spiral
from tests.support.data import assert_close, gaussian, npy, npz
from tests.support.server import ok, refused
from widecov.client import AsyncClient, Client

DATA = circular(6, 9).round(3)
DATA[:, 3], DATA[0, 0], DATA[:, 5] = 0, 2j, DATA[:, 5].real
EXPECTED = widecov.estimate(DATA)
FORM = "application/x-www-form-urlencoded"


def by_parts(array):
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def joined(value):
    return np.array(value["real"]) + 1j * np.array(value["imag"])


def spelt(pattern, between=","):
    def cell(z):
        return pattern.format(z.real, "-" if z.imag < 0 else "+", abs(z.imag))

    return "\n".join(between.join(map(cell, row)) for row in DATA)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


BODIES = {
    "npy": npy(DATA),
    "npy by columns": npy(np.asfortranarray(DATA)),
    "npz": npz(data=DATA),
    "json": json.dumps({"data": by_parts(DATA)}),
    "bare json": json.dumps(by_parts(DATA)),
    "json columns": json.dumps(
        {k: dict(zip("abcdefghi", v, strict=True)) for k, v in by_parts(DATA.T).items()}
    ),
    "jsonlite": json.dumps({"data": [line.split(",") for line in spelt("{}{}{}i").split()]}),
    "pandas": pd.DataFrame(DATA).to_csv(),
    "pandas, bare": pd.DataFrame(DATA).to_csv(header=False, index=False),
    "savetxt": written(lambda file: np.savetxt(file, DATA)),
    "savetxt, commas": written(lambda file: np.savetxt(file, DATA, delimiter=",")),
    "writematrix": spelt("{}{}{}i"),
    "tabs": spelt("{:e}{}{:E}j", "\t"),
    "julia": spelt("{} {} {}im", "\t"),
    "displayed": spelt("{:9.4f} {} {:.4f}i", "  "),
    "write.csv2": spelt("{}{}{}i", ";").replace(".", ","),
    "mtx": written(lambda file: scipy.io.mmwrite(file, DATA)),
    "sparse mtx": written(lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(DATA))),
}


@pytest.mark.parametrize("name", BODIES)
def test_each_spelling(server, name):
    reply = ok(server.estimate(BODIES[name]))
    assert reply["complex"] is True
    assert_close(joined(reply["covariance"]), EXPECTED.covariance, 1e-12)
    assert_close(joined(reply["mean"]), EXPECTED.mean, 1e-12)


@pytest.mark.slow
def test_a_long_text_goes_by_blocks(server):
    data = circular(9000, 8)
    reply = ok(server.estimate(pd.DataFrame(data).add_prefix("s").to_csv(), outputs="variances"))
    assert_close(joined(reply["mean"]), data.mean(axis=0))


def test_a_hermitian_matrix_market_file(server):
    truth = written(lambda file: scipy.io.mmwrite(file, spiral(9), symmetry="hermitian"))
    reply = ok(server.http.post("/v1/loss", files={"estimate": npy(spiral(9)), "truth": truth}))
    assert reply["complex"]
    assert max(reply["losses"].values()) < 1e-12


def test_what_was_real_stays_real(server):
    columns = {"real": [1, 2, 4], "imag": [3, 1, 0]}
    reply = ok(server.estimate(json.dumps({"data": columns, "points": columns}), outputs="filled"))
    assert "complex" not in reply
    assert reply["filled"] == [[1, 3], [2, 1], [4, 0]]
    table = "well,a,b,z\n1i,1,2,1+2j\n2i,3,1,2-1j\n3j,0,5,1+1j\n"
    reply = ok(server.estimate(table, exclude="z"))
    assert ("complex" not in reply, reply["variables"]) == (True, ["a", "b"])


def test_complex_text_that_cannot_be_read(server):
    long = "".join(f"t{i},s{j},{i}+{j * i}j\n" for i in range(5) for j in range(3))
    refused(server.estimate("sample,sensor,value\n" + long), 422, "complex", "long")
    refused(server.estimate(spelt("{}{}{}i") + "x"), 422, "row 6, column 9")
    refused(server.estimate("1+2j,NaN+NaNi\n2+0j,3-1j\n1j,1"), 422, "missing", "row 1, column 2")
    uneven = {"real": [[1, 2], [3, 4]], "imag": [[1], [2]]}
    refused(server.estimate(json.dumps({"data": uneven})), 422, "one shape")


def test_replies(server):
    def get(kind, outputs="covariance"):
        return server.estimate(npy(DATA), format=kind, outputs=outputs)

    assert np.array_equal(np.load(io.BytesIO(get("npy").content)), EXPECTED.covariance)
    assert np.array_equal(
        np.loadtxt(io.BytesIO(get("csv").content), complex, delimiter=","), EXPECTED.covariance
    )
    assert get("raw").headers["X-Widecov-Complex"] == "true"
    assert "X-Widecov-Complex" not in get("raw", "variances").headers
    links = pd.read_csv(io.BytesIO(get("csv", "links").content))["partial_correlation"]
    assert_close(
        list(map(complex, links)),
        widecov.estimate(DATA, outputs="links").links["partial_correlation"],
    )
    refused(get("arrow"), 406, "Arrow has no complex")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["complex128", "complex64", "float64"])
def test_raw_bytes_in_either_order(server, order, dtype):
    data = circular(6, 9).astype(dtype) if "complex" in dtype else gaussian(6, 9)
    expected = widecov.estimate(data, rhs=data[:2], outputs="solution").solution
    options = {
        "shape": "6,9",
        "dtype": dtype,
        "order": order,
        "format": "raw",
        "outputs": "solution",
    }
    files = {"data": data.tobytes(order), "rhs": data[:2].tobytes(order)}
    model = server.fit(npy(data))
    for reply in (
        server.http.post("/v1/estimate", files=files, params=options),
        server.http.post(
            f"{model}/outputs", content=files["rhs"], params=options | {"shape": "2,9"}
        ),
    ):
        assert reply.headers["X-Widecov-Shape"] == "2,9"
        assert_close(
            np.frombuffer(reply.content, expected.dtype).reshape((2, 9), order=order), expected
        )
    stack, options = (
        np.stack([data, 2 * data]),
        options | {"shape": "2,6,9", "outputs": "covariance"},
    )
    reply = server.http.post("/v1/batch", content=stack.tobytes(order), params=options)
    found = np.frombuffer(reply.content, expected.dtype).reshape((2, 9, 9), order=order)
    assert_close(found, widecov.estimate_many(stack).covariance)
    kept = server.http.get(f"{model}/outputs", params={"format": "raw", "order": order})
    assert_close(np.frombuffer(kept.content, found.dtype).reshape((9, 9), order=order), found[0])


@pytest.mark.slow
def test_a_url_encoded_form(server):
    data = circular(300, 200)  # so that escapes fall on the edges of pieces
    for fields in (
        {"data": json.dumps(by_parts(data))},
        {"data": npy(data)},
        {"shape": "300,200", "dtype": "complex128", "order": "F", "data": data.tobytes("F")},
    ):
        reply = ok(server.estimate(urlencode(fields | {"outputs": "variances"}), FORM))
        assert_close(joined(reply["mean"]), data.mean(axis=0))
    reply = ok(
        server.estimate(urlencode({"data": "a b,c\n1,2\n3,5", "method": "oas"}) + "\n", FORM)
    )
    assert (reply["variables"], reply["method"]) == (["a b", "c"], "oas")
    refused(server.estimate("X=[[1,2],[3,5]]", FORM), 422, "X")
    refused(server.estimate("data=1&data=2", FORM), 422, "two parts")
    assert refused(server.estimate("a=1&" * 100, FORM), 413) == "too_many_parts"


def test_files_that_curl_sends_as_forms_are_still_files(server):
    for body in (
        "sep=;\n1;2\n3;5\n",
        "data=x&y,b\n1,2\n3,5",
        "data=x&y,b\r1,2\r3,5",
        "[[1,2],[3,5]]",
    ):
        assert ok(server.estimate(body, FORM))["mean"] == [2, 3.5]
    assert ok(server.estimate(b"a=cd", FORM, shape="2,2", dtype="uint8"))["mean"] == [98, 80.5]


def test_both_clients_and_a_stored_model(server, tmp_path):
    async def awaited():
        async with AsyncClient(server.url) as client:
            return await client.estimate(DATA)

    with Client(server.url) as client:
        model = client.fit(DATA)
        model.save(tmp_path / "model")
        many = client.estimate_many(np.stack([DATA * np.nan, DATA]))
        found = [client.estimate(DATA), asyncio.run(awaited()), model.outputs()]
        assert client.compare(DATA, ["oas"])["complex"]
    for each in [*found, widecov.load(tmp_path / "model").outputs()]:
        assert each.complex
        assert_close(each.covariance, EXPECTED.covariance)
        assert_close(each.mean, EXPECTED.mean)
    assert_close(model.mean, EXPECTED.mean)
    assert_close(many.mean[1], EXPECTED.mean)
    assert np.isnan(many.mean[0]).all()
    overview = ok(server.http.get(f"/v1/models/{model.id}/overview"))
    whole = widecov.estimate(DATA, outputs="correlation,eigenvalues")
    assert_close(overview["correlation"], abs(whole.correlation), 1e-4)
    assert_close(overview["eigenvalues"], whole.eigenvalues)


@pytest.mark.parametrize("ending", ["json", "csv", "npz"])
def test_the_command_line(command_line, tmp_path, ending):
    np.save(tmp_path / "data.npy", DATA)
    ended = command_line("estimate", "data.npy", "--local", "-o", f"out.{ending}", cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    read = {
        "json": lambda path: joined(json.loads(path.read_text())["covariance"]),
        "csv": lambda path: np.loadtxt(path, complex, delimiter=","),
        "npz": lambda path: np.load(io.BytesIO(path.read_bytes()))["covariance"],
    }
    assert_close(read[ending](tmp_path / f"out.{ending}"), EXPECTED.covariance)


WRITERS = {
    "pandas": lambda x: pd.DataFrame(x).to_csv(index=False, header=False),
    "pandas, counted": lambda x: pd.DataFrame(x).to_csv(index=False),
    "pandas, named": lambda x: pd.DataFrame(x).add_prefix("s").to_csv(index=False),
    "pandas, indexed": lambda x: pd.DataFrame(x).add_prefix("s").to_csv(),
    "pandas, tabs": lambda x: pd.DataFrame(x).add_prefix("s").to_csv(sep="\t", index=False),
    "savetxt": lambda x: written(lambda file: np.savetxt(file, x, header="a b c d e")).decode(),
    "savetxt, named": lambda x: written(
        lambda file: np.savetxt(file, x, delimiter=",", header="a,b,c,d,e", comments="")
    ).decode(),
    "fortran": lambda x: "\n".join(" ".join(f"{z.real} {z.imag:+}i" for z in row) for row in x),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "first", [None, 0, 1j * np.arange(1, 6), 1.5j, [1j, 2j, 3j, 4j, 5 + 1j]], ids=str
)
@pytest.mark.parametrize("last", [None, 0, 2j], ids=str)
def test_no_row_of_complex_text_is_lost(writer, first, last):
    data = (circular(9, 5) * 40).round() + 0
    for row, cells in ((0, first), (-1, last)):
        data[row] = data[row] if cells is None else cells
    found = widecov.estimate(io.StringIO(WRITERS[writer](data)), outputs="variances")
    assert (found.n_samples, found.n_variables) == (9, 5)
    assert_close(found.mean, data.mean(axis=0))


def test_labels_and_names_that_look_complex_are_left_alone(server):
    ids = ["s1", "s2", "3-2i", "10-1J", "s5"]
    long = "".join(f"{name},v{j},{k * j + 0.5}\n" for k, name in enumerate(ids) for j in range(3))
    assert ok(server.estimate("id,var,value\n" + long))["variables"] == ["v0", "v1", "v2"]
    assert ok(server.estimate("Day 3 + 2i,b\n1,2\n3,5\n"))["variables"] == ["Day 3 + 2i", "b"]
    body = json.dumps({"data": [[1, "1i"], [2, 3], [4, 1]], "na_values": ["1i"], "missing": "mean"})
    assert ok(server.estimate(body))["mean"][1] == 2


def test_what_octave_saves_is_refused_with_the_way_out(server):
    text = "# Created by Octave 7.3.0\n# name: X\n# type: complex matrix\n# rows: 2\n# columns: 2\n"
    refused(server.estimate(text + " (1,2) (3,4)\n (5,6) (7,9)\n"), 415, "csvwrite")
