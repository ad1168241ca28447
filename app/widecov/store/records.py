"""What the two kinds of job, studies and models' fits, have in common in the store."""

import re
import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Literal

import sqlalchemy as sa

from widecov.errors import NotFoundError, UnavailableError, UnusableError, quote
from widecov.simulation.trials import Chunk
from widecov.store import listing
from widecov.store.database import Database
from widecov.store.owners import owned_by
from widecov.store.schema import chunks, jobs, specs

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Row = sa.Row[Any]

ACTIVE_STATUSES = ("queued", "running")
IS_ACTIVE = jobs.c.status.in_(ACTIVE_STATUSES)
_HEADROOM_BYTES = 2**20  # new jobs are refused this much sooner than the results of older ones
JOB_ID = re.compile(r"[0-9a-f]{32}")


@dataclass(frozen=True)
class JobRecord:
    """The id, status and times of a stored job. Times are in seconds since 1970."""

    id: str
    status: Status
    error: str | None
    created_at: float
    started_at: float | None
    finished_at: float | None


def record_fields(row: Row) -> dict[str, Any]:
    """Return a job's id, status, error and times by name, from its row of the jobs table."""
    return {name: getattr(row, name) for name in JobRecord.__annotations__}


def finish_job(
    database: Database, db: sa.Connection, job: int, status: Status, error: str | None = None
) -> None:
    """Delete a job's remaining chunks, and give it its final status unless it has one."""
    db.execute(chunks.delete().where(chunks.c.job == job))
    ending = {"status": status, "error": error, "finished_at": database.now}
    db.execute(jobs.update().where(jobs.c.number == job, IS_ACTIVE).values(ending))


class BaseJobStore:
    """The queueing, finding, paging and counting of the stored jobs of one kind."""

    kind: ClassVar[str]  # as the jobs table has it
    noun: ClassVar[str]  # as messages and routes have it
    details: ClassVar[sa.Select[Any]]  # a job's row, joined to all that a listing shows

    def __init__(self, database: Database, max_queued: int) -> None:
        self._database, self._max_queued = database, max_queued

    def _is_same_spec(self, stored: str, spec: str) -> bool:
        """Return whether a repeated request asks for the same as the stored one, by its text."""
        return stored == spec

    def _earlier_job_id(
        self, db: sa.Connection, owner: str, key: str | None, spec: str
    ) -> str | None:
        """Return the id of the job that this Idempotency-Key has already made, if any."""
        query = sa.select(jobs.c.id, jobs.c.kind, specs.c.spec).join(specs)
        query = query.where(owned_by(owner), jobs.c.idempotency_key == key).order_by(jobs.c.number)
        if key is None or not (earlier := db.execute(query).first()):
            return None
        if earlier.kind != self.kind or not self._is_same_spec(earlier.spec, spec):
            raise UnusableError(
                "idempotency_key_reused",
                "This Idempotency-Key came with a different request before. Use a new key.",
            )
        return str(earlier.id)

    def _enqueue(
        self, db: sa.Connection, work: Sequence[Chunk], spec: dict[str, str], size: int, **job: Any
    ) -> tuple[int, str]:
        """Insert a job with its spec and its chunks, and return its number and id.

        `size` is the disk space that it needs besides those rows, in bytes. `job` holds its owner,
        and any other columns.
        """
        own = sa.func.count().filter(owned_by(job["owner"]))
        waiting, served = db.execute(
            sa.select(own, sa.func.min(jobs.c.served)).where(IS_ACTIVE)
        ).one()
        if waiting >= self._max_queued:
            raise UnavailableError(
                "queue_full",
                f"{waiting} of your jobs are queued or running, which is the limit "
                "(WIDECOV_MAX_QUEUED_JOBS). Try again later, or cancel one.",
            )
        size += sum(map(len, spec.values())) + 64 * len(work)
        self._database.require_room(db, size + _HEADROOM_BYTES)
        job = {"id": uuid.uuid4().hex, "kind": self.kind, "status": "queued", "listed": 1} | job
        job["served"] = served or 0
        job |= {"total": sum(c.stop - c.start for c in work), "created_at": self._database.now}
        number = db.execute(jobs.insert().values(job).returning(jobs.c.number)).scalar_one()
        db.execute(specs.insert().values(job=number, **spec))
        rows = [{"job": number, "position": k, **asdict(chunk)} for k, chunk in enumerate(work)]
        db.execute(chunks.insert(), rows)
        return number, str(job["id"])

    def _find(
        self, db: sa.Connection, owner: str, job_id: str, query: sa.Select[Any] | None = None
    ) -> Row:
        """Return the owner's job as a row of `query`, or raise NotFoundError."""
        query = sa.select(jobs) if query is None else query
        query = query.where(jobs.c.id == job_id, owned_by(owner), jobs.c.kind == self.kind)
        if not (JOB_ID.fullmatch(job_id) and (row := db.execute(query).first())):
            raise NotFoundError(
                "not_found",
                f"There is no {self.noun} {quote(job_id)}. GET /v1/{self.noun}s lists yours.",
            )
        return row

    def _page(
        self, db: sa.Connection, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[Sequence[Row], int]:
        """Return a page of the owner's jobs, newest first, and how many there are in all."""
        held = listing.holdings(db, owner, self.kind)
        held = [each for each in held if each.listed and status in (None, each.status)]
        if (total := sum(each.listed for each in held)) <= offset:
            return [], total
        numbers = listing.newest_numbers(db, self.kind, held, limit, offset)
        query = self.details.where(jobs.c.number.in_(numbers)).order_by(jobs.c.number.desc())
        return db.execute(query).all(), total

    def progress(self, owner: str, job_id: str) -> tuple[Status, int]:
        """Return a job's status and the number of its trials that are done."""
        with self._database.transaction() as db:
            row = self._find(db, owner, job_id)
        return row.status, row.done

    def counts(self) -> dict[Status, int]:
        """Return the number of listed jobs with each status, over all owners."""
        with self._database.transaction() as db:
            return listing.counts_by_status(db, self.kind)
