"""The published document is the served one, is true, and is enough to build a client from."""

import json
import os
import subprocess
import sys

from tests.support.data import ROOT
from tests.support.server import Server

DOCUMENT = json.loads((ROOT / "openapi" / "openapi.json").read_text(encoding="utf-8"))


def test_the_committed_document_is_the_served_one(server):
    assert server.http.get("/openapi.json").json() == DOCUMENT, "run `make openapi`"


def test_every_request_example_works(server):
    tried = 0
    for path, operations in DOCUMENT["paths"].items():
        content = operations.get("post", {}).get("requestBody", {}).get("content", {})
        for example in content.get("application/json", {}).get("examples", {}).values():
            assert server.http.post(path, json=example["value"]).is_success, example
            tried += 1
    assert tried == 6


def test_schemathesis_finds_no_5xx_and_no_reply_outside_the_document(tmp_path):
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_headers_conformance,response_schema_conformance"
    )
    # Small studies only, and room for all of them: a full queue would be a 503.
    limits = {"max_queued_jobs": 10**6, "max_simulation_operations": 1e11, "log_level": "error"}
    with Server(tmp_path, **limits) as server:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
        command += ["--checks", checks, "--seed", "1", "--max-examples", "40"]
        command += ["--generation-database", "none", "--suppress-health-check", "all"]
        ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1500)
    assert ended.returncode == 0, ended.stdout[-8000:] + ended.stderr[-2000:]
    assert '"level":"error"' not in server.log.read_text()


def test_a_generated_typescript_client(server, missing_tool):
    folder = ROOT / "tests" / "typescript"
    if not (folder / "node_modules").exists():
        missing_tool("the TypeScript tools are not installed; `make clients` does that")
    environment = {**os.environ, "WIDECOV_URL": server.url}
    ended = subprocess.run(
        ["npm", "run", "check"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert "followed a simulation" in ended.stdout, ended.stdout + ended.stderr
