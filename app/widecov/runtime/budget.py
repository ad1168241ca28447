"""One process's memory budget, which its requests, its cached models and its jobs share."""

import threading
from collections.abc import Callable
from typing import Literal

Use = Literal["reserved", "cached", "jobs"]  # "reserved" is what requests hold


class MemoryBudget:
    """A thread-safe count of the bytes held by requests, cached models and jobs, within a total."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.held: dict[Use, int] = {"reserved": 0, "cached": 0, "jobs": 0}
        self.waiting_requests = 0
        self.promised = 0  # bytes kept from every other use, for a job that has waited long
        self.reclaim: Callable[[], bool] = lambda: False  # frees something cached, if it can
        self._lock = threading.Lock()

    def adjust(self, change: int, use: Use = "reserved") -> bool:
        """Add `change` bytes to the count for `use`, and return False if they do not fit.

        `use` says who holds them: requests ("reserved"), cached models or jobs. Cached models are
        evicted if that would make room. Giving bytes back always succeeds.
        """
        while True:
            with self._lock:
                lack = sum(self.held.values()) + change - self.total
                lack += 0 if use == "jobs" else self.promised
                if change <= 0 or lack <= 0:
                    self.held[use] += change
                    return True
            if lack > self.held["cached"] or not self.reclaim():
                return False
