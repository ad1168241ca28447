"""Copying a store while it is in use: to a file, or from SQLite into PostgreSQL."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from widecov.errors import UnavailableError
from widecov.store import schema
from widecov.store.database import Database
from widecov.store.databases.sqlite import FILE_NAME, Sqlite

_ROWS_AT_ONCE = 1000


def back_up(directory: Path, url: str | None, target: Path) -> None:
    """Copy the store, from either database, to the SQLite file `target`.

    `target` is replaced only by a whole copy.
    """
    if target.resolve() == (directory / FILE_NAME).resolve():
        raise _refusal("That is the store itself. Name another file.")
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        if url:
            with (
                closing(Database(directory, url, upgrade=False)) as source,
                closing(Database(Path(name))) as copy,
            ):
                _copy(source, copy)
        else:
            _snapshot(directory, Path(name))
        Path(name, FILE_NAME).replace(target)


def copy_to_postgres(directory: Path, url: str) -> int:
    """Copy the SQLite store into PostgreSQL, and return the number of studies and models copied.

    The SQLite store stays as it is, even in its format.
    """
    with closing(Database(directory, url)) as target:
        _require_store(directory)
        with tempfile.TemporaryDirectory(dir=directory) as name:
            _snapshot(directory, Path(name))
            with closing(Database(Path(name))) as source:
                return _copy(source, target)


def _require_store(directory: Path) -> None:
    """Raise UnavailableError unless `directory` holds the store's SQLite file."""
    if not (directory / FILE_NAME).is_file():
        raise _refusal(f"There is no store in {directory}. Set WIDECOV_DATA_DIR.")


def _snapshot(directory: Path, folder: Path) -> None:
    """Copy the SQLite file from `directory` into `folder`, and check that the copy is sound."""
    _require_store(directory)
    try:
        with (
            closing(sqlite3.connect(directory / FILE_NAME)) as live,
            closing(sqlite3.connect(folder / FILE_NAME)) as copy,
        ):
            live.backup(copy)
            if (verdict := copy.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
    except sqlite3.Error as error:
        cause = Sqlite(directory / FILE_NAME).explain_error(error)
        raise _refusal(f"The store cannot be copied {cause}.") from None


def _copy(source: Database, target: Database) -> int:
    """Copy every table into an empty store in one transaction, and return the number of jobs."""
    count = sa.select(sa.func.count()).select_from(schema.jobs)
    with (
        source.transaction(may_take_long=True) as read,
        target.transaction(write=True, may_take_long=True) as write,
    ):
        if present := write.execute(count).scalar_one():
            raise _refusal(f"That database already holds {present} jobs. Copy into an empty one.")
        schema.stop_counting(write)
        write.execute(schema.totals.delete())
        for table in schema.metadata.sorted_tables:
            size = 1 if table is schema.pieces else _ROWS_AT_ONCE
            rows = read.execute(sa.select(table).execution_options(yield_per=size))
            for batch in rows.mappings().partitions():
                write.execute(table.insert(), list(map(dict, batch)))
        schema.start_counting(write)
        target.backend.after_bulk_change(write)
        return write.execute(count).scalar_one()


def _refusal(detail: str) -> UnavailableError:
    """Return the `storage_unavailable` error with this message."""
    return UnavailableError("storage_unavailable", detail)
