"""What a server knows of the workers of a Dask cluster, and which of them a chunk should go to."""

import random
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from widecov.errors import listing
from widecov.runtime.release import release

_IDLE_BYTES = 2**28  # that a worker takes before any work
_LATE_SECONDS = 6  # without a heartbeat, which even a large cluster sends every five
_LONGEST_GAP_SECONDS = 2  # that counts between two reports, in case this server stood still


@dataclass(eq=False)
class Worker:
    """One worker of the cluster, as the scheduler last reported it."""

    address: str
    stall_seconds: float
    release: str | None = None  # of widecov; None until it has answered
    threads: int = 1
    memory_limit: int = 0  # bytes, near which Dask pauses and then kills it; 0 for none
    tasks: int = 0  # that it had, of any server
    own_tasks: int = 0  # that this server has given it and still awaits
    still_seconds: float = 0.0  # since it was last heard of while taking work
    _heartbeat: float = 0.0
    _reported_at: float = field(default_factory=time.monotonic)

    def update(self, report: Mapping[str, Any]) -> None:
        """Take in the scheduler's description of this worker."""
        self.threads, self.memory_limit = report["nthreads"], report["memory_limit"] or 0
        counts = report["metrics"].get("task_counts", {})
        self.tasks = sum(counts.get(state, 0) for state in ("executing", "ready", "cancelled"))
        now = time.monotonic()
        if report["last_seen"] != self._heartbeat and report["status"] == "running":
            self.still_seconds = 0.0
        else:
            self.still_seconds += min(now - self._reported_at, _LONGEST_GAP_SECONDS)
        self._heartbeat, self._reported_at = report["last_seen"], now

    @property
    def is_stalled(self) -> bool:
        """Whether it has long sent no heartbeat, or been paused by Dask for lack of memory."""
        return self.still_seconds > self.stall_seconds

    @property
    def is_usable(self) -> bool:
        """Whether it may be given work: it runs this very release, and has not stalled."""
        return self.release == release() and not self.is_stalled

    def shortfall(self, memory: int) -> int:
        """Return the bytes by which its memory limit is too low for work that needs `memory`."""
        return max(memory + _IDLE_BYTES - self.memory_limit, 0) if self.memory_limit else 0

    def cause_of_death(self, memory: int) -> str:
        """Return why work that needs `memory` bytes ended with this worker, for a job's error."""
        if not self.shortfall(memory):
            return "its Dask worker died"
        return (
            f"its Dask worker died, whose limit of {self.memory_limit / 2**20:,.0f} MiB is too low "
            f"for work that may take {memory / 2**20:,.0f} MiB; raise its --memory-limit"
        )


def best_for(memory: int, workers: Collection[Worker]) -> Worker | None:
    """Return the usable worker with the least to do, among those with the most of that memory.

    A price is an upper estimate, so work that no limit covers is still tried, on the largest.
    """

    def preference(worker: Worker) -> tuple[float, ...]:
        load = max(worker.tasks, worker.own_tasks) + worker.own_tasks
        is_late = worker.still_seconds > _LATE_SECONDS
        return worker.shortfall(memory), is_late, load / worker.threads, random.random()

    return min((each for each in workers if each.is_usable), key=preference, default=None)


def why_none_is_usable(workers: Collection[Worker]) -> str | None:
    """Return the reason why no worker can be given work, for /readyz; or None if one can."""
    if any(each.is_usable for each in workers):
        return None
    if stalled := [each.address for each in workers if each.is_stalled]:
        return (
            f"No Dask worker can take work. These are frozen, or paused for lack of memory: "
            f"{listing(stalled)}. Restart them."
        )
    if others := ", ".join(sorted({each.release for each in workers if each.release})):
        return (
            f"No Dask worker runs this server's release of widecov, {release()}; they have "
            f"{others}. Install the same one on them."
        )
    return "The Dask scheduler has no workers."
