"""Quicker forms of `functools.cached_property` and `dataclasses.replace`.

The first has no lock. Before Python 3.12 that lock is shared by all instances, so one request's
factorisation would hold up every other request's.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T")

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:  # noqa: N801
        """A property that is computed on first use, and then kept on the instance."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = vars(instance)[self._compute.__name__] = self._compute(instance)
            return value


def copy_with(original: T, **changes: Any) -> T:
    """Return a shallow copy of an object, even a frozen one, with some attributes changed.

    The copy keeps whatever the original has cached, and its class's `__init__` is not called.
    """
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy


__all__ = ["cached_property", "copy_with"]
