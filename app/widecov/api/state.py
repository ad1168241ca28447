"""What one server process keeps for as long as it runs."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from fastapi import Request

from widecov.api.traffic.admission import MemoryBudget
from widecov.api.traffic.lanes import Lane, make_lanes
from widecov.api.traffic.model_cache import ModelCache
from widecov.runtime.machine import available_cores
from widecov.runtime.settings import Settings
from widecov.store.database import Database
from widecov.store.models import ModelStore
from widecov.store.queue import ChunkQueue
from widecov.store.studies import JobStore
from widecov.workers.dask_cluster import DaskExecutor
from widecov.workers.executor import Executor
from widecov.workers.local import LocalExecutor
from widecov.workers.runner import Runner


@dataclass(frozen=True)
class Service:
    settings: Settings
    budget: MemoryBudget
    lanes: tuple[Lane, ...]
    store: JobStore
    models: ModelStore
    cache: ModelCache
    runner: Runner


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def make_executor(settings: Settings) -> Executor:
    if settings.dask_scheduler:
        return DaskExecutor(settings.dask_scheduler)
    return LocalExecutor(-(-settings.simulation_workers // settings.server_processes))


@contextmanager
def running(settings: Settings) -> Iterator[Service]:
    share = settings.memory_budget_bytes // settings.server_processes
    lanes = make_lanes(-(-available_cores() // settings.server_processes))
    with closing(Database(settings.data_dir, settings.postgres_url)) as database:
        runner = Runner(ChunkQueue(database), make_executor(settings), settings.job_retention_days)
        store = JobStore(database, settings.max_queued_jobs)
        models = ModelStore(database, settings.max_queued_jobs, settings.max_model_bytes)
        runner.start()
        try:
            budget = MemoryBudget(share, settings.admission_wait_seconds)
            yield Service(settings, budget, lanes, store, models, ModelCache(budget), runner)
        finally:
            runner.stop()
