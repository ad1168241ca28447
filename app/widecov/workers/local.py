"""Chunks in processes on this machine, at lower priority than requests."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any

_IDLE_SECONDS = 120
_NICENESS = 10


def end_with_parent() -> None:
    """Have this process, if it is a child, terminate when its parent dies, even by SIGKILL."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            wait([parent.sentinel])
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server to act on
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    end_with_parent()


class _Worker:
    """A pool of one, since a pool breaks as a whole when any of its processes dies."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self.future: Future[Any] | None = None
        self.last_busy = time.monotonic()

    @property
    def busy(self) -> bool:
        return self.future is not None and not self.future.done()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)
            self.future = self._pool.submit(function, *arguments)
        else:
            try:
                self.future = self._pool.submit(function, *arguments)
            except BrokenExecutor:
                self.stop()
                return self.submit(function, *arguments)
        self.last_busy = time.monotonic()
        return self.future

    def stop(self) -> None:
        if self._pool is not None:
            for process in list(self._pool._processes.values()):  # public only from Python 3.14
                process.kill()
            self._pool.shutdown(cancel_futures=True)
        self._pool = self.future = None


class LocalExecutor:
    """Processes start with the first chunk, and end after two idle minutes."""

    problem: str | None = None

    def __init__(self, workers: int) -> None:
        self.spare = min(workers, 1)
        self._workers = [_Worker() for _ in range(workers + self.spare)]

    def capacity(self) -> int:
        for worker in self._workers:
            if worker.busy:
                worker.last_busy = time.monotonic()
                continue
            worker.future = None  # whose result may be a large model
            if time.monotonic() - worker.last_busy > _IDLE_SECONDS:
                worker.stop()
        return len(self._workers) - self.spare

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return next(worker for worker in self._workers if not worker.busy).submit(
            function, *arguments
        )

    def abort(self, future: Future[Any]) -> None:
        for worker in self._workers:
            if worker.future is future and worker.busy:
                worker.stop()

    def is_outage(self, error: BaseException) -> bool:
        return False

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
