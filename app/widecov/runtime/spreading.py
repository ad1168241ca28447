"""Work on every core, for code that knows nothing of threads. threads.py supplies the means."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Done = TypeVar("Done")


class Means(NamedTuple):
    map: Callable[..., Iterator[Any]]
    on_one_thread: Callable[[], AbstractContextManager[None]]


_NO_MEANS = Means(map, nullcontext)
MEANS = ContextVar("means", default=_NO_MEANS)


def spread_over_cores(function: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
    """`map`; and inside `blas_threads`, `in_parallel`."""
    return MEANS.get().map(function, items)


def spreading_by_hand() -> AbstractContextManager[None]:
    """BLAS on one thread throughout, since its idle threads spin and take a core from ours."""
    return MEANS.get().on_one_thread()
