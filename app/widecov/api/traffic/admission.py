"""Admitting a request's work: the limits on its size, its share of memory, and its turn to compute.

Requests compute in lanes, which are queues for small, medium and large work, so that none waits
behind a much larger one.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import anyio

from widecov.api.telemetry import metrics
from widecov.errors import LimitError, UnavailableError
from widecov.runtime.budget import MemoryBudget
from widecov.runtime.guard import Cost
from widecov.runtime.settings import Settings
from widecov.simulation.spec import SimulationSpec

_POLL_SECONDS = 0.02


def check_cost(cost: Cost, settings: Settings, *, is_whole: bool) -> None:
    """Raise LimitError if a request's cost, whole or so far, is over a limit in the settings."""
    what = "The number of variables (a complex one counts twice) for a dense p × p matrix"
    remedy = "Ask for a `subset`, or for outputs such as links, components or factors"
    code = "too_many_variables"
    _require_within_limit(
        cost.dense_variables, settings, "max_dense_variables", code, what, f"{remedy}."
    )
    what, remedy = f"{what} in JSON or CSV", f"{remedy}, or for format=npz."
    _require_within_limit(cost.text_variables, settings, "max_json_variables", code, what, remedy)
    what = f"The work of this request{'' if is_whole else ' so far'}, in operations,"
    remedy = "Send less, use a binary format, or choose a cheaper method."
    _require_within_limit(
        cost.operations, settings, "max_request_operations", "too_much_work", what, remedy
    )


def check_study(spec: SimulationSpec, settings: Settings) -> None:
    """Raise LimitError if a study is larger, or more work, than the settings allow."""
    grid, fewer = spec.grid(), "Split the study, or make it smaller."
    for value, setting, what in (
        (max(grid["p"]), "max_simulation_variables", "`p`"),
        (max(grid["n"]), "max_simulation_samples", "`n`"),
        (spec.trials, "max_simulation_trials", "`trials`"),
        (
            math.prod(map(len, grid.values())),
            "max_simulation_cells",
            "The number of cells, which is the product of the lists in `p`, `n` and `population`,",
        ),
    ):
        _require_within_limit(
            min(value, 10**300), settings, setting, "study_too_large", what, fewer
        )
    spec.check()
    costs = [spec.trial_operations(cell) for cell in spec.cells()]
    what = "The work of one trial, from `p`, `n` and `methods`, in operations,"
    _require_within_limit(
        max(costs), settings, "max_trial_operations", "too_much_work", what, fewer
    )
    what = "The work of all `trials`, over every cell, in operations,"
    total = spec.trials * sum(costs)
    _require_within_limit(
        total, settings, "max_simulation_operations", "too_much_work", what, fewer
    )


def _require_within_limit(
    value: float, settings: Settings, setting: str, code: str, what: str, remedy: str
) -> None:
    """Raise LimitError, with the remedy, if `value` is over the limit that `setting` names."""
    if value > (limit := getattr(settings, setting)):
        shown = [
            f"{x:,}" if isinstance(x, int) and x < 1e15 else f"{x:.1e}" for x in (value, limit)
        ]
        raise LimitError(
            code,
            f"{what} is {shown[0]}, over the limit of {shown[1]} (WIDECOV_{setting.upper()}). "
            f"{remedy}",
        )


class ShortOfMemoryError(UnavailableError):
    """The memory budget cannot cover `needed` bytes now, but could once other work finishes."""

    def __init__(self, needed: int) -> None:
        super().__init__(
            "busy",
            "Other requests or jobs are using the server's memory budget. Try again shortly.",
        )
        self.needed = needed


class MemoryReservation:
    """One request's share of the server's memory budget.

    Worker threads never wait for memory, as they would hold up the requests that could free it.
    They raise ShortOfMemoryError, and the event loop waits and runs them again. The request waits
    for `wait_seconds` in all, and `wait_behind_jobs` more while background jobs hold memory.
    """

    def __init__(self, budget: MemoryBudget, wait_seconds: float, wait_behind_jobs: float) -> None:
        self._budget = budget
        self._wait_left, self._wait_left_behind_jobs = wait_seconds, wait_behind_jobs
        self._held = 0
        self.used = 0

    def claim(self, size: int) -> None:
        """Count `size` more bytes as used, and reserve them if need be. Call before allocating."""
        if self.used + size > self._held:
            self.hold(self.used + size)
        self.used += size

    def hold(self, total: int) -> None:
        """Reserve exactly `total` bytes, or raise ShortOfMemoryError if they are not free now."""
        self.require_possible(total, is_whole=False)
        if not self._budget.adjust(total - self._held):
            raise ShortOfMemoryError(total)
        self._held = total

    def require_possible(self, total: int, *, is_whole: bool) -> None:
        """Raise LimitError if `total` bytes, in all or so far, are more than the whole budget."""
        if total > self._budget.total:
            needed = f"{'about' if is_whole else 'at least'} {math.ceil(total / 2**20):,}"
            raise LimitError(
                "memory_limit",
                f"This request needs {needed} MiB, and the server's budget is "
                f"{self._budget.total / 2**20:,.0f} MiB. Send less, use a binary format, ask for "
                "`factors` rather than dense outputs, or raise WIDECOV_MEMORY_BUDGET_BYTES.",
            )

    def close(self) -> None:
        """Give all the reserved memory back to the budget."""
        self.hold(0)

    def shrink_to(self, total: int) -> None:
        """Give back whatever is reserved beyond `total` bytes."""
        self.hold(min(total, self._held))

    async def wait_for(self, total: int, check_caller: Callable[[], None]) -> None:
        """Reserve `total` bytes, waiting for them as long as this request still may.

        `check_caller` is called between tries, and raises to end the wait.
        """
        while True:
            try:
                return self.hold(total)
            except ShortOfMemoryError:
                behind_jobs = self._budget.held["jobs"] > 0 and self._wait_left_behind_jobs > 0
                if self._wait_left <= 0 and not behind_jobs:
                    raise
            started = time.monotonic()
            self._budget.waiting_requests += 1
            try:
                await anyio.sleep(_POLL_SECONDS)
            finally:
                self._budget.waiting_requests -= 1
            if behind_jobs:
                self._wait_left_behind_jobs -= time.monotonic() - started
            else:
                self._wait_left -= time.monotonic() - started
            check_caller()


@dataclass(frozen=True)
class Lane:
    """A queue for requests up to some size, with a fixed number of slots to compute in."""

    name: str
    slots: anyio.CapacityLimiter
    # The largest request that belongs here. Processor time catches whatever the estimates miss.
    body_bytes: float = math.inf
    memory: float = math.inf
    operations: float = math.inf
    seconds: float = math.inf

    def suits(self, cost: Cost, body_bytes: int = 0, seconds: float = 0) -> bool:
        """Return whether work of this cost, body size and processor time belongs in the lane."""
        return (
            body_bytes <= self.body_bytes
            and cost.memory <= self.memory
            and cost.operations <= self.operations
            and seconds <= self.seconds
        )


def make_lanes(cores: int) -> tuple[Lane, ...]:
    """Return the queues for quick, medium and heavy requests, sized for so many cores."""
    slots = anyio.CapacityLimiter
    return (
        # Small requests are mostly interpreter time, and only slow each other down side by side.
        Lane("quick", slots(1), body_bytes=2**20, memory=2**24, operations=2e8, seconds=0.5),
        Lane("medium", slots(cores), body_bytes=2**24, memory=2**28, operations=1e11, seconds=5),
        Lane("heavy", slots(cores)),
    )


class LaneSlot:
    """One request's turn to compute in a lane, which is a queue for requests of similar size.

    It also limits the request's total wait for such turns. Use it only on the event loop.
    """

    def __init__(self, wait_seconds: float) -> None:
        self.lane: Lane | None = None
        self._wait_left = wait_seconds
        self._waiting: anyio.CancelScope | None = None

    async def take(self, lane: Lane) -> None:
        """Give up any present slot and wait for one in `lane`; raise UnavailableError if late."""
        self.leave()
        started = time.monotonic()
        try:
            lane.slots.acquire_on_behalf_of_nowait(self)
            self.lane = lane
        except anyio.WouldBlock:
            with anyio.move_on_after(self._wait_left) as self._waiting:
                await lane.slots.acquire_on_behalf_of(self)
                self.lane = lane
        waited = time.monotonic() - started
        self._wait_left -= waited
        metrics.WAITS.labels(lane.name).observe(waited)
        if self.lane is None:
            raise UnavailableError(
                "busy",
                f"The server is busy with other requests of this size, and none ended in "
                f"{waited:.0f} s. Try again shortly, or raise WIDECOV_QUEUE_WAIT_SECONDS.",
            )

    def stop_waiting(self) -> None:
        """End the present wait for a slot, and allow no further wait."""
        self._wait_left = 0
        if self._waiting:
            self._waiting.cancel()

    def leave(self) -> None:
        """Give up the request's slot, if it holds one, so that another request may compute."""
        if self.lane is not None:
            self.lane.slots.release_on_behalf_of(self)
            self.lane = None
