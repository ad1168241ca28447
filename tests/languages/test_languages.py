"""Real clients in other languages, the generated ones unpatched."""

import contextlib
import http.server
import importlib.util
import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from sklearn.covariance import OAS

import widecov
from tests.support.data import ROOT, assert_close, gaussian, npy
from tests.support.server import ok

HERE, DOCUMENT = Path(__file__).parent, ROOT / "openapi" / "openapi.json"
DATA = [[2.0, -0.4, 0.1, 1.2], [0.5, 0.2, 0.8, 0.4], [-0.9, 1.0, 0.7, -1.3]]
PRECISION = OAS().fit(DATA).precision_
STUDY = {"p": 20, "n": [10, 15], "population": {"kind": "spiked"}, "methods": ["qis"]}
STUDY |= {"trials": 3, "seed": 2**62 + 1}


def run(*command, url="", **arguments):
    environment = {**os.environ, "WIDECOV_URL": url, "GOPROXY": "off", "GOFLAGS": "-buildvcs=false"}
    # These programs end before Java's optimising compiler and parallel collector can pay off.
    environment["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    ended = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, **arguments
    )
    assert ended.returncode == 0, ended.stdout[-3000:] + ended.stderr[-3000:]
    return ended.stdout


@pytest.fixture(scope="module")
def generator(needs, missing_tool):
    """The jar, which also holds the Jackson modules that generated Java needs."""
    needs("java")
    if not (package := importlib.util.find_spec("openapi_generator_cli")):
        missing_tool("openapi-generator-cli is not installed; `make clients` does that")
    return next(Path(package.origin).parent.glob("*.jar"))


def generate(generator, folder, *options):
    run("java", "-jar", generator, "generate", "-i", DOCUMENT, "-o", folder, *options)


def from_the_future(value):
    """A reply as a later release may give it: with more fields, and methods of other names."""
    if isinstance(value, dict):
        renamed = {"method": "a_later_method"} if "method" in value else {}
        return {key: from_the_future(item) for key, item in value.items()} | renamed | {"later": 1}
    return list(map(from_the_future, value)) if isinstance(value, list) else value


@contextlib.contextmanager
def later_release(server):
    class Relay(http.server.BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            reply = server.http.request(self.command, self.path, content=body)
            self.send_response(reply.status_code)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(from_the_future(reply.json())).encode())

        do_GET = do_POST = relay  # noqa: N815

    with http.server.HTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{relay.server_port}"
        relay.shutdown()


def assert_estimates_and_studies(server, *command, **arguments):
    risks = [row["mean"] for row in server.finished(server.submit(STUDY))["results"]]
    with later_release(server) as later:
        for url in (server.url, later):
            found = json.loads(run(*command, url=url, **arguments))
            assert_close(found["precision"], PRECISION, 1e-12)  # so not by way of float32
            assert found["risks"] == risks


def test_the_document_passes_the_generators_lint(generator):
    assert "No validation issues" in run(
        "java", "-jar", generator, "validate", "--recommend", "-i", DOCUMENT
    )


def test_a_generated_go_client(server, generator, needs, tmp_path):
    needs("go")
    generate(generator, tmp_path, "-g", "go")
    shutil.copytree(HERE / "go", tmp_path / "program")
    run("go", "build", "-o", "built", "./program", cwd=tmp_path)
    assert_estimates_and_studies(server, tmp_path / "built")


def test_a_generated_java_client(server, generator, needs, tmp_path):
    needs("javac")
    options = "library=native,openApiNullable=false,useSingleRequestParameter=true"
    generate(generator, tmp_path, "-g", "java", "-p", options)
    annotations = "/usr/share/java/geronimo-annotation-1.3-spec.jar"
    needs(path=annotations)
    path = os.pathsep.join(map(str, [tmp_path / "classes", generator, annotations]))
    sources = [*(tmp_path / "src" / "main" / "java").rglob("*.java"), HERE / "java/Generated.java"]
    run(
        "javac",
        "-proc:none",
        "-encoding",
        "UTF-8",
        "-cp",
        path,
        "-d",
        tmp_path / "classes",
        *sources,
    )
    assert_estimates_and_studies(server, "java", "-cp", path, "Generated")


def test_a_generated_typescript_client(server, missing_tool):
    if not (HERE / "typescript" / "node_modules").exists():
        missing_tool("the TypeScript tools are not installed; `make clients` does that")
    printed = run("npm", "run", "check", url=server.url, cwd=HERE / "typescript")
    assert "followed a simulation" in printed


@pytest.mark.parametrize("command", [("java", "Precision.java"), ("Rscript", "precision.R")])
def test_the_examples(server, needs, command):
    needs(command[0])
    printed = run(*command, url=server.url, cwd=ROOT / "examples")
    assert_close(json.loads(printed), PRECISION.ravel(), 1e-12)


@pytest.mark.parametrize("chunked", [False, True])
def test_curl_offering_http2_on_a_reused_connection(server, needs, tmp_path, chunked):
    needs("curl")
    data = gaussian(400, 900)
    (tmp_path / "data.npy").write_bytes(npy(data))
    url = f"{server.url}/v1/estimate?outputs=variances&format=raw&method=oas"
    command = ["curl", "--http2", "--fail", "--noproxy", "*", "--data-binary", "@data.npy"]
    command += ["-H", "Transfer-Encoding: chunked"] * chunked
    run(*command, "-o", "first", url, "-o", "second", url, cwd=tmp_path)
    for name in ("first", "second"):
        assert_close(np.fromfile(tmp_path / name), np.diag(OAS().fit(data).covariance_))


def test_what_r_writes(server, needs):
    needs("Rscript")
    bodies = json.loads(run("Rscript", HERE / "r" / "encodings.R"))
    data = [[1, None, 3], [4, 5, 1], [2, 1, 8], [7, 2, 2]]
    options = {"missing": "mean", "method": "factor", "rank": 1, "outputs": "variances"}
    expected = ok(server.estimate(json.dumps(data), **options))["variances"]
    assert '"NA"' in bodies["matrix"]
    assert ok(server.estimate(bodies["matrix"]))["variances"] == expected
    from_records = ok(server.estimate(bodies["records"]))
    assert (from_records["variables"], from_records["variances"]) == (["a", "b", "c"], expected)

    plain = {"p": 6, "n": [4, 8], "population": {"kind": "spiked", "spikes": [9]}, "trials": 3}
    expected = server.finished(server.submit(plain | {"seed": 10**15, "methods": ["qis"]}))
    for name in ("boxed_study", "unboxed_study"):
        rows = server.finished(server.submit(json.loads(bodies[name])))["results"]
        assert [row for row in rows if row["method"] == "qis"] == expected["results"]
    assert len(server.finished(server.submit(json.loads(bodies["preset"])))["results"]) == 6


def test_octave_sends_and_receives_a_complex_matrix(server, needs, tmp_path):
    needs("octave-cli")
    script = f"""
        source("{ROOT}/examples/beamformer.m");
        csvwrite("X.csv", X);
        csvwrite("R.csv", R);
        file = fopen("back.csv", "w");
        fputs(file, webwrite(url, "data", fileread("X.csv"), "center", "0", "format", "csv"));
        fclose(file);
        back = csvread("back.csv");
        assert(ishermitian(R) && ishermitian(back) && iscomplex(back));
        assert(norm(R - X.' * conj(X) / n) < 0.2 * norm(R - cov(X)));
    """
    printed = run("octave-cli", "--norc", "--eval", script, url=server.url, cwd=tmp_path)
    assert int(printed.split()[3]) > 25
    sent, received = (
        np.array([row.split(",") for row in text.replace("i", "j").split()]).astype(complex)
        for text in map(Path.read_text, (tmp_path / "X.csv", tmp_path / "R.csv"))
    )
    assert_close(received, widecov.estimate(sent, method="blend", center=False).covariance, 1e-6)
