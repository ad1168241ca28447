"""Creating the store's tables, and bringing those of an earlier release up to date."""

from collections.abc import Callable

import sqlalchemy as sa

from widecov.store import schema


def upgrade(db: sa.Connection, found: int) -> None:
    """Bring a store of format `found` to the present one. An empty store has format 0."""
    if not found:
        schema.metadata.create_all(db, checkfirst=False)
        schema.start_counting(db)
    for step in MIGRATIONS[found - 1 :] if found else ():
        step(db)


def _add_columns(db: sa.Connection, table: str, *columns: str) -> None:
    """Add columns to a table, each given as in SQL."""
    for column in columns:
        db.exec_driver_sql(f"ALTER TABLE {table} ADD COLUMN {column}")


def _add_models(db: sa.Connection) -> None:
    """Migrate from format 1 to 2: add the jobs' `kind`, and the tables of models."""
    _add_columns(db, "jobs", "kind TEXT NOT NULL DEFAULT 'study'")
    schema.metadata.create_all(db, [schema.models, schema.pieces])
    _add_columns(db, "models", "bytes BIGINT NOT NULL DEFAULT 0")


def _add_holders_and_aliases(db: sa.Connection) -> None:
    """Migrate from format 2 to 3: add the chunks' leases and memory, and the owners' aliases."""
    memory, doubted = "memory BIGINT NOT NULL DEFAULT 0", "doubted INTEGER NOT NULL DEFAULT 0"
    _add_columns(db, "chunks", memory, "holder TEXT", doubted)
    schema.CHUNKS_BY_HOLDER.create(db)
    schema.metadata.create_all(db, [schema.aliases])
    # Nothing says what a waiting fit needs, so it asks for more than any budget and runs alone.
    fits = schema.chunks.c.job.in_(sa.select(schema.models.c.job))
    db.execute(schema.chunks.update().where(fits).values(memory=2**62))


def _add_model_names(db: sa.Connection) -> None:
    """Migrate from format 3 to 4: add the columns and the index of named models."""
    _add_columns(db, "models", "name TEXT", "version INTEGER", "listed INTEGER NOT NULL DEFAULT 1")
    db.exec_driver_sql("CREATE INDEX models_by_name ON models (name)")


def _index_and_count_jobs(db: sa.Connection) -> None:
    """Migrate from format 4 to 5: move what finds and counts a fit to `jobs`, and add `totals`."""
    moved = ("listed", "bytes", "name", "version")
    for index in ("models_by_name", "jobs_by_status"):
        db.exec_driver_sql(f"DROP INDEX {index}")
    listed, size = "listed INTEGER NOT NULL DEFAULT 0", "bytes BIGINT NOT NULL DEFAULT 0"
    _add_columns(db, "jobs", listed, size, "name TEXT", "version INTEGER")
    db.exec_driver_sql("UPDATE jobs SET listed = 1 WHERE kind = 'study'")
    copied = ", ".join(f"{column} = models.{column}" for column in moved)
    db.exec_driver_sql(f"UPDATE jobs SET {copied} FROM models WHERE models.job = jobs.number")
    for column in moved:
        db.exec_driver_sql(f"ALTER TABLE models DROP COLUMN {column}")
    for each in schema.JOB_INDEXES:
        each.create(db)
    schema.totals.create(db)
    schema.start_counting(db)


# Entry k takes the store from format k + 1 to k + 2. Append, and raise `schema.FORMAT`.
MIGRATIONS: tuple[Callable[[sa.Connection], None], ...] = (
    _add_models,
    _add_holders_and_aliases,
    _add_model_names,
    _index_and_count_jobs,
)
