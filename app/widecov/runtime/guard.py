"""`Guard`, by which a caller limits a computation's memory and arithmetic, or stops it."""

import sys
import time
from contextlib import AbstractContextManager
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
    """Limits a computation's memory and operations, and can stop it when its caller has gone.

    The computation asks it before allocating and at checkpoints. This base class lets everything
    through, and a subclass refuses by raising.
    """

    max_bytes = sys.maxsize  # of an input, once unpacked
    max_depth = 200  # of JSON

    def claim(self, size: int) -> None:
        """Reserve `size` more bytes for reading the input, or raise; call it before allocating."""

    def spend(self, operations: float) -> None:
        """Count work that no shape could tell in advance, such as reading a file, or raise."""

    def check(self, cost: Cost, *, is_whole: bool = False) -> None:
        """Raise LimitError if work of this cost could never be accepted. Reserve nothing.

        Unless it `is_whole`, the cost is a running total, and the refusal says so.
        """

    def allows(self, cost: Cost) -> bool:
        """Return whether work of this cost is within the limits. Reserve nothing."""
        try:
            self.check(cost)
        except LimitError:
            return False
        return True

    def admit(self, cost: Cost) -> None:
        """Reserve what the remaining work costs, once the data's shapes are known, or raise."""

    def proceed(self) -> None:
        """Raise StoppedError if the work should stop. Long loops call this by `checkpoint`."""

    def stage(self, name: str) -> AbstractContextManager[object]:
        """Return the context for one named step of the work, during which this guard can stop it.

        numpy's floating-point warnings are silenced there, since checking the results can say which
        one an overflow spoiled.
        """
        # Nothing watches a library's call, and a small one has no time to spare.
        is_unwatched = self is UNGUARDED and _watching.get() is self
        return np.errstate(all="ignore") if is_unwatched else _Stage(self, name)

    def record(self, stage: str, seconds: float) -> None:
        """Note how long a named step of the work took."""


class _Stage:
    """A step of work, in which `checkpoint` asks this guard and numpy's warnings are muted."""

    def __init__(self, guard: Guard, name: str) -> None:
        self._guard, self._name, self._muting = guard, name, np.errstate(all="ignore")

    def __enter__(self) -> None:
        self._started = time.perf_counter()
        self._guard.proceed()
        self._token = _watching.set(self._guard)
        self._muting.__enter__()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._muting.__exit__(None, None, None)
        _watching.reset(self._token)
        if kind is None:
            self._guard.record(self._name, time.perf_counter() - self._started)


UNGUARDED = Guard()
_watching = ContextVar("guard", default=UNGUARDED)


def checkpoint() -> None:
    """Raise StoppedError if the guard of the work under way wants it stopped.

    Any loop that may run for a tenth of a second should call this.
    """
    _watching.get().proceed()


def charge(operations: float) -> None:
    """Count work against the guard of the work under way, which raises if that is over its limit.

    Call it before a step whose cost depends on the values, and is therefore in no price.
    """
    _watching.get().spend(operations)
