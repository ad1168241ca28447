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
from widecov.runtime.spreading import MEANS, Done, Item, Means

_WORTH_THREADS = 2e8  # operations
_MOST_HELPERS = 4  # beyond which memory, not the cores, sets the pace
# BLAS threads spin for each other, so one that lacks a core makes the work several times slower.
_WATCH_SECONDS, _CROWDED_SHARE = 0.2, 0.3


@dataclass(eq=False)
class _Work:
    wants_threads: bool
    thread: int = field(default_factory=threading.get_ident)


_lock = threading.Lock()
_running: list[_Work] = []
_found: list[int] = []  # each library's count before the first of them began
_counts: list[int] = []  # and now, while any runs
_innermost = contextvars.ContextVar[_Work | None]("work", default=None)
_allowed: int | None = None


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_cores = functools.cache(available_cores)


def _set(counts: list[int]) -> None:
    if counts == _counts:
        return
    _counts[:] = counts
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl ignores every thread but the one that set a count last, until it lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def _share_out() -> None:
    if not _running:
        return _set(_found)
    spread = len(_running) == 1 and _running[0].wants_threads
    # numpy and scipy wheels each ship a BLAS, and their spinning threads starve each other. The
    # large products all go through numpy, so scipy's stays on one thread.
    return _set(
        [
            _allowed or min(count, _cores())
            if spread and "scipy.libs" not in library.filepath
            else 1
            for library, count in zip(_libraries(), _found, strict=True)
        ]
    )


def _back_off_when_crowded(work: _Work, ended: threading.Event) -> None:
    waited = seconds_waited_for_a_core()
    while not ended.wait(_WATCH_SECONDS):
        before, waited = waited, seconds_waited_for_a_core()
        with _lock:
            if _running == [work] and waited - before > _CROWDED_SHARE * _WATCH_SECONDS:
                work.wants_threads = False
                return _share_out()
    return None


def is_on_one_thread() -> bool:
    """Whether this is part of some work that keeps to one, however large its own steps are."""
    work = _innermost.get()
    if work is None or work.wants_threads:
        return False
    return work.thread == threading.get_ident() and work in _running


def blas_threads(operations: float = 0) -> AbstractContextManager[None]:
    """Run on every core while the work is large, is alone here and gets them; else on one.

    When the last piece of work ends, the counts are put back as they were found.
    """
    return nullcontext() if is_on_one_thread() else _as_work(operations)


@contextmanager
def _as_work(operations: float) -> Iterator[None]:
    outer, around = MEANS.get(), _innermost.get()
    MEANS.set(Means(in_parallel, blas_threads))
    _innermost.set(work := _Work(operations > _WORTH_THREADS))
    ended = threading.Event() if operations > 10 * _WORTH_THREADS else None
    with _lock:
        if not _running:
            _found[:] = _counts[:] = [library.num_threads for library in _libraries()]
        _running.append(work)
        _share_out()
    try:
        if ended:
            threading.Thread(target=_back_off_when_crowded, args=(work, ended), daemon=True).start()
        yield
    finally:
        MEANS.set(outer)  # no token, since a generator may end in another context
        _innermost.set(around)
        if ended:
            ended.set()
        with _lock:
            _running.remove(work)
            _share_out()


def usable_cores() -> int:
    """Inside `blas_threads`: how many threads or processes one piece of work may keep busy."""
    return min(_allowed or min(max(_found, default=1), _cores()), _MOST_HELPERS)


def in_parallel(
    function: Callable[[Item], Done], items: Iterable[Item]
) -> Generator[Done, None, None]:
    """`map`, a few items ahead on every core while no other work runs here.

    For functions that let go of the interpreter. BLAS is on one thread meanwhile.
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


def own_the_process(threads: int) -> None:
    """For a server: one thread at rest, for good, and `threads` for work that is worth them."""
    global _allowed
    with _lock:
        _allowed = threads
        _counts.clear()
        _set([1] * len(_libraries()))


def threads_in_use() -> int:
    """As BLAS itself reports it."""
    return max((int(library.num_threads) for library in _libraries()), default=1)
