"""SQLite: one file, for the servers of one machine."""

import re
import sqlite3
import time
from pathlib import Path

import sqlalchemy as sa

from widecov.store.databases.backend import BUSY_SECONDS

FILE_NAME = "jobs.sqlite3"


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
