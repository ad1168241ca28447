"""The job runner, which moves chunks (units of work) from the store to an executor, and back.

One thread does that. Another renews the leases, so that a slow hand-over does not lose them. It
stops doing so if the first has stalled, and then other servers take the chunks over.

A chunk starts once it has its share of the memory budget, which it takes in turn with requests.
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
from widecov.runtime.budget import MemoryBudget
from widecov.store.queue import ChunkQueue, Lease
from widecov.workers.executor import CrashError, Executor, on_a_thread

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25  # for jobs that other processes submit or cancel
_RENEW_SECONDS = 0.5
_RETRY_SECONDS = 1.0
_PURGE_SECONDS = 60.0
_STOP_SECONDS = 15.0  # after which a stuck runner is left behind, and its leases lapse
_LONG_CHUNK_OPERATIONS = 5e10  # a second or more, which only a single large trial takes
SMALL_BYTES = 2**25  # work up to this size is part of what a worker takes anyway
_LARGEST_SHARE = 15 / 16  # of the budget for one chunk, so that small requests are still answered
_PATIENCE_SECONDS = 10  # after which a waiting job is promised its memory ahead of requests


class JobMemoryAllowance:
    """The jobs' access to the memory budget, in turn with requests.

    Waiting requests go first, until a job has waited too long while no other job held memory.
    """

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._waiting_since: float | None = None

    def reserve(self, memory: int) -> int | None:
        """Reserve for work that needs `memory` bytes. Return the bytes held, or None to wait."""
        budget, now = self._budget, time.monotonic()
        size = min(memory, int(_LARGEST_SHARE * budget.total)) if memory > SMALL_BYTES else 0
        its_turn = not size or budget.promised or not budget.waiting_requests
        if its_turn and budget.adjust(size, "jobs"):
            self.stop_waiting()
            return size
        if self._waiting_since is None or budget.held["jobs"]:
            self._waiting_since = now
        budget.promised = size if now - self._waiting_since > _PATIENCE_SECONDS else 0
        return None

    def stop_waiting(self) -> None:
        """Record that no job waits for memory, so that none is kept from requests for one."""
        self._waiting_since, self._budget.promised = None, 0

    def give_back(self, size: int) -> None:
        """Return to the budget the bytes that `reserve` held."""
        self._budget.adjust(-size, "jobs")


@dataclass
class _RunningChunk:
    """A chunk that this runner has leased, and has not yet committed or given back."""

    memory: int  # bytes reserved for it
    future: Future[Any] | None = None  # None until it has been handed over
    is_lost: bool = False  # its lease could not be renewed
    on_thread: bool = False  # it runs in this process, and not in the executor


class Runner:
    """The background threads by which one server process works through the store's jobs."""

    def __init__(
        self,
        queue: ChunkQueue,
        executor: Executor,
        allowance: JobMemoryAllowance,
        *,
        retention_days: float | None,
        stall_seconds: float,
    ) -> None:
        self._queue, self._executor, self._allowance = queue, executor, allowance
        self._retention_days, self._stall_seconds = retention_days, stall_seconds
        self._running: dict[Lease, _RunningChunk] = {}
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._next_purge, self._last_round = 0.0, time.monotonic()
        self._failures: dict[str, str] = {}  # by the step that keeps failing
        self._threads = [
            threading.Thread(target=self._run, name="runner", daemon=True),
            threading.Thread(target=self._keep_maintaining_leases, name="leases", daemon=True),
        ]

    @property
    def problem(self) -> str | None:
        """The reason why jobs cannot advance at present, or None."""
        if (silence := self.silent_seconds) > self._stall_seconds:
            return f"The job runner has not advanced for {silence:.0f} s. Restart this server."
        return next(iter(self._failures.copy().values()), self._executor.problem)

    @property
    def silent_seconds(self) -> float:
        """The seconds since the runner's loop last advanced."""
        return time.monotonic() - self._last_round

    @property
    def running_chunks(self) -> int:
        """The number of chunks that this runner holds."""
        return len(self._running)

    def start(self) -> None:
        """Start the threads that run chunks and renew their leases."""
        for thread in self._threads:
            thread.start()

    def wake(self) -> None:
        """Look for work and results at once, without waiting for the next poll."""
        self._wake.set()

    def stop(self) -> None:
        """Close the executor, give unfinished chunks back, and wait a while for the threads."""
        self._stopping.set()
        self._wake.set()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _succeeds(self, step: Callable[[], None]) -> bool:
        """Run a step and return whether it worked, keeping any failure for `problem`.

        A step that fails, on a full disk say, is tried again, and the others go on.
        """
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

    def _keep_maintaining_leases(self) -> None:
        """Renew this runner's leases twice a second until it stops, except while it is stalled."""
        while not self._stopping.wait(_RENEW_SECONDS):
            if self.silent_seconds <= self._stall_seconds:
                self._succeeds(self._maintain_leases)

    def _maintain_leases(self) -> None:
        """Extend this runner's leases, free any that have lapsed, and test that writes work."""
        if held := self._running.copy():
            for lease in self._queue.renew(held):
                held[lease].is_lost = True
                self.wake()
        if count := self._queue.take_back_lapsed():
            _log.warning("chunks_taken_back", extra={"count": count})
            self.wake()
        self._queue.database.probe_writes()

    def _run(self) -> None:
        """Collect results, delete expired jobs and start new work, in a loop until stopped.

        Then close the executor, and give the unfinished chunks back to the queue.
        """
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
            for lease in self._running:
                self._queue.release(lease)

    def _collect(self) -> None:
        """Store or give back each chunk of work that has ended, and free its reserved memory."""
        refusal = None
        for lease, running in list(self._running.items()):
            try:
                if self._settle(lease, running):
                    self._allowance.give_back(self._running.pop(lease).memory)
                    self._last_round = time.monotonic()
            except UnavailableError as error:  # its result is kept, and a smaller one may fit
                refusal = UnavailableError(error.code, error.detail)
        if refusal:
            raise refusal

    def _settle(self, lease: Lease, running: _RunningChunk) -> bool:
        """Store a finished chunk's result, requeue a failed one, or abort one whose lease is lost.

        Returns whether this runner is done with the chunk.
        """
        future = running.future
        if future is None or future.cancelled():
            self._queue.release(lease)
        elif not future.done():
            if running.is_lost:
                self._executor.abort(future)
            return running.is_lost
        elif error := future.exception():
            crash = str(error) if isinstance(error, CrashError) else None
            self._queue.release(lease, crash)
            _log.warning("chunk_lost", extra={"cause": crash or type(error).__name__})
        else:
            self._commit(lease, future.result())
        return True

    def _commit(self, lease: Lease, result: Any) -> None:
        """Store a chunk's result, or fail its job if the job's stored record is damaged."""
        try:
            self._queue.commit(lease, result)
        except UnavailableError:
            raise
        except Exception:  # one job's fault must not stop the others
            _log.exception("job_damaged")
            self._queue.give_up(lease, "Its stored record is damaged. Submit it again.")

    def _purge(self) -> None:
        """Delete some jobs that are past their retention period; with none left, rest a while."""
        days, now = self._retention_days, time.monotonic()
        if days and now >= self._next_purge and not self._queue.purge(days):
            self._next_purge = now + min(_PURGE_SECONDS, max(1.0, 86400 * days))

    def _dispatch(self) -> None:
        """Lease and start as many chunks as there is room for."""
        for lease, running in self._admitted(self._executor.capacity()):
            try:
                is_ours = self._queue.take(lease)
            finally:  # a commit may fail and yet have happened, so `_collect` gives it back
                self._running[lease] = running
            if is_ours:
                self._hand_over(lease, running)
            else:
                self._allowance.give_back(self._running.pop(lease).memory)

    def _hand_over(self, lease: Lease, running: _RunningChunk) -> None:
        """Start a leased chunk in the executor or on a thread, and keep its future in `running`."""
        try:
            if work := self._queue.call_for_chunk(lease):
                function, arguments = work
                running.future = (
                    on_a_thread(function, *arguments)
                    if running.on_thread
                    else self._executor.submit(lease.chunk.memory, function, *arguments)
                )
                running.future.add_done_callback(lambda _: self.wake())
        except UnavailableError:
            raise
        except Exception as error:
            self._queue.release(lease, f"its hand-over raised {type(error).__name__}")
            raise

    def _admitted(self, capacity: int) -> Iterator[tuple[Lease, _RunningChunk]]:
        """Yield the chunks that can start now, each with the memory that is reserved for it."""
        while not self._stopping.is_set():
            places, most_operations = self._free_places(capacity)
            lease = self._queue.offer(most_operations) if places else None
            if lease is None or not self._may_start(lease):
                return self._allowance.stop_waiting()
            if not self._executor.is_warm():
                if self._may_run_on_thread(lease):
                    yield lease, _RunningChunk(0, on_thread=True)
                    self._executor.warm_up(1, self.wake)
                    continue
                # No lease is taken meanwhile, so a warm server may be quicker, and a restart
                # during the wait is held against no job.
                self._allowance.stop_waiting()
                return self._executor.warm_up(self._queue.count_unleased(places), self.wake)
            # A cluster's fits still pass through this process; its studies do not.
            uses_our_memory = self._executor.is_local or lease.kind == "model"
            needed = lease.chunk.memory if uses_our_memory else 0
            if (memory := self._allowance.reserve(needed)) is None:
                lease, memory = self._queue.offer(most_operations, SMALL_BYTES), 0
            if lease is None or not self._may_start(lease):
                return None
            yield lease, _RunningChunk(memory)
        return None

    def _may_run_on_thread(self, lease: Lease) -> bool:
        """Return whether a chunk is a fit small enough to run in the server's own process.

        Such a fit ends before a worker could start, and is no heavier than a request.
        """
        chunk = lease.chunk
        is_small = chunk.operations <= _LONG_CHUNK_OPERATIONS and chunk.memory <= SMALL_BYTES
        is_taken = any(running.on_thread for running in self._running.values())
        return lease.kind == "model" and is_small and not lease.crashes and not is_taken

    def _may_start(self, lease: Lease) -> bool:
        """Return whether a chunk may start now: one that has crashed repeatedly must run alone."""
        return not (lease.is_suspect and self._running)

    def _free_places(self, capacity: int) -> tuple[int, float]:
        """Return how many more chunks may start, and the most operations that each may take.

        While trials of a second or more fill the local workers, one extra worker takes short
        chunks. Dask has no such worker, so there a short chunk waits for a trial to end.
        """
        if any(lease.is_suspect for lease in self._running):
            return 0, 0
        if len(self._running) < capacity:
            return capacity - len(self._running), 1e300
        long = sum(lease.chunk.operations > _LONG_CHUNK_OPERATIONS for lease in self._running)
        spare = capacity + self._executor.spare - len(self._running)
        return max(spare, 0) if long >= capacity else 0, _LONG_CHUNK_OPERATIONS
