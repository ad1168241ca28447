"""Models in the store: an upload until it is fitted, and then a form."""

import io
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from widecov.errors import ConflictError, LimitError
from widecov.estimation.models.stored_fit import Booking, Outcome, fingerprint, run_fit
from widecov.simulation.trials import Chunk
from widecov.store import names
from widecov.store.database import Database, damaged
from widecov.store.owners import owned_by
from widecov.store.records import ACTIVE, Record, Records, Row, Status, finish, record_fields
from widecov.store.schema import jobs, models, pieces, specs

_PIECE_BYTES = 2**22


@dataclass(frozen=True)
class StoredModel(Record):
    """One fit. Its `id` is that of its job."""

    error_code: str | None
    bytes: int
    facts: dict[str, Any]  # the method and the sizes; once fitted, and if asked for, its summary
    name: str | None
    version: int | None
    listed: bool
    refit: dict[str, Any] | None  # the newest fit under its name, if that came after it

    @property
    def address(self) -> str:
        """What callers know it by."""
        return self.name if self.name and self.listed else self.id


@dataclass(frozen=True)
class InService:
    id: str
    bytes: int
    version: int | None


class ReplacedError(ConflictError):
    pass


class ModelStore(Records):
    kind, noun = "model", "model"
    details = (
        sa.select(jobs, specs.c.outline, *(c for c in models.c if c.name not in ("job", "summary")))
        .select_from(jobs)
        .join(specs)
        .join(models)
    )
    listed = jobs.c.number.not_in(sa.select(models.c.job).filter_by(listed=0).correlate(None))

    def __init__(self, database: Database, max_queued: int, max_bytes: int) -> None:
        super().__init__(database, max_queued)
        self._max_bytes = max_bytes

    def _find(
        self, db: sa.Connection, owner: str, job_id: str, query: sa.Select[Any] | None = None
    ) -> Row:
        query = self.details if query is None else query
        if names.is_name(job_id):
            named = query.where(models.c.name == job_id, models.c.listed == 1, owned_by(owner))
            if rows := db.execute(named).all():
                return names.answering(rows, job_id)
        return super()._find(db, owner, job_id, query)

    def room(self, owner: str, name: str | None = None) -> int:
        """The bytes that the owner may still store, under that name or none."""
        with self._database.transaction() as db:
            return self._max_bytes - _held(db, owner, names.fits_of(db, owner, name))

    def submit(
        self, owner: str, upload: bytes, plan: Booking, key: str | None, name: str | None = None
    ) -> str:
        """The fit's id, once its upload is on disk; the earlier one's if `key` has been seen."""
        texts = {"spec": f"{fingerprint(upload)} {name or ''}".strip()}
        texts["outline"] = json.dumps(plan.outline)
        # Room for the larger of the two, so that an accepted model is never refused later.
        size = max(len(upload), plan.form_bytes)
        work = [Chunk(0, 0, 1, plan.operations, plan.memory)]
        job = {"owner": owner, "idempotency_key": key}
        largest_waiting = sa.select(sa.func.max(models.c.bytes)).join(jobs).where(ACTIVE)
        with self._database.transaction(write=True) as db:
            if earlier := self._earlier(db, owner, key, texts["spec"]):
                return earlier
            fits = names.fits_of(db, owner, name)
            if (used := _held(db, owner, fits)) + size > self._max_bytes:
                raise LimitError(
                    "model_quota",
                    f"This model needs up to {size:,} bytes, and your others hold {used:,} of the "
                    f"{self._max_bytes:,} that one owner may store (WIDECOV_MAX_MODEL_BYTES). "
                    "Delete some, or raise the limit.",
                )
            # A fit that was accepted earlier must still find room on the disk for its form.
            room = size + (db.execute(largest_waiting).scalar() or 0)
            number, model_id = self._enqueue(db, work, texts, room, **job)
            listed = int(names.make_way(db, fits))
            db.execute(models.insert().values(job=number, bytes=size, name=name, listed=listed))
            _write(db, number, upload)
        if len(upload) > _PIECE_BYTES // 16:  # which would otherwise stay in the log too
            self._database.tidy()
        return model_id

    def get(self, owner: str, model_id: str) -> StoredModel:
        with self._database.transaction() as db:
            row = self._find(db, owner, model_id, self.details.add_columns(models.c.summary))
            return _model(db, owner, row, row.summary)

    def page(
        self, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[list[StoredModel], int]:
        rows, total = self._page(owner, status, limit, offset)
        with self._database.transaction() as db:
            return [_model(db, owner, row) for row in rows], total

    def delete(self, owner: str, model_id: str) -> list[str]:
        """The ids that are gone. A name takes all its fits with it, so that none revives it."""
        with self._database.essential_write() as db:
            row = self._find(db, owner, model_id)
            others = [fit for fit in names.fits_of(db, owner, row.name) if fit.id != row.id]
            is_last = row.listed and row.status == "succeeded" and not names.in_service(others)
            fits = [row, *others] if is_last or model_id == row.name else [row]
            db.execute(jobs.delete().where(jobs.c.number.in_([fit.number for fit in fits])))
            names.keep_listed(db, others if len(fits) == 1 else [])
        self._database.tidy()
        return [fit.id for fit in fits]

    def in_service(self, owner: str, model_id: str) -> InService:
        """Asked at every use, so that a deletion or a refit holds on all replicas."""
        with self._database.transaction() as db:
            row = self._fitted(db, owner, model_id)
        return InService(row.id, row.bytes, row.version)

    def form(self, owner: str, model_id: str) -> bytes:
        with self._database.transaction() as db:
            return _read(db, self._fitted(db, owner, model_id).number)

    def _fitted(self, db: sa.Connection, owner: str, model_id: str) -> Row:
        row = self._find(db, owner, model_id)
        if row.status in ("failed", "cancelled"):
            raise ConflictError("model_failed", f"This model could not be fitted. {row.error}")
        if row.status != "succeeded":
            raise ConflictError(
                "model_not_ready",
                f"This model is {row.status}, and has no outputs yet. Poll it until its status is "
                "`succeeded`.",
            )
        if not row.listed:
            raise ReplacedError(
                "model_replaced", f"A later fit has replaced this one. Ask for {row.name}."
            )
        return row


def _held(db: sa.Connection, owner: str, fits: list[Row]) -> int:
    """Less that one of `fits` which a new one would replace, so that a full quota allows refits."""
    replaced = names.in_service(fits)
    total = sa.select(sa.func.sum(models.c.bytes)).join(jobs).where(owned_by(owner))
    return int(db.execute(total).scalar() or 0) - (replaced.bytes if replaced else 0)


def _model(db: sa.Connection, owner: str, row: Row, summary: str | None = None) -> StoredModel:
    try:
        facts = json.loads(row.outline) | json.loads(summary or "{}")
    except (ValueError, TypeError):
        raise damaged() from None
    later = [fit for fit in names.fits_of(db, owner, row.name) if fit.number > row.number]
    told = ("id", "status", "error", "error_code")
    refit = {key: getattr(later[0], key) for key in told} if later and row.listed else None
    own = {key: getattr(row, key) for key in ("error_code", "bytes", "name", "version", "listed")}
    return StoredModel(facts=facts, refit=refit, **own, **record_fields(row))


def _read(db: sa.Connection, job: int) -> bytes:
    """A piece at a time, since a driver holds all of a query's rows, and then some."""
    whole = io.BytesIO()
    for position in itertools.count():
        query = sa.select(pieces.c.content).filter_by(job=job, position=position)
        if whole.write(db.execute(query).scalar() or b"") < _PIECE_BYTES:
            break
    return whole.getvalue()


def _write(db: sa.Connection, job: int, content: bytes) -> None:
    for position, start in enumerate(range(0, len(content), _PIECE_BYTES)):
        piece = {"job": job, "position": position, "content": content[start : start + _PIECE_BYTES]}
        db.execute(pieces.insert(), piece)


def work(db: sa.Connection, job: int, chunk: Chunk) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    return run_fit, ([_read(db, job)],)


def commit(database: Database, db: sa.Connection, job: int, chunk: Chunk, outcome: Outcome) -> None:
    _end(database, db, job, outcome)


def give_up(database: Database, db: sa.Connection, job: int, error: str) -> None:
    # Another replica may have finished it meanwhile, and callers may be using it.
    if db.execute(sa.select(jobs.c.number).where(jobs.c.number == job, ACTIVE)).first():
        _end(database, db, job, Outcome(error_code="worker_failed", error=error))


def _end(database: Database, db: sa.Connection, job: int, outcome: Outcome) -> None:
    """The form takes the upload's place."""
    db.execute(pieces.delete().where(pieces.c.job == job))
    if outcome.form:
        database.require_room(db, len(outcome.form))
    _write(db, job, outcome.form)
    own = {"bytes": len(outcome.form), "summary": outcome.summary, "error_code": outcome.error_code}
    db.execute(models.update().where(models.c.job == job).values(own))
    finish(database, db, job, "failed" if outcome.error else "succeeded", outcome.error)
    if not outcome.error:
        names.take_over(database, db, job)
