"""A real server on a disk that fills, behind a pooler, and on a database that is read-only."""

import contextlib
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.data import gaussian, noise, npy
from tests.support.server import Server, eventually, ok, refused
from widecov.store import copying
from widecov.store.database import Database

SMALL = npy(gaussian(12, 5))
STUDY = {"p": 5, "n": 4, "population": {"kind": "ar1"}, "trials": 3}


@pytest.fixture
def on_a_small_disk(tmp_path):
    """A server, and its data folder: 64 MB, in a mount namespace of its own."""
    (data := tmp_path / "data").mkdir()
    script = f'mount -t tmpfs -o size=64m none {data} && exec "$@"'
    wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    if not shutil.which("unshare") or subprocess.run([*wrapper, "true"]).returncode:
        pytest.skip("this system allows no mount namespace")
    with Server(tmp_path, wrapper=wrapper, simulation_workers=1) as server:
        yield server, Path(f"/proc/{server.popen.pid}/root{data}")


@pytest.mark.slow
def test_deleting_frees_a_disk_that_models_have_filled(on_a_small_disk):
    (server, data), paths = on_a_small_disk, []
    empty = shutil.disk_usage(data).free
    large, its_model_bytes = npy(noise(100, 5000)), 12_000_000  # with its error bars
    for body in (large, npy(gaussian(100, 1000))):
        while True:
            reply = server.http.post("/v1/models?method=oas", content=body)
            if not reply.is_success:
                break
            paths.append(reply.headers["Location"])
            assert server.finished(paths[-1])["status"] == "succeeded"
        assert paths
        assert refused(reply, 503, "disk may be full", "Delete") == "storage_unavailable"
        assert refused(server.http.get("/readyz"), 503, "disk may be full") == "storage_unavailable"
    assert "widecov_store_up 0.0" in server.http.get("/metrics").text
    ok(server.http.get("/readyz?exclude=jobs"))
    expected = ok(server.http.get(paths[-1] + "/outputs?outputs=variances"))

    with contextlib.suppress(OSError):  # and another program takes what is left
        (data / "other").write_bytes(bytes(2**26))
    assert shutil.disk_usage(data).free == 0
    for path in paths[:-1]:
        assert server.http.delete(path).status_code == 204
    eventually(lambda: server.http.get("/readyz").is_success)
    server.fit(large, method="oas")
    assert ok(server.http.get(paths[-1] + "/outputs?outputs=variances")) == expected
    (data / "other").unlink()
    # A fit is reported just before its second copy, in SQLite's log, is cleared. The wait ends
    # before the store's next trial write, 10 seconds on, which would clear the log anyway.
    eventually(lambda: shutil.disk_usage(data).free > empty - 2 * its_model_bytes, seconds=5)


@pytest.mark.parametrize("url", ["pooled"], indirect=True)
def test_nothing_leans_on_a_session(tmp_path, url):
    def visit(_):
        path = server.fit(SMALL)
        assert server.http.get(path + "/outputs").content == expected
        assert server.finished(server.submit(STUDY))["status"] == "succeeded"
        assert server.http.delete(path).status_code == 204
        ok(server.http.get("/readyz"))

    with Server(tmp_path, database_url=url, simulation_workers=1) as server:
        expected = server.estimate(SMALL).content
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(visit, range(24)))
        copying.back_up(tmp_path, url, tmp_path / "backup")
        assert not server.events("runner_stalled")


def test_writes_resume_after_a_time_of_being_read_only(tmp_path, postgres, url):
    name = url.rpartition("/")[2]
    with Server(tmp_path, database_url=url, simulation_workers=1) as server:
        model = server.fit(SMALL)
        postgres.administer(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        postgres.administer(
            f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'"
        )
        reply = server.http.post("/v1/simulations", json=STUDY)
        assert refused(reply, 503, "read-only") == "storage_unavailable"
        refused(server.http.get("/readyz"), 503, "read-only")
        with Server(tmp_path, database_url=url) as newcomer, ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: ok(newcomer.http.get(model + "/outputs")), range(12)))

        postgres.administer(f"ALTER DATABASE {name} RESET default_transaction_read_only")
        paths = [server.submit(STUDY) for _ in range(6)]
        assert {server.finished(path)["status"] for path in paths} == {"succeeded"}
        eventually(lambda: server.http.get("/readyz").is_success)


@pytest.mark.parametrize("size", [1, 8])
def test_servers_start_together_through_a_pooler_of_any_size(tmp_path, postgres, needs, size):
    needs("pgbouncer")
    for _ in range(3):
        with postgres.pooled(postgres.new_database(), size) as url, ThreadPoolExecutor(4) as pool:
            for database in list(pool.map(Database, [tmp_path] * 4, [url] * 4)):
                database.require_healthy()
                database.close()
