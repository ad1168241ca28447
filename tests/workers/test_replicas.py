"""Two real replicas on one PostgreSQL, behind a real proxy."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest

from tests.support.data import gaussian, npy
from tests.support.postgres import PASSWORD
from tests.support.proxy import round_robin
from tests.support.server import Server, eventually, ok, refused
from tests.support.studies import STUDY
from widecov.client import Client

DATA = gaussian(20, 30)
MINE, THEIRS = ({"Authorization": f"Bearer {key}"} for key in ("mine", "theirs"))


@pytest.fixture
def cluster(postgres, needs, tmp_path):
    needs("nginx")
    settings = {"database_url": postgres.new_database(), "api_keys": "mine,theirs"}
    settings["simulation_workers"] = 1
    with (
        Server(tmp_path / "a", **settings) as a,
        Server(tmp_path / "b", **settings) as b,
        round_robin(tmp_path, a.port, b.port) as url,
        Client(url, api_key="mine") as client,
    ):
        a.http.headers.update(MINE)
        b.http.headers.update(MINE)
        yield SimpleNamespace(a=a, b=b, url=url, client=client)
    assert PASSWORD not in a.log.read_text() + b.log.read_text()
    assert not (tmp_path / "a" / "data").exists()


@pytest.mark.parametrize("mishap", ["a replica is killed", "PostgreSQL restarts"])
def test_a_mishap_mid_study_changes_no_digit(cluster, postgres, undisturbed, tmp_path, mishap):
    model = cluster.client.fit(DATA, method="blend")
    expected = cluster.client.estimate(DATA, method="blend").precision
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    command = [sys.executable, "-m", "widecov", "simulate", "study.json", "-o", "out"]
    command += ["--url", cluster.url, "--api-key", "mine"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as simulate:
        (job,) = eventually(lambda: ok(cluster.b.http.get("/v1/simulations"))["items"])
        eventually(lambda: cluster.a.pool_workers() and cluster.b.pool_workers())
        assert cluster.b.under_way(f"/v1/simulations/{job['id']}")["status"] == "running"
        if mishap == "a replica is killed":
            cluster.a.popen.kill()
        else:
            postgres.crash()
            try:
                away = cluster.b.http.get("/v1/models")
                assert refused(away, 503, "does not answer") == "storage_unavailable"
                assert cluster.b.estimate(npy(DATA)).is_success
            finally:
                postgres.start()
    assert simulate.returncode == 0
    assert json.loads((tmp_path / "out" / "job.json").read_text())["results"] == undisturbed
    for _ in range(2):
        assert (model.outputs().precision == expected).all()


def test_one_idempotency_key_one_owner_and_one_deletion_on_both(cluster):
    a, b, key = cluster.a, cluster.b, {"Idempotency-Key": "same"}
    with ThreadPoolExecutor(8) as pool:
        (job,) = set(pool.map(lambda s: s.submit(STUDY | {"trials": 1}, headers=key), [a, b] * 4))
        (model,) = set(pool.map(lambda s: s.fit(npy(DATA), {"Idempotency-Key": "m"}), [a, b] * 4))
    assert [ok(b.http.get(f"/v1/{kind}"))["total"] for kind in ("simulations", "models")] == [1, 1]
    assert all(server.http.get(model + "/outputs").is_success for server in (a, b))  # so cached

    with httpx.Client(base_url=cluster.url, headers=THEIRS, trust_env=False) as stranger:
        for path, operations in a.http.get("/openapi.json").json()["paths"].items():
            own = {"/v1/models/{id}": model, "/v1/simulations/{id}": job}.get(
                path.partition("}")[0] + "}"
            )
            for method in list(operations.keys() - {"put"}) * 2 if own else ():  # it takes no id
                refused(stranger.request(method, own + path.partition("}")[2]), 404)
        assert [ok(stranger.get(f"/v1/{kind}"))["total"] for kind in ("simulations", "models")] == [
            0,
            0,
        ]
    assert a.http.delete(model).status_code == 204
    assert refused(b.http.get(model + "/outputs"), 404) == "not_found"


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (
            "postgresql://widecov:hunter2@127.0.0.1:{port}/postgres",
            "refused the user or the password",
        ),
        ("postgresql://widecov:hunter2%zz@127.0.0.1:{port}/postgres", "%25"),
        ("postgresql://widecov:x@127.0.0.1:{port}/postgres?hunter2", "Check the database's URL"),
        ("mysql://widecov:hunter2@127.0.0.1/widecov", "must start with postgresql://"),
    ],
)
@pytest.mark.parametrize("command", ["serve --port 0", "store backup copy", "store copy"])
def test_the_password_is_never_shown(postgres, command_line, tmp_path, url, words, command):
    environment = os.environ | {"WIDECOV_DATABASE_URL": url.format(port=postgres.port)}
    ended = command_line(*command.split(), cwd=tmp_path, env=environment)
    assert (ended.returncode, words in ended.stderr) == (1, True), ended.stderr
    assert "hunter2" not in ended.stdout + ended.stderr
