"""How many threads work may use. BLAS's limit is process-wide, so it is decided here alone."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeVar, cast

import scipy.linalg  # noqa: F401  (both BLAS libraries must be loaded before they can be found)
from threadpoolctl import ThreadpoolController

from widecov.runtime.machine import available_cores, seconds_waited_for_a_core
from widecov.runtime.spreading import PARALLELISM, Done, Item, Parallelism

_OPERATIONS_WORTH_THREADS = 2e8
_MOST_CORES = 4  # beyond which memory, not the cores, sets the pace
# BLAS threads spin for each other, so one that lacks a core makes the work several times slower.
_WATCH_SECONDS, _CROWDED_SHARE = 0.2, 0.3
# The environment variables by which each BLAS library takes its number of threads.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

_Call = TypeVar("_Call", bound=Callable[..., Any])


class _Work:
    """The context of one computation, which sets BLAS's threads while it runs.

    Inside it, `spread_over_cores` may use threads.
    """

    def __init__(self, operations: float) -> None:
        self.thread = threading.get_ident()
        self.wants_threads = operations > _OPERATIONS_WORTH_THREADS
        self.has_had_threads = False
        self.ended = threading.Event() if operations > 10 * _OPERATIONS_WORTH_THREADS else None

    def __enter__(self) -> None:
        self.thread, self._outer = threading.get_ident(), (PARALLELISM.get(), _innermost.get())
        PARALLELISM.set(_ON_THREADS)
        _innermost.set(self)
        with _lock:
            _running.append(self)
            _apply_thread_limits()
        if self.ended:
            with suppress(RuntimeError):  # no thread can be started, so the work goes unwatched
                threading.Thread(target=_back_off_when_crowded, args=(self,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        PARALLELISM.set(self._outer[0])  # no token, since a generator may end in another context
        _innermost.set(self._outer[1])
        _end([self])


_lock = threading.RLock()  # reentrant, since the garbage collector may end a generator's work
_running: list[_Work] = []
_calls: list[_Work] = []  # one for each public call under way, which keeps BLAS on one thread
_forking: set[int] = set()  # the threads that are waiting to fork
# Each BLAS library's threads as we found them, until they have been put back; and as we set them.
_original_counts: list[int] = []
_current_counts: list[int] = []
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
    _current_counts.clear()  # so that they are all set again if this is interrupted
    for library, count in zip(_blas_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl ignores every thread but the one that set a count last, until it lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
    _current_counts[:] = counts


def _is_scipys(path: str) -> bool:
    """Tell whether a BLAS library is the one in scipy's wheel, on any system."""
    return "scipy.libs" in path or "scipy/.dylibs" in path


def _apply_thread_limits() -> None:
    """Give BLAS many threads if one piece of large work runs alone, and else one thread.

    With no work or call under way, put back the counts that were found. Repeating it does no harm.
    """
    if not (_running or _calls):
        if _original_counts:
            _set_thread_counts(_original_counts)
        return None if _server_threads else _original_counts.clear()  # nothing else sets a server's
    if not _original_counts:
        _current_counts[:] = [library.num_threads for library in _blas_libraries()]
        _original_counts[:] = _current_counts
    if len(_running) != 1 or not _running[0].wants_threads or _forking:
        return _set_thread_counts([1] * len(_original_counts))
    _running[0].has_had_threads = True
    # numpy and scipy wheels each ship a BLAS, and their spinning threads starve each other. The
    # large products all go through numpy, so scipy's stays on one thread.
    return _set_thread_counts(
        [
            1 if _is_scipys(library.filepath) else _server_threads or min(count, _cores())
            for library, count in zip(_blas_libraries(), _original_counts, strict=True)
        ]
    )


def _end(works: Iterable[_Work]) -> None:
    """Take these pieces of work off the lists, if they are on one, and set BLAS for the rest."""
    with _lock:
        for work in works:
            if work.ended:
                work.ended.set()
            for listed in (_running, _calls):
                if work in listed:
                    listed.remove(work)
        _apply_thread_limits()


def _before_fork() -> None:
    """Take the lock, once no other thread's work can be using BLAS's threads.

    OpenBLAS stops its threads at a fork, and hangs if they are busy.
    """
    own = threading.get_ident()
    _lock.acquire()
    try:
        _forking.add(own)
        while any(work.has_had_threads and work.thread != own for work in _running):
            threading.Condition(_lock).wait(0.005)  # which lets go of the lock meanwhile
    finally:
        _forking.discard(own)


def _after_fork_in_child() -> None:
    """End the work of the parent's other threads, which a forked child does not have."""
    try:
        _forking.clear()
        _end([work for work in _running + _calls if work.thread != threading.get_ident()])
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_lock.release, after_in_child=_after_fork_in_child
    )


def leaving_no_trace(call: _Call) -> _Call:
    """Decorate a public call so that BLAS's threads and numpy's error settings end as they began.

    Outside its large work, the call has BLAS on one thread, as a server has. Ctrl-C can strike in
    the code that enters or leaves a `with` block, which then never ends. So the call's work is
    ended here too, and it runs in a copy of the context, where numpy keeps its settings.
    """

    @functools.wraps(call)
    def run(*arguments: Any, **named: Any) -> Any:
        earlier, whole = _running.copy(), _Work(0)
        try:
            with _lock:
                _calls.append(whole)
                _apply_thread_limits()
            result = contextvars.copy_context().run(call, *arguments, **named)
            _end([whole])
        except BaseException:
            own = (work for work in _running.copy() if work.thread == whole.thread)
            _end([whole, *(work for work in own if work not in earlier)])
            raise
        return result

    return cast(_Call, run)


def _back_off_when_crowded(work: _Work) -> None:
    """Watch large work, and drop it to one thread if its threads have to wait for cores."""
    waited = seconds_waited_for_a_core()
    while work.ended and not work.ended.wait(_WATCH_SECONDS):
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
    return nullcontext() if is_on_one_thread() else _Work(operations)


def usable_cores() -> int:
    """Return how many threads or processes one piece of work may keep busy.

    It is as many as BLAS was allowed. Call it inside `blas_threads`.
    """
    allowed = max(_original_counts, default=0) or _threads_in_environment()
    return min(_server_threads or min(allowed, _cores()), _MOST_CORES)


def _threads_in_environment() -> int:
    """Return the threads that the environment allows BLAS, which is every core if it is silent.

    It stands in for a library that threadpoolctl cannot see, such as Accelerate on macOS.
    """
    limits = (os.environ.get(name, "").strip() for name in THREAD_VARIABLES)
    return min((int(n) for n in limits if n.isdecimal() and int(n)), default=_cores())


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


_ON_THREADS = Parallelism(map_on_threads, blas_threads)


def set_server_threads(threads: int) -> None:
    """Put BLAS on one thread for good, and allow `threads` to large work. For a server."""
    global _server_threads
    with _lock:
        _server_threads = threads
        _current_counts.clear()
        _original_counts.clear()
        _set_thread_counts([1] * len(_blas_libraries()))


def threads_in_use() -> int:
    """Return the number of threads that BLAS is set to use now, as BLAS itself reports it."""
    return max((int(library.num_threads) for library in _blas_libraries()), default=1)
