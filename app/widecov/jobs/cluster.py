"""Chunks on a dask.distributed cluster."""

import contextlib
import time
from concurrent.futures import CancelledError
from typing import Any

from widecov.errors import UnavailableError
from widecov.jobs.executor import ChunkFuture
from widecov.simulation.trials import Chunk, run_chunk

_TIMEOUT_SECONDS = 3
_PROBE_SECONDS = 1


class DaskExecutor:
    """Reconnects by itself. While the scheduler is away, chunks simply stay in the store."""

    spare = 0

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise UnavailableError(
                "scheduler_unavailable",
                "WIDECOV_DASK_SCHEDULER needs the dask extra: pip install '.[dask]'.",
            ) from None
        self._connect: Any = distributed.Client
        self._address = address
        self._client: Any = None
        self._executor: Any = None
        self._futures: set[ChunkFuture] = set()
        self._threads = 0
        self._next_probe = 0.0
        self.problem: str | None = "The Dask scheduler has not been reached yet."

    def capacity(self) -> int:
        self._futures = {future for future in self._futures if not future.done()}
        if time.monotonic() >= self._next_probe:
            self._probe()
            self._next_probe = time.monotonic() + _PROBE_SECONDS
        return self._threads

    def _probe(self) -> None:
        try:
            if self._client is None:
                self._client = self._connect(
                    self._address, timeout=_TIMEOUT_SECONDS, set_as_default=False
                )
                self._executor = self._client.get_executor(pure=False)
            if self._client.status != "running":
                raise ConnectionError(self._client.status)
            cores = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=_TIMEOUT_SECONDS
            )
        except Exception as error:  # Dask has many ways to say that it lost the scheduler
            self.close()
            self._threads = 0
            self.problem = f"The Dask scheduler is unreachable ({type(error).__name__})."
        else:
            self._threads = sum(cores.values())
            self.problem = None if self._threads else "The Dask scheduler has no workers."

    def submit(self, spec_json: str, chunk: Chunk) -> ChunkFuture:
        future: ChunkFuture = self._executor.submit(run_chunk, spec_json, chunk)
        self._futures.add(future)
        return future

    def abort(self, future: ChunkFuture) -> None:
        future.cancel()

    def is_outage(self, error: BaseException) -> bool:
        return isinstance(error, OSError | CancelledError)

    def close(self) -> None:
        client, self._client = self._client, None
        for future in self._futures:
            future.cancel()
        if client is not None:
            with contextlib.suppress(Exception):
                client.close(timeout=_TIMEOUT_SECONDS)
