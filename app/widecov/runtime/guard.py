"""What the work asks of whoever runs it: memory, limits, and whether to go on."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from widecov.errors import LimitError


@dataclass(frozen=True)
class Cost:
    """An upper estimate of the arithmetic and the memory that work needs, from shapes alone."""

    operations: float = 0.0
    memory: int = 0  # bytes
    dense_variables: int = 0  # p, if a p × p matrix is formed
    text_variables: int = 0  # p, if one is written as text

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.operations + other.operations,
            self.memory + other.memory,
            max(self.dense_variables, other.dense_variables),
            max(self.text_variables, other.text_variables),
        )


class StoppedError(Exception):
    """What a guard raises to stop work that is under way.

    It is no WidecovError, so that nothing takes it for the failure of a method or a reader.
    """


class Guard:
    """The limits that a caller sets on work, which the work consults as it goes.

    This base class lets everything through. A subclass refuses by raising.
    """

    max_bytes = sys.maxsize  # of an input, once unpacked
    max_depth = 200  # of JSON

    def claim(self, size: int) -> None:
        """Ask for `size` more bytes before allocating them, while the input is being read."""

    def spend(self, operations: float) -> None:
        """Report operations spent on reading, which no shape can tell in advance."""

    def check(self, cost: Cost) -> None:
        """Raise LimitError if `admit` could never accept this cost. Reserve nothing."""

    def allows(self, cost: Cost) -> bool:
        """Return whether `check` would accept this cost."""
        try:
            self.check(cost)
        except LimitError:
            return False
        return True

    def admit(self, cost: Cost) -> None:
        """Ask to do all the remaining work at this cost, once the shapes are known."""

    def proceed(self) -> None:
        """Raise StoppedError if the work should stop. Long loops call this by `checkpoint`."""

    def stage(self, name: str) -> AbstractContextManager[object]:
        """Return the context for one step of the work, in which `checkpoint` asks this guard.

        Overflow passes in silence there, since checking the results can say which one it spoiled.
        """
        # Nothing watches a library's call, and a small one has no time to spare.
        is_unwatched = self is UNGUARDED and _watching.get() is self
        return np.errstate(all="ignore") if is_unwatched else self._watched()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        token = _watching.set(self)
        try:
            self.proceed()
            with np.errstate(all="ignore"):
                yield
        finally:
            _watching.reset(token)


UNGUARDED = Guard()
_watching = ContextVar("guard", default=UNGUARDED)


def checkpoint() -> None:
    """Raise StoppedError if the guard of the work under way wants it stopped.

    Any loop that may run for a tenth of a second should call this.
    """
    _watching.get().proceed()
