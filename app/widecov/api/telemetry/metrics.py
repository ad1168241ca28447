"""The Prometheus counters and histograms, which are summed over the processes of one server."""

from prometheus_client import Counter, Histogram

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
