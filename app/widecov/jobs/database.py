"""The SQLite file: its schema, its version and its transactions."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from widecov.errors import UnavailableError

# Entry k takes the schema from version k to k + 1. Append; never edit.
MIGRATIONS = (
    (
        """CREATE TABLE jobs (
            number INTEGER PRIMARY KEY AUTOINCREMENT,
            id TEXT NOT NULL UNIQUE,
            owner TEXT NOT NULL,
            idempotency_key TEXT,
            preset TEXT,
            status TEXT NOT NULL,
            done INTEGER NOT NULL DEFAULT 0,
            total INTEGER NOT NULL,
            served REAL NOT NULL,
            error TEXT,
            created_at REAL NOT NULL,
            started_at REAL,
            finished_at REAL,
            UNIQUE (owner, idempotency_key))""",
        "CREATE INDEX jobs_by_status ON jobs (status)",
        # Apart from `jobs`, whose rows are rewritten with every chunk.
        """CREATE TABLE specs (
            job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
            outline TEXT NOT NULL,
            spec TEXT NOT NULL)""",
        # Work still to do. A chunk's row goes in the transaction that adds its result.
        """CREATE TABLE chunks (
            job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
            position INTEGER NOT NULL,
            cell INTEGER NOT NULL,
            start INTEGER NOT NULL,
            stop INTEGER NOT NULL,
            operations REAL NOT NULL,
            crashes INTEGER NOT NULL DEFAULT 0,
            leased_until REAL NOT NULL DEFAULT 0,
            PRIMARY KEY (job, position)) WITHOUT ROWID""",
        """CREATE TABLE tallies (
            job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
            cell INTEGER NOT NULL,
            tallies TEXT NOT NULL,
            PRIMARY KEY (job, cell))""",
    ),
)
_BUSY_SECONDS = 10


class Database:
    """One connection, held open: on a full disk a new one could not even read."""

    def __init__(self, directory: Path) -> None:
        self._lock = threading.Lock()
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                directory / "jobs.sqlite3",
                timeout=_BUSY_SECONDS,
                isolation_level=None,
                check_same_thread=False,
            )
            self._connection.row_factory = sqlite3.Row
            self._enter_wal()
            self._connection.execute("PRAGMA synchronous = FULL")
            self._connection.execute("PRAGMA foreign_keys = ON")
        except (OSError, sqlite3.Error) as error:
            raise UnavailableError(
                "storage_unavailable",
                f"The job store in {directory} cannot be opened ({error}). Point WIDECOV_DATA_DIR "
                "at a writable folder on a local disk.",
            ) from error
        try:
            self._migrate()
        except UnavailableError:
            self.close()
            raise

    def _enter_wal(self) -> None:
        """SQLite does not wait for this lock, and processes that start together contend for it."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._connection.execute("PRAGMA journal_mode = WAL").fetchall()
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    def _migrate(self) -> None:
        with self.transaction(write=True) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                raise UnavailableError(
                    "storage_unavailable",
                    f"The job store has format {version}, and this release reads up to "
                    f"{len(MIGRATIONS)}. Upgrade widecov, or use another WIDECOV_DATA_DIR.",
                )
            for number, statements in enumerate(MIGRATIONS[version:], version + 1):
                for statement in statements:
                    db.execute(statement)
                db.execute(f"PRAGMA user_version = {number}")

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                with self._connection:
                    self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield self._connection
            except sqlite3.OperationalError as error:
                raise UnavailableError(
                    "storage_unavailable",
                    f"The job store cannot be used ({error}); its disk may be full. Stored jobs "
                    "are unharmed. Free some space, then try again.",
                ) from error

    def close(self) -> None:
        with self._lock:
            self._connection.close()
