"""Prometheus metrics, summed over the processes of one server."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

import anyio
from prometheus_client import (
    REGISTRY,
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
    multiprocess,
)
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from widecov.api.traffic.admission import MemoryBudget
from widecov.runtime.threads import threads_in_use
from widecov.store.records import Status

REQUESTS = Counter("widecov_requests", "Requests answered.", ["method", "route", "status"])
SECONDS = Histogram("widecov_request_seconds", "Time to answer a request.", ["route"])
ESTIMATES = Counter("widecov_estimates", "Estimates made.", ["method"])
ABANDONED = Counter("widecov_abandoned_requests", "Requests whose caller left.", ["route"])
WAITS = Histogram(
    "widecov_queue_wait_seconds",
    "Time spent waiting for a slot.",
    ["lane"],
    buckets=(0.01, 0.1, 0.5, 1, 2.5, 5, 10, 30, 60),
)


@dataclass(frozen=True)
class Present(Collector):
    """How things stand in the process that answers."""

    stored: Mapping[str, Mapping[Status, int]]  # jobs and models, while the store can be read
    budget: MemoryBudget
    lanes: Mapping[str, anyio.CapacityLimiterStatistics]

    def collect(self) -> Iterator[Metric]:
        for kind, stored in self.stored.items():
            counts: dict[str, int] = {name: stored.get(name, 0) for name in get_args(Status)}
            yield _gauges(f"widecov_{kind}", "In the store.", "status", counts)
        budget = self.budget
        memory = {"budget": budget.total, "reserved": budget.reserved, "cached": budget.cached}
        for name, value in memory.items():
            yield GaugeMetricFamily(f"widecov_memory_{name}_bytes", "Of this process.", value)
        running = {name: lane.borrowed_tokens for name, lane in self.lanes.items()}
        yield _gauges("widecov_running_requests", "Holding a slot.", "lane", running)
        waiting = {name: lane.tasks_waiting for name, lane in self.lanes.items()}
        yield _gauges("widecov_waiting_requests", "Waiting for a slot.", "lane", waiting)
        yield GaugeMetricFamily("widecov_blas_threads", "As BLAS reports it.", threads_in_use())


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def exposition(present: Present) -> bytes:
    registry = REGISTRY
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry) + generate_latest(present)
