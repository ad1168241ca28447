"""What the runner needs from whatever runs its chunks."""

from concurrent.futures import Future
from typing import Protocol

from widecov.simulation.tally import Tally
from widecov.simulation.trials import Chunk

ChunkFuture = Future[list[Tally]]


class ChunkExecutor(Protocol):
    problem: str | None  # why no work can run at present, for /readyz
    spare: int  # places beyond the capacity, for short chunks while long ones fill it

    def capacity(self) -> int:
        """How many chunks may be in flight. Called often, and the place for upkeep."""

    def submit(self, spec_json: str, chunk: Chunk) -> ChunkFuture: ...

    def abort(self, future: ChunkFuture) -> None: ...

    def is_outage(self, error: BaseException) -> bool:
        """Whether a failure says nothing against the chunk itself."""

    def close(self) -> None: ...
