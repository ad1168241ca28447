"""The jobs' share of the memory budget. Neither they nor the requests can starve the other."""

import time

from widecov.runtime.budget import MemoryBudget

SMALL_BYTES = 2**25  # work up to this size is part of what a worker takes anyway
_MOST = 15 / 16  # of the budget, so that small requests are still answered
_PATIENCE_SECONDS = 10


class Allowance:
    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._waiting_since: float | None = None

    def reserve(self, memory: int) -> int | None:
        """The bytes now held for work that needs `memory`, or None if it has to wait."""
        budget, now = self._budget, time.monotonic()
        size = min(memory, int(_MOST * budget.total)) if memory > SMALL_BYTES else 0
        its_turn = not size or budget.promised or not budget.waiting_requests
        if its_turn and budget.adjust(size, "jobs"):
            self.stop_waiting()
            return size
        if self._waiting_since is None or budget.held["jobs"]:
            self._waiting_since = now
        budget.promised = size if now - self._waiting_since > _PATIENCE_SECONDS else 0
        return None

    def stop_waiting(self) -> None:
        self._waiting_since, self._budget.promised = None, 0

    def give_back(self, size: int) -> None:
        self._budget.adjust(-size, "jobs")
