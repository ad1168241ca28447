"""A cache of loaded models, kept in whatever part of the memory budget requests do not need."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from widecov.estimation.fitted import Fitted
from widecov.runtime.budget import MemoryBudget

_BYTES_PER_NAME = 200


@dataclass
class _Entry:
    """A cached model, with its size in bytes and the number of requests that are using it."""

    fitted: Fitted
    size: int
    users: int = 0


class ModelCache:
    """One process's loaded models. When memory is short, the least recently used idle one goes."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget, self._lock = budget, threading.Lock()
        self._entries: OrderedDict[str, _Entry] = OrderedDict()  # least recently used first
        budget.reclaim = self._evict_one

    @contextmanager
    def using(self, model_id: str, load: Callable[[], Fitted]) -> Iterator[tuple[Fitted, int]]:
        """Yield a model, loading it if it is not cached, and keep it from eviction meanwhile.

        Also yields the bytes that the request must reserve for it: 0, unless the cache had no room.
        """
        with self._lock:
            if entry := self._entries.get(model_id):
                self._entries.move_to_end(model_id)
                entry.users += 1
        kept = entry is not None
        if entry is None:
            entry = _new_entry(load())
            kept = self._keep(model_id, entry)
        try:
            yield entry.fitted.copy_for_one_use(), 0 if kept else entry.size
        finally:
            with self._lock:
                entry.users -= 1

    def _keep(self, model_id: str, entry: _Entry) -> bool:
        """Add a model to the cache; return False if there is no room, or it is there already."""
        if not self._budget.adjust(entry.size, "cached"):
            return False
        with self._lock:
            kept = self._entries.setdefault(model_id, entry) is entry
        if not kept:  # another request loaded it meanwhile
            self._budget.adjust(-entry.size, "cached")
        return kept

    def drop(self, model_id: str) -> None:
        """Remove a model from the cache and free its memory, unless a request is using it."""
        with self._lock:
            idle = model_id in self._entries and not self._entries[model_id].users
            size = self._entries.pop(model_id).size if idle else 0
        self._budget.adjust(-size, "cached")

    def _evict_one(self) -> bool:
        """Drop the least recently used idle model, and return whether there was one."""
        with self._lock:
            idle = next((key for key, entry in self._entries.items() if not entry.users), None)
        if idle is not None:
            self.drop(idle)
        return idle is not None


def _new_entry(fitted: Fitted) -> _Entry:
    """Return a cache entry for a model that was just loaded, with its size in memory."""
    fits = [each for each in (fitted, fitted.substitute) if each]
    forms = [each.form for each in fits]
    for form in forms:
        form.mahalanobis(np.zeros((1, form.size)))  # fills its caches, so that they count too
    size = _bytes_of([forms, [(f.calibration, f.error_bars, f.training_rows) for f in fits]], {})
    size += len(forms) * (24 + _BYTES_PER_NAME) * len(fitted.variables.sent.numbers)
    return _Entry(fitted, size + 2**16, users=1)


def _bytes_of(value: Any, seen: dict[int, Any]) -> int:
    """Return the bytes of all the numpy arrays that `value` reaches, each counted once."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen[id(value)] = value
    if isinstance(value, np.ndarray):
        return value.nbytes
    inner = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return sum(_bytes_of(item, seen) for item in inner)
