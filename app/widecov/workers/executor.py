"""What the runner needs from whatever runs its work."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol


class Executor(Protocol):
    problem: str | None  # why no work can run at present, for /readyz
    spare: int  # places beyond the capacity, for short chunks while long ones fill it

    def capacity(self) -> int:
        """How many chunks may be in flight. Called often, and the place for upkeep."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """In another process, so all of it must pickle."""

    def abort(self, future: Future[Any]) -> None: ...

    def is_outage(self, error: BaseException) -> bool:
        """Whether a failure says nothing against the chunk itself."""

    def close(self) -> None: ...
