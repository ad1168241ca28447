"""Jobs as their owners see them."""

import json
import sqlite3
import time
import uuid
from dataclasses import astuple, dataclass
from typing import Literal

from widecov.errors import NotFoundError, UnavailableError, UnusableError, quote
from widecov.jobs.database import Database, unusable
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.summary import Row, result_rows
from widecov.simulation.tally import Tally
from widecov.simulation.trials import plan

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
ACTIVE = "status IN ('queued', 'running')"
_SELECT = "SELECT jobs.*, outline FROM jobs JOIN specs ON job = number"


@dataclass(frozen=True)
class StoredJob:
    id: str
    status: Status
    preset: str | None
    spec: SimulationSpec
    done: int
    total: int
    error: str | None
    created_at: float
    started_at: float | None
    finished_at: float | None
    results: list[Row]


def load_tallies(stored: str) -> list[Tally]:
    return [Tally.load(tally) for tally in json.loads(stored)]


def finish(db: sqlite3.Connection, job: int, status: Status, error: str | None = None) -> None:
    db.execute("DELETE FROM chunks WHERE job = ?", (job,))
    db.execute(
        f"UPDATE jobs SET status = ?, error = ?, finished_at = ? WHERE number = ? AND {ACTIVE}",
        (status, error, time.time(), job),
    )


class JobStore:
    def __init__(self, database: Database, max_queued: int) -> None:
        self._database = database
        self._max_queued = max_queued

    def submit(self, owner: str, spec: SimulationSpec, preset: str | None, key: str | None) -> str:
        """The job's id, once it is on disk; the earlier job's if `key` has been seen."""
        stored, chunks = spec.model_dump_json(exclude_none=True), plan(spec)
        outline = spec.outline().model_dump_json(exclude_none=True)
        with self._database.transaction(write=True) as db:
            query = "SELECT id, spec FROM jobs JOIN specs ON job = number WHERE owner = ? AND "
            query += "idempotency_key = ?"
            if earlier := db.execute(query, (owner, key)).fetchone():
                if SimulationSpec.model_validate_json(earlier["spec"]) != spec:
                    raise UnusableError(
                        "idempotency_key_reused",
                        "This Idempotency-Key came with a different spec before. Use a new key.",
                    )
                return str(earlier["id"])
            query = f"SELECT total(owner = ?), coalesce(min(served), 0) FROM jobs WHERE {ACTIVE}"
            waiting, served = db.execute(query, (owner,)).fetchone()
            if waiting >= self._max_queued:
                raise UnavailableError(
                    "queue_full",
                    f"{waiting:.0f} of your jobs are queued or running, which is the limit "
                    "(WIDECOV_MAX_QUEUED_JOBS). Try again later, or cancel one.",
                )
            job_id, total = uuid.uuid4().hex, sum(chunk.stop - chunk.start for chunk in chunks)
            number = db.execute(
                "INSERT INTO jobs (id, owner, idempotency_key, preset, status, total, served, "
                "created_at) VALUES (?, ?, ?, ?, 'queued', ?, ?, ?)",
                (job_id, owner, key, preset, total, served, time.time()),
            ).lastrowid
            db.execute("INSERT INTO specs VALUES (?, ?, ?)", (number, outline, stored))
            db.executemany(
                "INSERT INTO chunks (job, position, cell, start, stop, operations) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                ((number, position, *astuple(chunk)) for position, chunk in enumerate(chunks)),
            )
        return job_id

    def get(self, owner: str, job_id: str) -> StoredJob:
        with self._database.transaction() as db:
            number = _find(db, owner, job_id)["number"]
            row = db.execute(f"{_SELECT} WHERE number = ?", (number,)).fetchone()
            cells = db.execute("SELECT cell, tallies FROM tallies WHERE job = ?", (number,))
            stored = cells.fetchall()
        return _job(row, dict(stored))

    def progress(self, owner: str, job_id: str) -> tuple[Status, int]:
        with self._database.transaction() as db:
            row = _find(db, owner, job_id)
        return row["status"], row["done"]

    def page(
        self, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[list[StoredJob], int]:
        """Newest first and without results, and how many there are in all."""
        where, arguments = "WHERE owner = ? AND status = coalesce(?, status)", (owner, status)
        with self._database.transaction() as db:
            (total,) = db.execute(f"SELECT count(*) FROM jobs {where}", arguments).fetchone()
            query = f"{_SELECT} {where} ORDER BY number DESC LIMIT ? OFFSET ?"
            rows = db.execute(query, (*arguments, limit, offset)).fetchall()
        return [_job(row, {}) for row in rows], total

    def cancel(self, owner: str, job_id: str) -> None:
        with self._database.transaction(write=True) as db:
            finish(db, _find(db, owner, job_id)["number"], "cancelled")

    def delete(self, owner: str, job_id: str) -> None:
        with self._database.transaction(write=True) as db:
            db.execute("DELETE FROM jobs WHERE number = ?", (_find(db, owner, job_id)["number"],))

    def counts(self) -> dict[Status, int]:
        with self._database.transaction() as db:
            return dict(db.execute("SELECT status, count(*) FROM jobs GROUP BY status").fetchall())


def _find(db: sqlite3.Connection, owner: str, job_id: str) -> sqlite3.Row:
    query = "SELECT number, status, done FROM jobs WHERE id = ? AND owner = ?"
    row: sqlite3.Row | None = db.execute(query, (job_id, owner)).fetchone()
    if row is None:
        raise NotFoundError(
            "not_found", f"There is no simulation {quote(job_id)}. GET /v1/simulations lists yours."
        )
    return row


def _job(row: sqlite3.Row, tallies: dict[int, str]) -> StoredJob:
    try:
        spec = SimulationSpec.model_validate_json(row["outline"])
        results = result_rows(spec, {cell: load_tallies(text) for cell, text in tallies.items()})
    except (ValueError, TypeError, LookupError):
        raise unusable("a job's record is unreadable") from None
    plain = {name: row[name] for name in StoredJob.__annotations__.keys() - {"spec", "results"}}
    return StoredJob(spec=spec, results=results, **plain)
