"""Jobs as runners see them: chunks to lease, renew and commit.

A lease only avoids wasted work. What keeps a result from counting twice is that committing it
deletes its chunk, in the same transaction.
"""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from typing import Any

import sqlalchemy as sa

from widecov.simulation.trials import Chunk
from widecov.store import models, names, studies
from widecov.store.database import Database
from widecov.store.records import ACTIVE, ACTIVE_STATUSES
from widecov.store.schema import chunks, jobs

LEASE_SECONDS = 5.0
# While the store is locked or away, every lease lapses. So a holder gets this much longer, from a
# moment at which the store could be written.
DOUBT_SECONDS = 1.5
MOST_CRASHES = 5
_SHARED_CRASHES = 2
_KINDS: dict[str, Any] = {"study": studies, "model": models}  # each has work, commit and give_up
_FREE = chunks.c.holder.is_(None)


@dataclass(frozen=True)
class Lease:
    job: int
    position: int
    kind: str
    chunk: Chunk
    crashes: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def row(self) -> sa.ColumnElement[bool]:
        return sa.and_(chunks.c.job == self.job, chunks.c.position == self.position)

    @property
    def held(self) -> sa.ColumnElement[bool]:
        return sa.and_(self.row, chunks.c.holder == self.token)

    @property
    def is_suspect(self) -> bool:
        """Such a chunk runs alone, so that a further crash is not held against any other."""
        return self.crashes >= _SHARED_CRASHES


class ChunkQueue:
    def __init__(self, database: Database) -> None:
        self.database = database

    def offer(self, most_operations: float = 1e300, most_memory: int = 2**62) -> Lease | None:
        """The next chunk of the job that has been served least, so short jobs pass long ones.

        It is still to be taken. Looking needs no write lock.
        """
        suits = (chunks.c.operations <= most_operations, chunks.c.memory <= most_memory)
        first = sa.select(chunks.c.position).where(chunks.c.job == jobs.c.number, _FREE, *suits)
        first = first.order_by(chunks.c.position).limit(1)
        query = sa.select(jobs.c.number, first.scalar_subquery(), jobs.c.kind)
        query = query.where(ACTIVE, first.exists())
        query = query.order_by(jobs.c.served, jobs.c.status == "running", jobs.c.number).limit(1)
        with self.database.transaction() as db:
            if not (found := db.execute(query).first()):
                return None
            job, position, kind = found
            row = db.execute(sa.select(chunks).filter_by(job=job, position=position)).one()
        chunk = Chunk(*(getattr(row, each.name) for each in fields(Chunk)))
        return Lease(job, position, kind, chunk, row.crashes)

    def waiting(self, most: int) -> int:
        """How many chunks have no lease, up to `most`."""
        with self.database.transaction() as db:
            return len(db.execute(sa.select(chunks.c.job).where(_FREE).limit(most)).all())

    def take(self, lease: Lease) -> bool:
        """False if another runner was quicker."""
        now = self.database.now
        taken = chunks.update().where(lease.row, _FREE).values(holder=lease.token, **self._fresh())
        # Charged for all of its owner's jobs, so that each owner gets the same share.
        theirs = jobs.alias()
        beside = (theirs.c.owner == jobs.c.owner, theirs.c.status.in_(ACTIVE_STATUSES))
        count = sa.select(sa.func.count()).where(*beside).scalar_subquery()
        started = {"status": "running", "started_at": sa.func.coalesce(jobs.c.started_at, now)}
        served = jobs.c.served + sa.literal(lease.chunk.operations, sa.Double) * count
        with self.database.transaction(write=True) as db:
            if not db.execute(taken).rowcount:
                return False
            job = jobs.update().where(jobs.c.number == lease.job)
            db.execute(job.values(served=served, **started))
        return True

    def _fresh(self) -> dict[str, Any]:
        return {"leased_until": self.database.now + LEASE_SECONDS, "doubted": 0}

    def work(self, lease: Lease) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
        """A function and its arguments, for another process; None if it is no longer wanted."""
        with self.database.transaction() as db:
            wanted = db.execute(sa.select(chunks.c.job).where(lease.held)).first()
            return _KINDS[lease.kind].work(db, lease.job, lease.chunk) if wanted else None

    def renew(self, leases: Collection[Lease]) -> list[Lease]:
        """Returns those that are lost: cancelled, deleted, done elsewhere, or taken back."""
        renewal = chunks.update().values(self._fresh())
        with self.database.transaction(write=True) as db:
            return [lease for lease in leases if not db.execute(renewal.where(lease.held)).rowcount]

    def take_back_lapsed(self) -> int:
        """Frees the chunks of servers that have died or stalled, and says how many."""
        now = self.database.now
        # A lease far in the future was written before the clock was set back.
        in_force = chunks.c.leased_until.between(now, now + 2 * LEASE_SECONDS)
        lapsed = sa.and_(chunks.c.holder > "", ~in_force)
        with self.database.transaction() as db:
            if not db.execute(sa.select(chunks.c.job).where(lapsed)).first():
                return 0
        with self.database.transaction(write=True) as db:
            doubt = {"doubted": 1, "leased_until": now + DOUBT_SECONDS}
            db.execute(chunks.update().where(lapsed, chunks.c.doubted == 0).values(doubt))
            query = sa.select(chunks.c.holder).where(lapsed, chunks.c.doubted == 1)
            for token in (tokens := db.execute(query).scalars().all()):
                self._free(db, token, "the server that held it died or stalled")
        return len(tokens)

    def release(self, lease: Lease, crash: str | None = None) -> None:
        """Give a chunk back, with the cause if it may be to blame."""
        with self.database.transaction(write=True) as db:
            self._free(db, lease.token, crash)

    def _free(self, db: sa.Connection, token: str, crash: str | None) -> None:
        freed = {"holder": None, "crashes": chunks.c.crashes + int(crash is not None)}
        query = chunks.update().filter_by(holder=token).values(freed)
        row = db.execute(query.returning(chunks.c.job, chunks.c.crashes)).first()
        if crash and row and row.crashes >= MOST_CRASHES:
            kind = db.execute(sa.select(jobs.c.kind).filter_by(number=row.job)).scalar_one()
            error = (
                f"The same work was tried {MOST_CRASHES} times and never ended; the last time, "
                f"{crash}. If a process was killed, it may lack memory: send less, or give the "
                "server more."
            )
            _KINDS[kind].give_up(self.database, db, row.job, error)

    def give_up(self, lease: Lease, error: str) -> None:
        with self.database.transaction(write=True) as db:
            _KINDS[lease.kind].give_up(self.database, db, lease.job, error)

    def commit(self, lease: Lease, result: Any) -> None:
        with self.database.transaction(write=True) as db:
            if db.execute(chunks.delete().where(lease.row)).rowcount:
                _KINDS[lease.kind].commit(self.database, db, lease.job, lease.chunk, result)
        if lease.kind == "model":
            self.database.tidy()

    def purge(self, days: float) -> None:
        """Remove the jobs that finished longer ago than that, unless they answer to a name."""
        old = jobs.c.finished_at < self.database.now - 86400 * days
        with self.database.essential_write() as db:
            db.execute(jobs.delete().where(old, jobs.c.number.not_in(names.IN_SERVICE)))
        self.database.tidy()
