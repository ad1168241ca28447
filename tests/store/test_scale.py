"""A store that has run for months: its plans, its totals and its time limits."""

import asyncio
import itertools
import random
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import psycopg
import pytest
import sqlalchemy as sa

from tests.support.data import gaussian
from tests.support.server import eventually
from tests.support.store import SPEC, fill, lease_of, result_of, run_everything, submit_model
from widecov.errors import UnavailableError, WidecovError
from widecov.store import owners, queue, schema
from widecov.store.database import Database
from widecov.store.databases import backend
from widecov.store.models import ModelStore
from widecov.store.studies import StudyStore

DATA = gaussian(5, 4)
GROWING = ("jobs", "specs", "models", "pieces")
ENDLESS = "WITH RECURSIVE n(k) AS (SELECT 1 UNION ALL SELECT k FROM n) SELECT count(*) FROM n"


@contextmanager
def measuring_statements():
    """Yields the work of each statement as it is run, by its text: the most that any run took."""
    work = Counter()

    def measure(db, cursor, statement, values, context, is_many):
        driver = backend.driver_connection(db)
        if db.dialect.name == "sqlite":
            steps = itertools.count(1)
            note(statement, 0)
            driver.set_progress_handler(lambda: note(statement, next(steps)), 100)
        elif re.match("SELECT|UPDATE|DELETE", statement) and "advisory" not in statement:
            with driver.transaction(force_rollback=True):
                plan = driver.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {statement}", values or None)
                note(statement, most_rows_read(plan.fetchone()[0][0]["Plan"]))

    def note(statement, size):
        work[statement] = max(work[statement], size)

    sa.event.listen(sa.Engine, "before_cursor_execute", measure)
    try:
        yield work  # hundreds of instructions on SQLite, and rows of one step on PostgreSQL
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", measure)


def most_rows_read(step):
    """The most that any step of PostgreSQL's plan has read of a table that grows."""
    rows = (step["Actual Rows"] + step.get("Rows Removed by Filter", 0)) * step["Actual Loops"]
    own = rows if step.get("Relation Name") in GROWING else 0
    return max([own, *map(most_rows_read, step.get("Plans", ()))])


def do_a_days_work(database):
    """Make every statement that requests and the runner do."""
    models, studies = ModelStore(database, 9, 10**12), StudyStore(database, 9)
    chunks = queue.ChunkQueue(database)
    study = studies.submit("", SPEC, None, "study")
    for number, name in enumerate(("n7", "n7", "new", None)):
        fit = submit_model(models, DATA, key=str(number), name=name)
    chunks.renew([lease := lease_of(chunks)])
    chunks.release(lease, "it was killed")
    chunks.take_back_lapsed()
    chunks.count_unleased(2)
    run_everything(database)
    for store in (models, studies):
        store.counts()
        store.page("", None, 20, 0)
        store.page("", "succeeded", 20, 0)
    for address in ("n8", fit):
        models.get("", address)
        models.out_of_service([models.in_service("", address).id])
        models.archive_bytes("", address)
        models.delete("", address)
    studies.get("", study)
    studies.cancel("", study)
    studies.delete("", study)
    chunks.purge(30)
    with database.transaction() as db:
        for lookup in (models._by_name, models._by_id):
            db.exec_driver_sql(lookup, {"owner": "", "address": "n9"}).all()


@pytest.mark.slow
@pytest.mark.parametrize("heirs", [{}, {"old": ""}], ids=["plain", "inherited"])
def test_no_statement_reads_more_as_the_store_grows(database, heirs):
    fill(database, 1000)
    with database.transaction(write=True) as db:
        if heirs:
            schema.stop_counting(db)
            db.execute(schema.jobs.update().values(owner="old"))
            schema.start_counting(db)
            database.backend.after_bulk_change(db)
    owners.pass_on_to_heirs(database, heirs)
    with measuring_statements() as work:
        do_a_days_work(database)
        with database.transaction() as db:
            db.exec_driver_sql(scan := "SELECT sum(total) FROM jobs").all()
    assert len(work) > 40
    assert [text for text, size in work.items() if size > 50] == [scan]


@pytest.mark.parametrize("seed", range(2))
def test_totals_and_pages_agree_with_the_rows_whatever_has_happened(database, seed):
    models, studies = ModelStore(database, 99, 10**9), StudyStore(database, 99)
    chunks, choose = queue.ChunkQueue(database), random.Random(seed).choice

    def run_one():
        if lease := lease_of(chunks):
            ending = choose(["commit"] * 3 + ["fail", "hold"])
            if ending == "commit":
                chunks.commit(lease, result_of(chunks, lease))
            elif ending == "fail":
                chunks.give_up(lease, "no luck")

    steps = [
        *[lambda: submit_model(models, DATA, choose("ab"), name=choose(["x", "y", None]))] * 5,
        *[run_one] * 5,
        lambda: studies.submit(choose("ab"), SPEC, None, None),
        lambda: models.delete(choose("ab"), choose("xy")),
    ]
    for number in range(90):
        with suppress(WidecovError):
            choose(steps)()
        if number == 40:
            owners.pass_on_to_heirs(database, {"b": "a"})
        if number == 60:
            owners.stop_passing_on(database, ["b"])
        if number == 20:
            chunks.purge(-1)
        with database.transaction() as db:
            newest = sa.select(schema.jobs).order_by(schema.jobs.c.number.desc())
            rows, own = (
                db.execute(newest).all(),
                db.execute(newest.where(owners.owned_by("a"))).all(),
            )
            assert db.execute(newest.where(owners.is_seen_by(sa.literal("a")))).all() == own
        assert models.free_quota("a") == 10**9 - sum(row.bytes for row in own)
        for store in (models, studies):
            listed = [row for row in rows if row.listed and row.kind == store.kind]
            assert store.counts() == Counter(row.status for row in listed)
            status = choose([None, None, "succeeded", "queued"])
            ids = [row.id for row in listed if row in own and status in (None, row.status)]
            page, total = store.page("a", status, 3, offset := choose([0, 0, 1, 4]))
            assert ([job.id for job in page], total) == (ids[offset : offset + 3], len(ids))


def test_retention_deletes_a_long_backlog_in_small_steps(database):
    fill(database, 60)
    rounds = sum(iter(lambda: queue.ChunkQueue(database).purge(-1), False))
    with database.transaction() as db:
        assert (rounds, db.exec_driver_sql("SELECT count(*) FROM jobs").scalar()) == (3, 60)


def test_a_statement_is_stopped_at_the_time_limit(database, monkeypatch):
    monkeypatch.setattr(backend, "STATEMENT_SECONDS", 0.2)
    with pytest.raises(UnavailableError, match="too long"), database.transaction() as db:
        db.exec_driver_sql(ENDLESS).all()
    database.require_healthy()


@pytest.mark.parametrize("url", ["pooled"], indirect=True)
def test_behind_a_pooler_no_statement_runs_on_and_no_limit_is_left_behind(
    tmp_path, url, monkeypatch
):
    monkeypatch.setattr(backend, "STATEMENT_SECONDS", 0.2)
    running = (
        "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query ~ 'RECURSIV[E]'"
    )

    async def read_quickly():
        read = database.backend.read_at_once
        with closing(database):
            while await read("SELECT 1", {}) is None:  # until it has connected
                await asyncio.sleep(0.01)
            texts = ["'\\", "%s", "é"]
            asked = [read("SELECT %(a)s", {"a": text}) for text in texts] + [
                read("SELECT 1 / 0", {})
            ]
            assert [await each for each in asked] == [[[text]] for text in texts] + [None]
            return await read(ENDLESS, {})

    with closing(Database(tmp_path, url)) as database:
        with pytest.raises(UnavailableError, match="too long"), database.transaction() as db:
            db.exec_driver_sql(ENDLESS).all()
        with database.transaction(may_take_long=True) as db:
            db.exec_driver_sql("SELECT pg_sleep(0.4)").all()
        with ThreadPoolExecutor(1) as pool:  # the browser's driver may hold this thread's loop
            assert pool.submit(asyncio.run, read_quickly()).result() is None
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as other:
        eventually(lambda: other.execute(running).fetchone() == (0,), 10)
        assert {other.execute("SHOW statement_timeout").fetchone() for _ in range(6)} == {("0",)}
