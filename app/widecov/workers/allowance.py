"""The jobs' share of the memory budget, by which neither jobs nor requests starve the other."""

import time

from widecov.runtime.budget import MemoryBudget

SMALL_BYTES = 2**25  # work up to this size is part of what a worker takes anyway
_LARGEST_SHARE = 15 / 16  # of the budget for one chunk, so that small requests are still answered
_PATIENCE_SECONDS = 10  # after which a waiting job is promised its memory ahead of requests


class Allowance:
    """The jobs' access to the memory budget, in turn with requests.

    Waiting requests go first, until a job has waited too long while no other job held memory.
    """

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._waiting_since: float | None = None

    def reserve(self, memory: int) -> int | None:
        """Reserve for work that needs `memory` bytes. Return the bytes held, or None to wait."""
        budget, now = self._budget, time.monotonic()
        size = min(memory, int(_LARGEST_SHARE * budget.total)) if memory > SMALL_BYTES else 0
        its_turn = not size or budget.promised or not budget.waiting_requests
        if its_turn and budget.adjust(size, "jobs"):
            self.stop_waiting()
            return size
        if self._waiting_since is None or budget.held["jobs"]:
            self._waiting_since = now
        budget.promised = size if now - self._waiting_since > _PATIENCE_SECONDS else 0
        return None

    def stop_waiting(self) -> None:
        """Note that no job waits for memory, and withdraw any promise of it."""
        self._waiting_since, self._budget.promised = None, 0

    def give_back(self, size: int) -> None:
        """Return to the budget the bytes that `reserve` held."""
        self._budget.adjust(-size, "jobs")
