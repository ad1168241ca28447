"""The page of metrics: the counters, and gauges of how things stand now."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client import REGISTRY, CollectorRegistry, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from widecov.api.telemetry.vitals import SHARED_FOLDER, Vitals
from widecov.store.records import Status


@dataclass(frozen=True)
class Present(Collector):
    """How things stand in the whole server."""

    stored: Mapping[str, Mapping[Status, int]]  # jobs and models, while the store can be read
    store_is_healthy: bool
    budget: int
    processes: Sequence[Vitals]

    def collect(self) -> Iterator[Metric]:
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
    total = Counter[str]()
    for part in parts:
        total.update(part)  # which keeps the zeros, as + would not
    return total


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def exposition(present: Present) -> bytes:
    registry = REGISTRY
    if SHARED_FOLDER in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry) + generate_latest(present)
