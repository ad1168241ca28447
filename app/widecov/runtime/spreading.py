"""Work on every core, for code that knows nothing of threads. threads.py supplies the means."""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Done = TypeVar("Done")

MAPPER: ContextVar[Callable[..., Iterator[Any]]] = ContextVar("mapper", default=map)


def spread_over_cores(function: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
    """`map`; and inside `blas_threads`, `in_parallel`."""
    return MAPPER.get()(function, items)
