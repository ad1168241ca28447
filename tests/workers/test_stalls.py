"""Real processes, frozen and killed at the worst moments. Every job must still end."""

import contextlib
import sqlite3
import time

import pytest

from tests.support.data import gaussian, noise, npy
from tests.support.server import Server, eventually, is_running, ok, stands_still, stopped

pytestmark = pytest.mark.slow
SMALL = npy(gaussian(12, 5))
LARGE = npy(noise(500, 3000))  # whose result is far more than a socket holds


def chunks(folder):
    with contextlib.closing(sqlite3.connect(folder / "data/jobs.sqlite3", timeout=60)) as db:
        return db.execute("SELECT crashes FROM chunks WHERE holder IS NOT NULL").fetchall()


def lease_end(folder):
    """When the lease of the only chunk runs out, in seconds since 1970."""
    with contextlib.closing(sqlite3.connect(folder / "data/jobs.sqlite3", timeout=60)) as db:
        return db.execute("SELECT leased_until FROM chunks").fetchone()[0]


def fitting(server):
    """A new model's path, and its worker, which has had the whole upload."""
    server.finished(server.submit({"p": 4, "n": 3, "population": {"kind": "ar1"}, "trials": 1}))
    (worker,) = server.pool_workers()
    idle = worker.cpu_times().user
    path = server.fit(LARGE, wait=0, method="qis")
    eventually(lambda: worker.cpu_times().user > idle + 0.04, step=0.002)
    return path, worker


@pytest.mark.parametrize("mishap", ["killed", "deleted"])
def test_a_worker_ends_while_it_is_sending_its_result(tmp_path, mishap):
    with (
        Server(tmp_path, simulation_workers=1) as server,
        Server(tmp_path, simulation_workers=0) as other,
    ):
        path, worker = fitting(server)
        with stopped(server.process):
            eventually(lambda: stands_still(worker))
            assert other.job(path)["status"] == "running"
            if mishap == "killed":
                worker.kill()
            else:
                other.http.delete(path)  # which fails if the server froze while it held the lock
        if mishap == "killed":
            assert server.finished(path)["status"] == "succeeded"
        else:
            assert other.http.delete(path).status_code in (204, 404)
        server.fit(SMALL)
        ok(server.http.get("/readyz"))
        eventually(lambda: server.metric("widecov_memory_jobs_bytes") == 0)


def test_a_server_that_stalls_past_its_lease_does_not_fit_twice(tmp_path):
    with Server(tmp_path, simulation_workers=2) as server:
        path, worker = fitting(server)
        with stopped(worker):
            with stopped(server.process):
                eventually(lambda: time.time() > lease_end(tmp_path) + 0.5)
            # Two seconds of renewals outlast the grace after which a lease is taken back.
            renewed = eventually(lambda: (end := lease_end(tmp_path)) > time.time() and end)
            eventually(lambda: lease_end(tmp_path) > renewed + 2)
            assert (server.pool_workers(), chunks(tmp_path)) == ([worker], [(0,)])
        assert server.finished(path)["status"] == "succeeded"


def test_a_frozen_worker_is_replaced(tmp_path):
    with Server(tmp_path, simulation_workers=1, stall_seconds=2) as server:
        path, worker = fitting(server)
        with stopped(worker):
            assert server.finished(path)["status"] == "succeeded"
            assert not is_running(worker)
        assert "stood still" in server.events("chunk_lost")[0]["cause"]


def test_a_job_that_takes_its_server_down_fails_and_the_one_beside_it_does_not(tmp_path):
    def leave_no_lease_to_wait_for():
        with contextlib.closing(sqlite3.connect(tmp_path / "data/jobs.sqlite3")) as db, db:
            db.execute("UPDATE chunks SET leased_until = 0, doubted = 1")

    def is_held():
        query = "SELECT 1 FROM chunks WHERE job = 1 AND holder > '' AND NOT doubted"
        with contextlib.closing(sqlite3.connect(tmp_path / "data/jobs.sqlite3", timeout=60)) as db:
            return db.execute(query).fetchone()

    with Server(tmp_path, simulation_workers=0) as server:
        guilty, innocent = (server.fit(LARGE, wait=0, method="qis") for _ in range(2))
    for _ in range(5):
        with Server(tmp_path, simulation_workers=2) as server:
            eventually(is_held, step=0.005)
            server.popen.kill()
        leave_no_lease_to_wait_for()
    with Server(tmp_path, simulation_workers=2) as server:
        failed = server.finished(guilty)
        assert (failed["error_code"], "tried 5 times" in failed["error"]) == ("worker_failed", True)
        assert server.finished(innocent)["status"] == "succeeded"


def test_restarts_are_held_against_no_study(tmp_path):
    study = {"p": 2000, "n": 1500, "population": {"kind": "two_block"}, "trials": 1}
    with Server(tmp_path, simulation_workers=0) as server:
        path = server.submit(study)
    for way in ("server", "workers first", "killed before a worker is up"):
        with Server(tmp_path, fresh="killed" in way, simulation_workers=1) as server:
            if "killed" in way:
                server.popen.kill()
                continue
            assert eventually(lambda: chunks(tmp_path)) == [(0,)]
            if way == "workers first":  # as systemd may, which signals them all
                server.pool_workers()[0].terminate()
                eventually(lambda: server.events("chunk_lost"))
    with Server(tmp_path, simulation_workers=1) as server:
        assert eventually(lambda: chunks(tmp_path)) == [(0,)]
        assert server.job(path)["status"] == "running"
