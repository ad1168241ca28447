"""The thread that moves chunks from the store to an executor, and results back."""

import contextlib
import logging
import threading
import time
from concurrent.futures import Future
from typing import Any

from widecov.errors import UnavailableError
from widecov.store.queue import ChunkQueue, Lease
from widecov.workers.executor import Executor

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25  # for jobs that other processes submit or cancel
_RENEW_SECONDS = 0.5
_RETRY_SECONDS = 1.0
_PURGE_SECONDS = 60.0
_STOP_SECONDS = 15.0  # then it is left behind, and its leases lapse
_LONG_CHUNK = 5e10  # operations: a second or more, which only a single large trial takes


class Runner:
    def __init__(self, queue: ChunkQueue, executor: Executor, retention_days: float | None) -> None:
        self._queue, self._executor, self._retention_days = queue, executor, retention_days
        self._in_flight: dict[Future[Any], Lease] = {}
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._next_renewal = self._next_purge = 0.0
        self._failure: str | None = None
        self._thread = threading.Thread(target=self._run, name="runner", daemon=True)

    @property
    def problem(self) -> str | None:
        """Why jobs cannot advance at present."""
        return self._failure or self._executor.problem

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()
        self._thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                self._collect()
                self._keep_up()
                self._dispatch()
                self._failure = None
            except Exception as error:  # a full disk, say: results in hand are kept and retried
                known = isinstance(error, UnavailableError)
                failure = str(error) if known else f"The job runner hit {type(error).__name__}."
                if failure != self._failure:
                    _log.error("runner_stalled", exc_info=not known, extra={"cause": failure})
                self._failure = failure
                self._stopping.wait(_RETRY_SECONDS)
            self._wake.wait(_POLL_SECONDS)
        self._executor.close()
        with contextlib.suppress(UnavailableError):  # the leases would lapse anyway
            for lease in self._in_flight.values():
                self._queue.release(lease)

    def _collect(self) -> None:
        for future in [future for future in self._in_flight if future.done()]:
            lease = self._in_flight[future]
            if future.cancelled():
                self._queue.release(lease)
            elif error := future.exception():
                cause = type(error).__name__
                _log.warning("chunk_lost", extra={"cause": cause})
                self._queue.release(lease, None if self._executor.is_outage(error) else cause)
            else:
                self._commit(lease, future.result())
            del self._in_flight[future]

    def _commit(self, lease: Lease, result: Any) -> None:
        try:
            self._queue.commit(lease, result)
        except (ValueError, TypeError, LookupError):  # one job's fault must not stop the others
            _log.exception("job_damaged")
            self._queue.give_up(lease, "Its stored record is damaged. Submit it again.")

    def _keep_up(self) -> None:
        now = time.monotonic()
        if self._in_flight and now >= self._next_renewal:
            unwanted = self._queue.renew(self._in_flight.values())
            for future in [f for f, lease in self._in_flight.items() if lease in unwanted]:
                self._executor.abort(future)
                del self._in_flight[future]
            self._next_renewal = now + _RENEW_SECONDS
        if self._retention_days and now >= self._next_purge:
            self._queue.purge(self._retention_days)
            self._next_purge = now + min(_PURGE_SECONDS, max(1.0, 86400 * self._retention_days))

    def _dispatch(self) -> None:
        capacity = self._executor.capacity()
        while lease := self._next_lease(capacity):
            if not (work := self._queue.work(lease)):
                continue
            future = self._executor.submit(work[0], *work[1])
            self._in_flight[future] = lease
            future.add_done_callback(lambda _: self._wake.set())

    def _next_lease(self, capacity: int) -> Lease | None:
        if len(self._in_flight) < capacity:
            return self._queue.lease()
        long = sum(lease.chunk.operations > _LONG_CHUNK for lease in self._in_flight.values())
        if long >= capacity and len(self._in_flight) < capacity + self._executor.spare:
            return self._queue.lease(_LONG_CHUNK)
        return None
