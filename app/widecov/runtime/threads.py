"""How many threads work may use. BLAS's limit is process-wide, so it is decided here alone."""

import contextvars
import functools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import scipy.linalg  # noqa: F401  (both BLAS libraries must be loaded before they can be found)
from threadpoolctl import ThreadpoolController

from widecov.runtime.machine import available_cores, seconds_waited_for_a_core
from widecov.runtime.spreading import PARALLELISM, Done, Item, Parallelism

_OPERATIONS_WORTH_THREADS = 2e8
_MOST_CORES = 4  # beyond which memory, not the cores, sets the pace
# BLAS threads spin for each other, so one that lacks a core makes the work several times slower.
_WATCH_SECONDS, _CROWDED_SHARE = 0.2, 0.3


@dataclass(eq=False)
class _Work:
    """One computation that is running inside `blas_threads`, and the Python thread that does it."""

    wants_threads: bool
    thread: int = field(default_factory=threading.get_ident)


_lock = threading.Lock()
_running: list[_Work] = []
_original_counts: list[int] = []  # each BLAS library's threads before any work began
_current_counts: list[int] = []  # each BLAS library's threads now, while any work runs
_innermost = contextvars.ContextVar[_Work | None]("work", default=None)
_server_threads: int | None = None  # the threads that a server's settings allow large work


@functools.cache
def _blas_libraries() -> list[Any]:
    """Return threadpoolctl's controller for each BLAS library that is loaded."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_cores = functools.cache(available_cores)


def _set_thread_counts(counts: list[int]) -> None:
    """Set each BLAS library's number of threads to its entry of `counts`, if any has changed."""
    if counts == _current_counts:
        return
    _current_counts[:] = counts
    for library, count in zip(_blas_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl ignores every thread but the one that set a count last, until it lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def _apply_thread_limits() -> None:
    """Give BLAS many threads if one piece of large work runs alone, and else one thread."""
    if not _running:
        return _set_thread_counts(_original_counts)
    spread = len(_running) == 1 and _running[0].wants_threads
    # numpy and scipy wheels each ship a BLAS, and their spinning threads starve each other. The
    # large products all go through numpy, so scipy's stays on one thread.
    return _set_thread_counts(
        [
            _server_threads or min(count, _cores())
            if spread and "scipy.libs" not in library.filepath
            else 1
            for library, count in zip(_blas_libraries(), _original_counts, strict=True)
        ]
    )


def _back_off_when_crowded(work: _Work, ended: threading.Event) -> None:
    """Watch large work, and drop it to one thread if its threads have to wait for cores."""
    waited = seconds_waited_for_a_core()
    while not ended.wait(_WATCH_SECONDS):
        before, waited = waited, seconds_waited_for_a_core()
        with _lock:
            if _running == [work] and waited - before > _CROWDED_SHARE * _WATCH_SECONDS:
                work.wants_threads = False
                return _apply_thread_limits()
    return None


def is_on_one_thread() -> bool:
    """Return whether the caller is inside work that keeps BLAS on one thread for all its steps."""
    work = _innermost.get()
    if work is None or work.wants_threads:
        return False
    return work.thread == threading.get_ident() and work in _running


def blas_threads(operations: float = 0) -> AbstractContextManager[None]:
    """Return a context that sets BLAS's threads for work of that many operations.

    The work has every core while it is large, is alone in this process and really gets them;
    otherwise it has one. When the last piece of work ends, the counts are put back as they were
    found.
    """
    return nullcontext() if is_on_one_thread() else _as_work(operations)


@contextmanager
def _as_work(operations: float) -> Iterator[None]:
    """Register a computation of that many operations for the block, and set BLAS's threads.

    Inside the block, `spread_over_cores` may use threads.
    """
    outer, around = PARALLELISM.get(), _innermost.get()
    PARALLELISM.set(Parallelism(map_on_threads, blas_threads))
    _innermost.set(work := _Work(operations > _OPERATIONS_WORTH_THREADS))
    ended = threading.Event() if operations > 10 * _OPERATIONS_WORTH_THREADS else None
    with _lock:
        if not _running:
            _original_counts[:] = [library.num_threads for library in _blas_libraries()]
            _current_counts[:] = _original_counts
        _running.append(work)
        _apply_thread_limits()
    try:
        if ended:
            threading.Thread(target=_back_off_when_crowded, args=(work, ended), daemon=True).start()
        yield
    finally:
        PARALLELISM.set(outer)  # no token, since a generator may end in another context
        _innermost.set(around)
        if ended:
            ended.set()
        with _lock:
            _running.remove(work)
            _apply_thread_limits()


def usable_cores() -> int:
    """Return how many threads or processes one piece of work may keep busy.

    Call it inside `blas_threads`.
    """
    return min(_server_threads or min(max(_original_counts, default=1), _cores()), _MOST_CORES)


def map_on_threads(
    function: Callable[[Item], Done], items: Iterable[Item]
) -> Generator[Done, None, None]:
    """Map `function` over `items` in order, on every core unless other work runs here.

    It works a few items ahead, and suits functions that release the GIL. BLAS is on one thread
    meanwhile.
    """
    with blas_threads():
        with _lock:
            alone = {work.thread for work in _running} == {threading.get_ident()}
        count = usable_cores()
        if not alone or count == 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(count) as pool:
            pending = deque[Future[Done]]()
            for item in items:
                pending.append(pool.submit(contextvars.copy_context().run, function, item))
                if len(pending) > count + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def set_server_threads(threads: int) -> None:
    """Put BLAS on one thread for good, and allow `threads` to large work. For a server."""
    global _server_threads
    with _lock:
        _server_threads = threads
        _current_counts.clear()
        _set_thread_counts([1] * len(_blas_libraries()))


def threads_in_use() -> int:
    """Return the number of threads that BLAS is set to use now, as BLAS itself reports it."""
    return max((int(library.num_threads) for library in _blas_libraries()), default=1)
