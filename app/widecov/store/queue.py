"""The queue of jobs' chunks (units of work), which runners lease, renew and commit.

A lease only avoids wasted work. What keeps a result from counting twice is that committing it
deletes its chunk, in the same transaction.
"""

import itertools
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from typing import Any

import sqlalchemy as sa

from widecov.simulation.trials import Chunk
from widecov.store import models, studies
from widecov.store.database import Database
from widecov.store.records import IS_ACTIVE
from widecov.store.schema import MAY_EXPIRE, chunks, jobs

_LEASE_SECONDS = 5.0
# While the store is locked or away, every lease lapses. So a lapsed lease is first marked overdue,
# which shows that the store can be written, and its holder then gets this much longer.
_OVERDUE_SECONDS = 1.5
_MOST_CRASHES = 5  # of one chunk, after which its job fails
_CRASHES_BEFORE_RUNNING_ALONE = 2
# The module for each kind of job. Each has `call_for_chunk`, `commit_result` and `give_up`.
_KINDS: dict[str, Any] = {"study": studies, "model": models}
_PURGED_JOBS, _PURGED_BYTES = 500, 2**28  # in one transaction, so that other writers wait little
_FREE = chunks.c.holder.is_(None)


@dataclass(frozen=True)
class Lease:
    """A runner's claim on one chunk of a job, which lapses unless it is renewed."""

    job: int
    position: int
    kind: str
    chunk: Chunk
    crashes: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def row_condition(self) -> sa.ColumnElement[bool]:
        """The SQL condition that selects the leased chunk."""
        return sa.and_(chunks.c.job == self.job, chunks.c.position == self.position)

    @property
    def held_condition(self) -> sa.ColumnElement[bool]:
        """The SQL condition that selects the leased chunk only while this lease holds it."""
        return sa.and_(self.row_condition, chunks.c.holder == self.token)

    @property
    def is_suspect(self) -> bool:
        """Whether the chunk has crashed so often that it must run alone.

        A further crash is then not held against any other chunk.
        """
        return self.crashes >= _CRASHES_BEFORE_RUNNING_ALONE


class ChunkQueue:
    """The chunks of work that all jobs still need, shared by every server on the store."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def offer(self, most_operations: float = 1e300, most_memory: int = 2**62) -> Lease | None:
        """Return an untaken lease on the next chunk of work within the limits, or None.

        `take` puts the lease in force. The chunk is of the job that has been served least, so short
        jobs pass long ones. Looking needs no write lock.
        """
        suits = (chunks.c.operations <= most_operations, chunks.c.memory <= most_memory)
        first = sa.select(chunks.c.position).where(chunks.c.job == jobs.c.number, _FREE, *suits)
        first = first.order_by(chunks.c.position).limit(1)
        query = sa.select(jobs.c.number, first.scalar_subquery(), jobs.c.kind)
        query = query.where(IS_ACTIVE, first.exists())
        query = query.order_by(jobs.c.served, jobs.c.status == "running", jobs.c.number).limit(1)
        with self.database.transaction() as db:
            if not (found := db.execute(query).first()):
                return None
            job, position, kind = found
            row = db.execute(sa.select(chunks).filter_by(job=job, position=position)).one()
        chunk = Chunk(*(getattr(row, each.name) for each in fields(Chunk)))
        return Lease(job, position, kind, chunk, row.crashes)

    def count_unleased(self, most: int) -> int:
        """Return how many chunks have no lease, counting up to `most`."""
        with self.database.transaction() as db:
            return len(db.execute(sa.select(chunks.c.job).where(_FREE).limit(most)).all())

    def take(self, lease: Lease) -> bool:
        """Take an offered lease and mark its job running. Return False if another was quicker."""
        now = self.database.now
        taken = chunks.update().where(lease.row_condition, _FREE)
        taken = taken.values(holder=lease.token, **self._renewed_columns())
        started = {"status": "running", "started_at": sa.func.coalesce(jobs.c.started_at, now)}
        # Not in the WHERE clause, or SQLite would read every job that the owner has ever had.
        owner = sa.select(jobs.c.owner).filter_by(number=lease.job).correlate(None)
        owners_jobs = sa.func.count().filter(jobs.c.owner == owner.scalar_subquery())
        with self.database.transaction(write=True) as db:
            if not db.execute(taken).rowcount:
                return False
            # The charge is multiplied by the owner's active jobs, so that owners get equal shares.
            count = db.execute(sa.select(owners_jobs).where(IS_ACTIVE)).scalar_one()
            served = jobs.c.served + sa.literal(lease.chunk.operations * count, sa.Double)
            db.execute(jobs.update().filter_by(number=lease.job).values(served=served, **started))
        return True

    def _renewed_columns(self) -> dict[str, Any]:
        """Return the column values that give a lease its full term from now, and not overdue."""
        return {"leased_until": self.database.now + _LEASE_SECONDS, "doubted": 0}

    def call_for_chunk(self, lease: Lease) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
        """Return the function and arguments that do a chunk, or None if the lease is lost.

        Both can be sent to another process.
        """
        with self.database.transaction() as db:
            wanted = db.execute(sa.select(chunks.c.job).where(lease.held_condition)).first()
            return _KINDS[lease.kind].call_for_chunk(db, lease.job, lease.chunk) if wanted else None

    def renew(self, leases: Collection[Lease]) -> list[Lease]:
        """Extend the leases, and return those that are lost.

        A lease is lost if its chunk was cancelled, deleted, done elsewhere, or taken back.
        """
        renewal = chunks.update().values(self._renewed_columns())
        with self.database.transaction(write=True) as db:
            return [
                lease
                for lease in leases
                if not db.execute(renewal.where(lease.held_condition)).rowcount
            ]

    def take_back_lapsed(self) -> int:
        """Free the chunks of servers that have died or stalled, and return how many."""
        now = self.database.now
        # A lease far in the future was written before the clock was set back.
        in_force = chunks.c.leased_until.between(now, now + 2 * _LEASE_SECONDS)
        lapsed = sa.and_(chunks.c.holder > "", ~in_force)
        with self.database.transaction() as db:
            if not db.execute(sa.select(chunks.c.job).where(lapsed)).first():
                return 0
        with self.database.transaction(write=True) as db:
            overdue = {"doubted": 1, "leased_until": now + _OVERDUE_SECONDS}
            db.execute(chunks.update().where(lapsed, chunks.c.doubted == 0).values(overdue))
            query = sa.select(chunks.c.holder).where(lapsed, chunks.c.doubted == 1)
            for token in (tokens := db.execute(query).scalars().all()):
                self._free(db, token, "the server that held it died or stalled")
        return len(tokens)

    def release(self, lease: Lease, crash: str | None = None) -> None:
        """Give a chunk back undone. `crash` is the cause, if the chunk may be to blame."""
        with self.database.transaction(write=True) as db:
            self._free(db, lease.token, crash)

    def _free(self, db: sa.Connection, token: str, crash: str | None) -> None:
        """End the lease with that token, count any crash, and fail the job after too many."""
        freed = {"holder": None, "crashes": chunks.c.crashes + int(crash is not None)}
        query = chunks.update().filter_by(holder=token).values(freed)
        row = db.execute(query.returning(chunks.c.job, chunks.c.crashes)).first()
        if crash and row and row.crashes >= _MOST_CRASHES:
            kind = db.execute(sa.select(jobs.c.kind).filter_by(number=row.job)).scalar_one()
            error = (
                f"The same work was tried {_MOST_CRASHES} times and never ended; the last time, "
                f"{crash}. If a process was killed, it may lack memory: send less, or give the "
                "server more."
            )
            _KINDS[kind].give_up(self.database, db, row.job, error)

    def give_up(self, lease: Lease, error: str) -> None:
        """Mark the job of a leased chunk as failed with `error`."""
        with self.database.transaction(write=True) as db:
            _KINDS[lease.kind].give_up(self.database, db, lease.job, error)

    def commit(self, lease: Lease, result: Any) -> None:
        """Store a chunk's result and delete the chunk, unless that has been done already."""
        with self.database.transaction(write=True) as db:
            if db.execute(chunks.delete().where(lease.row_condition)).rowcount:
                _KINDS[lease.kind].commit_result(self.database, db, lease.job, lease.chunk, result)
        if lease.kind == "model":
            self.database.reclaim_space()

    def purge(self, days: float) -> bool:
        """Delete some of the jobs that ended over `days` ago, and return whether there were any.

        The fit that answers to a name is spared.
        """
        # As a subquery, the clock is read once and can bound a search of the index.
        ended_by = sa.select(self.database.now - 86400 * days).scalar_subquery()
        query = sa.select(jobs.c.number, jobs.c.bytes).where(jobs.c.finished_at < ended_by)
        query = query.where(MAY_EXPIRE).order_by(jobs.c.finished_at).limit(_PURGED_JOBS)
        with self.database.essential_write() as db:
            old = db.execute(query).all()
            before = itertools.accumulate((job.bytes for job in old), initial=0)
            numbers = [job.number for job, size in zip(old, before) if size < _PURGED_BYTES]  # noqa: B905
            db.execute(jobs.delete().where(jobs.c.number.in_(numbers)))
        self.database.reclaim_space()
        return bool(numbers)
