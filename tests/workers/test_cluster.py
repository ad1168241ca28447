"""A real Dask cluster: absent, killed, frozen, and on another release."""

import contextlib
import pickle
import shutil
import signal
import sqlite3
import time

import psutil
import pytest

from tests.support import dask
from tests.support.dask import dask_cluster
from tests.support.data import ROOT, gaussian, noise, npy
from tests.support.server import Server, eventually, free_port, refused, stopped
from tests.support.studies import STUDY, assert_ends_as
from widecov.runtime.release import OtherReleaseError, on_release, release
from widecov.workers.dask_workers import Worker, best_for

SMALL = npy(gaussian(9, 12))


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


def hanging_or_dying(folder, what):
    """A path on which a fresh worker notes its id as it begins a fit, and then does `what`."""
    (folder := folder / "faulty").mkdir()
    (folder / "sitecustomize.py").write_text(
        "import os, time, zipfile\nopen_zip = zipfile.ZipFile.__init__\n"
        "def begin(self, file, *a, **k):\n"
        "    if hasattr(file, 'getvalue') and not os.path.exists(f'{here}/began-{os.getpid()}'):\n"
        "        open(f'{here}/began-{os.getpid()}', 'w').close()\n"
        f"        {what}\n"
        "    open_zip(self, file, *a, **k)\n"
        f"here, zipfile.ZipFile.__init__ = {str(folder)!r}, begin\n"
    )
    return folder


def crashes(folder):
    with contextlib.closing(sqlite3.connect(folder / "data/jobs.sqlite3", timeout=60)) as db:
        return db.execute("SELECT sum(crashes) FROM chunks").fetchone()[0]


@pytest.mark.slow
def test_a_frozen_workers_fit_goes_to_another_and_readiness_tells_when_there_is_none(tmp_path):
    port, slow = free_port(), hanging_or_dying(tmp_path, "time.sleep(600)")
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}", stall_seconds=4) as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, slow, fresh=True) as first,
    ):
        path = server.fit(SMALL, wait=0)
        eventually(lambda: list(slow.glob("began-*")))
        with stopped(psutil.Process(first.pid)):
            eventually(lambda: "frozen" in server.http.get("/readyz").text)
            assert (server.job(path)["status"], crashes(tmp_path)) == ("running", 0)
            with dask.worker(port, tmp_path):
                assert server.finished(path, 60)["status"] == "succeeded"
                assert server.http.get("/readyz").is_success
                server.fit(SMALL, wait=30)


@pytest.mark.slow
def test_killing_a_frozen_worker_spares_the_copy_that_another_is_running(tmp_path):
    port = free_port()
    slow = hanging_or_dying(tmp_path, "while not os.path.exists(f'{here}/go'): time.sleep(0.05)")
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}", stall_seconds=4) as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, slow, fresh=True) as first,
    ):
        path = server.fit(SMALL, wait=0)
        eventually(lambda: list(slow.glob("began-*")))
        first.send_signal(signal.SIGSTOP)
        with dask.worker(port, tmp_path, slow, fresh=True):
            eventually(lambda: len(list(slow.glob("began-*"))) == 2)
            first.kill()
            time.sleep(2)  # in which the server hears of it
            (slow / "go").touch()
            assert server.finished(path)["status"] == "succeeded"
            assert not server.events("chunk_lost")


@pytest.mark.slow
def test_a_worker_that_is_only_silent_for_a_while_keeps_its_fit(tmp_path):
    port = free_port()
    slow = hanging_or_dying(tmp_path, "__import__('ctypes').PyDLL(None).sleep(7)")  # with the GIL
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}", stall_seconds=3) as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, slow, fresh=True),
    ):
        server.fit(SMALL)
        assert not server.events("chunk_lost")


@pytest.mark.slow
def test_a_fit_that_kills_its_workers_kills_five_and_names_a_limit_that_is_too_low(tmp_path):
    port, deadly = free_port(), hanging_or_dying(tmp_path, "os._exit(9)")
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}") as server,
        dask.scheduler(port, tmp_path),
        contextlib.ExitStack() as workers,
    ):
        for _ in range(7):
            workers.enter_context(dask.worker(port, tmp_path, deadly, fresh=True, memory="500MiB"))
        model = server.finished(server.fit(npy(noise(400, 6000)), wait=0))
        assert (model["error_code"], len(list(deadly.glob("began-*")))) == ("worker_failed", 5)
        assert "limit of 500 MiB" in model["error"]


@pytest.mark.slow
def test_a_worker_that_is_told_to_stop_is_held_against_no_fit(tmp_path):
    port, slow = free_port(), hanging_or_dying(tmp_path, "time.sleep(600)")
    with (
        Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{port}") as server,
        dask.scheduler(port, tmp_path),
        dask.worker(port, tmp_path, slow, fresh=True, nanny=True) as worker,
    ):
        path = server.fit(SMALL, wait=0)
        eventually(lambda: list(slow.glob("began-*")))
        worker.terminate()
        eventually(lambda: server.events("chunk_lost"))
        assert crashes(tmp_path) == 0
        with dask.worker(port, tmp_path):
            assert server.finished(path)["status"] == "succeeded"


def test_a_chunk_goes_to_the_least_busy_worker_that_has_its_memory():
    def worker(limit, **state):
        return Worker(str(limit), 30, release(), memory_limit=limit * 2**30, **state)

    small, large, unlimited = worker(1), worker(8, tasks=1), worker(0, tasks=2)
    for gibibytes, expected in ((0, small), (2, large), (9, unlimited)):
        assert best_for(gibibytes * 2**30, [small, large, unlimited]) is expected
    assert best_for(9 * 2**30, [small, large]) is large
    assert best_for(0, [worker(1, still_seconds=10), large]) is large
    assert best_for(0, [worker(1, still_seconds=31)]) is None
