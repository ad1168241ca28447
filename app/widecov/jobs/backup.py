"""Copying the store while it is in use."""

import sqlite3
from contextlib import closing
from pathlib import Path

from widecov.errors import UnavailableError
from widecov.jobs.database import FILE_NAME, unusable


def back_up(directory: Path, target: Path) -> None:
    """`target` is replaced only by a whole copy, as of one moment."""
    source, partial = directory / FILE_NAME, target.with_name(target.name + ".partial")
    if not source.is_file():
        raise UnavailableError(
            "storage_unavailable", f"There is no store in {directory}. Set WIDECOV_DATA_DIR."
        )
    if target.exists() and target.samefile(source):
        raise UnavailableError(
            "storage_unavailable", "That is the store itself. Name another file."
        )
    partial.write_bytes(b"")
    try:
        with closing(sqlite3.connect(source)) as live, closing(sqlite3.connect(partial)) as copy:
            live.backup(copy)
            if (verdict := copy.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
        partial.replace(target)
    except sqlite3.DatabaseError as error:
        raise unusable(str(error)) from error
    finally:
        partial.unlink(missing_ok=True)
