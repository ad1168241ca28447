"""A parallel `map` for the numerical core, which is serial unless threads have been set up.

The core may not import threads.py, so `blas_threads` there installs the functions used here.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Done = TypeVar("Done")


class Parallelism(NamedTuple):
    """A parallel `map`, and a context that keeps BLAS on one thread."""

    map: Callable[..., Iterator[Any]]
    on_one_thread: Callable[[], AbstractContextManager[None]]


_SERIAL = Parallelism(map, nullcontext)
PARALLELISM = ContextVar("parallelism", default=_SERIAL)


def spread_over_cores(function: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
    """Map `function` over `items` in order: on threads inside `blas_threads`, else serially."""
    return PARALLELISM.get().map(function, items)


def blas_on_one_thread() -> AbstractContextManager[None]:
    """Return a context that keeps BLAS on one thread, around calls of `spread_over_cores`.

    Idle BLAS threads spin, and would take a core from ours.
    """
    return PARALLELISM.get().on_one_thread()
