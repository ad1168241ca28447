"""All that differs between SQLite and PostgreSQL."""

import re
import sqlite3
import time
from pathlib import Path
from typing import Any, Protocol

import sqlalchemy as sa

from widecov.errors import UnavailableError

FILE_NAME = "jobs.sqlite3"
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


class Sqlite:
    dialect, clock = "sqlite://", "(julianday('now') - 2440587.5) * 86400.0"

    def __init__(self, file: Path) -> None:
        self._file, self.place = file, f"in {file.parent}"

    def connect(self) -> sqlite3.Connection:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            self._file, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            _enter_wal(connection)
            for setting in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
                connection.execute(f"PRAGMA {setting}").fetchall()
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def begin(self, db: sa.Connection, *, write: bool) -> None:
        db.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")

    def format(self, db: sa.Connection) -> int:
        return int(db.exec_driver_sql("PRAGMA user_version").scalar_one())

    def set_format(self, db: sa.Connection, number: int) -> None:
        db.exec_driver_sql(f"PRAGMA user_version = {number}")

    def after_copy(self, db: sa.Connection) -> None:
        pass

    def forget_deleted(self, db: sa.Connection) -> None:
        # Every writer waits meanwhile, so a long reader, such as a backup, is not waited for.
        db.exec_driver_sql("PRAGMA busy_timeout = 100").all()
        try:
            db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").all()
        finally:
            db.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * BUSY_SECONDS}").all()

    def explain(self, error: BaseException) -> str:
        cause = str(error)
        if "locked" in cause:
            return f"({cause}); another program holds its lock. Try again shortly"
        if isinstance(error, OSError) or re.search("readonly|unable to open", cause):
            return f"({cause}). Point WIDECOV_DATA_DIR at a writable folder on a local disk"
        if re.search("full|I/O", cause):
            return f"({cause}); its disk may be full. What is stored is unharmed. Free some space"
        return (
            f"({cause}); it is damaged. Restore it from a backup, or move it away to start afresh"
        )


def _enter_wal(connection: sqlite3.Connection) -> None:
    """SQLite does not wait for this lock, and processes that start together contend for it."""
    deadline = time.monotonic() + 2 * BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


class Postgres:
    dialect, place = "postgresql+psycopg://", "in PostgreSQL"
    clock = "CAST(extract(epoch FROM clock_timestamp()) AS double precision)"

    def __init__(self, url: str) -> None:
        try:
            from widecov.jobs.postgres import connect
        except ImportError:
            raise UnavailableError(
                "storage_unavailable", "PostgreSQL needs the extra: pip install '.[postgres]'."
            ) from None
        self._connect = connect
        self._url = re.sub(r"^postgresql\+\w+://", "postgresql://", url.strip())

    def connect(self) -> Any:
        return self._connect(self._url, BUSY_SECONDS)

    def begin(self, db: sa.Connection, *, write: bool) -> None:
        # Set for the transaction alone, which also works through a connection pooler. A replica
        # that freezes while it holds the lock is cut off, so that the others can go on.
        limits = (
            f"SET LOCAL lock_timeout = '{BUSY_SECONDS}s'; "
            "SET LOCAL idle_in_transaction_session_timeout = '20s'"
        )
        level, lock = "REPEATABLE READ READ ONLY", ""
        if write:
            level, lock = "READ COMMITTED", "; SELECT pg_advisory_xact_lock(hashtext('widecov'))"
        db.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {level}; {limits}{lock}")

    def format(self, db: sa.Connection) -> int:
        if db.exec_driver_sql("SELECT to_regclass('widecov_format')").scalar() is None:
            return 0
        return int(db.exec_driver_sql("SELECT number FROM widecov_format").scalar_one())

    def set_format(self, db: sa.Connection, number: int) -> None:
        db.exec_driver_sql("DROP TABLE IF EXISTS widecov_format")
        db.exec_driver_sql(f"CREATE TABLE widecov_format AS SELECT {number} AS number")

    def after_copy(self, db: sa.Connection) -> None:
        sequence = "pg_get_serial_sequence('jobs', 'number')"
        db.exec_driver_sql(f"SELECT setval({sequence}, max(number)) FROM jobs")

    def forget_deleted(self, db: sa.Connection) -> None:
        pass  # its own vacuum does

    def explain(self, error: BaseException) -> str:
        """Never in the driver's words, which quote a malformed URL, password and all."""
        for pattern, explanation in _POSTGRES_FAULTS.items():
            if re.search(pattern, str(error)):
                return explanation
        return f"({type(error).__name__}). Check the database's URL, and its own log"


_POSTGRES_FAULTS = {
    "percent": "(its URL has a faulty escape). Write a % in the password as %25",
    "authentication failed|no password supplied|pg_hba": "(it refused the user or the password)",
    "(database|role) .* does not exist": "(the database or the user does not exist). Create it",
    "permission denied|read-only": "(this user may not write to it). Grant that",
    "already exists": "(it has other tables of the same names). Give widecov its own database",
    "lock timeout|locked": "(another program holds its lock). Try again shortly",
    "No space left": "(its disk is full). What is stored is unharmed. Free some space",
    "refused|closed|terminat|timeout|shutting|starting|resolve|translate|lost": (
        "(the database does not answer). What is stored is unharmed. Try again shortly"
    ),
}
