"""Admitting requests against a memory budget."""

import threading
import time
from collections.abc import Callable

import anyio

from widecov.errors import LimitError, UnavailableError

_POLL_SECONDS = 0.02


class ShortOfMemoryError(UnavailableError):
    """The budget cannot cover `needed` bytes now, but could once others finish."""

    def __init__(self, needed: int) -> None:
        super().__init__(
            "busy", "Other requests are using the server's memory budget. Try again shortly."
        )
        self.needed = needed


class MemoryBudget:
    def __init__(self, total: int, wait_seconds: float) -> None:
        self.total = total
        self.wait_seconds = wait_seconds
        self.reserved = self.cached = 0  # by requests, and by models
        self.reclaim: Callable[[], bool] = lambda: False  # frees something cached, if it can
        self._lock = threading.Lock()

    def adjust(self, change: int, *, cached: bool = False) -> bool:
        while True:
            with self._lock:
                if change <= 0 or self.reserved + self.cached + change <= self.total:
                    self.cached += change * cached
                    self.reserved += change * (not cached)
                    return True
            if self.reserved + change > self.total or not self.reclaim():
                return False


class Ticket:
    """One request's share of the budget.

    Worker threads never wait for memory, as they would hold up the requests that could free it.
    They raise ShortOfMemoryError, and the event loop waits and runs them again.
    """

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._patience = budget.wait_seconds
        self._held = 0
        self.used = 0

    def claim(self, size: int) -> None:
        """Call before allocating `size` more bytes."""
        if self.used + size > self._held:
            self.hold(self.used + size)
        self.used += size

    def hold(self, total: int) -> None:
        """Make the share exactly `total` bytes."""
        self.require_possible(total)
        if not self._budget.adjust(total - self._held):
            raise ShortOfMemoryError(total)
        self._held = total

    def require_possible(self, total: int) -> None:
        if total > self._budget.total:
            raise LimitError(
                "memory_limit",
                f"This request needs about {total / 2**20:,.0f} MiB, and the server's budget is "
                f"{self._budget.total / 2**20:,.0f} MiB. Send less, use a binary format, ask for "
                "`factors` rather than dense outputs, or raise WIDECOV_MEMORY_BUDGET_BYTES.",
            )

    def close(self) -> None:
        self.hold(0)

    def shrink_to(self, total: int) -> None:
        self.hold(min(total, self._held))

    async def wait_for(self, total: int, go_on: Callable[[], None]) -> None:
        """`hold`, with the patience that this request has left. `go_on` may end the wait."""
        while True:
            try:
                return self.hold(total)
            except ShortOfMemoryError:
                if self._patience <= 0:
                    raise
            started = time.monotonic()
            await anyio.sleep(_POLL_SECONDS)
            self._patience -= time.monotonic() - started
            go_on()
