"""The status of each process of one server, and the page of metrics that reports on them all.

Each process writes its status to a shared folder several times a second, so that any one can answer
for the whole server. A file that has gone stale belongs to a process that has died, or that uvicorn
is about to replace.
"""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import anyio
import orjson
from prometheus_client import REGISTRY, CollectorRegistry, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from widecov.api.state import Service
from widecov.errors import UnavailableError
from widecov.runtime.threads import threads_in_use
from widecov.store.records import Status

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"  # the folder that the processes share
_WRITE_SECONDS, _STALE_SECONDS = 0.2, 3.0


@dataclass(frozen=True)
class ProcessStatus:
    """A snapshot of one server process: its memory, requests, threads and job runner."""

    memory: dict[str, int]  # bytes held, by use
    running_requests: dict[str, int]  # by lane
    waiting_requests: dict[str, int]
    blas_threads: int
    running_chunks: int
    runner_silent_seconds: float
    runner_problem: str | None

    @classmethod
    def of(cls, service: Service) -> "ProcessStatus":
        """Return a snapshot of this process's memory, requests, threads and job runner."""
        lanes = {lane.name: lane.slots.statistics() for lane in service.lanes}
        return cls(
            {str(use): size for use, size in service.budget.held.items()},
            {name: lane.borrowed_tokens for name, lane in lanes.items()},
            {name: lane.tasks_waiting for name, lane in lanes.items()},
            threads_in_use(),
            service.runner.running_chunks,
            service.runner.silent_seconds,
            service.runner.problem,
        )


def status_of_every_process(service: Service) -> list[ProcessStatus]:
    """Return the status of this process, and of the server's other live processes."""
    found = [ProcessStatus.of(service)]
    if own := _own_file(service):
        for file in {*own.parent.glob("*.vitals")} - {own}:
            with contextlib.suppress(OSError, ValueError):
                if time.time() - file.stat().st_mtime < _STALE_SECONDS:
                    found.append(ProcessStatus(**orjson.loads(file.read_bytes())))
    return found


async def keep_publishing_status(service: Service) -> None:
    """Write this process's status to the shared folder, again and again until cancelled.

    Returns at once in a server of one process.
    """
    while own := _own_file(service):
        with contextlib.suppress(OSError):
            own.with_suffix(".new").write_bytes(orjson.dumps(ProcessStatus.of(service)))
            own.with_suffix(".new").replace(own)
        await anyio.sleep(_WRITE_SECONDS)


def _own_file(service: Service) -> Path | None:
    """Return the path of this process's status file, or None in a server of one process."""
    folder = service.settings.server_processes > 1 and os.environ.get(SHARED_FOLDER_VARIABLE)
    return Path(folder, f"{os.getpid()}.vitals") if folder else None


def metrics_page(service: Service) -> bytes:
    """Return the whole server's counters and gauges, in Prometheus's text format."""
    stored, store_is_healthy = {}, False
    with contextlib.suppress(UnavailableError):  # the rest is needed most when something is wrong
        stored = {"jobs": service.store.counts(), "models": service.models.counts()}
        service.database.require_healthy()
        store_is_healthy = True
    budget, processes = service.settings.memory_budget_bytes, status_of_every_process(service)
    gauges = _ServerGauges(stored, store_is_healthy, budget, processes)
    registry = REGISTRY
    if SHARED_FOLDER_VARIABLE in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry) + generate_latest(gauges)


@dataclass(frozen=True)
class _ServerGauges(Collector):
    """The Prometheus gauges of the whole server: its store, memory, lanes and job runners."""

    stored: Mapping[str, Mapping[Status, int]]  # jobs and models, while the store can be read
    store_is_healthy: bool
    budget: int
    processes: Sequence[ProcessStatus]

    def collect(self) -> Iterator[Metric]:
        """Yield each Prometheus gauge, combined over the server's processes."""
        for kind, stored in self.stored.items():
            counts: dict[str, int] = {name: stored.get(name, 0) for name in get_args(Status)}
            yield _gauges(f"widecov_{kind}", "In the store.", "status", counts)
        every = self.processes
        memory = {"budget": self.budget, **_summed(each.memory for each in every)}
        for name, size in memory.items():
            yield GaugeMetricFamily(f"widecov_memory_{name}_bytes", "Of this server.", size)
        running = _summed(each.running_requests for each in every)
        yield _gauges("widecov_running_requests", "Holding a slot.", "lane", running)
        waiting = _summed(each.waiting_requests for each in every)
        yield _gauges("widecov_waiting_requests", "Waiting for a slot.", "lane", waiting)
        silence = max(each.runner_silent_seconds for each in every)
        for name, meaning, value in (
            ("blas_threads", "As BLAS reports it.", max(each.blas_threads for each in every)),
            ("server_processes", "That are answering.", len(every)),
            ("running_chunks", "Of jobs.", sum(each.running_chunks for each in every)),
            ("runner_up", "0 if one cannot advance.", not any(e.runner_problem for e in every)),
            ("runner_silent_seconds", "Since its last step; the longest.", silence),
            ("store_up", "0 if it cannot be read or written.", self.store_is_healthy),
        ):
            yield GaugeMetricFamily(f"widecov_{name}", meaning, value)


def _summed(parts: Iterable[Mapping[str, int]]) -> Counter[str]:
    """Add up several dicts of counts, key by key."""
    total = Counter[str]()
    for part in parts:
        total.update(part)  # unlike +, this keeps the zeros
    return total


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    """Return a Prometheus gauge with a sample for each of `values`, its key under `label`."""
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
