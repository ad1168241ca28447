"""Real processes, killed and multiplied. The results must never change."""

from functools import partial

import pytest

from tests.support.server import Server, eventually, is_running, seconds_used, stands_still, stopped
from tests.support.studies import STUDY, assert_ends_as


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


@pytest.mark.slow
@pytest.mark.parametrize("size", [{"p": 200, "n": 120}, {"p": 2000, "n": 1500}], ids=str)
def test_cancelling_stops_the_work(tmp_path, size):
    spec = {**size, "population": {"kind": "two_block"}, "trials": 1000}
    # Frozen workers finish no chunk, and are not given up as stalled, so only the cancellation
    # can end their work.
    with Server(tmp_path, simulation_workers=2, stall_seconds=3600) as server:
        path = server.submit(spec | {"methods": ["oracle", "banded_precision", "qis"]})
        eventually(lambda: server.metric("widecov_running_chunks") == 2)
        workers = server.pool_workers()
        assert len(workers) == 2
        with stopped(workers[0]), stopped(workers[1]):
            before = {worker: seconds_used(worker) for worker in workers}
            server.http.post(path + "/cancel")
            eventually(lambda: server.metric("widecov_running_chunks") == 0)
        for worker in filter(is_running, workers):  # one that was between two chunks lives on
            eventually(partial(stands_still, worker))
            assert seconds_used(worker) - before[worker] < 0.05
        assert server.metric("widecov_running_chunks") == 0
        assert set(server.pool_workers()) <= set(workers)
