"""The store's tables, indexes and triggers, which are the same on SQLite and PostgreSQL."""

from typing import Any

import sqlalchemy as sa

FORMAT = 5  # of the store; migrations.py brings older ones up to it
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
    _required("listed", sa.Integer, "0"),  # 1, unless it is a fit that does not answer to its name
    _required("bytes", sa.BigInteger, "0"),  # of a fit, held against its owner's quota
    sa.Column("name", sa.Text),  # the caller's own, which all the fits of one model share
    sa.Column("version", sa.Integer),  # of a named fit, once it has succeeded
    sa.UniqueConstraint("owner", "idempotency_key"),
    sqlite_autoincrement=True,
)
# Retention spares the fit that answers to a name. As text, so that a query matches the index.
MAY_EXPIRE = sa.text("(listed = 0 OR version IS NULL)")
JOB_INDEXES = (
    sa.Index("jobs_by_status", *jobs.c["status", "kind", "listed", "owner", "number"]),
    sa.Index("jobs_by_name", *jobs.c["name", "listed", "owner"]),
    sa.Index(
        "jobs_by_age", jobs.c.finished_at, sqlite_where=MAY_EXPIRE, postgresql_where=MAY_EXPIRE
    ),
)
# The sums of `jobs.listed` and `jobs.bytes`, so that no request has to count. Triggers keep them.
totals = sa.Table(
    "totals",
    metadata,
    *(sa.Column(name, sa.Text, primary_key=True) for name in ("owner", "kind", "status")),
    _required("listed", sa.Integer),
    _required("bytes", sa.BigInteger),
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
CHUNKS_BY_HOLDER = sa.Index("chunks_by_holder", chunks.c.holder)
# The running totals of each cell of a study, as JSON.
tallies = sa.Table(
    "tallies",
    metadata,
    _job_key(),
    sa.Column("cell", sa.Integer, primary_key=True),
    _required("tallies", sa.Text),
)
# How a model's fit ended. `summary` is JSON: the fields of an estimate's reply, less the outputs.
models = sa.Table(
    "models", metadata, _job_key(), sa.Column("error_code", sa.Text), sa.Column("summary", sa.Text)
)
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


def _change_of_totals(row: str, sign: str) -> str:
    """Return the SQL by which a trigger adds its NEW row to `totals`, or takes its OLD row off."""
    return (
        f"INSERT INTO totals VALUES ({row}.owner, {row}.kind, {row}.status, {sign}{row}.listed, "
        f"{sign}{row}.bytes) ON CONFLICT (owner, kind, status) DO UPDATE "
        "SET listed = totals.listed + excluded.listed, bytes = totals.bytes + excluded.bytes;"
    )


_ADD, _TAKE_OFF = _change_of_totals("NEW", ""), _change_of_totals("OLD", "-")
_TRIGGERS = {  # by name: the event on `jobs`, and what it does
    "count_new_job": ("INSERT", _ADD),
    "count_changed_job": ("UPDATE OF owner, kind, status, listed, bytes", _TAKE_OFF + _ADD),
    "count_deleted_job": ("DELETE", _TAKE_OFF),
}


def start_counting(db: sa.Connection) -> None:
    """Fill `totals` from the jobs that are there, and create the triggers that keep it true."""
    db.execute(totals.delete())
    keys = jobs.c["owner", "kind", "status"]
    sums = sa.select(*keys, sa.func.sum(jobs.c.listed), sa.func.sum(jobs.c.bytes)).group_by(*keys)
    db.execute(totals.insert().from_select(list(totals.c), sums))
    for name, (event, body) in _TRIGGERS.items():
        action = f"BEGIN {body} END"
        if db.dialect.name == "postgresql":  # whose triggers can only call a function
            db.exec_driver_sql(
                f"CREATE OR REPLACE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql "
                f"AS $$ BEGIN {body} RETURN NULL; END $$"
            )
            action = f"EXECUTE FUNCTION {name}()"
        db.exec_driver_sql(f"CREATE TRIGGER {name} AFTER {event} ON jobs FOR EACH ROW {action}")


def stop_counting(db: sa.Connection) -> None:
    """Drop the triggers that keep `totals`, until `start_counting` is called again.

    Do so around a bulk load: PostgreSQL takes quadratic time to change one row often in a
    transaction.
    """
    table = " ON jobs" if db.dialect.name == "postgresql" else ""
    for name in _TRIGGERS:
        db.exec_driver_sql(f"DROP TRIGGER {name}{table}")
