"""The published document is the served one, is true, and is enough to build a client from."""

import contextlib
import functools
import http.client
import json
import operator
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
from openapi_spec_validator import validate

from tests.support.data import ROOT, gaussian, npy
from tests.support.server import Server, ok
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
    assert tried == 11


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


def assert_documented(value, *place):
    """`place` leads from the document's `paths` to a JSON body's description."""
    body = functools.reduce(operator.getitem, place, DOCUMENT["paths"])
    schema = body["content"]["application/json"]["schema"]
    jsonschema.validate(value, schema | {"components": DOCUMENT["components"]})


@pytest.mark.parametrize("prefer", ["wait=60", "wait=60, return=minimal"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_models_replies_are_in_the_document(server, prefer, is_complex):
    data, headers = (
        gaussian(9, 4) + (1j * gaussian(18, 4)[9:] if is_complex else 0),
        {"Prefer": prefer},
    )
    fitted = server.http.put("/v1/models/documented", content=npy(data), headers=headers).json()
    assert_documented(fitted, "/v1/models/{id}", "put", "responses", "201")
    for path, verb, tail in (
        ("/v1/models/{id}", "get", ""),
        ("/v1/models", "get", ""),
        ("/v1/models/{id}/outputs", "post", "?outputs=mahalanobis"),
        ("/v1/estimate", "post", "?outputs=variances"),
        ("/v1/batch", "post", "?outputs=variances&window=8"),
    ):
        url, body = path.format(id="documented") + tail, npy(data) if verb == "post" else None
        reply = server.http.request(verb, url, content=body, headers=headers)
        assert_documented(ok(reply), path, verb, "responses", "200")


def test_a_batch_with_arrays_for_each_problem_is_in_the_document(server):
    stack, matrices = gaussian(24, 4).reshape(2, 12, 4), np.array([np.eye(4)] * 2)
    arrays = dict.fromkeys(("points", "rhs"), stack[:, :3]) | {"data": stack}
    arrays |= {"truth": matrices, "prior": matrices, "sample_weights": stack[..., 0] ** 2}
    arrays |= {"covariates": stack[..., :1] ** 3, "point_covariates": stack[:, :3, :1]}
    body = {name: array.tolist() for name, array in arrays.items()}
    body["points"][1][0][0] = None
    body |= {"method": "blend", "outputs": ["mahalanobis", "filled", "solution", "effects"]}
    assert_documented(body, "/v1/batch", "post", "requestBody")
    reply = ok(server.http.post("/v1/batch", json=body))
    assert not any(item["error"] for item in reply["items"])
    assert_documented(reply, "/v1/batch", "post", "responses", "200")
