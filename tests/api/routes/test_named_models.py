import asyncio
import inspect
import io
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import widecov
from tests.support.data import assert_close, gaussian, npy
from tests.support.server import Server, bearer, ok, refused
from widecov.api.contract.model_schemas import FittedModel
from widecov.client import (
    AsyncClient,
    Client,
    InputError,
    JobFailedError,
    NotFittedError,
    NotFoundError,
)

DATA = gaussian(12, 6)
# Only the fit itself finds that this method has too few samples.
DOOMED = {"data": DATA[:5], "method": "nonlinear_shrinkage"}


def put(server, name, data, headers=None, **options):
    headers = {"Prefer": "wait=120", **(headers or {})}
    return server.http.put(f"/v1/models/{name}", content=npy(data), params=options, headers=headers)


def test_a_name_serves_in_every_route_and_a_failed_refit_changes_nothing(server):
    path = "/v1/models/desk-a"
    server.http.delete(path)  # the manual's examples use that name too
    first, second = put(server, "desk-a", DATA), put(server, "desk-a", 2 * DATA)
    assert (first.status_code, second.headers["Location"]) == (201, path)
    assert [(r.json()["id"], r.json()["version"]) for r in (first, second)] == [
        *(("desk-a", 1), ("desk-a", 2))
    ]
    failed = put(server, "desk-a", **DOOMED)
    assert (failed.status_code, server.job(failed.headers["Location"])["status"]) == (202, "failed")
    assert refused(put(server, "desk-a", DATA * np.nan), 422) == "missing_values"

    model = server.job(path)
    FittedModel.model_validate(model)
    assert (model["version"], model["refit"]["error_code"]) == (2, "too_few_samples")
    for reply in (server.http.get(f"{path}/outputs"), server.http.get(f"{path}/archive")):
        assert reply.headers["X-Widecov-Version"] == "2"
    assert_close(ok(server.http.get(f"{path}/outputs"))["mean"], 2 * DATA.mean(axis=0))
    assert ok(server.http.post(f"{path}/outputs", content=npy(DATA)))["version"] == 2
    assert server.http.get(f"{path}/overview").is_success
    listed = [m for m in server.job("/v1/models?limit=100")["items"] if m.get("name") == "desk-a"]
    assert [m["version"] for m in listed] == [2]
    old = server.http.get(f"/v1/models/{first.json()['fit_id']}/outputs")
    assert refused(old, 409, "desk-a") == "model_replaced"
    assert "refit" not in put(server, "desk-a", DATA).json()

    assert server.http.delete(path).status_code == 204
    for gone in (path, failed.headers["Location"]):
        assert refused(server.http.get(gone), 404) == "not_found"


@pytest.mark.parametrize("name", ["a b", "-a", "é", "a" * 65, "0" * 32, "a%00"])
def test_a_bad_name_is_refused(server, name):
    assert refused(put(server, name, DATA), 422, "name") == "invalid_name"


def test_names_are_each_owners_own(tmp_path):
    keys = ["a" * 24, "b" * 24]
    with Server(tmp_path, api_keys=",".join(keys)) as server:
        put(server, "desk", DATA, bearer(keys[0]))
        assert refused(server.http.get("/v1/models/desk", headers=bearer(keys[1])), 404)
        assert put(server, "desk", 2 * DATA, bearer(keys[1])).json()["version"] == 1
        kept = ok(server.http.get("/v1/models/desk/outputs", headers=bearer(keys[0])))
        assert_close(kept["mean"], DATA.mean(axis=0))


@pytest.mark.slow
def test_callers_on_another_replica_see_no_gap_and_no_mixture(tmp_path, database_url):
    base, over = widecov.estimate(DATA), threading.Event()
    with (
        Server(tmp_path, database_url=database_url) as writer,
        Server(tmp_path, database_url=database_url, simulation_workers=0) as reader,
        ThreadPoolExecutor(2) as pool,
    ):

        def score(fetch):
            seen = []
            with Client(reader.url, retries=0) as client:
                while not over.is_set():
                    version, reply = fetch(client.model("desk"))
                    assert_close(reply.mean, version * base.mean)
                    assert_close(reply.covariance, version**2 * base.covariance)
                    seen.append(version)
            return seen

        def by_outputs(model):
            return (reply := model.outputs()).version, reply

        def by_archive(model):
            model.save(file := io.BytesIO())
            reply = widecov.load(file.getvalue()).outputs()
            return round(reply.mean[0] / base.mean[0]), reply

        put(writer, "desk", DATA)
        readers = [pool.submit(score, fetch) for fetch in (by_outputs, by_archive)]
        try:
            for version in range(2, 31):
                assert put(writer, "desk", version * DATA).json()["version"] == version
                assert ok(reader.http.get("/v1/models/desk/outputs"))["version"] == version
        finally:
            over.set()
        for seen in (each.result() for each in readers):
            assert len(set(seen)) > 2
            assert all(a <= b for a, b in itertools.pairwise(seen))


@pytest.mark.slow
def test_a_small_fit_needs_no_worker_to_have_started(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, time\nif '--multiprocessing-fork' in sys.orig_argv:\n    time.sleep(100)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with Server(tmp_path, fresh=True) as server:
        for method in ("oas", "blend"):
            reply = put(server, method, gaussian(60, 200), {"Prefer": "wait=30"}, method=method)
            assert reply.status_code == 201
        assert not server.pool_workers()


def test_a_model_is_the_same_file_here_and_there(server, tmp_path, command_line):
    np.save(tmp_path / "data.npy", DATA)
    for command in (["fit", "data.npy", "-m", "blend", "--name", "same"], ["save", "same", "m"]):
        assert not command_line("models", *command, "--url", server.url, cwd=tmp_path).returncode
    widecov.fit(DATA, method="blend").save(own := io.BytesIO())
    assert own.getvalue() == (tmp_path / "m").read_bytes()


def test_the_awaited_client_has_every_call_of_the_blocking_one():
    for name, call in vars(Client).items():
        if not name.startswith("_"):
            assert inspect.iscoroutinefunction(getattr(AsyncClient, name))
            assert inspect.signature(getattr(AsyncClient, name)) == inspect.signature(call)


def test_the_awaited_client(server, tmp_path):
    async def calls():
        async with AsyncClient(server.url) as client:
            replies = await asyncio.gather(*(client.estimate(k * DATA) for k in (1, 2)))
            assert_close(replies[1].covariance, 4 * replies[0].covariance)
            model = await (await client.fit(DATA, name="awaited", wait=False)).wait()
            await client.fit(2 * DATA, name="awaited")
            with pytest.raises(JobFailedError, match="9 samples"):
                await client.fit(name="awaited", **DOOMED)
            assert (await model.outputs()).version == 2
            await model.save(tmp_path / "m")
            assert_close(widecov.load(tmp_path / "m").outputs().precision, replies[1].precision)
            study = {"p": 4, "n": 3, "population": {"kind": "ar1"}, "trials": 2}
            job, seen = await client.submit(study), asyncio.Queue()
            await client.wait(job["id"], on_progress=lambda done, _: seen.put(done))
            assert not seen.empty()
            with Client(server.url) as blocking:  # inside a running loop, as in a notebook
                assert blocking.model("awaited").version == 2
            with pytest.raises(InputError):
                await client.fit(DATA, name="..")
            await model.delete()
            with pytest.raises(NotFoundError):
                await client.model("awaited")

    with ThreadPoolExecutor(1) as pool:  # the browser's driver may hold this thread's loop
        pool.submit(asyncio.run, calls()).result()


def test_a_handle_follows_its_name_or_keeps_to_its_fit(server):
    with Client(server.url) as client:
        named = client.fit(DATA, name="handles")
        pinned = client.model(named.fit_id)
        client.fit(2 * DATA, name="handles")
        assert named.wait().outputs().version == 2
        with pytest.raises(NotFittedError, match="replaced"):
            pinned.outputs()
        pinned.delete()
        client.fit(name="handles", wait=False, **DOOMED).delete()
        assert named.outputs().version == 2
        for name in ("", "a/b"):
            with pytest.raises(InputError, match="name"):
                client.fit(DATA, name=name)
