"""Jobs as runners see them: chunks to lease, renew and commit.

A lease only avoids wasted work. What keeps a result from counting twice is that committing it
deletes its chunk, in the same transaction.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from widecov.simulation.trials import Chunk
from widecov.store import models, studies
from widecov.store.database import Database
from widecov.store.records import ACTIVE, ACTIVE_STATUSES
from widecov.store.schema import chunks, jobs

LEASE_SECONDS = 5.0
_MOST_CRASHES = 5
_KINDS: dict[str, Any] = {"study": studies, "model": models}  # each has work, commit and give_up


@dataclass(frozen=True)
class Lease:
    job: int
    position: int
    kind: str
    chunk: Chunk

    @property
    def row(self) -> sa.ColumnElement[bool]:
        return sa.and_(chunks.c.job == self.job, chunks.c.position == self.position)


class ChunkQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    def lease(self, most_operations: float = 1e300) -> Lease | None:
        """The next chunk of the job that has been served least, so short jobs pass long ones."""
        now = self._database.now
        # A lease far in the future was written before the clock was set back.
        free = sa.not_(chunks.c.leased_until.between(now, now + 2 * LEASE_SECONDS))
        own = (chunks.c.job == jobs.c.number, free, chunks.c.operations <= most_operations)
        first = sa.select(chunks.c.position).where(*own).order_by(chunks.c.position).limit(1)
        query = sa.select(jobs.c.number, first.scalar_subquery(), jobs.c.kind)
        query = query.where(ACTIVE, first.exists())
        query = query.order_by(jobs.c.served, jobs.c.status == "running", jobs.c.number).limit(1)
        with self._database.transaction() as db:  # an idle runner takes no write lock
            if not db.execute(query).first():
                return None
        with self._database.transaction(write=True) as db:
            if not (found := db.execute(query).first()):
                return None
            job, position, kind = found
            taken = chunks.update().where(chunks.c.job == job, chunks.c.position == position)
            taken = taken.values(leased_until=now + LEASE_SECONDS)
            columns = chunks.c["cell", "start", "stop", "operations"]
            chunk = Chunk(*db.execute(taken.returning(*columns)).one())
            # Charged for all of its owner's jobs, so that each key gets the same share.
            theirs = jobs.alias()
            beside = (theirs.c.owner == jobs.c.owner, theirs.c.status.in_(ACTIVE_STATUSES))
            count = sa.select(sa.func.count()).where(*beside).scalar_subquery()
            started = {"status": "running", "started_at": sa.func.coalesce(jobs.c.started_at, now)}
            served = jobs.c.served + sa.literal(chunk.operations, sa.Double) * count
            db.execute(jobs.update().where(jobs.c.number == job).values(served=served, **started))
        return Lease(job, position, kind, chunk)

    def work(self, lease: Lease) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
        """A function and its arguments, for another process; None if it is no longer wanted."""
        with self._database.transaction() as db:
            wanted = db.execute(sa.select(chunks.c.job).where(lease.row)).first()
            return _KINDS[lease.kind].work(db, lease.job, lease.chunk) if wanted else None

    def renew(self, leases: Collection[Lease]) -> list[Lease]:
        """Returns those that are no longer wanted: cancelled, deleted or done elsewhere."""
        renewal = chunks.update().values(leased_until=self._database.now + LEASE_SECONDS)
        with self._database.transaction(write=True) as db:
            return [lease for lease in leases if not db.execute(renewal.where(lease.row)).rowcount]

    def release(self, lease: Lease, crash: str | None = None) -> None:
        """Give a chunk back. One that keeps killing its worker fails its job."""
        freed = {"leased_until": 0, "crashes": chunks.c.crashes + int(crash is not None)}
        query = chunks.update().where(lease.row).values(freed).returning(chunks.c.crashes)
        with self._database.transaction(write=True) as db:
            if (db.execute(query).scalar() or 0) >= _MOST_CRASHES:
                error = (
                    f"A worker failed {_MOST_CRASHES} times on the same work ({crash}). If it was "
                    "killed, it may lack memory."
                )
                _KINDS[lease.kind].give_up(self._database, db, lease.job, error)

    def give_up(self, lease: Lease, error: str) -> None:
        with self._database.transaction(write=True) as db:
            _KINDS[lease.kind].give_up(self._database, db, lease.job, error)

    def commit(self, lease: Lease, result: Any) -> None:
        with self._database.transaction(write=True) as db:
            if db.execute(chunks.delete().where(lease.row)).rowcount:
                _KINDS[lease.kind].commit(self._database, db, lease.job, lease.chunk, result)
        if lease.kind == "model":
            self._database.forget_deleted()

    def purge(self, days: float) -> None:
        """Remove the jobs that finished longer ago than that."""
        with self._database.transaction(write=True) as db:
            db.execute(jobs.delete().where(jobs.c.finished_at < self._database.now - 86400 * days))
        self._database.forget_deleted()
