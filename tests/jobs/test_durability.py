"""Real processes, killed and multiplied. The results must never change."""

import contextlib
import subprocess
import sys
import time

import pytest

from tests.support.server import Server, eventually, free_port, is_running, refused

STUDY = {"preset": "risk_vs_eta", "trials": 30, "seed": 3}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("one"), simulation_workers=1) as server:
        return server.finished(server.submit(STUDY))["results"]


def assert_ends_as(server, path, expected):
    job = server.finished(path)
    assert (job["status"], job["progress"]) == ("succeeded", {"done": 180, "total": 180})
    assert job["results"] == expected


def test_two_workers(server, undisturbed):
    assert_ends_as(server, server.submit(STUDY), undisturbed)
    assert len(server.pool_workers()) >= 2


def test_the_server_is_killed(tmp_path, undisturbed):
    with Server(tmp_path) as server:
        path = server.submit(STUDY)
        server.popen.kill()  # straight after the 202
    with Server(tmp_path) as server:
        before = server.under_way(path)
        workers = server.pool_workers()
        server.popen.kill()
        assert before["status"] == "running"
        assert eventually(lambda: workers and not any(map(is_running, workers)))
    with Server(tmp_path) as server:
        assert server.job(path)["progress"]["done"] >= before["progress"]["done"]
        assert_ends_as(server, path, undisturbed)


def test_a_worker_is_killed(tmp_path, undisturbed):
    with Server(tmp_path, simulation_workers=2) as server:
        path = server.submit(STUDY)
        server.under_way(path)
        server.pool_workers()[0].kill()
        assert server.job(path)["status"] == "running"
        assert_ends_as(server, path, undisturbed)


def test_two_servers_share_a_store(tmp_path, undisturbed):
    with Server(tmp_path, simulation_workers=1) as a, Server(tmp_path, simulation_workers=1) as b:
        assert_ends_as(b, a.submit(STUDY), undisturbed)
        assert (len(a.pool_workers()), len(b.pool_workers())) == (1, 1)


@pytest.mark.parametrize("size", [{"p": 200, "n": 120}, {"p": 2000, "n": 1500}], ids=str)
def test_cancelling_stops_the_work(tmp_path, size):
    spec = {**size, "population": {"kind": "two_block"}, "trials": 1000}
    with Server(tmp_path, simulation_workers=2) as server:
        path = server.submit(spec | {"methods": ["oracle", "banded_precision", "qis"]})
        workers = eventually(lambda: len(found := server.pool_workers()) == 2 and found)
        server.http.post(path + "/cancel")
        time.sleep(2)

        def seconds_used():
            return sum(worker.cpu_times().user for worker in workers if is_running(worker))

        before = seconds_used()
        time.sleep(0.5)
        assert seconds_used() - before < 0.05


@contextlib.contextmanager
def dask_cluster(port, folder):
    """A scheduler and two workers, all on loopback."""
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", f"tcp://127.0.0.1:{port}", "--nthreads", "1", "--no-nanny", *loopback]
    with (folder / "dask.log").open("ab") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *arguments], stdout=log, stderr=log)
            for arguments in (["scheduler", "--port", str(port), *loopback], worker, worker)
        ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_from_absent_to_present_to_killed_and_back(tmp_path, undisturbed):
    port = free_port()
    with Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}") as server:

        def readiness():
            return server.http.get("/readyz")

        first = server.submit(STUDY)
        eventually(lambda: "unreachable" in readiness().text)
        assert refused(readiness(), 503) == "not_ready"
        assert server.job(first)["status"] == "queued"

        with dask_cluster(port, tmp_path):
            assert_ends_as(server, first, undisturbed)
            assert readiness().is_success
            second = server.submit(STUDY)
            server.under_way(second)
        eventually(lambda: readiness().status_code == 503)
        assert server.job(second)["status"] == "running"

        with dask_cluster(port, tmp_path) as (_, worker, _):
            done = server.job(second)["progress"]["done"]
            eventually(lambda: server.job(second)["progress"]["done"] > done)
            worker.kill()
            assert_ends_as(server, second, undisturbed)
        assert server.pool_workers() == []
