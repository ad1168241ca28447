"""The store's tables, the same on SQLite and PostgreSQL, and the migrations of older stores."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData()


def _required(name: str, kind: Any, default: Any = None) -> sa.Column[Any]:
    """Return a column that cannot be NULL."""
    return sa.Column(name, kind, nullable=False, server_default=default)


def _job_key() -> sa.Column[int]:
    """Return the key column by which a row belongs to a job, and is deleted with it."""
    owner = sa.ForeignKey("jobs.number", ondelete="CASCADE")
    return sa.Column("job", sa.Integer, owner, primary_key=True, autoincrement=False)


# A job is a study or a model's fit. Both share the queue, the idempotency keys and the retention.
jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False, unique=True),
    _required("owner", sa.Text),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("preset", sa.Text),
    _required("status", sa.Text),
    _required("done", sa.Integer, "0"),
    _required("total", sa.Integer),
    _required("served", sa.Double),  # operations charged so far; the least served job goes next
    sa.Column("error", sa.Text),
    _required("created_at", sa.Double),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    _required("kind", sa.Text, "study"),
    sa.UniqueConstraint("owner", "idempotency_key"),
    sa.Index("jobs_by_status", "status"),
    sqlite_autoincrement=True,
)
# What each job asks for, kept apart since the rows of `jobs` are rewritten with every chunk.
# `outline` is what a listing shows, and `spec` is what a repeated Idempotency-Key must match: a
# study itself, or a fit's digest.
specs = sa.Table(
    "specs", metadata, _job_key(), _required("outline", sa.Text), _required("spec", sa.Text)
)
# Work still to do. A chunk's row is deleted in the transaction that adds its result.
chunks = sa.Table(
    "chunks",
    metadata,
    _job_key(),
    sa.Column("position", sa.Integer, primary_key=True),
    *(_required(name, sa.Integer) for name in ("cell", "start", "stop")),
    _required("operations", sa.Double),
    _required("crashes", sa.Integer, "0"),  # of the worker or the server that held it
    _required("leased_until", sa.Double, "0"),
    _required("memory", sa.BigInteger, "0"),
    sa.Column("holder", sa.Text),  # the token of its lease, while it has one
    _required("doubted", sa.Integer, "0"),  # 1 while that lease is overdue: lapsed, not renewed
    sqlite_with_rowid=False,
)
_chunks_by_holder = sa.Index("chunks_by_holder", chunks.c.holder)
# The running totals of each cell of a study, as JSON.
tallies = sa.Table(
    "tallies",
    metadata,
    _job_key(),
    sa.Column("cell", sa.Integer, primary_key=True),
    _required("tallies", sa.Text),
)
# The further columns of a job that is a model's fit.
models = sa.Table(
    "models",
    metadata,
    _job_key(),
    _required("bytes", sa.BigInteger),  # held against its owner's quota
    sa.Column("error_code", sa.Text),
    sa.Column("summary", sa.Text),
    sa.Column("name", sa.Text),  # the caller's own, which all the fits of one model share
    sa.Column("version", sa.Integer),  # of a named fit, once it has succeeded
    _required("listed", sa.Integer, "1"),  # 0 for a named fit that does not answer to its name
)
_models_by_name = sa.Index("models_by_name", models.c.name)
# A model's upload until it is fitted, then its archive; in pieces, as a value's size is limited.
pieces = sa.Table(
    "pieces",
    metadata,
    _job_key(),
    sa.Column("position", sa.Integer, primary_key=True),
    _required("content", sa.LargeBinary),
)
# Jobs stored under a key that had no named owner, or under no key, now belong to `owner`.
aliases = sa.Table(
    "aliases",
    metadata,
    sa.Column("stored", sa.Text, primary_key=True),
    _required("owner", sa.Text),
    sa.Column("last_job", sa.Integer),  # the last job inherited, once `stored` is in use again
)


def _add_models(db: sa.Connection) -> None:
    """Migrate the schema from version 1 to 2: add the jobs' `kind`, and the tables of models."""
    db.exec_driver_sql("ALTER TABLE jobs ADD COLUMN kind TEXT NOT NULL DEFAULT 'study'")
    first = sa.MetaData()  # as format 2 had the table
    jobs.to_metadata(first)
    columns = _required("bytes", sa.BigInteger), sa.Column("error_code", sa.Text)
    sa.Table("models", first, _job_key(), *columns, sa.Column("summary", sa.Text)).create(db)
    pieces.create(db)


def _add_holders_and_aliases(db: sa.Connection) -> None:
    """Migrate the schema from version 2 to 3: add chunks' leases and memory, and owner aliases."""
    for column in (
        "memory BIGINT NOT NULL DEFAULT 0",
        "holder TEXT",
        "doubted INTEGER NOT NULL DEFAULT 0",
    ):
        db.exec_driver_sql(f"ALTER TABLE chunks ADD COLUMN {column}")
    _chunks_by_holder.create(db)
    metadata.create_all(db, [aliases])
    # Nothing says what a waiting fit needs, so it asks for more than any budget and runs alone.
    fits = chunks.c.job.in_(sa.select(models.c.job))
    db.execute(chunks.update().where(fits).values(memory=2**62))


def _add_model_names(db: sa.Connection) -> None:
    """Migrate the schema from version 3 to 4: add the columns and the index of named models."""
    for column in ("name TEXT", "version INTEGER", "listed INTEGER NOT NULL DEFAULT 1"):
        db.exec_driver_sql(f"ALTER TABLE models ADD COLUMN {column}")
    _models_by_name.create(db)


# Entry k takes the store from format k + 1 to k + 2. Append; never edit.
MIGRATIONS: tuple[Callable[[sa.Connection], None], ...] = (
    _add_models,
    _add_holders_and_aliases,
    _add_model_names,
)
FORMAT = len(MIGRATIONS) + 1
