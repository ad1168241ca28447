"""The store's connections, its format and its transactions, on either database."""

import contextlib
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from widecov.errors import UnavailableError
from widecov.store import schema
from widecov.store.databases.backend import BUSY_SECONDS, Backend
from widecov.store.databases.postgres import Postgres
from widecov.store.databases.sqlite import FILE_NAME, Sqlite

_READERS = 3


class Database:
    """Connections are held open, since on a full disk a new one could not even read.

    Readers have their own, so that they never queue behind a writer who waits for the lock.
    """

    def __init__(self, directory: Path, url: str | None = None) -> None:
        """In PostgreSQL if there is a `url`, else in a SQLite file in `directory`."""
        self.backend: Backend = Postgres(url) if url else Sqlite(directory / FILE_NAME)
        self.now = sa.literal_column(f"({self.backend.clock})", sa.Double)
        self._engines = {
            write: sa.create_engine(
                self.backend.dialect,
                creator=self.backend.connect,
                poolclass=sa.QueuePool,
                pool_size=1 if write else _READERS,
                max_overflow=0,
                pool_timeout=BUSY_SECONDS,
                pool_pre_ping=bool(url),  # so that a restart of the database fails no request
                hide_parameters=True,
            )
            for write in (True, False)
        }
        try:
            self._migrate()
            with contextlib.ExitStack() as readers:
                for _ in range(_READERS):
                    self.backend.format(readers.enter_context(self.transaction()))
        except UnavailableError:
            self.close()
            raise

    def _migrate(self) -> None:
        with self.transaction(write=True) as db:
            found = self.backend.format(db)
            if found > schema.FORMAT:
                raise UnavailableError(
                    "storage_unavailable",
                    f"The store has format {found}, and this release reads up to {schema.FORMAT}. "
                    "Upgrade widecov, or use another store.",
                )
            if not found:
                schema.metadata.create_all(db, checkfirst=False)
            for step in schema.MIGRATIONS[found - 1 :] if found else ():
                step(db)
            if found != schema.FORMAT:
                self.backend.set_format(db, schema.FORMAT)

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sa.Connection]:
        try:
            with self._engines[write].begin() as db:
                self.backend.begin(db, write=write)
                yield db
        except sa.exc.TimeoutError:
            raise self.unusable(sqlite3.OperationalError("database is locked")) from None
        except (sa.exc.DBAPIError, OSError) as error:
            raise self.unusable(getattr(error, "orig", error)) from None

    def forget_deleted(self) -> None:
        """As far as is quick, wipe what the database still holds of rows that were deleted."""
        with contextlib.suppress(sa.exc.SQLAlchemyError), self._engines[True].connect() as db:
            self.backend.forget_deleted(db)

    def unusable(self, error: BaseException) -> UnavailableError:
        detail = f"The store {self.backend.place} cannot be used {self.backend.explain(error)}."
        return UnavailableError("storage_unavailable", detail)

    def close(self) -> None:
        for engine in self._engines.values():
            engine.dispose()


def damaged() -> UnavailableError:
    detail = "A stored record is damaged. Restore the store from a backup, or delete that job."
    return UnavailableError("storage_unavailable", detail)
