"""The published document is the served one, is true, and is enough to build a client from."""

import contextlib
import http.client
import json
import subprocess
import sys

import pytest
from openapi_spec_validator import validate

from tests.support.data import ROOT, gaussian, npy
from tests.support.server import Server
from widecov.api.contract.schemas import reply_names

DOCUMENT = json.loads((ROOT / "openapi" / "openapi.json").read_text(encoding="utf-8"))
# `python -m schemathesis.cli`, with the garbage collected less often, which saves it time.
SCHEMATHESIS = """import gc, runpy
gc.set_threshold(50_000)
runpy.run_module("schemathesis.cli", run_name="__main__")"""


def test_the_committed_document_is_the_served_one(server):
    assert server.http.get("/openapi.json").json() == DOCUMENT, "run `make openapi`"


def test_every_request_example_works(server):
    tried, model = 0, server.fit(npy(gaussian(5, 4)))
    for path, operations in DOCUMENT["paths"].items():
        content = operations.get("post", {}).get("requestBody", {}).get("content", {})
        for example in content.get("application/json", {}).get("examples", {}).values():
            path = path.replace("/v1/models/{id}", model)
            assert server.http.post(path, json=example["value"]).is_success, example
            tried += 1
    assert tried == 10


@pytest.mark.slow
def test_schemathesis_finds_no_5xx_and_no_reply_outside_the_document(tmp_path):
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_headers_conformance,response_schema_conformance"
    )
    # Small studies only, and room for all of them: a full queue would be a 503.
    limits = {"max_queued_jobs": 10**6, "max_simulation_operations": 1e11, "log_level": "error"}
    with Server(tmp_path, simulation_workers=1, **limits) as server:
        command = [sys.executable, "-c", SCHEMATHESIS, "run", f"{server.url}/openapi.json"]
        command += ["--checks", checks, "--seed", "1", "--max-examples", "40"]
        command += ["--generation-database", "none", "--suppress-health-check", "all"]
        command += ["--request-timeout", "30"]  # its own 10 s are what a reply may wait for a fit
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1500)
    assert ended.returncode == 0, ended.stdout[-8000:] + ended.stderr[-2000:]
    assert '"level":"error"' not in server.log.read_text()


def test_the_document_is_valid_and_has_nothing_that_trips_a_generator():
    validate(DOCUMENT)

    def objects(value):
        if isinstance(value, dict | list):
            yield from [value] if isinstance(value, dict) else []
            for item in value.values() if isinstance(value, dict) else value:
                yield from objects(item)

    for schema in objects(DOCUMENT):
        assert "oneOf" not in schema
        assert schema.get("anyOf", [0, {"type": "null"}])[1:] == [{"type": "null"}]
        for kind, width in (("number", "double"), ("integer", "int64")):
            assert schema.get("type") not in (kind, [kind, "null"]) or schema["format"] == width
    for name in reply_names():
        assert DOCUMENT["components"]["schemas"][name]["additionalProperties"] is True
        assert not any("enum" in part for part in objects(DOCUMENT["components"]["schemas"][name]))


def test_a_url_too_long_to_parse_gets_a_problem_document(server):
    url = server.http.base_url
    connection = http.client.HTTPConnection(url.host, url.port)
    connection.request("POST", "/v1/estimate?subset=" + "a," * 33_000)
    with contextlib.closing(connection), connection.getresponse() as reply:
        assert (reply.status, reply.headers["content-type"]) == (400, "application/problem+json")
        assert "64 KiB" in json.load(reply)["detail"]
