"""What the store needs from a database."""

from typing import Any, Protocol

import sqlalchemy as sa

BUSY_SECONDS = 5


class StaleConnectionError(OSError):
    """This connection cannot write, though a new one might."""


class Backend(Protocol):
    dialect: str
    clock: str  # SQL for the seconds since 1970, so that replicas need not agree on the time
    place: str  # for messages

    def connect(self) -> Any: ...

    def begin(self, db: sa.Connection, *, write: bool) -> None:
        """Readers see one moment. Writers go one at a time, in all processes together."""

    def format(self, db: sa.Connection) -> int:
        """0 for an empty store."""

    def set_format(self, db: sa.Connection, number: int) -> None: ...

    def after_copy(self, db: sa.Connection) -> None: ...

    def touch(self, db: sa.Connection) -> None:
        """The smallest real write."""

    def has_room(self, db: sa.Connection, size: int) -> bool:
        """For `size` more bytes, with enough left over to delete them again."""

    def use_reserve(self) -> None:
        """If the disk is full, give up the space that was kept back for this."""

    def tidy(self, db: sa.Connection) -> bool:
        """One short step of returning what was deleted to the disk; True if more remain.

        Outside a transaction.
        """

    def explain(self, error: BaseException) -> str:
        """The cause and the remedy."""
