"""What the store needs from a database."""

from typing import Any, Protocol

import sqlalchemy as sa

BUSY_SECONDS = 5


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

    def forget_deleted(self, db: sa.Connection) -> None:
        """Outside a transaction."""

    def explain(self, error: BaseException) -> str:
        """The cause and the remedy."""
