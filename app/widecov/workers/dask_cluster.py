"""Running the chunks of jobs on a dask.distributed cluster."""

import asyncio
import contextlib
import functools
import pickle
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from widecov.errors import UnavailableError
from widecov.runtime.release import OtherReleaseError, on_release, release
from widecov.workers.executor import CrashError, attempt

_TIMEOUT_SECONDS = 3
_PROBE_SECONDS = 1


@dataclass(frozen=True)
class _Call:
    """An object whose unpickling calls `function(*arguments)`, and gives the result.

    The scheduler sees only `pickle.loads` and bytes, and so needs no widecov of its own.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self.function, self.arguments


class DaskExecutor:
    """An executor on those workers of a Dask cluster that run this very release of widecov.

    It reconnects by itself, and while the scheduler is away, work simply stays in the store. Dask's
    blocking calls can wait for ever on a frozen scheduler, so its client runs on an event loop of
    ours, where each wait has a limit.
    """

    spare, is_local = 0, False

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise UnavailableError(
                "scheduler_unavailable",
                "WIDECOV_DASK_SCHEDULER needs the dask extra: pip install '.[dask]'.",
            ) from None
        self._connect: Any = distributed.Client
        self._killed_error: type[Exception] = distributed.KilledWorker
        self._address = address
        self._client: Any = None
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="dask", daemon=True).start()
        self._releases: dict[str, str] = {}  # of each worker, by its address
        # The workers that each future may run on, or None for any.
        self._allowed_workers: dict[Future[Any], list[str] | None] = {}
        self._threads = 0
        self._next_probe = 0.0
        self.problem: str | None = "The Dask scheduler has not been reached yet."

    def capacity(self) -> int:
        """Return the usable Dask workers' total threads, asking the cluster about once a second."""
        self._allowed_workers = {
            future: allowed
            for future, allowed in self._allowed_workers.items()
            if not future.done()
        }
        if time.monotonic() >= self._next_probe:
            self._probe()
            self._next_probe = time.monotonic() + _PROBE_SECONDS
        return self._threads

    def _await(self, work: Coroutine[Any, Any, Any], seconds: float) -> Any:
        """Run a coroutine on the Dask client's event loop, and wait at most `seconds` for it."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(seconds)
        finally:
            future.cancel()

    def _probe(self) -> None:
        """Update the cluster's capacity and `problem`, and cancel work left with no worker."""
        try:
            threads = self._await(self._survey_workers(), 2 * _TIMEOUT_SECONDS)
        except Exception as error:  # Dask has many ways to say that it lost the scheduler
            self._disconnect()
            self._threads = 0
            self.problem = f"The Dask scheduler is unreachable ({type(error).__name__})."
            return
        usable = self._usable_workers()
        self._threads = sum(threads[worker] for worker in usable)
        for future, allowed in self._allowed_workers.items():
            if allowed and not set(allowed) & set(usable):
                future.cancel()
        others = ", ".join(sorted(set(self._releases.values())))
        self.problem = None if usable else "The Dask scheduler has no workers."
        if others and not usable:
            self.problem = (
                f"No Dask worker runs this server's release of widecov, {release()}; they have "
                f"{others}. Install the same one on them."
            )

    async def _survey_workers(self) -> dict[str, int]:
        """Return each worker's number of threads, and ask new workers for their release."""
        if self._client is None:
            self._client = self._connect(
                self._address, timeout=_TIMEOUT_SECONDS, set_as_default=False, asynchronous=True
            )
            await self._client
        if self._client.status != "running":
            raise ConnectionError(self._client.status)
        threads: dict[str, int] = await self._client.scheduler.ncores()
        known = {worker: self._releases[worker] for worker in threads.keys() & self._releases}
        new = list(threads.keys() - known)
        answers = await asyncio.gather(*map(self._ask_release, new))
        for worker, found in zip(new, answers, strict=True):
            if found:
                known[worker] = found
        self._releases = known
        return threads

    async def _ask_release(self, worker: str) -> str | None:
        """Return a worker's release of widecov, or None if it does not answer.

        So one frozen worker does not pass for a frozen scheduler.
        """
        call = pickle.dumps(_Call(release))
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS / 2):
                return str((await self._client.run(pickle.loads, call, workers=[worker]))[worker])
        except ImportError:
            return "an older one or none"
        except (OSError, KeyError):
            return None

    def _usable_workers(self) -> list[str]:
        """Return the addresses of the workers that run the same release of widecov as this one."""
        return [worker for worker, found in self._releases.items() if found == release()]

    def is_warm(self) -> bool:
        """Return True, since a cluster's workers need no starting before they take work."""
        return True

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        """Do nothing, since the cluster starts its own workers."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start `function(*arguments)` on a Dask worker of this release, and return its future."""
        load = functools.partial(pickle.loads, pickle.dumps(_Call(function, arguments)))
        checked = (release(), pickle.loads, pickle.dumps(_Call(attempt, (load,))))
        del load
        usable = self._usable_workers()
        allowed = usable if len(usable) < len(self._releases) else None
        work = self._run(pickle.dumps(_Call(on_release, checked)), allowed)
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        self._allowed_workers[future] = allowed
        return future

    async def _run(self, call: bytes, allowed: list[str] | None) -> Any:
        """Run a pickled call on one of the `allowed` workers, or on any, and return its result.

        Raises CrashError if the workers that ran it died.
        """
        task = self._client.submit(pickle.loads, call, pure=False, workers=allowed)
        try:
            return await task
        except (OtherReleaseError, ImportError):
            self._releases, self._threads = {}, 0  # a worker joined or changed: ask them all again
            raise
        except self._killed_error:
            raise CrashError("the Dask workers that ran it died") from None
        finally:
            task.release()

    def abort(self, future: Future[Any]) -> None:
        """Cancel a future from `submit`, which releases its Dask task."""
        future.cancel()

    def _disconnect(self) -> None:
        """Cancel all submitted work, and close the connection to the Dask scheduler."""
        client, self._client, self._releases = self._client, None, {}
        for future in self._allowed_workers:
            future.cancel()

        async def close() -> None:
            await client.close(timeout=1)

        if client is not None:
            with contextlib.suppress(Exception):
                self._await(close(), _TIMEOUT_SECONDS)

    def close(self) -> None:
        """Cancel all work, disconnect from the scheduler, and stop the client's event loop."""
        self._disconnect()
        self._loop.call_soon_threadsafe(self._loop.stop)
