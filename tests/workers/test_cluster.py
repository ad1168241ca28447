"""A real Dask cluster: absent, killed, frozen, and on another release."""

import pickle
import shutil
import signal

import pytest

from tests.support import dask
from tests.support.dask import dask_cluster
from tests.support.data import ROOT, gaussian, npy
from tests.support.server import Server, eventually, free_port, refused
from tests.support.studies import STUDY, assert_ends_as
from widecov.runtime.release import OtherReleaseError, on_release, release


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
            fitted = server.http.get(server.fit(body := npy(gaussian(9, 12))) + "/outputs")
            assert fitted.content == server.estimate(body).content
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


def test_workers_on_other_releases_get_no_work(tmp_path, undisturbed):
    changed, older = (tmp_path / name / "widecov" for name in ("changed", "older"))
    for copy in (changed, older):
        shutil.copytree(ROOT / "app" / "widecov", copy)
        losses = copy / "core" / "losses.py"
        losses.write_text(losses.read_text().replace("max(trace -", "max(2 * trace -"))
    (older / "runtime" / "release.py").unlink()
    port = free_port()
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}") as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, changed.parent),
        dask.worker(port, tmp_path, older.parent),
    ):
        path = server.submit(STUDY)
        eventually(lambda: ", an older one" in server.http.get("/readyz").text)
        assert refused(server.http.get("/readyz"), 503, release()) == "not_ready"
        assert server.job(path)["progress"]["done"] == 0
        with dask.worker(port, tmp_path):
            assert_ends_as(server, path, undisturbed)


def test_each_chunk_checks_the_release_itself():
    assert on_release(release(), pickle.loads, pickle.dumps(7)) == 7
    with pytest.raises(OtherReleaseError):
        on_release("0.0.1", pickle.loads, pickle.dumps(7))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_frozen_scheduler_does_not_block_shutdown(tmp_path, undisturbed, stop):
    port = free_port()
    settings = {"dask_scheduler": f"tcp://127.0.0.1:{port}"}
    with dask_cluster(port, tmp_path) as (scheduler, _, _):
        with Server(tmp_path, **settings) as server:
            server.under_way(path := server.submit(STUDY))
            scheduler.send_signal(signal.SIGSTOP)
            if stop == signal.SIGTERM:  # once it has noticed, and is trying to reconnect
                eventually(lambda: "unreachable" in server.http.get("/readyz").text)
            server.popen.send_signal(stop)
            server.popen.wait(40)
        scheduler.send_signal(signal.SIGCONT)
        with Server(tmp_path, **settings) as server:
            assert_ends_as(server, path, undisturbed)


@pytest.mark.slow
def test_an_error_of_the_work_itself_is_not_taken_for_an_outage(tmp_path):
    (faulty := tmp_path / "faulty").mkdir()
    (faulty / "sitecustomize.py").write_text(
        "import numpy.random\ndef fail(*a, **k): raise OSError\nnumpy.random.SeedSequence = fail"
    )
    port = free_port()
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}") as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, faulty, fresh=True),
    ):
        assert "it raised OSError" in server.finished(server.submit(STUDY))["error"]
        server.fit(npy(gaussian(9, 12)))
