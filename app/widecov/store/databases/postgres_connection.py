"""Connections to PostgreSQL that do not wait for ever on a database that has frozen."""

import time
from collections.abc import Generator
from typing import Any

import psycopg

from widecov.store.databases.backend import BUSY_SECONDS

SILENCE_SECONDS = 20.0
SETTINGS: dict[str, Any] = {
    "connect_timeout": BUSY_SECONDS,
    "client_encoding": "utf8",
    "prepare_threshold": None,  # a pooler may give each transaction another session
    "tcp_user_timeout": int(1000 * SILENCE_SECONDS),
    "keepalives_idle": 10,
    "keepalives_interval": 5,
}


class _Connection(psycopg.Connection[Any]):
    """A connection that gives up when the server has been silent for too long.

    A frozen server's kernel still acknowledges packets, so no TCP setting would notice.
    """

    bears_silence = False  # during work on the whole store, whose statements may take minutes

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """Run a psycopg operation; after a long silence, disconnect and raise OperationalError."""
        try:
            steps = gen if self.bears_silence else _with_silence_limit(gen)
            return super().wait(steps, *arguments, **options)
        except TimeoutError:
            self.pgconn.finish()
            raise psycopg.OperationalError("timeout") from None


def _with_silence_limit(steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    """Pass on the steps of a psycopg operation, and raise TimeoutError after a long silence.

    psycopg resumes its steps several times a second, with 0 if the socket is not ready.
    """
    heard = time.monotonic()
    try:
        state = next(steps)
        while True:
            if ready := (yield state):
                heard = time.monotonic()
            elif time.monotonic() - heard > SILENCE_SECONDS:
                raise TimeoutError
            state = steps.send(ready)
    except StopIteration as end:
        return end.value


def connect(url: str) -> psycopg.Connection[Any]:
    """Open a connection to the database at `url`."""
    try:
        return _Connection.connect(url, **SETTINGS)
    except UnicodeError:  # whose own message shows a byte of the password
        raise psycopg.OperationalError("invalid percent-encoding") from None
