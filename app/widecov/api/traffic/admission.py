"""Admitting requests against a memory budget."""

import time
from collections.abc import Callable

import anyio

from widecov.errors import LimitError, UnavailableError
from widecov.runtime.budget import MemoryBudget

_POLL_SECONDS = 0.02


class ShortOfMemoryError(UnavailableError):
    """The budget cannot cover `needed` bytes now, but could once others finish."""

    def __init__(self, needed: int) -> None:
        super().__init__(
            "busy",
            "Other requests or jobs are using the server's memory budget. Try again shortly.",
        )
        self.needed = needed


class Ticket:
    """One request's share of the budget.

    Worker threads never wait for memory, as they would hold up the requests that could free it.
    They raise ShortOfMemoryError, and the event loop waits and runs them again.
    """

    def __init__(self, budget: MemoryBudget, patience: float, patience_with_jobs: float) -> None:
        self._budget = budget
        self._patience, self._patience_with_jobs = patience, patience_with_jobs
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
                behind_jobs = self._budget.held["jobs"] > 0 and self._patience_with_jobs > 0
                if self._patience <= 0 and not behind_jobs:
                    raise
            started = time.monotonic()
            self._budget.waiting_requests += 1
            try:
                await anyio.sleep(_POLL_SECONDS)
            finally:
                self._budget.waiting_requests -= 1
            if behind_jobs:
                self._patience_with_jobs -= time.monotonic() - started
            else:
                self._patience -= time.monotonic() - started
            go_on()
