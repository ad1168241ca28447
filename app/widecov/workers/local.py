"""Running the chunks of jobs in processes on this machine, at lower priority than requests.

Each worker has a socket of its own. Nothing else holds either end, so the death of one side is the
end of the file for the other, even in the middle of a message. Messages are pickled straight into
it, with no copy on the way.
"""

import contextlib
import gc
import importlib
import multiprocessing
import os
import pickle
import signal
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from io import BufferedRWPair
from typing import Any

from widecov.runtime.machine import processor_ticks
from widecov.runtime.process import end_with_parent, share_one_heap
from widecov.workers.executor import CrashError, attempt

_NICENESS = 10
_PRELOADED_MODULES = ("widecov.estimation.models.stored_fit", "widecov.simulation.trials")
_BROKEN_STREAM_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
_LONGEST_PAUSE_SECONDS = 1.0  # to wait for a worker's exit, or to count between two checks of it
_IDLE_SECONDS = 120
_RESTART_SECONDS = 1  # the pause after a worker could not start
_FAILED_STARTS = 3  # in a row, before they are reported as a problem


class LocalExecutor:
    """An executor of jobs in local processes, which start on demand and end when long idle."""

    is_local = True

    def __init__(self, workers: int, stall_seconds: float) -> None:
        self.spare = min(workers, 1)
        self._capacity, self._stall_seconds = workers, stall_seconds
        self._workers: list[_Worker] = []
        self._failed_starts, self._last_failure, self._failed_at = 0, "", -float("inf")

    @property
    def problem(self) -> str | None:
        """The reason why worker processes have lately kept failing to start, or None."""
        recent = time.monotonic() - self._failed_at < self._stall_seconds + 10
        if recent and self._failed_starts >= _FAILED_STARTS:
            return f"No worker can start: {self._last_failure}."
        return None

    def capacity(self) -> int:
        """End frozen, dead and long-idle workers, and return how many chunks may run at once."""
        for worker in list(self._workers):
            if worker.is_busy:
                worker.last_busy = time.monotonic()
                worker.process.kill_if_frozen(self._stall_seconds)
                continue
            worker.work = None  # whose result may be a large model
            if not worker.is_free or time.monotonic() - worker.last_busy > _IDLE_SECONDS:
                self._end(worker)
        return self._capacity

    def _end(self, worker: "_Worker") -> None:
        """Kill a worker's process, and remove it from the pool."""
        self._workers.remove(worker)
        worker.process.close()

    def is_warm(self) -> bool:
        """Return whether a worker process has started and is free to take work at once."""
        return any(worker.is_free for worker in self._workers)

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        """Start processes until `count` are idle or starting, as far as the pool's size allows.

        `then` is called as each becomes ready, or fails to.
        """
        if time.monotonic() - self._failed_at < _RESTART_SECONDS:
            return
        # A worker that became ready after `is_warm` was asked counts too.
        idle_or_starting = sum(
            worker.work is None or worker.work.done() for worker in self._workers
        )
        for _ in range(
            min(count - idle_or_starting, self._capacity + self.spare - len(self._workers))
        ):
            process = _WorkerProcess()
            self._workers.append(worker := _Worker(process, process.call(os.getpid)))
            worker.start.add_done_callback(self._note_start)
            worker.start.add_done_callback(lambda _: then())

    def _note_start(self, start: Future[Any]) -> None:
        """Count a worker's failure to start, or reset that count if it started well."""
        if error := start.exception():
            self._failed_starts += 1
            self._last_failure, self._failed_at = str(error), time.monotonic()
        else:
            self._failed_starts = 0

    def submit(self, memory: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start `function(*arguments)` in a free worker; with none, return a failed future."""
        for worker in self._workers:
            if worker.is_free:
                worker.work = worker.process.call(function, *arguments)
                return worker.work
        lost = Future[Any]()
        lost.set_exception(ConnectionError("its worker ended before it began"))
        return lost

    def abort(self, future: Future[Any]) -> None:
        """Kill the worker process that is computing `future`, if one still is."""
        for worker in [w for w in self._workers if w.work is future and w.is_busy]:
            self._end(worker)

    def close(self) -> None:
        """Kill every worker process."""
        for worker in list(self._workers):
            self._end(worker)


@dataclass
class _Worker:
    """A worker process, with what the executor has asked of it."""

    process: "_WorkerProcess"
    start: Future[Any]  # its first call, which is answered once it has loaded everything
    work: Future[Any] | None = None
    last_busy: float = field(default_factory=time.monotonic)

    @property
    def is_busy(self) -> bool:
        """Whether the process is still starting, or is running a call."""
        return not (self.work or self.start).done()

    @property
    def is_free(self) -> bool:
        """Whether the process is alive, and ready for a call."""
        return not self.is_busy and self.process.is_alive


class _WorkerProcess:
    """One child process, and the socket over which it is sent calls."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            context = multiprocessing.get_context("spawn")
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
        self._stream = self._socket.makefile("rwb")
        self._pid, self._reaping = self._process.pid or 0, threading.Lock()
        self._ticks: int | None = None
        self._checked_at, self._still_seconds = time.monotonic(), 0.0
        self._kill_reason: str | None = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start `function(*arguments)` in the process. Only one call may be under way."""
        future = Future[Any]()
        self._checked_at, self._still_seconds = time.monotonic(), 0.0
        message = [
            (function, arguments)
        ]  # which `_exchange` empties, so that it is freed once sent
        threading.Thread(target=self._exchange, args=(message, future), daemon=True).start()
        return future

    def _exchange(self, message: list[Any], future: Future[Any]) -> None:
        """Send the call in `message` to the process, and set `future` to its result or error."""
        try:
            _send(self._stream, message.pop())
            outcome = pickle.load(self._stream)
        except Exception as error:  # after which the stream is out of step, if it is there at all
            outcome = self._error_for(error)
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)

    def _error_for(self, error: Exception) -> Exception:
        """Make sure that the process has ended, and return the error for its failed call."""
        if not isinstance(error, _BROKEN_STREAM_ERRORS):
            self.kill(f"its hand-over raised {type(error).__name__}")
        with self._reaping:
            self._process.join(_LONGEST_PAUSE_SECONDS)
        status = self.kill("its worker stopped answering")
        if status == -signal.SIGTERM:  # as a service manager ends all of a server's processes
            return ConnectionError("its worker was asked to end")
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return CrashError(self._kill_reason or f"its worker {how}")

    @property
    def is_alive(self) -> bool:
        """Whether the child process is still running."""
        with self._reaping:
            return self._process.is_alive()

    def kill_if_frozen(self, seconds: float) -> None:
        """Kill the process if it has used no processor time for `seconds`.

        Call this often during a call. Time for which the server itself stood still is not counted.
        """
        ticks, now = processor_ticks(self._pid), time.monotonic()
        if ticks is None or ticks != self._ticks:
            self._still_seconds = 0.0
        else:
            self._still_seconds += min(now - self._checked_at, _LONGEST_PAUSE_SECONDS)
        self._ticks, self._checked_at = ticks, now
        if self._still_seconds > seconds:
            self.kill(f"its worker stood still for {seconds:g} s")

    def kill(self, reason: str | None = None) -> int:
        """Kill the process, and return its exit status.

        A call under way fails, with `reason` unless the process was dead already.
        """
        with self._reaping:
            if self._process.is_alive():
                self._kill_reason = self._kill_reason or reason
                self._process.kill()
                self._process.join(_LONGEST_PAUSE_SECONDS)
            with contextlib.suppress(OSError):  # in case the kernel cannot end it yet
                self._socket.shutdown(socket.SHUT_RDWR)
            return self._process.exitcode or 0

    def close(self) -> None:
        """Kill the process, and close its socket."""
        self.kill()
        with contextlib.suppress(OSError):
            self._stream.close()
        self._socket.close()


def _serve(connection: socket.socket) -> None:
    """Run as a worker: answer the calls that arrive on `connection` until it closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server to act on
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    end_with_parent()
    share_one_heap()
    for module in _PRELOADED_MODULES:
        importlib.import_module(module)
    gc.freeze()
    with contextlib.suppress(*_BROKEN_STREAM_ERRORS), connection.makefile("rwb") as stream:
        while True:
            _send(stream, _outcome(*pickle.load(stream)))
            gc.collect()  # a cycle would hold its arrays after their memory has been given back


def _outcome(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call the function, and return its result, or a CrashError in place of any exception."""
    try:
        return attempt(lambda: function(*arguments))
    except CrashError as crash:
        return crash


def _send(stream: BufferedRWPair, message: Any) -> None:
    """Pickle a message straight into the stream, and flush it."""
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()
