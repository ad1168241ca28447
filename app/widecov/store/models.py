"""Models in the store: each is held as its uploaded data until fitted, and then as an archive."""

import io
import itertools
import json
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Any

import anyio
import sqlalchemy as sa

from widecov.errors import ConflictError, LimitError
from widecov.estimation.models.stored_fit import Booking, Outcome, fingerprint, run_fit
from widecov.simulation.trials import Chunk
from widecov.store import listing, names
from widecov.store.conditions import UNCONDITIONAL, Conditions, entity_tag
from widecov.store.database import Database, damaged_record_error
from widecov.store.owners import is_seen_by, owned_by
from widecov.store.records import (
    IS_ACTIVE,
    JOB_ID,
    BaseJobStore,
    JobRecord,
    Row,
    Status,
    finish_job,
    record_fields,
)
from widecov.store.schema import jobs, models, pieces, specs

_PIECE_BYTES = 2**22
# The summaries of a name's replaced fits may take as much as its archive does, or else this much.
_SUMMARY_BYTES = 2**18


@dataclass(frozen=True)
class StoredModel(JobRecord):
    """One fit of a model, as its owner sees it. Its `id` is that of its job."""

    error_code: str | None
    bytes: int
    facts: dict[str, Any]  # the method and the sizes; once fitted, and if asked for, its summary
    name: str | None
    version: int | None
    listed: bool  # False for a named fit that does not answer to its name
    refit: dict[str, Any] | None  # the state of the newest later fit under the same name, if any

    @property
    def address(self) -> str:
        """The id that callers use: the model's name if that leads to this fit, else its job id."""
        return self.name if self.name and self.listed else self.id

    @property
    def is_replaced(self) -> bool:
        """Whether it succeeded, and a later fit has since taken its name."""
        return self.status == "succeeded" and not self.listed

    @property
    def has_summary(self) -> bool:
        """Whether its `facts` hold the fields of an estimate, as a listing's never do."""
        return "mean" in self.facts

    @property
    def etag(self) -> str:
        """Its entity tag, which changes whenever its description does."""
        if self.status == "succeeded" and self.listed and not self.refit:
            return entity_tag(self.id)
        is_whole = self.is_replaced and self.has_summary
        return entity_tag(self.id, (self.status, self.listed, self.refit, is_whole))


@dataclass(frozen=True)
class FitInService:
    """The successful fit that a model's id or name now leads to. Its `id` is that of its job."""

    id: str
    bytes: int
    name: str | None
    version: int | None


class ReplacedError(ConflictError):
    """The fit that was asked for has been replaced by a later one under the same name."""

    pass


class ModelStore(BaseJobStore):
    """The stored models, each of which is found by its owner and its id or name."""

    kind, noun = "model", "model"
    details = sa.select(jobs, specs.c.outline, models.c.error_code).select_from(jobs)
    details = details.join(specs).join(models)

    def __init__(self, database: Database, max_queued: int, max_bytes: int) -> None:
        super().__init__(database, max_queued)
        self._max_bytes = max_bytes
        told = sa.select(*jobs.c["status", "kind", "id", "bytes", "name", "version"])
        told = told.where(sa.text("listed = 1"), is_seen_by(sa.bindparam("owner")))
        self._by_name, self._by_id = (
            database.as_text(told.where(column == sa.bindparam("address")))
            for column in jobs.c["name", "id"]
        )

    def _find(
        self, db: sa.Connection, owner: str, job_id: str, query: sa.Select[Any] | None = None
    ) -> Row:
        """Return the row of the owner's fit with this id or name, or raise NotFoundError."""
        query = sa.select(jobs) if query is None else query
        if names.is_name(job_id):
            named = query.where(jobs.c.name == job_id, jobs.c.listed == 1, owned_by(owner))
            if rows := db.execute(named).all():
                return names.fit_answering_to(rows, job_id)
        return super()._find(db, owner, job_id, query)

    def free_quota(self, owner: str, name: str | None = None) -> int:
        """Return how many bytes of the owner's quota are left for a new fit.

        The bytes of the fit that it would replace under `name` count as free.
        """
        with self._database.transaction() as db:
            return self._max_bytes - _quota_used(db, owner, names.fits_named(db, owner, name))

    def submit(
        self,
        owner: str,
        upload: bytes,
        plan: Booking,
        key: str | None,
        name: str | None = None,
        conditions: Conditions = UNCONDITIONAL,
    ) -> str:
        """Queue the fit of an upload, and return its id once the upload is on disk.

        If the idempotency `key` has been seen, return the earlier fit's id instead. Otherwise the
        `conditions` must hold for the `name`, in the transaction that queues the fit.
        """
        texts = {"spec": f"{fingerprint(upload)} {name or ''}".strip()}
        texts["outline"] = json.dumps(plan.outline)
        # Count the larger of upload and archive, so that an accepted model is never refused later.
        size = max(len(upload), plan.form_bytes)
        work = [Chunk(0, 0, 1, plan.operations, plan.memory)]
        job = {"owner": owner, "idempotency_key": key, "name": name, "bytes": size}
        largest_waiting = sa.select(sa.func.max(jobs.c.bytes)).where(IS_ACTIVE)
        with self._database.transaction(write=True) as db:
            if earlier := self._earlier_job_id(db, owner, key, texts["spec"]):
                return earlier
            fits = names.fits_named(db, owner, name)
            if name:
                latest = names.latest_fit(fits)
                conditions.require(name, latest.id if latest else None)
            if (used := _quota_used(db, owner, fits)) + size > self._max_bytes:
                raise LimitError(
                    "model_quota",
                    f"This model needs up to {size:,} bytes, and your others hold {used:,} of the "
                    f"{self._max_bytes:,} that one owner may store (WIDECOV_MAX_MODEL_BYTES). "
                    "Delete some, or raise the limit.",
                )
            # A fit that was accepted earlier must still find room on the disk for its archive.
            room = size + (db.execute(largest_waiting).scalar() or 0)
            listed = int(names.make_way_for_refit(db, fits))
            number, model_id = self._enqueue(db, work, texts, room, listed=listed, **job)
            db.execute(models.insert().values(job=number))
            _write_pieces(db, number, upload)
        if len(upload) > _PIECE_BYTES // 16:  # a large upload would also stay in SQLite's log
            self._database.reclaim_space()
        return model_id

    def get(self, owner: str, model_id: str) -> StoredModel:
        """Return the fit with that id or name, with its summary once it is fitted."""
        with self._database.transaction() as db:
            row = self._find(db, owner, model_id, self.details.add_columns(models.c.summary))
            return _stored_model(db, owner, row, row.summary)

    def page(
        self, owner: str, status: Status | None, limit: int, offset: int
    ) -> tuple[list[StoredModel], int]:
        """Return a page of the owner's models, newest first, without summaries; and the total."""
        with self._database.transaction() as db:
            rows, total = self._page(db, owner, status, limit, offset)
            return [_stored_model(db, owner, row) for row in rows], total

    def delete(
        self, owner: str, model_id: str, conditions: Conditions = UNCONDITIONAL
    ) -> list[str]:
        """Delete a model if the `conditions` hold, and return the ids of the fits that are gone.

        A name takes all its fits with it, so that none revives it.
        """
        with self._database.essential_write() as db:
            row = self._find(db, owner, model_id)
            named = names.fits_named(db, owner, row.name)
            others = [fit for fit in named if fit.id != row.id]
            is_last = row.listed and row.status == "succeeded" and not names.fit_in_service(others)
            fits = named if named and (is_last or model_id == row.name) else [row]
            conditions.require(model_id, (names.latest_fit(fits) or row).id)
            db.execute(jobs.delete().where(jobs.c.number.in_([fit.number for fit in fits])))
            names.list_newest_active_fit(db, others if len(fits) == 1 else [])
        self._database.reclaim_space()
        return [fit.id for fit in fits]

    def in_service(self, owner: str, model_id: str) -> FitInService:
        """Return the successful fit that an id or a name now leads to, or raise if there is none.

        Ask at every use, so that a deletion or a refit holds on all replicas.
        """
        with self._database.transaction() as db:
            row = self._fitted(db, owner, model_id)
        return FitInService(row.id, row.bytes, row.name, row.version)

    def ask_in_service(self, owner: str, model_id: str) -> Awaitable[FitInService]:
        """Start `in_service` from the event loop, which may do other work before it awaits that.

        One small query gives the usual answer. A refusal, or a slow store, takes a thread.
        """
        is_id, asked = JOB_ID.fullmatch(model_id), None
        if is_id or names.is_name(model_id):
            query = self._by_id if is_id else self._by_name
            asked = self._database.backend.read_at_once(
                query, {"owner": owner, "address": model_id}
            )

        async def answer() -> FitInService:
            match await asked if asked else None:
                case [("succeeded", self.kind, fit_id, size, name, version)]:
                    return FitInService(fit_id, int(size), name, version and int(version))
            return await anyio.to_thread.run_sync(self.in_service, owner, model_id)

        return answer()

    def out_of_service(self, fit_ids: Collection[str]) -> set[str]:
        """Return those of some successful fits that have since been replaced or deleted."""
        query = sa.select(jobs.c.id, jobs.c.listed).where(jobs.c.id.in_(fit_ids))
        with self._database.transaction() as db:
            return {*fit_ids} - {row.id for row in db.execute(query) if row.listed}

    def archive_bytes(self, owner: str, model_id: str) -> bytes:
        """Return the archive of a fitted model, as the bytes of an npz file."""
        with self._database.transaction() as db:
            return _read_pieces(db, self._fitted(db, owner, model_id).number)

    def _fitted(self, db: sa.Connection, owner: str, model_id: str) -> Row:
        """Return a fit's row; raise ConflictError if it is unfinished, failed or replaced."""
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


def _quota_used(db: sa.Connection, owner: str, fits: list[Row]) -> int:
    """Return the bytes of the owner's models, less the one of `fits` that a refit would replace.

    `fits` are those under one name. So a full quota still allows refits.
    """
    replaced = names.fit_in_service(fits)
    total = sum(each.bytes for each in listing.holdings(db, owner, ModelStore.kind))
    return int(total) - (replaced.bytes if replaced else 0)


def _stored_model(
    db: sa.Connection, owner: str, row: Row, summary: str | None = None
) -> StoredModel:
    """Build a `StoredModel` from a fit's row, with the state of any later fit under its name."""
    try:
        facts = json.loads(row.outline) | json.loads(summary or "{}")
    except (ValueError, TypeError):
        raise damaged_record_error() from None
    refit = None
    if row.listed and (fits := names.fits_named(db, owner, row.name)) and fits[0].id != row.id:
        told = sa.select(jobs, models.c.error_code).join(models)
        later = db.execute(told.where(jobs.c.number == fits[0].number)).one()
        refit = {key: getattr(later, key) for key in ("id", "status", "error", "error_code")}
    own = {key: getattr(row, key) for key in ("error_code", "bytes", "name", "version", "listed")}
    return StoredModel(facts=facts, refit=refit, **own, **record_fields(row))


def _read_pieces(db: sa.Connection, job: int) -> bytes:
    """Return a model's uploaded data, or its archive once fitted, joined from the stored pieces.

    It is read a piece at a time, since a driver holds all of a query's rows, and then some.
    """
    whole = io.BytesIO()
    for position in itertools.count():
        query = sa.select(pieces.c.content).filter_by(job=job, position=position)
        if whole.write(db.execute(query).scalar() or b"") < _PIECE_BYTES:
            break
    return whole.getvalue()


def _write_pieces(db: sa.Connection, job: int, content: bytes) -> None:
    """Store a model's uploaded data or its archive, split into rows of at most 4 MiB."""
    for position, start in enumerate(range(0, len(content), _PIECE_BYTES)):
        piece = {"job": job, "position": position, "content": content[start : start + _PIECE_BYTES]}
        db.execute(pieces.insert(), piece)


def call_for_chunk(
    db: sa.Connection, job: int, chunk: Chunk
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return the function that fits a stored upload, and its arguments."""
    return run_fit, ([_read_pieces(db, job)],)


def commit_result(
    database: Database, db: sa.Connection, job: int, chunk: Chunk, outcome: Outcome
) -> None:
    """Store the outcome of a model's fit, which is its job's only chunk."""
    _store_outcome(database, db, job, outcome)


def give_up(database: Database, db: sa.Connection, job: int, error: str) -> None:
    """Mark a model's fit as failed with `error`, unless it has already ended."""
    # Another replica may have finished it meanwhile, and callers may be using it.
    if db.execute(sa.select(jobs.c.number).where(jobs.c.number == job, IS_ACTIVE)).first():
        _store_outcome(database, db, job, Outcome(error_code="worker_failed", error=error))


def _store_outcome(database: Database, db: sa.Connection, job: int, outcome: Outcome) -> None:
    """Replace a model's uploaded data by its fit's archive or error, and end the job.

    A successful fit takes over its name from any earlier one.
    """
    db.execute(pieces.delete().where(pieces.c.job == job))
    if outcome.form:
        database.require_room(db, len(outcome.form))
    _write_pieces(db, job, outcome.form)
    ending = {"summary": outcome.summary, "error_code": outcome.error_code}
    db.execute(models.update().where(models.c.job == job).values(ending))
    db.execute(jobs.update().where(jobs.c.number == job).values(bytes=len(outcome.form)))
    finish_job(database, db, job, "failed" if outcome.error else "succeeded", outcome.error)
    if not outcome.error:
        room = max(len(outcome.form), _SUMMARY_BYTES)
        names.take_over_name(database, db, job, summaries_kept=room // len(outcome.summary or " "))
