"""The runner beside an executor that misbehaves, and the jobs' share of the memory."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.data import noise, npy
from tests.support.server import Server, eventually, ok
from widecov.runtime.budget import MemoryBudget
from widecov.simulation.spec import SimulationSpec
from widecov.store import queue
from widecov.store.database import Database
from widecov.store.studies import StudyStore
from widecov.workers import local
from widecov.workers.local import LocalExecutor
from widecov.workers.runner import JobMemoryAllowance, Runner

SPEC = SimulationSpec.model_validate({"p": 6, "n": 4, "population": {"kind": "ar1"}, "trials": 5})
MIB = 2**20


@pytest.fixture
def start(tmp_path):
    """Starts a runner on a store that holds one study."""
    with closing(Database(tmp_path)) as database:
        store, runners = StudyStore(database, 9), []
        job = store.submit("", SPEC, None, None)

        def start(executor, stall_seconds=30):
            limits = {"retention_days": None, "stall_seconds": stall_seconds}
            memory = JobMemoryAllowance(MemoryBudget(2**30))
            runners.append(Runner(queue.ChunkQueue(database), executor, memory, **limits))
            runners[-1].start()
            return runners[-1]

        start.status = lambda: store.get("", job).status
        yield start
        for each in runners:
            each.stop()


class Stuck(LocalExecutor):
    def __init__(self):
        super().__init__(1, 30)
        self.entered, self.freed = threading.Event(), threading.Event()

    def submit(self, *work):
        self.entered.set()
        self.freed.wait(90)
        return super().submit(*work)


@pytest.mark.slow
def test_a_runner_that_stops_advancing_says_so_and_lets_its_chunks_go(start):
    runner = start(stuck := Stuck(), stall_seconds=1)
    assert stuck.entered.wait(60)
    assert "has not advanced" in eventually(lambda: runner.problem)
    start(LocalExecutor(1, 30))
    eventually(lambda: start.status() == "succeeded")
    stuck.freed.set()
    eventually(lambda: not runner.problem and not runner.running_chunks)


@pytest.mark.slow
def test_workers_that_cannot_start_are_a_problem_and_no_fault_of_the_job(start, monkeypatch):
    monkeypatch.setattr(local, "_serve", int)  # which ends at once, with an error
    runner = start(LocalExecutor(1, 30))
    assert "exited with status 1" in eventually(lambda: runner.problem)
    assert start.status() == "queued"
    monkeypatch.undo()
    eventually(lambda: start.status() == "succeeded" and not runner.problem)


@pytest.mark.slow
def test_a_worker_that_has_just_become_ready_is_not_started_twice():
    with closing(LocalExecutor(1, 30)) as executor:
        for _ in range(2):
            executor.warm_up(1, lambda: None)
            eventually(executor.is_warm)
        assert len(executor._workers) == 1


def test_neither_jobs_nor_requests_starve_the_other(monkeypatch):
    jobs = JobMemoryAllowance(budget := MemoryBudget(160 * MIB))
    assert (jobs.reserve(2**62), jobs.reserve(40 * MIB), jobs.reserve(MIB)) == (150 * MIB, None, 0)
    jobs.give_back(150 * MIB)
    budget.waiting_requests = 1
    assert jobs.reserve(100 * MIB) is None
    assert budget.adjust(100 * MIB)
    monkeypatch.setattr("widecov.workers.runner._PATIENCE_SECONDS", 0)
    assert jobs.reserve(100 * MIB) is None
    budget.adjust(-100 * MIB)
    assert not budget.adjust(100 * MIB)
    assert (jobs.reserve(100 * MIB), budget.adjust(60 * MIB)) == (100 * MIB, True)


@pytest.mark.slow
def test_large_fits_keep_to_the_budget_together(tmp_path):
    body, memory = npy(noise(200, 54_400)), []

    def measure_until_all_are_fitted():
        memory.append(server.memory_in_all())
        assert 0 <= server.metric("widecov_memory_jobs_bytes") <= 512 * MIB
        if not paths.done():
            return False
        return ok(server.http.get("/v1/models?status=succeeded"))["total"] == len(paths.result())

    with (
        Server(tmp_path, fresh=True, memory_budget_bytes=512 * MIB, simulation_workers=2) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        paths = pool.submit(lambda: [server.fit(body, wait=0) for _ in range(3)])
        eventually(measure_until_all_are_fitted, 600, step=0.1)
        assert 300 * MIB < max(memory) < 1024 * MIB
        eventually(lambda: max(w.memory_info().rss for w in server.pool_workers()) < 200 * MIB, 10)
