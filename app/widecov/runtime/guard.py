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
    """An upper estimate, from shapes alone."""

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
    """This one lets everything through. A subclass refuses by raising."""

    max_bytes = sys.maxsize  # of an input, once unpacked
    max_depth = 200  # of JSON

    def claim(self, size: int) -> None:
        """Called before `size` more bytes are allocated, while the input is being read."""

    def spend(self, operations: float) -> None:
        """Called with the work of reading, which no shape can tell in advance."""

    def check(self, cost: Cost) -> None:
        """Raises LimitError if `admit` could never accept this. Reserves nothing."""

    def allows(self, cost: Cost) -> bool:
        try:
            self.check(cost)
        except LimitError:
            return False
        return True

    def admit(self, cost: Cost) -> None:
        """Called once the shapes are known, with the cost of all the rest."""

    def proceed(self) -> None:
        """Called by long loops, through `checkpoint`. May raise StoppedError."""

    def stage(self, name: str) -> AbstractContextManager[object]:
        """Around each step of the work. Inside it, `checkpoint` asks this guard.

        Overflow passes in silence, since checking the results can say which one it spoiled.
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
    """Ask whether to go on. Any loop that may run for a tenth of a second should."""
    _watching.get().proceed()
