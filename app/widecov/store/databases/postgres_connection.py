"""Connections to PostgreSQL that do not wait for ever on a database that has frozen."""

import asyncio
import time
from collections.abc import Generator, Mapping
from typing import Any

import psycopg
from psycopg import pq

SILENCE_SECONDS = 20.0
_QUICK_SECONDS = 1  # for a quick read; and after one has failed, until the next is tried
_SETTINGS: dict[str, Any] = {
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


def connect(url: str, seconds: int) -> psycopg.Connection[Any]:
    """Open a connection to the database at `url`, waiting at most `seconds` for it."""
    try:
        return _Connection.connect(url, connect_timeout=seconds, **_SETTINGS)
    except UnicodeError:  # whose own message shows a byte of the password
        raise psycopg.OperationalError("invalid percent-encoding") from None


class QuickReader:
    """A connection on which the event loop runs small queries, one at a time and one trip each.

    It speaks to libpq itself, since a cursor would take longer than the database does.
    """

    def __init__(self, url: str) -> None:
        self._url, self._turn = url, asyncio.Lock()
        self._connection: psycopg.AsyncConnection[Any] | None = None
        self._loop: asyncio.AbstractEventLoop | None = None  # that watches the connection's socket
        self._socket, self._has_input = 0, asyncio.Event()
        self._resting_until = 0.0

    async def rows(self, query: str, values: Mapping[str, str]) -> list[Any] | None:
        """Return a query's rows as text; or None if the database has just failed, or been slow."""
        async with self._turn:
            if time.monotonic() < self._resting_until:
                return None
            try:
                async with asyncio.timeout(_QUICK_SECONDS):
                    return await self._ask(query, values)
            except BaseException as error:  # a cancellation too would leave its answer unread
                self.close()
                self._resting_until = time.monotonic() + _QUICK_SECONDS
                if isinstance(error, psycopg.Error | OSError):
                    return None
                raise

    async def _ask(self, query: str, values: Mapping[str, str]) -> list[Any]:
        """Connect if need be, send a query with its time limit, and wait for its rows."""
        loop = asyncio.get_running_loop()
        if self._connection is None:
            self._connection = await psycopg.AsyncConnection.connect(self._url, **_SETTINGS)
            self._socket = self._connection.pgconn.socket
            loop.add_reader(self._socket, self._take_input, self._connection.pgconn)
            self._loop = loop
        link = self._connection.pgconn
        quoted = pq.Escaping(link).escape_literal
        text = query % {key: quoted(value.encode()).decode() for key, value in values.items()}
        # Statements that are sent together are one transaction, also for a pooler.
        link.send_query(f"SET LOCAL statement_timeout = '{_QUICK_SECONDS}s'; {text}".encode())
        results = []
        while True:
            while link.is_busy():
                self._has_input.clear()
                await self._has_input.wait()
            if (result := link.get_result()) is None:
                break
            results.append(result)
        if not results or (last := results[-1]).status != pq.ExecStatus.TUPLES_OK:
            raise psycopg.OperationalError("the query failed")
        cells = ([last.get_value(i, j) for j in range(last.nfields)] for i in range(last.ntuples))
        return [[cell and cell.decode() for cell in row] for row in cells]

    def _take_input(self, link: pq.abc.PGconn) -> None:
        """Read what the server has sent, or drop a connection that it has ended."""
        try:
            link.consume_input()
        except psycopg.Error:
            self.close()
        self._has_input.set()

    def close(self) -> None:
        """Drop the connection, if there is one, without waiting for the server."""
        if self._loop is not None:
            self._loop.remove_reader(self._socket)
        if self._connection is not None:
            self._connection.pgconn.finish()
        self._connection = self._loop = None
