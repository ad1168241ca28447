"""Who may compute now. Work runs beside work of its own size, so none waits behind a larger one."""

import math
import time
from dataclasses import dataclass

import anyio

from widecov.api.telemetry import metrics
from widecov.errors import UnavailableError
from widecov.runtime.guard import Cost


@dataclass(frozen=True)
class Lane:
    name: str
    slots: anyio.CapacityLimiter
    # The most that belongs here. Processor time catches whatever the estimates miss.
    body_bytes: float = math.inf
    memory: float = math.inf
    operations: float = math.inf
    seconds: float = math.inf

    def suits(self, cost: Cost, body_bytes: int = 0, seconds: float = 0) -> bool:
        return (
            body_bytes <= self.body_bytes
            and cost.memory <= self.memory
            and cost.operations <= self.operations
            and seconds <= self.seconds
        )


def make_lanes(cores: int) -> tuple[Lane, ...]:
    """Lightest first."""
    return (
        # Small requests are mostly interpreter time, and only slow each other down side by side.
        Lane("quick", anyio.CapacityLimiter(1), 2**20, 2**24, 2e8, 0.5),
        Lane("medium", anyio.CapacityLimiter(cores), 2**24, 2**28, 1e11, 5),
        Lane("heavy", anyio.CapacityLimiter(cores)),
    )


class Turn:
    """One request's slot. Used on the event loop."""

    def __init__(self, patience: float) -> None:
        self.lane: Lane | None = None
        self._patience = patience
        self._waiting = anyio.CancelScope()

    async def take(self, lane: Lane) -> None:
        """Give up the present slot, if any, and wait for one in `lane`."""
        self.leave()
        started = time.monotonic()
        try:
            lane.slots.acquire_on_behalf_of_nowait(self)
            self.lane = lane
        except anyio.WouldBlock:
            with anyio.move_on_after(self._patience) as self._waiting:
                await lane.slots.acquire_on_behalf_of(self)
                self.lane = lane
        waited = time.monotonic() - started
        self._patience -= waited
        metrics.WAITS.labels(lane.name).observe(waited)
        if self.lane is None:
            raise UnavailableError(
                "busy",
                f"The server is busy with other requests of this size, and none ended in "
                f"{waited:.0f} s. Try again shortly, or raise WIDECOV_QUEUE_WAIT_SECONDS.",
            )

    def stop_waiting(self) -> None:
        self._patience = 0
        self._waiting.cancel()

    def leave(self) -> None:
        if self.lane is not None:
            self.lane.slots.release_on_behalf_of(self)
            self.lane = None
