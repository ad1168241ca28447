"""Simulation studies in the store: submitting and reading them, and adding up their results."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from widecov.simulation.results import ResultRow, Tally, result_rows
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.trials import Chunk, plan_chunks, run_chunk
from widecov.store import schema
from widecov.store.database import Database, damaged_record_error
from widecov.store.records import BaseJobStore, JobRecord, Row, Status, finish_job, record_fields
from widecov.store.schema import chunks, jobs, specs


@dataclass(frozen=True)
class StoredStudy(JobRecord):
    """A stored study, with its progress in trials and its results so far."""

    preset: str | None
    spec: SimulationSpec
    done: int
    total: int
    results: list[ResultRow]


class StudyStore(BaseJobStore):
    """The stored studies, each of which is found by its owner and its id."""

    kind, noun = "study", "simulation"
    details = sa.select(jobs, specs.c.outline).join(specs)

    def _is_same_spec(self, stored: str, spec: str) -> bool:
        """Compare two specs by meaning, since an earlier release may have written other JSON."""
        parse = SimulationSpec.model_validate_json
        return parse(stored) == parse(spec)

    def submit(self, owner: str, spec: SimulationSpec, preset: str | None, key: str | None) -> str:
        """Queue a study, and return its job's id once it is on disk.

        If the idempotency `key` has been seen, return the earlier job's id instead.
        """
        whole, outline = (s.model_dump_json(exclude_none=True) for s in (spec, spec.outline()))
        work, texts = plan_chunks(spec), {"spec": whole, "outline": outline}
        with self._database.transaction(write=True) as db:
            if earlier := self._earlier_job_id(db, owner, key, whole):
                return earlier
            job = {"owner": owner, "idempotency_key": key, "preset": preset}
            return self._enqueue(db, work, texts, 0, **job)[1]

    def get(self, owner: str, job_id: str) -> StoredStudy:
        """Return a study with its results so far."""
        with self._database.transaction() as db:
            row = self._find(db, owner, job_id, self.details)
            cells = _stored_tallies(db, row.number)
        return _stored_study(row, cells)

    def delete(self, owner: str, job_id: str) -> None:
        """Delete a study with its results, whether or not it has ended."""
        with self._database.essential_write() as db:
            db.execute(jobs.delete().where(jobs.c.number == self._find(db, owner, job_id).number))
        self._database.reclaim_space()

    def page(
        self, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[list[StoredStudy], int]:
        """Return a page of the owner's studies, newest first and without results, and the total."""
        with self._database.transaction() as db:
            rows, total = self._page(db, owner, status, limit, offset)
        return [_stored_study(row, {}) for row in rows], total

    def cancel(self, owner: str, job_id: str) -> None:
        """Stop a study that has not ended, and keep its results so far."""
        with self._database.essential_write() as db:
            finish_job(self._database, db, self._find(db, owner, job_id).number, "cancelled")


def _stored_tallies(db: sa.Connection, job: int, cell: int | None = None) -> dict[int, str]:
    """Return a study's running totals of losses as JSON, by grid cell: all cells, or just one."""
    table = schema.tallies
    chosen = [table.c.job == job, *([] if cell is None else [table.c.cell == cell])]
    return {row.cell: row.tallies for row in db.execute(sa.select(table).where(*chosen))}


def _parse_tallies(stored: str) -> list[Tally]:
    """Parse one grid cell's stored JSON into a running total for each method and loss."""
    return [Tally.load(tally) for tally in json.loads(stored)]


def _stored_study(row: Row, cells: dict[int, str]) -> StoredStudy:
    """Build a `StoredStudy` from its job's row and the JSON loss totals of its grid's cells."""
    try:
        spec = SimulationSpec.model_validate_json(row.outline)
        results = result_rows(spec, {cell: _parse_tallies(text) for cell, text in cells.items()})
    except (ValueError, TypeError, LookupError):
        raise damaged_record_error() from None
    own = {"preset": row.preset, "done": row.done, "total": row.total}
    return StoredStudy(spec=spec, results=results, **own, **record_fields(row))


def call_for_chunk(
    db: sa.Connection, job: int, chunk: Chunk
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return the function that runs a chunk of a study's trials, and its arguments."""
    spec = db.execute(sa.select(specs.c.spec).where(specs.c.job == job)).scalar_one()
    return run_chunk, (spec, chunk)


def commit_result(
    database: Database, db: sa.Connection, job: int, chunk: Chunk, tallies: list[Tally]
) -> None:
    """Add the losses of a chunk of trials to the study's totals; end the study after the last."""
    table = schema.tallies
    for before in _stored_tallies(db, job, chunk.cell).values():
        tallies = [a + b for a, b in zip(_parse_tallies(before), tallies, strict=True)]
        db.execute(table.delete().where(table.c.job == job, table.c.cell == chunk.cell))
    stored = json.dumps([tally.dump() for tally in tallies])
    db.execute(table.insert().values(job=job, cell=chunk.cell, tallies=stored))
    done = jobs.c.done + (chunk.stop - chunk.start)
    db.execute(jobs.update().where(jobs.c.number == job).values(done=done))
    if db.execute(sa.select(chunks.c.job).where(chunks.c.job == job).limit(1)).first():
        return
    if any(
        tally.count for cell in _stored_tallies(db, job).values() for tally in _parse_tallies(cell)
    ):
        finish_job(database, db, job, "succeeded")
    else:
        finish_job(
            database, db, job, "failed", "Every method failed in every trial; the rows say why."
        )


def give_up(database: Database, db: sa.Connection, job: int, error: str) -> None:
    """Mark a study as failed with `error`, unless it has already ended."""
    finish_job(database, db, job, "failed", error)
