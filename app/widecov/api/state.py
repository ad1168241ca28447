"""`Service`, the store, caches and job runner that one server process shares among requests."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from fastapi import Request

from widecov.api.traffic.admission import Lane, make_lanes
from widecov.api.traffic.http_conventions import Drain
from widecov.api.traffic.model_cache import ModelCache
from widecov.runtime.budget import MemoryBudget
from widecov.runtime.machine import available_cores
from widecov.runtime.settings import Settings
from widecov.store.database import Database
from widecov.store.models import ModelStore
from widecov.store.queue import ChunkQueue
from widecov.store.studies import StudyStore
from widecov.workers.dask_cluster import DaskExecutor
from widecov.workers.executor import Executor
from widecov.workers.local import LocalExecutor
from widecov.workers.runner import JobMemoryAllowance, Runner


@dataclass(frozen=True)
class Service:
    """The long-lived parts of one server process, which all its requests share."""

    settings: Settings
    budget: MemoryBudget
    lanes: tuple[Lane, ...]
    store: StudyStore
    models: ModelStore
    cache: ModelCache
    database: Database
    runner: Runner
    drain: Drain


def service_of(request: Request) -> Service:
    """Return the `Service` of the process that received the request."""
    service: Service = request.app.state.service
    return service


def make_executor(settings: Settings) -> Executor:
    """Return what runs the jobs: a Dask cluster, or this process's share of local workers."""
    if settings.dask_scheduler:
        return DaskExecutor(settings.dask_scheduler, settings.stall_seconds)
    share = -(-settings.simulation_workers // settings.server_processes)
    return LocalExecutor(share, settings.stall_seconds)


@contextmanager
def running_service(settings: Settings, drain: Drain) -> Iterator[Service]:
    """Open the store, start the job runner and yield the `Service`; stop them on exit.

    The memory budget and the cores are divided among the server's processes.
    """
    budget = MemoryBudget(settings.memory_budget_bytes // settings.server_processes)
    lanes = make_lanes(-(-available_cores() // settings.server_processes))
    with closing(Database(settings.data_dir, settings.postgres_url)) as database:
        runner = Runner(
            ChunkQueue(database),
            make_executor(settings),
            JobMemoryAllowance(budget),
            retention_days=settings.job_retention_days,
            stall_seconds=settings.stall_seconds,
        )
        store = StudyStore(database, settings.max_queued_jobs)
        models = ModelStore(database, settings.max_queued_jobs, settings.max_model_bytes)
        cache = ModelCache(budget)
        runner.start()
        try:
            yield Service(settings, budget, lanes, store, models, cache, database, runner, drain)
        finally:
            runner.stop()
