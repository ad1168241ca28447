"""`Executor`, the protocol of whatever runs jobs' work, and helpers that report its crashes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol


class CrashError(Exception):
    """A failure that a chunk of work may itself be to blame for, and that counts against it.

    Its text is the cause, for the job's owner to read. Any other failure of a future is an outage,
    and is not counted.
    """


def attempt(work: Callable[[], Any]) -> Any:
    """Call `work`, and raise any error of its own as CrashError.

    Call this in the worker, so that no such error can pass for an outage.
    """
    try:
        return work()
    except Exception as error:  # whose message may quote the caller's data
        raise CrashError(f"it raised {type(error).__name__}") from None


def on_a_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a call on a thread of this process, and return its future as an executor would.

    It cannot be aborted, so it is for brief work.
    """
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(attempt(lambda: function(*arguments)))
        except CrashError as crash:
            future.set_exception(crash)

    threading.Thread(target=run, daemon=True).start()
    return future


class Executor(Protocol):
    """Somewhere to run the chunks of jobs: local processes, or a cluster."""

    spare: int  # places beyond the capacity, for short chunks while long ones fill it
    is_local: bool  # whether its work takes this machine's memory

    @property
    def problem(self) -> str | None:
        """The reason why no work can run at present, for /readyz, or None."""

    def capacity(self) -> int:
        """Return how many chunks may run at once. It is called often, so do any upkeep here."""

    def is_warm(self) -> bool:
        """Return whether a chunk would start at once, with no worker to start first."""

    def warm_up(self, count: int, then: Callable[[], None]) -> None:
        """Start workers for `count` more chunks, and call `then` as each becomes ready."""

    def submit(self, memory: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start `function(*arguments)`, which may take `memory` bytes, in another process.

        All of it must pickle.
        """

    def abort(self, future: Future[Any]) -> None:
        """Stop the work behind a future from `submit`, since its result is no longer wanted."""

    def close(self) -> None:
        """Stop all work, and let go of the processes or connections."""
