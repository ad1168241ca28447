"""The store's connections, transactions and schema upgrades, on SQLite or PostgreSQL."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from widecov.errors import UnavailableError
from widecov.store import migrations, schema
from widecov.store.databases.backend import BUSY_SECONDS, Backend, StaleConnectionError
from widecov.store.databases.postgres import Postgres
from widecov.store.databases.sqlite import FILE_NAME, Sqlite

_READERS = 3
_CONNECTIONS_TRIED = 5  # a pooler may hold several stale connections
_REFUSAL_SECONDS = 60  # how long a write that found no room counts against the store's health
_PROBE_SECONDS, _RETRY_SECONDS = 10, 1  # until the next trial write, after a success and a failure


class Database:
    """An open database of jobs and models, with its schema up to date, that begins transactions.

    Connections are held open, since on a full disk a new one could not even read. Readers have
    their own, so that they never queue behind a writer who waits for the lock.
    """

    def __init__(self, directory: Path, url: str | None = None, *, upgrade: bool = True) -> None:
        """Open the store in PostgreSQL if there is a `url`, else in SQLite in `directory`.

        Without `upgrade`, a store of an earlier format is refused and left as it is.
        """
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
        self._write_failure: str | None = None  # why the latest write failed, if it did
        self._next_probe = 0.0
        self._refused_size, self._refused_until = 0, 0.0
        try:
            self.backend.use_reserve()
            self._migrate(upgrade)
            self.reclaim_space()
            with contextlib.ExitStack() as readers:
                for _ in range(0 if url else _READERS):  # a pooler may not have that many at once
                    self.backend.format(readers.enter_context(self.transaction()))
        except UnavailableError:
            self.close()
            raise

    def _migrate(self, upgrade: bool) -> None:
        """Bring the schema up to date if it is not, and explain a failure for lack of disk."""
        with self.transaction() as db:  # so that a server can start while the store is read-only
            if (found := self._known_format(db)) == schema.FORMAT:
                return
        if found and not upgrade:
            raise UnavailableError(
                "storage_unavailable",
                f"The store has format {found}, which this release would have to upgrade, and "
                "earlier ones could then not use it. Back it up with the release that wrote it.",
            )
        try:
            self._upgrade(may_take_long=found > 0)
        except UnavailableError as error:
            if not found or "full" not in error.detail:
                raise
            raise UnavailableError(
                error.code,
                f"The store {self.backend.place} must be upgraded, and its disk has no room for "
                "that. It is unharmed. Make the disk larger; or run `widecov store backup "
                "FOLDER/jobs.sqlite3` to another disk, and set WIDECOV_DATA_DIR to that folder.",
            ) from None

    def _known_format(self, db: sa.Connection) -> int:
        """Return the store's schema version; raise UnavailableError if it is too new to read."""
        if (found := self.backend.format(db)) > schema.FORMAT:
            raise UnavailableError(
                "storage_unavailable",
                f"The store has format {found}, and this release reads up to {schema.FORMAT}. "
                "Upgrade widecov, or use another store.",
            )
        return found

    def _upgrade(self, *, may_take_long: bool) -> None:
        """Create the tables of an empty store, or run the migrations that an older one lacks."""
        with self.transaction(write=True, may_take_long=may_take_long) as db:
            # Another server may have been quicker.
            if (found := self._known_format(db)) != schema.FORMAT:
                migrations.upgrade(db, found)
                self.backend.set_format(db, schema.FORMAT)
                self.backend.after_bulk_change(db)

    @contextmanager
    def transaction(
        self, *, write: bool = False, may_take_long: bool = False
    ) -> Iterator[sa.Connection]:
        """Yield a connection in a transaction, which is committed unless the block raises.

        Any failure of the database is raised as UnavailableError. `may_take_long` lifts the time
        limits, for work on the whole store.
        """
        try:
            with self._begin(write, may_take_long) as db:
                yield db
                db.commit()
        except (sa.exc.TimeoutError, sa.exc.DBAPIError, OSError) as error:
            busy = isinstance(error, sa.exc.TimeoutError)
            locked = sqlite3.OperationalError("database is locked")
            refusal = self._unusable_error(locked if busy else getattr(error, "orig", error))
            self._note_outcome(write, refusal.detail)
            raise refusal from None
        self._note_outcome(write, None)

    def _begin(
        self, write: bool, may_take_long: bool, tries: int = _CONNECTIONS_TRIED
    ) -> sa.Connection:
        """Begin a transaction, and try another connection if the first has gone stale."""
        with contextlib.ExitStack() as unless_begun:
            db = unless_begun.enter_context(self._engines[write].connect())
            try:
                self.backend.begin(db, write=write, may_take_long=may_take_long)
                unless_begun.pop_all()
                return db
            except StaleConnectionError:
                if tries == 1:
                    raise
        return self._begin(write, may_take_long, tries - 1)

    def _note_outcome(self, write: bool, failure: str | None) -> None:
        """Record whether a write failed, for the health check, and schedule the next test write."""
        if write:
            self._write_failure = failure
            self._next_probe = time.monotonic() + (_RETRY_SECONDS if failure else _PROBE_SECONDS)

    def as_text(self, query: sa.Select[Any]) -> str:
        """Return a query as the SQL that the backend's `read_at_once` takes."""
        dialect = type(self._engines[False].dialect)(paramstyle=self.backend.paramstyle)  # type: ignore[call-arg]
        return str(query.compile(dialect=dialect))

    def essential_write(self) -> AbstractContextManager[sa.Connection]:
        """Begin a small transaction that must work on a full disk too, such as a deletion."""
        self.backend.use_reserve()
        return self.transaction(write=True)

    def require_room(self, db: sa.Connection, size: int) -> None:
        """Raise UnavailableError unless the disk has room for `size` more bytes."""
        if not self.backend.has_room(db, size):
            self._refused_size, self._refused_until = size, time.monotonic() + _REFUSAL_SECONDS
            raise self._no_room_error()

    def _no_room_error(self) -> UnavailableError:
        """Return the error that says that the store's disk is too full."""
        return self._unusable_error(sqlite3.OperationalError("too little of the disk is free"))

    def probe_writes(self) -> None:
        """Try a write to learn the store's health, unless a recent write has already shown it."""
        if time.monotonic() >= self._next_probe:
            with self.transaction(write=True) as db:
                self.backend.write_trivially(db)
            self.reclaim_space()

    def require_healthy(self) -> None:
        """Raise UnavailableError while the store cannot be read or written.

        It waits for no write lock, and goes by how the latest write ended.
        """
        size = self._refused_size if time.monotonic() < self._refused_until else 0
        with self.transaction() as db:
            self.backend.format(db)
            if not self.backend.has_room(db, size):
                raise self._no_room_error()
        if failure := self._write_failure:
            raise UnavailableError("storage_unavailable", failure)

    def reclaim_space(self) -> None:
        """Wipe what was deleted and return its space to the disk, as far as is possible now."""
        more = True
        with contextlib.suppress(sa.exc.SQLAlchemyError, sqlite3.Error, OSError):
            while more:  # other writers get their turns between the steps
                with self._engines[True].connect() as db:
                    more = self.backend.reclaim_space(db)

    def _unusable_error(self, error: BaseException) -> UnavailableError:
        """Return the `storage_unavailable` error for a database failure, with its remedy."""
        cause = self.backend.explain_error(error)
        detail = f"The store {self.backend.place} cannot be used {cause}."
        return UnavailableError("storage_unavailable", detail)

    def close(self) -> None:
        """Close every connection."""
        self.backend.close()
        for engine in self._engines.values():
            engine.dispose()


def damaged_record_error() -> UnavailableError:
    """Return the error for a stored record that cannot be parsed."""
    detail = "A stored record is damaged. Restore the store from a backup, or delete that job."
    return UnavailableError("storage_unavailable", detail)
