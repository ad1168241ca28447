"""Small queries to PostgreSQL from the event loop, for the lookup that every score begins with."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import psycopg
from psycopg import pq

from widecov.store.databases.postgres_connection import SETTINGS

_QUICK_SECONDS = 1  # for a query; and after a failure, until another connection is tried


class QuickReader:
    """A connection on which the event loop runs small queries, in turn and in one round trip each.

    It speaks to libpq itself, since a cursor would take longer than the database does. After any
    failure or delay it drops the connection, and answers None until it has another.
    """

    def __init__(self, url: str) -> None:
        self._url, self._resting_until = url, 0.0
        self._connecting: asyncio.Task[None] | None = None
        self._connection: psycopg.AsyncConnection[Any] | None = None
        self._stop_watching: Callable[[], object] = lambda: None
        # Each query with the future of its rows. The first has been sent.
        self._waiting = deque[tuple[bytes, asyncio.Future[list[Any] | None]]]()
        self._rows: list[Any] | None = None  # of the last statement that has been answered
        self._deadline: asyncio.TimerHandle | None = None

    def rows(self, query: str, values: Mapping[str, str]) -> Awaitable[list[Any] | None]:
        """Send a query now, or as soon as it is its turn, and return the future of its rows."""
        answer: asyncio.Future[list[Any] | None] = asyncio.get_running_loop().create_future()
        if self._connection is None:
            if not self._connecting and time.monotonic() >= self._resting_until:
                self._connecting = asyncio.create_task(self._connect())
            answer.set_result(None)
            return answer
        self._waiting.append((b"", answer))
        try:
            quoted = pq.Escaping(self._connection.pgconn).escape_literal
            text = query % {key: quoted(value.encode()).decode() for key, value in values.items()}
            # Statements that are sent together are one transaction, also for a pooler.
            text = f"SET LOCAL statement_timeout = '{_QUICK_SECONDS}s'; {text}"
            self._waiting[-1] = text.encode(), answer
            if len(self._waiting) == 1:
                self._send_next(self._connection.pgconn)
        except psycopg.Error:
            self.close()
        return answer

    async def _connect(self) -> None:
        """Open the connection, and have the event loop watch its socket."""
        try:
            connection = await psycopg.AsyncConnection.connect(self._url, **SETTINGS)
        except (psycopg.Error, OSError):
            self._resting_until = time.monotonic() + _QUICK_SECONDS
        else:
            loop, socket = asyncio.get_running_loop(), connection.pgconn.socket
            loop.add_reader(socket, self._take_input, connection.pgconn)
            self._connection, self._stop_watching = connection, lambda: loop.remove_reader(socket)
        finally:
            self._connecting = None

    def _send_next(self, link: pq.abc.PGconn) -> None:
        """Send the first of the waiting queries, and start the clock on it."""
        self._deadline = asyncio.get_running_loop().call_later(_QUICK_SECONDS, self.close)
        link.send_query(self._waiting[0][0])

    def _take_input(self, link: pq.abc.PGconn) -> None:
        """Read what the server has sent. Once a query has ended, answer it and send the next."""
        try:
            link.consume_input()
            while self._waiting and not link.is_busy():
                if (result := link.get_result()) is not None:
                    self._rows = _rows_as_text(result)
                    continue
                self._answer_first(self._rows)
                if self._waiting:
                    self._send_next(link)
        except psycopg.Error:
            self.close()

    def _answer_first(self, rows: list[Any] | None) -> None:
        """Give the first waiting query its rows, unless its request has been cancelled."""
        if self._deadline:
            self._deadline.cancel()
        if not (answer := self._waiting.popleft()[1]).done():
            answer.set_result(rows)
        self._rows = None

    def close(self) -> None:
        """Drop the connection without waiting for the server, and answer None to every query."""
        if self._connecting:
            self._connecting.cancel()
        if self._connection:
            self._stop_watching()
            self._connection.pgconn.finish()
        self._connection, self._resting_until = None, time.monotonic() + _QUICK_SECONDS
        while self._waiting:
            self._answer_first(None)


def _rows_as_text(result: pq.abc.PGresult) -> list[Any] | None:
    """Return the rows of a statement's result, or None if it has failed or is no query."""
    if result.status != pq.ExecStatus.TUPLES_OK:
        return None
    cells = ([result.get_value(i, j) for j in range(result.nfields)] for i in range(result.ntuples))
    return [[cell and cell.decode() for cell in row] for row in cells]
