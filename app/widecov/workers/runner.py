"""Moving chunks from the store to an executor, and results back.

One thread does that. Another renews the leases, so that a slow hand-over does not lose them. It
stops doing so if the first has stalled, and then other servers take the chunks over.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from widecov.errors import UnavailableError
from widecov.store.queue import ChunkQueue, Lease
from widecov.workers.allowance import SMALL_BYTES, Allowance
from widecov.workers.executor import CrashError, Executor, on_a_thread

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25  # for jobs that other processes submit or cancel
_RENEW_SECONDS = 0.5
_RETRY_SECONDS = 1.0
_PURGE_SECONDS = 60.0
_STOP_SECONDS = 15.0  # then it is left behind, and its leases lapse
_LONG_CHUNK = 5e10  # operations: a second or more, which only a single large trial takes


@dataclass
class _Flight:
    memory: int
    future: Future[Any] | None = None  # until it has been handed over
    is_lost: bool = False
    is_here: bool = False  # on a thread of this process


class Runner:
    def __init__(
        self,
        queue: ChunkQueue,
        executor: Executor,
        allowance: Allowance,
        *,
        retention_days: float | None,
        stall_seconds: float,
    ) -> None:
        self._queue, self._executor, self._allowance = queue, executor, allowance
        self._retention_days, self._stall_seconds = retention_days, stall_seconds
        self._flights: dict[Lease, _Flight] = {}
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._next_purge, self._last_round = 0.0, time.monotonic()
        self._failures: dict[str, str] = {}  # by the step that keeps failing
        self._threads = [
            threading.Thread(target=self._run, name="runner", daemon=True),
            threading.Thread(target=self._keep_leases, name="leases", daemon=True),
        ]

    @property
    def problem(self) -> str | None:
        """Why jobs cannot advance at present."""
        if (silence := self.silent_seconds) > self._stall_seconds:
            return f"The job runner has not advanced for {silence:.0f} s. Restart this server."
        return next(iter(self._failures.copy().values()), self._executor.problem)

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self._last_round

    @property
    def running_chunks(self) -> int:
        return len(self._flights)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _succeeds(self, step: Callable[[], None]) -> bool:
        """A step that fails, on a full disk say, is tried again, and the others go on."""
        try:
            step()
        except Exception as error:
            known = isinstance(error, UnavailableError)
            failure = str(error) if known else f"The job runner hit {type(error).__name__}."
            if failure not in self._failures.copy().values():
                _log.error("runner_stalled", exc_info=not known, extra={"cause": failure})
            self._failures[step.__name__] = failure
            return False
        self._failures.pop(step.__name__, None)
        return True

    def _keep_leases(self) -> None:
        while not self._stopping.wait(_RENEW_SECONDS):
            if self.silent_seconds <= self._stall_seconds:
                self._succeeds(self._renew)

    def _renew(self) -> None:
        if flights := self._flights.copy():
            for lease in self._queue.renew(flights):
                flights[lease].is_lost = True
                self.wake()
        if count := self._queue.take_back_lapsed():
            _log.warning("chunks_taken_back", extra={"count": count})
            self.wake()
        self._queue.database.probe()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            failed = False
            for step in (self._collect, self._purge, self._dispatch):
                failed |= not self._succeeds(step)
                self._last_round = time.monotonic()
            if failed:
                self._stopping.wait(_RETRY_SECONDS)
            self._wake.wait(_POLL_SECONDS)
        self._executor.close()
        with contextlib.suppress(UnavailableError):  # the leases would lapse anyway
            for lease in self._flights:
                self._queue.release(lease)

    def _collect(self) -> None:
        refusal = None
        for lease, flight in list(self._flights.items()):
            try:
                if self._has_landed(lease, flight):
                    self._allowance.give_back(self._flights.pop(lease).memory)
                    self._last_round = time.monotonic()
            except UnavailableError as error:  # its result is kept, and a smaller one may fit
                refusal = UnavailableError(error.code, error.detail)
        if refusal:
            raise refusal

    def _has_landed(self, lease: Lease, flight: _Flight) -> bool:
        future = flight.future
        if future is None or future.cancelled():
            self._queue.release(lease)
        elif not future.done():
            if flight.is_lost:
                self._executor.abort(future)
            return flight.is_lost
        elif error := future.exception():
            crash = str(error) if isinstance(error, CrashError) else None
            self._queue.release(lease, crash)
            _log.warning("chunk_lost", extra={"cause": crash or type(error).__name__})
        else:
            self._commit(lease, future.result())
        return True

    def _commit(self, lease: Lease, result: Any) -> None:
        try:
            self._queue.commit(lease, result)
        except UnavailableError:
            raise
        except Exception:  # one job's fault must not stop the others
            _log.exception("job_damaged")
            self._queue.give_up(lease, "Its stored record is damaged. Submit it again.")

    def _purge(self) -> None:
        if self._retention_days and (now := time.monotonic()) >= self._next_purge:
            self._queue.purge(self._retention_days)
            self._next_purge = now + min(_PURGE_SECONDS, max(1.0, 86400 * self._retention_days))

    def _dispatch(self) -> None:
        for lease, flight in self._admitted(self._executor.capacity()):
            try:
                is_ours = self._queue.take(lease)
            finally:  # a commit may fail and yet have happened, so `_collect` gives it back
                self._flights[lease] = flight
            if is_ours:
                self._hand_over(lease, flight)
            else:
                self._allowance.give_back(self._flights.pop(lease).memory)

    def _hand_over(self, lease: Lease, flight: _Flight) -> None:
        try:
            if work := self._queue.work(lease):
                submit = on_a_thread if flight.is_here else self._executor.submit
                flight.future = submit(work[0], *work[1])
                flight.future.add_done_callback(lambda _: self.wake())
        except UnavailableError:
            raise
        except Exception as error:
            self._queue.release(lease, f"its hand-over raised {type(error).__name__}")
            raise

    def _admitted(self, capacity: int) -> Iterator[tuple[Lease, _Flight]]:
        """Chunks that can start now, each with the memory that has been reserved for it."""
        while not self._stopping.is_set():
            places, most_operations = self._places(capacity)
            lease = self._queue.offer(most_operations) if places else None
            if lease is None or not self._may_start(lease):
                return self._allowance.stop_waiting()
            if not self._executor.is_warm():
                if self._may_run_here(lease):
                    yield lease, _Flight(0, is_here=True)
                    self._executor.warm_up(1, self.wake)
                    continue
                # No lease is taken meanwhile, so a warm server may be quicker, and a restart
                # during the wait is held against no job.
                self._allowance.stop_waiting()
                return self._executor.warm_up(self._queue.waiting(places), self.wake)
            # A cluster's fits still pass through this process; its studies do not.
            is_here = self._executor.is_local or lease.kind == "model"
            if (memory := self._allowance.reserve(lease.chunk.memory * is_here)) is None:
                lease, memory = self._queue.offer(most_operations, SMALL_BYTES), 0
            if lease is None or not self._may_start(lease):
                return None
            yield lease, _Flight(memory)
        return None

    def _may_run_here(self, lease: Lease) -> bool:
        """A small fit ends before a worker could start, and is no heavier than a request."""
        is_small = lease.chunk.operations <= _LONG_CHUNK and lease.chunk.memory <= SMALL_BYTES
        is_taken = any(flight.is_here for flight in self._flights.values())
        return lease.kind == "model" and is_small and not lease.crashes and not is_taken

    def _may_start(self, lease: Lease) -> bool:
        return not (lease.is_suspect and self._flights)

    def _places(self, capacity: int) -> tuple[int, float]:
        """How many more chunks may start, and how long each may be."""
        if any(lease.is_suspect for lease in self._flights):
            return 0, 0
        if len(self._flights) < capacity:
            return capacity - len(self._flights), 1e300
        long = sum(lease.chunk.operations > _LONG_CHUNK for lease in self._flights)
        spare = capacity + self._executor.spare - len(self._flights)
        return max(spare, 0) if long >= capacity else 0, _LONG_CHUNK
