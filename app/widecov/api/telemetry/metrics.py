"""Prometheus metrics, summed over the processes of one server."""

import os
from collections.abc import Iterator, Mapping
from typing import get_args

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
from widecov.jobs.store import Status

REQUESTS = Counter("widecov_requests", "Requests answered.", ["method", "route", "status"])
SECONDS = Histogram("widecov_request_seconds", "Time to answer a request.", ["route"])
ESTIMATES = Counter("widecov_estimates", "Estimates made.", ["method"])


class _Present(Collector):
    def __init__(self, jobs: Mapping[Status, int], budget: MemoryBudget) -> None:
        self._jobs, self._budget = jobs, budget

    def collect(self) -> Iterator[Metric]:
        jobs = GaugeMetricFamily("widecov_jobs", "Jobs in the store.", labels=["status"])
        for status in get_args(Status):
            jobs.add_metric([status], self._jobs.get(status, 0))
        yield jobs
        for name, value in (("budget", self._budget.total), ("reserved", self._budget.reserved)):
            yield GaugeMetricFamily(f"widecov_memory_{name}_bytes", "Of this process.", value)


def exposition(jobs: Mapping[Status, int], budget: MemoryBudget) -> bytes:
    registry = REGISTRY
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry) + generate_latest(_Present(jobs, budget))
