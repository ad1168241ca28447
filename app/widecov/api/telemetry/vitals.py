"""How things stand in each process of one server, so that any of them can speak for all.

Each writes its own to a shared folder several times a second. A file that has gone stale is that
of a process that has died, or that uvicorn is about to replace.
"""

import contextlib
import os
import time
from dataclasses import dataclass
from pathlib import Path

import anyio
import orjson

from widecov.api.state import Service
from widecov.runtime.threads import threads_in_use

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_WRITE_SECONDS, _STALE_SECONDS = 0.2, 3.0


@dataclass(frozen=True)
class Vitals:
    memory: dict[str, int]
    running_requests: dict[str, int]  # by lane
    waiting_requests: dict[str, int]
    blas_threads: int
    running_chunks: int
    runner_silent_seconds: float
    runner_problem: str | None

    @classmethod
    def of(cls, service: Service) -> "Vitals":
        lanes = {lane.name: lane.slots.statistics() for lane in service.lanes}
        return cls(
            {str(use): size for use, size in service.budget.held.items()},
            {name: lane.borrowed_tokens for name, lane in lanes.items()},
            {name: lane.tasks_waiting for name, lane in lanes.items()},
            threads_in_use(),
            service.runner.running_chunks,
            service.runner.silent_seconds,
            service.runner.problem,
        )


def _own_file(service: Service) -> Path | None:
    folder = service.settings.server_processes > 1 and os.environ.get(SHARED_FOLDER)
    return Path(folder, f"{os.getpid()}.vitals") if folder else None


def of_every_process(service: Service) -> list[Vitals]:
    found = [Vitals.of(service)]
    if own := _own_file(service):
        for file in {*own.parent.glob("*.vitals")} - {own}:
            with contextlib.suppress(OSError, ValueError):
                if time.time() - file.stat().st_mtime < _STALE_SECONDS:
                    found.append(Vitals(**orjson.loads(file.read_bytes())))
    return found


async def keep_publishing(service: Service) -> None:
    while own := _own_file(service):
        with contextlib.suppress(OSError):
            own.with_suffix(".new").write_bytes(orjson.dumps(Vitals.of(service)))
            own.with_suffix(".new").replace(own)
        await anyio.sleep(_WRITE_SECONDS)
