"""Applying the server's limits, memory budget and queues to one request while it computes."""

import math
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import anyio

from widecov.api.state import Service
from widecov.api.traffic.admission import (
    Lane,
    LaneSlot,
    MemoryReservation,
    ShortOfMemoryError,
    check_cost,
)
from widecov.errors import WidecovError
from widecov.runtime.guard import Cost, Guard, StoppedError
from widecov.runtime.process import return_free_memory

T = TypeVar("T")

OVERHEAD_BYTES = 2**20  # reserved for every request, besides its body and its work
_LARGE_BYTES = 2**27
# A heavier request pauses while a lighter one runs, for at most this plus its own processor time.
_LONGEST_YIELD_SECONDS, _YIELD_STEP_SECONDS = 1.0, 0.005


# The most that the event loop does itself. Handing less to a thread takes longer than doing it.
_INSTANT_SECONDS, _INSTANT_OPERATIONS, _INSTANT_MEMORY = 0.002, 2e7, 2**23


class AbandonedError(StoppedError):
    """The caller has disconnected, so the work on its request should stop."""


class _NeedsThreadError(StoppedError):
    """Work that was begun on the event loop may take a while, and must start again on a thread."""


class RequestGuard(Guard):
    """The `Guard` that holds one HTTP request's computation to the server's limits.

    It refuses work that is over a limit, reserves memory, moves growing work to a heavier lane (a
    queue for larger requests), times each stage, and stops the work once the caller has gone.
    """

    def __init__(self, service: Service, max_bytes: int, timings: dict[str, float]) -> None:
        self.settings = settings = service.settings
        self.reservation = MemoryReservation(
            service.budget, settings.admission_wait_seconds, settings.queue_wait_seconds
        )
        self.max_bytes, self.max_depth = max_bytes, settings.max_json_depth
        self.body = b""  # kept for as long as the work may have to start again
        self.uncached_model_bytes = 0  # held besides the work, if the cache had no room
        self._service, self._timings = service, timings
        self._slot = LaneSlot(settings.queue_wait_seconds)
        self._abandoned, self._spent_operations = False, 0.0
        self._cpu_at_start = 0.0  # the worker thread's processor time, when this attempt began
        self._yielded_seconds = 0.0
        self._thread = 0
        self._instant_until: float | None = None  # while the work is on the event loop

    # On the event loop

    def try_instantly(self, work: Callable[[], T]) -> T | None:
        """Call `work` here and now, and return its result; or None if it is refused or not tiny.

        The request can then still be `run`. It takes no turn in a lane, since nothing else can run
        on the event loop meanwhile.
        """
        body, self._instant_until = self.body, time.perf_counter() + _INSTANT_SECONDS
        try:
            return self._attempt(work)
        except (_NeedsThreadError, WidecovError):
            return None
        finally:
            self.body, self._instant_until = body, None

    async def run(self, work: Callable[[], T]) -> T:
        """Run `work` on a worker thread once it is this request's turn, and return its result.

        Work that runs short of memory is started again when enough is free.
        """
        while True:
            try:
                await self._take(self._lane_for(Cost(), body_bytes=len(self.body)))
                return await anyio.to_thread.run_sync(
                    self._attempt, work, limiter=anyio.CapacityLimiter(math.inf)
                )
            except ShortOfMemoryError as shortage:
                # Half as much again, since readers claim as they go.
                most = max(shortage.needed, self._service.budget.total // 2)
                needed = min(shortage.needed * 3 // 2, most)
            finally:
                self._slot.leave()
            self.reservation.shrink_to(OVERHEAD_BYTES + len(self.body))
            await self.reservation.wait_for(needed, self.require_caller)

    def abandon(self) -> None:
        """Record that the caller has disconnected, so the work stops at its next checkpoint."""
        self._abandoned = True
        self._slot.stop_waiting()

    def require_caller(self) -> None:
        """Raise AbandonedError if the caller has disconnected."""
        if self._abandoned:
            raise AbandonedError

    async def _take(self, lane: Lane) -> None:
        """Wait for a turn to compute in `lane`; raise AbandonedError if the caller has gone."""
        try:
            await self._slot.take(lane)
        finally:
            self.require_caller()

    # Where the work runs

    def require_thread(self) -> None:
        """End a try on the event loop, if this is one. Call it before waiting for the store."""
        if self._instant_until is not None:
            raise _NeedsThreadError

    def _attempt(self, work: Callable[[], T]) -> T:
        """Call `work` once on this thread, counting its memory, operations and time afresh."""
        self.reservation.used = OVERHEAD_BYTES + len(self.body)
        self._cpu_at_start = time.thread_time()
        self._spent_operations, self._thread = 0.0, threading.get_ident()
        try:
            return work()
        except (WidecovError, AbandonedError) as error:
            # Its frames hold the arrays, in cycles that would outlive the reservation.
            error.__traceback__ = error.__context__ = error.__cause__ = None
            raise

    def claim(self, size: int) -> None:
        """Reserve `size` more bytes of the memory budget, in a heavier lane if need be."""
        self._move_to_fitting_lane(Cost(memory=self.reservation.used + size))
        self.reservation.claim(size)

    def spend(self, operations: float) -> None:
        """Count operations that are in no price, and raise LimitError if the total is too much."""
        self._spent_operations += operations
        if self._spent_operations > self.settings.max_request_operations:
            self.check(Cost())
        if self._instant_until is not None:
            self._require_instant(self._spent_operations, 0)
        elif threading.get_ident() == self._thread:
            self._move_to_fitting_lane(Cost())

    def check(self, cost: Cost, *, is_whole: bool = False) -> None:
        """Raise LimitError if this cost, with what is spent, is over a limit or the budget."""
        check_cost(cost + Cost(self._spent_operations), self.settings, is_whole=is_whole)
        self.reservation.require_possible(OVERHEAD_BYTES + cost.memory, is_whole=is_whole)

    def admit(self, cost: Cost) -> None:
        """Check the remaining work's cost, wait for its turn to compute and reserve its memory.

        The request's body is then dropped, since the work will not have to start again.
        """
        cost += Cost(memory=self.uncached_model_bytes)
        self.check(cost, is_whole=True)
        self._spent_operations += cost.operations
        self._move_to_fitting_lane(cost)
        self.reservation.hold(OVERHEAD_BYTES + cost.memory)
        self.body = b""
        if cost.memory > _LARGE_BYTES:  # what earlier work has freed is in nobody's reservation
            return_free_memory()

    def proceed(self) -> None:
        """Raise AbandonedError if the caller has gone, and give way to lighter requests.

        Work that has run too long for its lane first moves to a heavier one.
        """
        if self._instant_until is not None:
            return self._require_instant(0, 0)
        if threading.get_ident() != self._thread:  # a helper thread, paced by the worker thread
            return self.require_caller()
        self._move_to_fitting_lane(Cost())
        # Pause for lighter requests, which would otherwise wait for the GIL at every step.
        lanes = self._service.lanes
        lighter = lanes[1 : lanes.index(self._slot.lane)] if self._slot.lane else ()
        while any(lane.slots.borrowed_tokens for lane in lighter) and not self._abandoned:
            if self._yielded_seconds > _LONGEST_YIELD_SECONDS + self._cpu_seconds():
                break
            time.sleep(_YIELD_STEP_SECONDS)
            self._yielded_seconds += _YIELD_STEP_SECONDS
        return None

    def release_slot(self) -> None:
        """Give up the request's turn to compute, before it waits for the store or the like."""
        anyio.from_thread.run_sync(self._slot.leave)

    def _move_to_fitting_lane(self, cost: Cost) -> None:
        """Move to a queue for larger requests and wait there, if the work has outgrown its own."""
        if self._instant_until is not None:
            return self._require_instant(cost.operations, cost.memory)
        self.require_caller()
        lane, seconds = self._slot.lane, self._cpu_seconds()
        if lane is not None and not lane.suits(cost, seconds=seconds):
            anyio.from_thread.run(self._take, self._lane_for(cost, seconds=seconds))
        return None

    def _require_instant(self, operations: float, memory: int) -> None:
        """End a try on the event loop if its work is too large for that, or has run long."""
        is_late = time.perf_counter() > (self._instant_until or 0)
        if is_late or operations > _INSTANT_OPERATIONS or memory > _INSTANT_MEMORY:
            raise _NeedsThreadError

    def _cpu_seconds(self) -> float:
        """Return the processor time that this thread has used on the present attempt."""
        return time.thread_time() - self._cpu_at_start

    def _lane_for(self, cost: Cost, body_bytes: int = 0, seconds: float = 0) -> Lane:
        """Return the lightest queue that takes work of this cost, body size and duration."""
        return next(lane for lane in self._service.lanes if lane.suits(cost, body_bytes, seconds))

    def record(self, stage: str, seconds: float) -> None:
        """Add the time of one named step of the work to the Server-Timing header."""
        self._timings[stage] = self._timings.get(stage, 0) + seconds
