"""Driving the store directly, and filling it as months of refits would."""

import sqlalchemy as sa

from tests.support.data import gaussian
from widecov.estimation.models.stored_fit import book_fit, pack_upload
from widecov.estimation.options.requests import FitOptions
from widecov.runtime.guard import Guard
from widecov.simulation.spec import SimulationSpec
from widecov.store import queue, schema
from widecov.store.models import ModelStore
from widecov.tables.table import Table

SPEC = SimulationSpec.model_validate({"p": 6, "n": 4, "population": {"kind": "ar1"}, "trials": 5})


def lease_of(chunks):
    return lease if (lease := chunks.offer()) and chunks.take(lease) else None


def lapse(chunks, times=2):
    """Let time pass: a lease is marked overdue the first time, and taken back the second."""
    for _ in range(times):
        with chunks.database.transaction(write=True) as db:
            db.execute(schema.chunks.update().values(leased_until=0))
        chunks.take_back_lapsed()


def result_of(chunks, lease):
    function, arguments = chunks.call_for_chunk(lease)
    return function(*arguments)


def run_everything(database):
    chunks = queue.ChunkQueue(database)
    while lease := lease_of(chunks):
        chunks.commit(lease, result_of(chunks, lease))


def submit_model(models, data, owner="", key=None, name=None, **options):
    tables, options = {"data": Table(data)}, FitOptions(**options)
    planned = book_fit(tables, options, Guard())
    return models.submit(owner, pack_upload(tables, options, planned.effort), planned, key, name)


def fill(database, names, refits=20):
    """Give an empty store the names n0, n1 and so on, each of which was refitted so many times.

    Every name has the same tiny model, and every fit has its summary, as under idempotency keys.
    """
    submit_model(ModelStore(database, 9, 10**6), gaussian(5, 2), name="seed", method="oas")
    run_everything(database)
    fits = names * (refits + 1)
    each = (
        f"WITH RECURSIVE fit(k) AS (SELECT 0 UNION ALL SELECT k + 1 FROM fit WHERE k < {fits - 1})"
    )
    is_last = f"CASE WHEN k >= {fits - names} THEN 1 ELSE 0 END"
    digits = "CAST(k + 1000000000 AS TEXT)"
    seed = "seed.job = 1 AND number > 1"
    statements = [
        f"{each} INSERT INTO jobs (number, id, owner, idempotency_key, status, total, served, "
        "created_at, started_at, finished_at, kind, listed, bytes, name, version) "
        f"SELECT k + 2, {digits} || '{'0' * 22}', owner, {digits}, status, total, served, "
        f"created_at, started_at, finished_at, kind, {is_last}, bytes * {is_last}, "
        f"'n' || (k - k / {names} * {names}), k / {names} + 1 FROM fit, jobs",
        f"INSERT INTO specs SELECT number, outline, spec FROM jobs, specs seed WHERE {seed}",
        f"INSERT INTO models SELECT number, NULL, summary FROM jobs, models seed WHERE {seed}",
        "INSERT INTO pieces SELECT number, position, content FROM jobs, pieces seed "
        f"WHERE {seed} AND listed = 1",
        "DELETE FROM jobs WHERE number = 1",
    ]
    with database.transaction(write=True, may_take_long=True) as db:
        schema.stop_counting(db)
        for statement in statements:
            db.execute(sa.text(statement))
        schema.start_counting(db)
        database.backend.after_bulk_change(db)
    database.reclaim_space()
