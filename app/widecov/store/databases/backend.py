"""`Backend`, the operations that the store needs from SQLite or PostgreSQL."""

from collections.abc import Awaitable, Mapping
from typing import Any, Protocol

import sqlalchemy as sa

BUSY_SECONDS = 5  # the longest wait for a lock or a connection
STATEMENT_SECONDS = 15.0  # after which the database itself stops a statement


class StaleConnectionError(OSError):
    """The error for a database connection that cannot write, though a new one might."""


class Backend(Protocol):
    """The operations that differ between databases, which `Database` is written against."""

    dialect: str  # SQLAlchemy's URL scheme
    paramstyle: str  # how `read_at_once` takes its values by name, in the DB-API's word
    clock: str  # SQL for the seconds since 1970, so that replicas need not agree on the time
    place: str  # where the store is, for messages

    def connect(self) -> Any:
        """Open a connection of the database's own driver."""

    def begin(self, db: sa.Connection, *, write: bool, may_take_long: bool) -> None:
        """Begin a transaction on `db`.

        A reader sees one moment. Writers go one at a time, in all processes together. Each
        statement has `STATEMENT_SECONDS`, unless the transaction `may_take_long`.
        """

    def read_at_once(self, query: str, values: Mapping[str, str]) -> Awaitable[list[Any] | None]:
        """Start one small query from the event loop, on a connection of its own; await its rows.

        Numbers may come as text. The result is None if the rows cannot be had quickly, whatever
        the cause. A transaction then waits for them, or says what is wrong.
        """

    def close(self) -> None:
        """Close the connection of `read_at_once`."""

    def format(self, db: sa.Connection) -> int:
        """Return the store's format, which is its schema version, or 0 for an empty store."""

    def set_format(self, db: sa.Connection, number: int) -> None:
        """Record the store's format, which is its schema version."""

    def after_bulk_change(self, db: sa.Connection) -> None:
        """Make new jobs' numbers and the plans of queries suit the rows of a copy or an upgrade."""

    def write_trivially(self, db: sa.Connection) -> None:
        """Make the smallest real write, to learn whether writing works."""

    def has_room(self, db: sa.Connection, size: int) -> bool:
        """Return whether `size` more bytes fit, with enough left over to delete them again."""

    def use_reserve(self) -> None:
        """Free the disk space that was set aside for emergencies, if the disk is nearly full."""

    def reclaim_space(self, db: sa.Connection) -> bool:
        """Take one short step of freeing deleted data's space, and return whether more remain.

        Call it outside a transaction.
        """

    def explain_error(self, error: BaseException) -> str:
        """Return the cause of a failure and its remedy, worded to end a message."""


def driver_connection(db: sa.Connection) -> Any:
    """Return the driver's own connection, which `Backend.connect` opened, behind SQLAlchemy's."""
    return db.connection.driver_connection
