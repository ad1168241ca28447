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
FILE_NAME = "jobs.sqlite3"
_BUSY_SECONDS = 5


class Database:
    """Two connections, held open: on a full disk a new one could not even read.

    Readers have their own, so that they never queue behind a writer who waits for the lock.
    """

    def __init__(self, directory: Path) -> None:
        self._locks = {True: threading.Lock(), False: threading.Lock()}
        self._connections: dict[bool, sqlite3.Connection] = {}  # by whether it writes
        try:
            directory.mkdir(parents=True, exist_ok=True)
            for write in (True, False):
                self._connections[write] = connection = sqlite3.connect(
                    directory / FILE_NAME,
                    timeout=_BUSY_SECONDS,
                    isolation_level=None,
                    check_same_thread=False,
                )
                connection.row_factory = sqlite3.Row
                self._enter_wal(connection)
                connection.execute("PRAGMA synchronous = FULL")
                connection.execute("PRAGMA foreign_keys = ON")
            self._migrate()
        except (OSError, sqlite3.Error, UnavailableError) as error:
            self.close()
            if isinstance(error, UnavailableError):
                raise
            raise UnavailableError(
                "storage_unavailable",
                f"The job store in {directory} cannot be opened ({error}). Point WIDECOV_DATA_DIR "
                "at a writable folder on a local disk, or restore a damaged store from a backup.",
            ) from error

    def _enter_wal(self, connection: sqlite3.Connection) -> None:
        """SQLite does not wait for this lock, and processes that start together contend for it."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                connection.execute("PRAGMA journal_mode = WAL").fetchall()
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
        if not self._locks[write].acquire(timeout=_BUSY_SECONDS):
            raise unusable("database is locked")
        try:
            with self._connections[write] as connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
        except sqlite3.DatabaseError as error:
            raise unusable(str(error)) from error
        finally:
            self._locks[write].release()

    def close(self) -> None:
        for write, connection in self._connections.items():
            with self._locks[write]:
                connection.close()


def unusable(cause: str) -> UnavailableError:
    if "locked" in cause:
        remedy = "another program holds its lock. Stored jobs are unharmed. Try again shortly."
    elif any(word in cause for word in ("full", "I/O", "readonly", "unable to open")):
        remedy = "its disk may be full. Stored jobs are unharmed. Free some space, then try again."
    else:
        remedy = "it is damaged. Restore it from a backup, or move it away to start afresh."
    detail = f"The job store cannot be used ({cause}); {remedy}"
    return UnavailableError("storage_unavailable", detail)
