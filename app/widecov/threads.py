"""How many threads BLAS may use. The limit is process-wide, so it is decided here alone."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (both BLAS libraries must be loaded before they can be found)
from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 2e8  # operations

_lock = threading.Lock()
_running = 0


@functools.cache
def _libraries() -> list[tuple[Any, int]]:
    """Each BLAS with the most threads it may have.

    numpy and scipy wheels each ship one, and their spinning threads starve each other. The large
    products all go through numpy, so scipy's stays on one thread.
    """
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        (library, 1 if "scipy.libs" in library.filepath else library.num_threads)
        for library in found
    ]


@contextmanager
def blas_threads(operations: float = 0) -> Iterator[None]:
    """Run on every core if the work is large and alone in this process, else on one."""
    global _running
    with _lock:
        _running += 1
        spread = _running == 1 and operations > _WORTH_THREADS
        for library, most in _libraries():
            library.set_num_threads(most if spread else 1)
    try:
        yield
    finally:
        with _lock:
            _running -= 1
