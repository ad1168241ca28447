"""Chunks in processes on this machine, at lower priority than requests."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from widecov.workers.worker_process import WorkerProcess

_IDLE_SECONDS = 120
_RESTART_SECONDS = 1  # after a worker that could not start
_FAILED_STARTS = 3  # in a row, before it is a problem


@dataclass
class _Worker:
    process: WorkerProcess
    start: Future[Any]  # its first call, which is answered once it has loaded everything
    work: Future[Any] | None = None
    last_busy: float = field(default_factory=time.monotonic)

    @property
    def is_busy(self) -> bool:
        return not (self.work or self.start).done()

    @property
    def is_free(self) -> bool:
        return not self.is_busy and self.process.is_alive


class LocalExecutor:
    """Processes start when there are chunks for them, and end after two idle minutes."""

    is_local = True

    def __init__(self, workers: int, stall_seconds: float) -> None:
        self.spare = min(workers, 1)
        self._capacity, self._stall_seconds = workers, stall_seconds
        self._workers: list[_Worker] = []
        self._failed_starts, self._last_failure, self._failed_at = 0, "", -float("inf")

    @property
    def problem(self) -> str | None:
        recent = time.monotonic() - self._failed_at < self._stall_seconds + 10
        if recent and self._failed_starts >= _FAILED_STARTS:
            return f"No worker can start: {self._last_failure}."
        return None

    def capacity(self) -> int:
        for worker in list(self._workers):
            if worker.is_busy:
                worker.last_busy = time.monotonic()
                worker.process.kill_if_frozen(self._stall_seconds)
                continue
            worker.work = None  # whose result may be a large model
            if not worker.is_free or time.monotonic() - worker.last_busy > _IDLE_SECONDS:
                self._end(worker)
        return self._capacity

    def _end(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.process.close()

    def is_warm(self) -> bool:
        return any(worker.is_free for worker in self._workers)

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        if time.monotonic() - self._failed_at < _RESTART_SECONDS:
            return
        # One that became ready after `is_warm` was asked counts too.
        coming = sum(worker.work is None or worker.work.done() for worker in self._workers)
        for _ in range(min(count - coming, self._capacity + self.spare - len(self._workers))):
            process = WorkerProcess()
            self._workers.append(worker := _Worker(process, process.call(os.getpid)))
            worker.start.add_done_callback(self._note_start)
            worker.start.add_done_callback(lambda _: then())

    def _note_start(self, start: Future[Any]) -> None:
        if error := start.exception():
            self._failed_starts += 1
            self._last_failure, self._failed_at = str(error), time.monotonic()
        else:
            self._failed_starts = 0

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        for worker in self._workers:
            if worker.is_free:
                worker.work = worker.process.call(function, *arguments)
                return worker.work
        lost = Future[Any]()
        lost.set_exception(ConnectionError("its worker ended before it began"))
        return lost

    def abort(self, future: Future[Any]) -> None:
        for worker in [w for w in self._workers if w.work is future and w.is_busy]:
            self._end(worker)

    def close(self) -> None:
        for worker in list(self._workers):
            self._end(worker)
