"""Running the chunks of jobs on a dask.distributed cluster."""

import asyncio
import contextlib
import functools
import itertools
import pickle
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from widecov.errors import UnavailableError
from widecov.runtime.release import OtherReleaseError, on_release, release
from widecov.workers.dask_workers import Worker, best_for, why_none_is_usable
from widecov.workers.executor import CrashError, attempt

_TIMEOUT_SECONDS = 3
_PROBE_SECONDS = 1
_MOST_COPIES = 3  # of one chunk, while the workers that have the earlier ones stand still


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
    ours, where each wait has a limit. Each task is tied to one worker, so that Dask never retries
    it by itself and every death is counted once.
    """

    spare, is_local = 0, False

    def __init__(self, address: str, stall_seconds: float) -> None:
        try:
            import distributed
        except ImportError:
            raise UnavailableError(
                "scheduler_unavailable",
                "WIDECOV_DASK_SCHEDULER needs the dask extra: pip install '.[dask]'.",
            ) from None
        self._connect: Any = distributed.Client
        self._killed_error: type[Exception] = distributed.KilledWorker
        self._address, self._stall_seconds = address, stall_seconds
        self._client: Any = None
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="dask", daemon=True).start()
        self._workers: dict[str, Worker] = {}  # by address
        self._futures: list[Future[Any]] = []
        # By the key of each task that is awaited: whether its worker died, once that has gone.
        self._departures: dict[str, asyncio.Future[bool]] = {}
        self._next_probe = 0.0
        self.problem: str | None = "The Dask scheduler has not been reached yet."

    def capacity(self) -> int:
        """Return the usable Dask workers' total threads, asking the cluster about once a second."""
        self._futures = [future for future in self._futures if not future.done()]
        if time.monotonic() >= self._next_probe:
            self._probe()
            self._next_probe = time.monotonic() + _PROBE_SECONDS
        return sum(worker.threads for worker in self._workers.values() if worker.is_usable)

    def _await(self, work: Coroutine[Any, Any, Any], seconds: float) -> Any:
        """Run a coroutine on the Dask client's event loop, and wait at most `seconds` for it."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(seconds)
        finally:
            future.cancel()

    def _probe(self) -> None:
        """Update what is known of the cluster's workers, and `problem`."""
        try:
            self._await(self._survey_workers(), 2 * _TIMEOUT_SECONDS)
        except Exception as error:  # Dask has many ways to say that it lost the scheduler
            self._disconnect()
            self.problem = f"The Dask scheduler is unreachable ({type(error).__name__})."
        else:
            self.problem = why_none_is_usable(self._workers.values())

    async def _survey_workers(self) -> None:
        """Ask the scheduler for its workers, and ask the new ones for their release."""
        if self._client is None:
            self._client = self._connect(
                self._address, timeout=_TIMEOUT_SECONDS, set_as_default=False, asynchronous=True
            )
            await self._client
            self._client.subscribe_topic("all", self._note_event)
        if self._client.status != "running":
            raise ConnectionError(self._client.status)
        found = {}
        for address, report in (await self._client.scheduler.identity())["workers"].items():
            found[address] = self._workers.get(address) or Worker(address, self._stall_seconds)
            found[address].update(report)
        new = [worker for worker in found.values() if not (worker.release or worker.is_stalled)]
        answers = await asyncio.gather(*(self._ask_release(worker.address) for worker in new))
        for worker, answer in zip(new, answers, strict=True):
            worker.release = answer
        self._workers = found

    async def _note_event(self, timed_event: tuple[float, Any]) -> None:
        """Take a worker that the scheduler has removed off the list, and end the waits for it."""
        event = timed_event[1]
        if not isinstance(event, dict) or event.get("action") != "remove-worker":
            return
        self._workers = {k: worker for k, worker in self._workers.items() if k != event["worker"]}
        if not (keys := self._departures.keys() & {*event["processing-tasks"]}):
            return
        has_died = not event.get("expected") and not await self._has_closed(event["worker"])
        for departure in filter(None, map(self._departures.pop, keys, itertools.repeat(None))):
            departure.set_result(has_died)

    async def _has_closed(self, address: str) -> bool:
        """Tell whether a worker that has gone said so first, as it does after SIGTERM."""
        events = await self._client.get_events(address)
        actions = [event.get("action") for _, event in events if isinstance(event, dict)]
        since_start = itertools.takewhile("add-worker".__ne__, reversed(actions))
        return "closing-worker" in since_start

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

    def is_warm(self) -> bool:
        """Return True, since a cluster's workers need no starting before they take work."""
        return True

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        """Do nothing, since the cluster starts its own workers."""

    def submit(self, memory: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start `function(*arguments)` on a Dask worker of this release, and return its future."""
        load = functools.partial(pickle.loads, pickle.dumps(_Call(function, arguments)))
        checked = (release(), pickle.loads, pickle.dumps(_Call(attempt, (load,))))
        del load
        work = self._run(pickle.dumps(_Call(on_release, checked)), memory)
        self._futures.append(asyncio.run_coroutine_threadsafe(work, self._loop))
        return self._futures[-1]

    async def _run(self, call: bytes, memory: int) -> Any:
        """Run a pickled call on the best worker, and on another too if that one stalls.

        The first result counts, and a failure only if no other copy is left. A silent worker keeps
        its copy, since it may only be in a long call that holds the interpreter.
        """
        copies: dict[asyncio.Task[Any], Worker] = {}
        try:
            while True:
                is_stranded = all(worker.is_stalled for worker in copies.values())
                if is_stranded and len(copies) < _MOST_COPIES:
                    if worker := best_for(memory, self._workers.values()):
                        worker.own_tasks += 1
                        copies[asyncio.create_task(self._run_on(worker, call, memory))] = worker
                    elif not copies:
                        raise ConnectionError("no worker is left")
                first = asyncio.FIRST_COMPLETED
                ended, _ = await asyncio.wait(copies, timeout=_PROBE_SECONDS, return_when=first)
                for copy in ended:
                    copies.pop(copy).own_tasks -= 1
                    if not copies or not copy.exception():
                        return copy.result()
        finally:
            for copy, worker in copies.items():
                copy.cancel()
                worker.own_tasks -= 1

    async def _run_on(self, worker: Worker, call: bytes, memory: int) -> Any:
        """Run a pickled call on one worker, and return its result.

        Raises CrashError if the worker dies with it, and ConnectionError if it leaves otherwise.
        """
        task = self._client.submit(pickle.loads, call, pure=False, workers=[worker.address])
        departure = self._departures[task.key] = self._loop.create_future()
        result = asyncio.ensure_future(task)
        try:
            while self._workers.get(worker.address) is worker:
                if (await asyncio.wait([result], timeout=_PROBE_SECONDS / 4))[0]:
                    return result.result()
            # There is no departure if it left before the task reached it, or after that had ended.
            await asyncio.wait([departure], timeout=_TIMEOUT_SECONDS)
            if departure.done() and departure.result():
                raise CrashError(worker.cause_of_death(memory))
            raise ConnectionError("its worker has left")
        except (OtherReleaseError, ImportError):
            worker.release = None  # it has changed, so it is asked again
            raise
        except self._killed_error:  # from a scheduler that allows no failures
            raise CrashError(worker.cause_of_death(memory)) from None
        finally:
            self._departures.pop(task.key, None)
            result.cancel()
            task.release()

    def abort(self, future: Future[Any]) -> None:
        """Cancel a future from `submit`, which releases its Dask task."""
        future.cancel()

    def _disconnect(self) -> None:
        """Cancel all submitted work, and close the connection to the Dask scheduler."""
        client, self._client, self._workers = self._client, None, {}
        for future in self._futures:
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
