"""What the runner needs from whatever runs its work."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol


class CrashError(Exception):
    """The work may be to blame. Any other failure of a future is an outage, and is not counted.

    Its text is the cause, for the job's owner to read.
    """


def attempt(work: Callable[[], Any]) -> Any:
    """In the worker, so that no error of the work's own can pass for an outage."""
    try:
        return work()
    except Exception as error:  # whose message may quote the caller's data
        raise CrashError(f"it raised {type(error).__name__}") from None


def on_a_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """As `Executor.submit`, in this process. It cannot be aborted, so it is for brief work."""
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(attempt(lambda: function(*arguments)))
        except CrashError as crash:
            future.set_exception(crash)

    threading.Thread(target=run, daemon=True).start()
    return future


class Executor(Protocol):
    spare: int  # places beyond the capacity, for short chunks while long ones fill it
    is_local: bool  # so that its work takes this machine's memory

    @property
    def problem(self) -> str | None:
        """Why no work can run at present, for /readyz."""

    def capacity(self) -> int:
        """How many chunks may be in flight. Called often, and the place for upkeep."""

    def is_warm(self) -> bool:
        """Whether a chunk would start at once."""

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        """Get ready for that many more chunks, and call `then` as each place becomes so."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """In another process, so all of it must pickle."""

    def abort(self, future: Future[Any]) -> None: ...

    def close(self) -> None: ...
