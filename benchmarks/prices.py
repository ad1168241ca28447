"""Each request's measured time and memory, against the price at which the server admits it.

The arguments are how many requests to draw, and the first seed. It needs Linux.
"""

import contextlib
import gc
import statistics
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import orjson
import pyarrow

from benchmarks import requests
from benchmarks.report import hardware, row, table, verdict
from tests.support.data import npz
from widecov.api.routes import arrays
from widecov.api.traffic.exchange import Upload
from widecov.api.traffic.model_cache import size_in_memory
from widecov.api.traffic.request_guard import OVERHEAD_BYTES
from widecov.errors import LimitError, WidecovError
from widecov.estimation import operations
from widecov.estimation.models import archive
from widecov.estimation.models.stored_fit import book_fit, pack_upload, run_fit
from widecov.runtime.guard import Cost, Guard, StoppedError
from widecov.runtime.process import return_free_memory, share_one_heap
from widecov.runtime.threads import set_server_threads
from widecov.vocabulary.arrays import arrays_for

OPERATIONS_A_SECOND = 4e10  # as the manual has it
MOST_OPERATIONS, MOST_BYTES, LONGEST_SECONDS = 1.5e11, 2**31, 20  # so that a run ends in time
# What any request may take, whatever its price: the interpreter's own time, and stray pages.
FREE_SECONDS, FREE_BYTES = 0.02, 2**22


class Meter(Guard):
    """A guard that adds a request's price up as the server's does."""

    def __init__(self, body=b""):
        self.body, self.operations, self.stages = body, 0.0, defaultdict(float)
        self.memory = self._claimed = OVERHEAD_BYTES + len(body)
        self._deadline = time.perf_counter() + LONGEST_SECONDS

    def claim(self, size):
        self._claimed += size
        self.memory = max(self.memory, self._claimed)

    def spend(self, operations):
        self.operations += operations
        self.check(Cost())

    def check(self, cost, is_whole=False):
        if self.operations + cost.operations > MOST_OPERATIONS or cost.memory > MOST_BYTES:
            raise LimitError("too_much_work", "This would make the benchmark too long.")

    def admit(self, cost):
        self.check(cost)
        self.operations += cost.operations
        self.memory, self.body = max(self.memory, OVERHEAD_BYTES + cost.memory), b""

    def proceed(self):
        if time.perf_counter() > self._deadline:
            raise StoppedError

    def record(self, stage, seconds):
        self.stages[stage] += seconds


@dataclass
class Measured:
    seconds: float
    memory: int
    meter: Meter

    @property
    def time_ratio(self):
        return (
            max(self.seconds - FREE_SECONDS, 0) * OPERATIONS_A_SECOND / (self.meter.operations + 1)
        )

    @property
    def memory_ratio(self):
        return max(self.memory - FREE_BYTES, 0) / self.meter.memory

    @property
    def is_within(self):
        return self.time_ratio <= 5 and self.memory_ratio <= 1


def status(name):
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0])


def measured(work, body):
    """The processor time and the peak of resident memory, which includes a copy of the body."""
    gc.collect()
    return_free_memory()
    Path("/proc/self/clear_refs").write_text("5")
    resident, meter = status("VmRSS"), Meter(bytes(memoryview(body)))
    started = time.process_time()
    with contextlib.suppress(StoppedError):
        work(meter)
    return Measured(time.process_time() - started, status("VmHWM") - resident, meter)


def upload_of(options, meter):
    query = [(k, v if isinstance(v, str) else orjson.dumps(v).decode()) for k, v in options.items()]
    return Upload("", None, False, query, False, meter)


def body_of(arrays, request):
    if "as JSON" in request.remarks and not any(map(np.iscomplexobj, arrays.values())):
        return orjson.dumps({name: array.tolist() for name, array in arrays.items()})
    return npz(**arrays) if arrays else b""


def booked(body, options):
    """The packed upload of a stored fit, and its booking."""
    tables, parsed = arrays.read_request(upload_of(options, meter := Meter(body)), operations.FIT)
    booking = book_fit(tables, parsed, meter)
    return pack_upload(tables, parsed, booking.effort), booking


def work_of(request):
    """What the server or a worker does for a request, as a function of its guard; and the body."""
    if request.route == "fit":
        packed, booking = booked(npz(**request.arrays), request.options)

        def fit(meter):
            meter.operations, meter.memory = booking.operations, booking.memory
            upload, meter.body = [meter.body], b""
            run_fit(upload)

        return fit, packed
    if request.route != "use":
        route = getattr(arrays, {"batch": "estimate_many"}.get(request.route, request.route))
        return lambda meter: route(upload_of(request.options, meter)), body_of(
            request.arrays, request
        )
    rows = {k: v for k, v in request.arrays.items() if k in arrays_for("use")}
    fitted_to = {k: v for k, v in request.arrays.items() if k not in rows}
    if (outcome := run_fit([booked(npz(**fitted_to), request.fit_options)[0]])).error:
        raise WidecovError(outcome.error_code, outcome.error)
    fitted, route = (
        archive.loads(outcome.form),
        arrays.applied_outputs if rows else arrays.stored_outputs,
    )
    size_in_memory(fitted)  # as the cache does, which holds the model apart from any request
    return (
        lambda meter: route(upload_of(request.options, meter), fitted.copy_for_one_use()),
        body_of(rows, request),
    )


def judged(request):
    """Its measurement, or None if it is refused. One over its price is given a second, warm run."""
    try:
        work, body = work_of(request)
        first = measured(work, body)
        return first if first.is_within or first.seconds > 5 else measured(work, body)
    except WidecovError:
        return None


def configure():
    """As a server's process is, with one thread."""
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    share_one_heap()
    set_server_threads(1)


def main(count=1000, first_seed=0):
    configure()
    print(hardware())
    table("request", "seconds", "over its price", "MiB", "over its price")

    def show(request, own):
        time_cells = f"{own.seconds:.2f}", f"{own.time_ratio:.1f}"
        row(request, *time_cells, f"{own.memory / 2**20:.0f}", f"{own.memory_ratio:.2f}")

    for request in requests.reported():
        started = time.process_time()
        if own := judged(request):
            show(request, own)
        else:
            row(request, f"{time.process_time() - started:.2f}", "refused", "", "")
    by_route = defaultdict(list)
    for seed in range(first_seed, first_seed + count):
        if own := judged(request := requests.drawn(seed)):
            by_route[request.route].append(own)
            if not own.is_within:
                show(f"**missed** seed {seed}, {request}", own)
    heads = "median time over price", "most", "target", "most memory over price", "target"
    table("route", "requests answered", *heads)
    for route, found in sorted(by_route.items()):
        times = [each.time_ratio for each in found if each.seconds > 2 * FREE_SECONDS] or [0]
        memory = max(each.memory_ratio for each in found)
        most = max(each.time_ratio for each in found)
        cells = f"{statistics.median(times):.2f}", f"{most:.1f}", verdict(most, most=5)
        row(route, len(found), *cells, f"{memory:.2f}", verdict(memory, most=1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
