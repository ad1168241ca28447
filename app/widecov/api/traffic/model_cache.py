"""A cache of loaded models, kept in whatever part of the memory budget requests do not need."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import anyio
import numpy as np

from widecov.errors import UnavailableError
from widecov.estimation.fitted import Fitted
from widecov.runtime.budget import MemoryBudget
from widecov.store.models import FitInService, ModelStore

_BYTES_PER_NAME = 200
_CHECK_SECONDS, _CHECKED_AT_ONCE = 1.0, 500  # for cached fits that another process has ended


@dataclass
class _Entry:
    """A loaded model, with its size in bytes and the number of requests that are using it."""

    fitted: Fitted
    size: int
    owner: str
    fit: FitInService
    users: int = 1
    is_dropped: bool = False  # its last user then gives its memory back


class ModelCache:
    """One process's loaded models, by the ids of their fits.

    A fit goes once it has been replaced or deleted. When memory is short, the least recently used
    idle one goes.
    """

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget, self._lock = budget, threading.Lock()
        self._entries: OrderedDict[str, _Entry] = OrderedDict()  # least recently used first
        self._fits: dict[tuple[str, str | None], FitInService] = {}  # by owner and name
        budget.reclaim = self._evict_one

    def fit_called(self, owner: str, address: str) -> FitInService | None:
        """Return the cached fit that a name or an id led to last. It may have been replaced."""
        entry = self._entries.get(address)
        return entry.fit if entry and entry.owner == owner else self._fits.get((owner, address))

    @contextmanager
    def using(
        self, owner: str, fit: FitInService, load: Callable[[], Fitted]
    ) -> Iterator[tuple[Fitted, int]]:
        """Yield a model, loading it if it is not cached, and keep it from eviction meanwhile.

        Also yields the bytes that the request must reserve for it: 0, unless the cache had no room.
        """
        with self._lock:
            if entry := self._entries.get(fit.id):
                self._entries.move_to_end(fit.id)
                entry.users += 1
        kept = entry is not None
        if entry is None:
            if (earlier := self._fits.get((owner, fit.name), fit)) != fit:
                self.drop(earlier.id)
            fitted = load()
            entry = _Entry(fitted, size_in_memory(fitted), owner, fit)
            kept = self._keep(entry)
        try:
            yield entry.fitted.copy_for_one_use(), 0 if kept else entry.size
        finally:
            with self._lock:
                entry.users -= 1
                is_last = entry.is_dropped and not entry.users
            if is_last:
                self._budget.adjust(-entry.size, "cached")

    def _keep(self, entry: _Entry) -> bool:
        """Add a model to the cache; return False if there is no room, or it is there already."""
        if not self._budget.adjust(entry.size, "cached"):
            return False
        with self._lock:
            kept = self._entries.setdefault(entry.fit.id, entry) is entry
            if kept and entry.fit.name:
                self._fits[entry.owner, entry.fit.name] = entry.fit
        if not kept:  # another request loaded it meanwhile
            self._budget.adjust(-entry.size, "cached")
        return kept

    def drop(self, fit_id: str) -> None:
        """Remove a fit from the cache. Its memory is free once no request is using it."""
        with self._lock:
            if not (entry := self._entries.pop(fit_id, None)):
                return
            if self._fits.get(name := (entry.owner, entry.fit.name)) == entry.fit:
                del self._fits[name]
            entry.is_dropped, is_idle = True, not entry.users
        if is_idle:
            self._budget.adjust(-entry.size, "cached")

    def _evict_one(self) -> bool:
        """Drop the least recently used idle model, and return whether there was one."""
        with self._lock:
            idle = next((key for key, entry in self._entries.items() if not entry.users), None)
        if idle is not None:
            self.drop(idle)
        return idle is not None

    async def keep_dropping_ended(self, store: ModelStore) -> None:
        """Ask the store about the cached fits in turn, and drop those replaced or deleted.

        It runs until cancelled. It only frees memory, since every request asks the store itself.
        """
        unchecked: list[str] = []
        while True:
            await anyio.sleep(_CHECK_SECONDS)
            with self._lock:
                unchecked = unchecked or list(self._entries)
            some, unchecked = unchecked[:_CHECKED_AT_ONCE], unchecked[_CHECKED_AT_ONCE:]
            with contextlib.suppress(UnavailableError):
                ask = anyio.to_thread.run_sync
                for fit_id in await ask(store.out_of_service, some) if some else ():
                    self.drop(fit_id)


def size_in_memory(fitted: Fitted) -> int:
    """Return the bytes of memory that a model takes, which has just been loaded."""
    fits = [each for each in (fitted, fitted.substitute) if each]
    forms = [each.form for each in fits]
    for form in forms:
        form.mahalanobis(np.zeros((1, form.size)))  # fills its caches, so that they count too
    size = _bytes_of([forms, [(f.calibration, f.error_bars, f.training_rows) for f in fits]], {})
    size += len(forms) * (24 + _BYTES_PER_NAME) * len(fitted.variables.sent.numbers)
    return size + 2**16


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
