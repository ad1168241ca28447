"""The store's SQLite backend: one file, for the servers of one machine."""

import contextlib
import functools
import os
import re
import shutil
import sqlite3
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from widecov.store.databases import backend
from widecov.store.databases.backend import BUSY_SECONDS, driver_connection

FILE_NAME = "jobs.sqlite3"
_INCREMENTAL = 2  # the auto_vacuum under which a file can shrink
_STEP_PAGES = (64, 4096)  # the fewest and the most that one step returns to the disk
_STEPS_BETWEEN_CHECKS = 10**6  # of a statement's time; about 10 ms of work
_RESERVE_BYTES = 2**22  # a deletion writes about a 400th of what it frees


class Sqlite:
    """The store's backend for a SQLite file, which it keeps usable on a full disk."""

    dialect, paramstyle = "sqlite://", "named"
    clock = "(julianday('now') - 2440587.5) * 86400.0"

    def __init__(self, file: Path) -> None:
        self._file, self.place = file, f"in {file.parent}"
        self._reserve, self._may_rewrite = _DiskReserve(file.parent), True
        self._quick: sqlite3.Connection | None = None

    def connect(self) -> sqlite3.Connection:
        """Open the SQLite file, creating it if need be, with a write-ahead log and full syncs."""
        self._file.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            self._file, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            _enter_wal(connection)
            # Overwriting a deleted model would need as much free space again, so it is left for
            # `reclaim_space` to remove.
            for setting in ("synchronous = FULL", "foreign_keys = ON", "secure_delete = FAST"):
                connection.execute(f"PRAGMA {setting}").fetchall()
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def begin(self, db: sa.Connection, *, write: bool, may_take_long: bool) -> None:
        """Begin a transaction, which takes the file's write lock at once if it is to write.

        Only a reader has a time limit. A writer's time goes into writing to the disk, and would
        have to be spent again.
        """
        is_late = None if write or may_take_long else _time_limit()
        driver_connection(db).set_progress_handler(is_late, _STEPS_BETWEEN_CHECKS)
        db.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")

    async def read_at_once(self, query: str, values: Mapping[str, str]) -> list[Any] | None:
        """Return the rows of one small query, or None if the file is locked or cannot be read.

        It takes less time than handing it to a thread would, and never waits for a lock.
        """
        try:
            if self._quick is None:
                address = f"{self._file.resolve().as_uri()}?mode=ro"
                self._quick = sqlite3.connect(address, timeout=0, uri=True, check_same_thread=False)
            return self._quick.execute(query, values).fetchall()
        except sqlite3.Error:
            return None

    def close(self) -> None:
        """Close the connection of `read_at_once`."""
        if self._quick is not None:
            self._quick.close()

    def format(self, db: sa.Connection) -> int:
        """Return the schema version, kept as SQLite's `user_version`; 0 for an empty store."""
        return int(db.exec_driver_sql("PRAGMA user_version").scalar_one())

    def set_format(self, db: sa.Connection, number: int) -> None:
        """Record the schema version as SQLite's `user_version`."""
        db.exec_driver_sql(f"PRAGMA user_version = {number}")

    def after_bulk_change(self, db: sa.Connection) -> None:
        """Do nothing: SQLite numbers new jobs after the others, and plans by the indexes alone."""

    def write_trivially(self, db: sa.Connection) -> None:
        """Rewrite the schema version unchanged, to learn whether writing works."""
        self.set_format(db, self.format(db))

    def has_room(self, db: sa.Connection, size: int) -> bool:
        """Return whether `size` more bytes fit both in the write-ahead log and in the file.

        A write goes to the log first. If the file cannot then grow, the log stays for good.
        """
        pages, unused, page = _pragmas(db, "page_count", "freelist_count", "page_size")
        growth = (pages - unused) * page + size - self._file.stat().st_size
        return self._reserve.free_bytes() >= size + max(growth, 0) + _RESERVE_BYTES // 2

    def use_reserve(self) -> None:
        """Delete the file that holds emergency disk space, if the disk is nearly full."""
        self._reserve.use_if_needed()

    def reclaim_space(self, db: sa.Connection) -> bool:
        """Empty the write-ahead log, shrink the file a step, and return whether to call again.

        After the last step, the space that is set aside for a full disk is restored.
        """
        # Every writer waits meanwhile, so a long reader, such as a backup, is not waited for.
        db.exec_driver_sql("PRAGMA busy_timeout = 100").all()
        try:
            if _pragmas(db, "wal_checkpoint(TRUNCATE)") == [0] and self._shrink(db):
                return True
            self._reserve.restore()
            return False
        finally:
            db.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * BUSY_SECONDS}").all()

    def _shrink(self, db: sa.Connection) -> bool:
        """Return some unused pages to the disk, and say whether there was anything to do.

        A file that cannot shrink yet is rewritten once, if there is room, so that it can.
        """
        mode, pages, unused, page = _pragmas(
            db, "auto_vacuum", "page_count", "freelist_count", "page_size"
        )
        room = self._reserve.free_bytes() // page
        if mode == _INCREMENTAL and unused:
            step = min(max(room // 8, _STEP_PAGES[0]), _STEP_PAGES[1])
            script = f"PRAGMA incremental_vacuum({step})"
        elif mode != _INCREMENTAL and self._may_rewrite and room > 2 * (pages - unused):
            self._may_rewrite = False
            script = f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM"
        else:
            return False
        driver_connection(db).executescript(script)  # `execute` would stop after the first page
        return True

    def explain_error(self, error: BaseException) -> str:
        """Return SQLite's message with its likely cause and a remedy, worded to end a sentence."""
        cause = str(error)
        if "locked" in cause:
            return f"({cause}); another program holds its lock. Try again shortly"
        if "interrupted" in cause:
            return "(it took too long over a statement, and stopped it). Try again shortly"
        if "No space" not in cause and (
            isinstance(error, OSError) or re.search("readonly|unable to open", cause)
        ):
            return f"({cause}). Point WIDECOV_DATA_DIR at a writable folder on a local disk"
        if re.search("full|free|I/O|No space", cause):
            remedy = "Delete some models, or free other space"
            return f"({cause}); its disk may be full. What is stored is unharmed. {remedy}"
        return (
            f"({cause}); it is damaged. Restore it from a backup, or move it away to start afresh"
        )


def _time_limit() -> Callable[[], bool]:
    """Return a progress handler that stops a statement `STATEMENT_SECONDS` after its first call."""
    started = functools.cache(time.monotonic)
    return lambda: time.monotonic() - started() > backend.STATEMENT_SECONDS


def _pragmas(db: sa.Connection, *names: str) -> list[int]:
    """Run each named SQLite PRAGMA, and return the first value that each gives."""
    return [db.exec_driver_sql(f"PRAGMA {name}").scalar_one() for name in names]


def _enter_wal(connection: sqlite3.Connection) -> None:
    """Switch to write-ahead logging, and retry while the file is locked.

    SQLite does not wait for this lock, and processes that start together contend for it.
    """
    deadline = time.monotonic() + 2 * BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


class _DiskReserve:
    """A file that keeps space back on the store's disk, since even a deletion needs some."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / "reserve"

    def free_bytes(self) -> int:
        """Return the disk's free bytes, not counting those that the reserve file holds."""
        return shutil.disk_usage(self._file.parent).free

    def use_if_needed(self) -> None:
        """Delete the reserve's file if the disk is nearly full."""
        with contextlib.suppress(OSError):
            if self.free_bytes() < _RESERVE_BYTES // 2:
                self._file.unlink()

    def restore(self) -> None:
        """Grow the reserve file back towards its full size, as far as the disk can spare."""
        with contextlib.suppress(OSError):
            held = self._file.stat().st_size if self._file.exists() else 0
            more = min(_RESERVE_BYTES - held, self.free_bytes() - 3 * _RESERVE_BYTES // 4)
            if more > 0:
                with self._file.open("ab") as file:
                    file.write(os.urandom(more))  # zeros may be compressed away
