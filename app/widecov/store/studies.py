"""Studies in the store: submitting and reading them, and adding up their chunks."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from widecov.simulation import summary
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.tally import Tally
from widecov.simulation.trials import Chunk, plan, run_chunk
from widecov.store import schema
from widecov.store.database import Database, damaged
from widecov.store.records import Record, Records, Row, Status, finish, record_fields
from widecov.store.schema import chunks, jobs, specs


@dataclass(frozen=True)
class StoredJob(Record):
    preset: str | None
    spec: SimulationSpec
    done: int
    total: int
    results: list[summary.Row]


class JobStore(Records):
    kind, noun = "study", "simulation"
    details = sa.select(jobs, specs.c.outline).join(specs)

    def _same(self, stored: str, spec: str) -> bool:
        """An earlier release may have written the same study in other words."""
        return SimulationSpec.model_validate_json(stored) == SimulationSpec.model_validate_json(
            spec
        )

    def submit(self, owner: str, spec: SimulationSpec, preset: str | None, key: str | None) -> str:
        """The job's id, once it is on disk; the earlier job's if `key` has been seen."""
        whole, outline = (s.model_dump_json(exclude_none=True) for s in (spec, spec.outline()))
        work, texts = plan(spec), {"spec": whole, "outline": outline}
        with self._database.transaction(write=True) as db:
            if earlier := self._earlier(db, owner, key, whole):
                return earlier
            job = {"owner": owner, "idempotency_key": key, "preset": preset}
            return self._enqueue(db, work, texts, 0, **job)[1]

    def get(self, owner: str, job_id: str) -> StoredJob:
        with self._database.transaction() as db:
            row = self._find(db, owner, job_id, self.details)
            cells = _stored_tallies(db, row.number)
        return _job(row, cells)

    def delete(self, owner: str, job_id: str) -> None:
        with self._database.essential_write() as db:
            db.execute(jobs.delete().where(jobs.c.number == self._find(db, owner, job_id).number))
        self._database.tidy()

    def page(
        self, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[list[StoredJob], int]:
        """Without results."""
        rows, total = self._page(owner, status, limit, offset)
        return [_job(row, {}) for row in rows], total

    def cancel(self, owner: str, job_id: str) -> None:
        with self._database.essential_write() as db:
            finish(self._database, db, self._find(db, owner, job_id).number, "cancelled")


def _stored_tallies(db: sa.Connection, job: int, cell: int | None = None) -> dict[int, str]:
    table = schema.tallies
    chosen = [table.c.job == job, *([] if cell is None else [table.c.cell == cell])]
    return {row.cell: row.tallies for row in db.execute(sa.select(table).where(*chosen))}


def _load(stored: str) -> list[Tally]:
    return [Tally.load(tally) for tally in json.loads(stored)]


def _job(row: Row, cells: dict[int, str]) -> StoredJob:
    try:
        spec = SimulationSpec.model_validate_json(row.outline)
        results = summary.result_rows(spec, {cell: _load(text) for cell, text in cells.items()})
    except (ValueError, TypeError, LookupError):
        raise damaged() from None
    own = {"preset": row.preset, "done": row.done, "total": row.total}
    return StoredJob(spec=spec, results=results, **own, **record_fields(row))


def work(db: sa.Connection, job: int, chunk: Chunk) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    spec = db.execute(sa.select(specs.c.spec).where(specs.c.job == job)).scalar_one()
    return run_chunk, (spec, chunk)


def commit(
    database: Database, db: sa.Connection, job: int, chunk: Chunk, tallies: list[Tally]
) -> None:
    table = schema.tallies
    for before in _stored_tallies(db, job, chunk.cell).values():
        tallies = [a + b for a, b in zip(_load(before), tallies, strict=True)]
        db.execute(table.delete().where(table.c.job == job, table.c.cell == chunk.cell))
    stored = json.dumps([tally.dump() for tally in tallies])
    db.execute(table.insert().values(job=job, cell=chunk.cell, tallies=stored))
    done = jobs.c.done + (chunk.stop - chunk.start)
    db.execute(jobs.update().where(jobs.c.number == job).values(done=done))
    if db.execute(sa.select(chunks.c.job).where(chunks.c.job == job).limit(1)).first():
        return
    if any(tally.count for cell in _stored_tallies(db, job).values() for tally in _load(cell)):
        finish(database, db, job, "succeeded")
    else:
        finish(database, db, job, "failed", "Every method failed in every trial; the rows say why.")


def give_up(database: Database, db: sa.Connection, job: int, error: str) -> None:
    finish(database, db, job, "failed", error)
