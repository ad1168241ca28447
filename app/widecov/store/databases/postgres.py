"""The store's PostgreSQL backend, for replicas on several machines."""

import contextlib
import re
from collections.abc import Awaitable, Mapping
from typing import Any

import sqlalchemy as sa

from widecov.errors import UnavailableError
from widecov.store.databases import backend
from widecov.store.databases.backend import BUSY_SECONDS, StaleConnectionError, driver_connection

# For each pattern in a driver's error, the cause and the remedy. The first match is used.
_POSTGRES_FAULTS = {
    "percent": "(its URL has a faulty escape). Write a % in the password as %25",
    "authentication failed|no password supplied|pg_hba": "(it refused the user or the password)",
    "(database|role) .* does not exist|no such (database|user)": (
        "(the database or the user does not exist). Create it"
    ),
    "read-only": "(it is read-only). What is stored is unharmed, and writes resume when it is not",
    "permission denied": "(this user may not write to it). Grant that",
    "statement pooling": "(its pooler allows no transactions). Set pool_mode = transaction",
    "unsupported startup parameter": "(its pooler refuses a parameter of the URL). Remove that",
    "too many (clients|connections)|no more connections|connection slots": (
        "(it takes no more connections). Each server process needs five"
    ),
    "already exists": "(it has other tables of the same names). Give widecov its own database",
    "statement timeout": "(it took too long over a statement, and stopped it). Try again shortly",
    "lock timeout|locked": "(it is slow, or another program holds its lock). Try again shortly",
    "No space left": "(its disk is full). What is stored is unharmed. Free some space",
    "refused|closed|terminat|timeout|shutting|starting|resolve|translate|lost|crash|failing": (
        "(the database does not answer). What is stored is unharmed. Try again shortly"
    ),
}


class Postgres:
    """The store's backend for a PostgreSQL database, reached directly or through a pooler."""

    dialect, paramstyle, place = "postgresql+psycopg://", "pyformat", "in PostgreSQL"
    clock = "CAST(extract(epoch FROM clock_timestamp()) AS double precision)"

    def __init__(self, url: str) -> None:
        try:
            from widecov.store.databases.postgres_connection import connect
            from widecov.store.databases.postgres_quick_reader import QuickReader
        except ImportError:
            raise UnavailableError(
                "storage_unavailable", "PostgreSQL needs the extra: pip install '.[postgres]'."
            ) from None
        self._connect = connect
        self._url = re.sub(r"^postgresql\+\w+://", "postgresql://", url.strip())
        self._quick = QuickReader(self._url)

    def connect(self) -> Any:
        """Open a psycopg connection, which gives up on a server that stays silent."""
        return self._connect(self._url)

    def begin(self, db: sa.Connection, *, write: bool, may_take_long: bool) -> None:
        """Begin a transaction: a snapshot to read, or under one advisory lock to write.

        Raises StaleConnectionError if a writer's session is read-only.
        """
        # Set for the transaction alone, which also works through a connection pooler. A replica
        # that freezes while it holds the lock is cut off, so that the others can go on.
        lock_wait, longest = (0, 0) if may_take_long else (BUSY_SECONDS, backend.STATEMENT_SECONDS)
        limits = (
            f"SET LOCAL lock_timeout = '{lock_wait}s'; SET LOCAL statement_timeout = '{longest}s'; "
            "SET LOCAL idle_in_transaction_session_timeout = '20s'"
        )
        driver_connection(db).bears_silence = may_take_long
        level = "READ COMMITTED" if write else "REPEATABLE READ READ ONLY"
        db.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {level}; {limits}")
        lock = "pg_advisory_xact_lock(hashtext('widecov'))"
        mode = f"SELECT current_setting('transaction_read_only'), {lock}"
        if write and db.exec_driver_sql(mode).scalar() == "on":
            # A session keeps the mode that it began in. It is ended at the database, since a
            # pooler would otherwise hand it out again.
            with contextlib.suppress(sa.exc.DBAPIError):
                db.exec_driver_sql("SELECT pg_terminate_backend(pg_backend_pid())")
            db.invalidate()
            raise StaleConnectionError("read-only")

    def read_at_once(self, query: str, values: Mapping[str, str]) -> Awaitable[list[Any] | None]:
        """Send one small query, and return the future of its rows, or of None if that fails."""
        return self._quick.rows(query, values)

    def close(self) -> None:
        """Close the connection of `read_at_once`."""
        self._quick.close()

    def format(self, db: sa.Connection) -> int:
        """Return the schema version in the table `widecov_format`, or 0 with no such table."""
        # Ask the catalogue itself: a pooled session may have cached that the table is not there.
        table = "tablename = 'widecov_format' AND schemaname = ANY(current_schemas(false))"
        if not db.exec_driver_sql(f"SELECT 1 FROM pg_catalog.pg_tables WHERE {table}").first():
            return 0
        return int(db.exec_driver_sql("SELECT number FROM widecov_format").scalar_one())

    def set_format(self, db: sa.Connection, number: int) -> None:
        """Record the schema version, by creating the table `widecov_format` afresh."""
        db.exec_driver_sql("DROP TABLE IF EXISTS widecov_format")
        db.exec_driver_sql(f"CREATE TABLE widecov_format AS SELECT {number} AS number")

    def after_bulk_change(self, db: sa.Connection) -> None:
        """Advance the sequence of job numbers past every job, and renew the tables' statistics."""
        sequence = "pg_get_serial_sequence('jobs', 'number')"
        latest = f"greatest(max(number), nextval({sequence}))"
        if db.exec_driver_sql("SELECT 1 FROM jobs LIMIT 1").first():
            db.exec_driver_sql(f"SELECT setval({sequence}, {latest}) FROM jobs")
            db.exec_driver_sql("ANALYZE jobs, specs, models, pieces")

    def write_trivially(self, db: sa.Connection) -> None:
        """Rewrite the schema version unchanged, to learn whether writing works."""
        db.exec_driver_sql("UPDATE widecov_format SET number = number")

    def has_room(self, db: sa.Connection, size: int) -> bool:
        """Return True, since PostgreSQL reports a full disk only when a write fails."""
        return True

    def use_reserve(self) -> None:
        """Do nothing, since no disk space is set aside for emergencies under PostgreSQL."""

    def reclaim_space(self, db: sa.Connection) -> bool:
        """Return False, for nothing to do: PostgreSQL's own vacuum frees deleted rows' space."""
        return False

    def explain_error(self, error: BaseException) -> str:
        """Return a failure's cause and remedy, but never in the driver's words.

        Those quote a malformed URL, password and all.
        """
        for pattern, explanation in _POSTGRES_FAULTS.items():
            if re.search(pattern, str(error)):
                return explanation
        return f"({type(error).__name__}). Check the database's URL, and its own log"
