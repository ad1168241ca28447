"""Helper processes, for long work that is mostly interpreter time and so gains nothing by threads.

They are plain interpreters, so that a caller's script is never imported again as it would be by
`multiprocessing`. The caller works too, and in the end does whatever is outstanding itself, so a
helper that is slow, frozen or killed costs no answer and no wait.

A process pool such as loky's would not do: its workers share one pipe for their results, so one
that is killed in the middle of a large result blocks the pool and its shutdown for good.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Generic

from widecov.runtime.children import start_module
from widecov.runtime.spreading import Done, Item
from widecov.runtime.threads import THREAD_VARIABLES, blas_threads

BYTES_PER_HELPER = 2**27  # of memory, for a helper's interpreter and its libraries
# How long the caller first works alone, and how much must then remain for helpers to be started.
# A helper takes about a second to start.
_TRIAL_SECONDS, _WORTH_SECONDS = 0.1, 2.0
_ONE_THREAD = dict.fromkeys(THREAD_VARIABLES, "1")
# One pool at a time, since a second would find no free cores. A forked child has a lock of its own.
_pool_locks = defaultdict[int, threading.Lock](threading.Lock)


def map_with_helpers(
    function: Callable[[Item], Done], task: Callable[[int], Item], count: int, helpers: int
) -> Iterator[tuple[int, Done]]:
    """Yield each number below `count` with `function(task(number))`, in any order.

    Up to `helpers` processes join in if the work proves long. `task` is called in this process;
    `function`, its argument and its result must pickle.
    """
    numbers, started = iter(range(count)), time.monotonic()
    for number in numbers:
        yield number, function(task(number))
        spent = time.monotonic() - started
        is_long = spent > _TRIAL_SECONDS and spent * (count / (number + 1) - 1) > _WORTH_SECONDS
        if is_long and helpers and (lock := _pool_locks[os.getpid()]).acquire(blocking=False):
            try:
                with blas_threads(), _HelperPool(function, task, numbers, helpers) as pool:
                    yield from pool.results(set(range(number + 1, count)))
            finally:
                lock.release()


class _HelperPool(Generic[Item, Done]):
    """The helper processes of one batch, each with its own pipes and a thread that feeds it."""

    def __init__(
        self,
        function: Callable[[Item], Done],
        task: Callable[[int], Item],
        numbers: Iterator[int],
        size: int,
    ) -> None:
        self._function, self._task, self._numbers, self._size = function, task, numbers, size
        self._done = queue.Queue[tuple[int, Done]](4 * size)
        self._lock, self._over = threading.Lock(), threading.Event()
        self._helpers: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []

    def __enter__(self) -> "_HelperPool[Item, Done]":
        with contextlib.suppress(OSError):
            for _ in range(self._size):
                process = start_module(__name__, variables=_ONE_THREAD, stderr=subprocess.DEVNULL)
                feeder = threading.Thread(target=self._feed, args=(process,), daemon=True)
                self._helpers.append((process, feeder))
                feeder.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        for process, _feeder in self._helpers:
            process.kill()
        for process, feeder in self._helpers:
            feeder.join()
            with contextlib.suppress(OSError):
                process.__exit__(None, None, None)
            process.wait()

    def _next_number(self) -> int | None:
        """Take the number of the next task that nobody has started, or None if none is left."""
        with self._lock:
            return next(self._numbers, None)

    def results(self, outstanding: set[int]) -> Iterator[tuple[int, Done]]:
        """Yield each outstanding task's result, and do tasks here while no helper has one ready."""
        while outstanding:
            if self._done.empty():
                number = self._next_number()
                number = min(outstanding) if number is None else number
                done = self._function(self._task(number))
            else:
                number, done = self._done.get()
            if number in outstanding:
                outstanding.remove(number)
                yield number, done

    def _feed(self, process: subprocess.Popen[bytes]) -> None:
        """Send one helper a task at a time and queue its results, until the pool is closed."""
        assert process.stdin is not None
        assert process.stdout is not None
        # Whatever goes wrong here happens again when the caller does the task, and is raised there.
        with contextlib.suppress(Exception):
            _send(process.stdin, self._function)
            pickle.load(process.stdout)  # the helper's sign that it has loaded everything
            while not self._over.is_set() and (number := self._next_number()) is not None:
                _send(process.stdin, self._task(number))
                result = number, pickle.load(process.stdout)
                while not self._over.is_set():
                    with contextlib.suppress(queue.Full):
                        self._done.put(result, timeout=0.05)
                        break


def _send(stream: Any, message: Any) -> None:
    """Pickle `message` into a pipe, and flush it."""
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()


def _serve() -> None:
    """Run as a helper process: read pickled tasks from stdin, and write results to stdout.

    It ends when the input does, as when the parent dies.
    """
    tasks, results, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    function = pickle.load(tasks)
    _send(results, None)
    while True:
        _send(results, function(pickle.load(tasks)))


if __name__ == "__main__":
    _serve()
