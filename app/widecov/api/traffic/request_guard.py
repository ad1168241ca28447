"""The server's guard: limits, the memory budget, a turn to compute, and the caller's presence."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import anyio

from widecov.api.state import Service
from widecov.api.traffic.admission import Lane, ShortOfMemoryError, Ticket, Turn, check_cost
from widecov.errors import WidecovError
from widecov.runtime.guard import Cost, Guard, StoppedError

T = TypeVar("T")

OVERHEAD_BYTES = 2**20
# A heavier request rests while a lighter one runs, but for no longer than this plus its own work.
_COURTESY_SECONDS, _REST_SECONDS = 1.0, 0.005


class AbandonedError(StoppedError):
    """The caller has gone."""


class RequestGuard(Guard):
    def __init__(self, service: Service, max_bytes: int, timings: dict[str, float]) -> None:
        self.settings = settings = service.settings
        self.ticket = Ticket(
            service.budget, settings.admission_wait_seconds, settings.queue_wait_seconds
        )
        self.max_bytes, self.max_depth = max_bytes, settings.max_json_depth
        self.body = b""  # kept for as long as the work may have to start again
        self.besides = 0  # bytes that the request holds apart from its work
        self._service, self._timings = service, timings
        self._turn = Turn(settings.queue_wait_seconds)
        self._abandoned, self._spent = False, 0.0
        self._began = self._rested = 0.0  # seconds of its thread's processor time, and of rest
        self._thread = 0

    # On the event loop

    async def run(self, work: Callable[[], T]) -> T:
        """On a worker thread, from the start again whenever memory had to be waited for."""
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
                self._turn.leave()
            self.ticket.shrink_to(OVERHEAD_BYTES + len(self.body))
            await self.ticket.wait_for(needed, self.require_caller)

    def abandon(self) -> None:
        self._abandoned = True
        self._turn.stop_waiting()

    def require_caller(self) -> None:
        if self._abandoned:
            raise AbandonedError

    async def _take(self, lane: Lane) -> None:
        try:
            await self._turn.take(lane)
        finally:
            self.require_caller()

    # On the worker thread

    def _attempt(self, work: Callable[[], T]) -> T:
        self.ticket.used, self._began = OVERHEAD_BYTES + len(self.body), time.thread_time()
        self._spent, self._thread = 0.0, threading.get_ident()
        try:
            return work()
        except (WidecovError, AbandonedError) as error:
            # Its frames hold the arrays, in cycles that would outlive the ticket.
            error.__traceback__ = error.__context__ = error.__cause__ = None
            raise

    def claim(self, size: int) -> None:
        self._keep_to_lane(Cost(memory=self.ticket.used + size))
        self.ticket.claim(size)

    def spend(self, operations: float) -> None:
        self._spent += operations
        check_cost(Cost(self._spent), self.settings)
        self._keep_to_lane(Cost())

    def check(self, cost: Cost) -> None:
        check_cost(cost + Cost(self._spent), self.settings)
        self.ticket.require_possible(OVERHEAD_BYTES + cost.memory)

    def admit(self, cost: Cost) -> None:
        cost += Cost(memory=self.besides)
        self.check(cost)
        self._keep_to_lane(cost)
        self.ticket.hold(OVERHEAD_BYTES + cost.memory)
        self.body = b""

    def proceed(self) -> None:
        if threading.get_ident() != self._thread:  # a helper, which that thread holds back
            return self.require_caller()
        self._keep_to_lane(Cost())
        # The interpreter is shared, and a light request would wait for it at every step.
        lanes = self._service.lanes
        lighter = lanes[1 : lanes.index(self._turn.lane)] if self._turn.lane else ()
        while any(lane.slots.borrowed_tokens for lane in lighter) and not self._abandoned:
            if self._rested > _COURTESY_SECONDS + time.thread_time() - self._began:
                break
            time.sleep(_REST_SECONDS)
            self._rested += _REST_SECONDS
        return None

    def step_aside(self) -> None:
        """Give up the slot, before waiting for something other than a core."""
        anyio.from_thread.run_sync(self._turn.leave)

    def _keep_to_lane(self, cost: Cost) -> None:
        self.require_caller()
        lane, seconds = self._turn.lane, time.thread_time() - self._began
        if lane is not None and not lane.suits(cost, seconds=seconds):
            anyio.from_thread.run(self._take, self._lane_for(cost, seconds=seconds))

    def _lane_for(self, cost: Cost, body_bytes: int = 0, seconds: float = 0) -> Lane:
        return next(lane for lane in self._service.lanes if lane.suits(cost, body_bytes, seconds))

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        with super().stage(name):
            yield
        self._timings[name] = self._timings.get(name, 0) + time.perf_counter() - started
