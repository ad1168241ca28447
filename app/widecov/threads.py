"""How many threads BLAS may use. The limit is process-wide, so it is decided here alone."""

import functools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (both BLAS libraries must be loaded before they can be found)
from threadpoolctl import ThreadpoolController

from widecov.machine import available_cores

_WORTH_THREADS = 2e8  # operations

_lock = threading.Lock()
_running: list[float] = []  # the operations of each piece of work in progress
_found: list[int] = []  # each library's count before the first of them began


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_most = functools.cache(available_cores)


def _set(counts: Sequence[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl ignores every thread but the one that set a count last, until it lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def _share_out() -> None:
    if not _running:
        return _set(_found)
    spread = len(_running) == 1 and _running[0] > _WORTH_THREADS
    # numpy and scipy wheels each ship a BLAS, and their spinning threads starve each other. The
    # large products all go through numpy, so scipy's stays on one thread.
    return _set(
        [
            min(count, _most()) if spread and "scipy.libs" not in library.filepath else 1
            for library, count in zip(_libraries(), _found, strict=True)
        ]
    )


@contextmanager
def blas_threads(operations: float = 0) -> Iterator[None]:
    """Run on every core while the work is large and alone in this process, else on one.

    When the last piece of work ends, the counts are put back as they were found.
    """
    with _lock:
        if not _running:
            _found[:] = [library.num_threads for library in _libraries()]
        _running.append(operations)
        _share_out()
    try:
        yield
    finally:
        with _lock:
            _running.remove(operations)
            _share_out()
