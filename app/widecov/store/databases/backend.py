"""`Backend`, the operations that the store needs from SQLite or PostgreSQL."""

from typing import Any, Protocol

import sqlalchemy as sa

BUSY_SECONDS = 5  # the longest wait for a lock or a connection


class StaleConnectionError(OSError):
    """The error for a database connection that cannot write, though a new one might."""


class Backend(Protocol):
    """The operations that differ between databases, which `Database` is written against."""

    dialect: str  # SQLAlchemy's URL scheme
    clock: str  # SQL for the seconds since 1970, so that replicas need not agree on the time
    place: str  # where the store is, for messages

    def connect(self) -> Any:
        """Open a connection of the database's own driver."""

    def begin(self, db: sa.Connection, *, write: bool) -> None:
        """Begin a transaction on `db`.

        A reader sees one moment. Writers go one at a time, in all processes together.
        """

    def format(self, db: sa.Connection) -> int:
        """Return the store's format, which is its schema version, or 0 for an empty store."""

    def set_format(self, db: sa.Connection, number: int) -> None:
        """Record the store's format, which is its schema version."""

    def after_copy(self, db: sa.Connection) -> None:
        """Make new jobs' numbers follow those of the jobs that have just been copied in."""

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
