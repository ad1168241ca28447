"""The store, on both databases."""

import gc
import json
import sqlite3
import sys
import weakref
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import orjson
import pytest
import sqlalchemy as sa

from tests.support.data import assert_close, gaussian, noise
from tests.support.store import SPEC, lapse, lease_of, result_of, run_everything, submit_model
from widecov.api.routes.simulations import study_as_json
from widecov.errors import ConflictError, LimitError, NotFoundError, UnavailableError, UnusableError
from widecov.estimation.models import archive
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import use
from widecov.store import copying, owners, queue, schema
from widecov.store.database import Database
from widecov.store.models import ModelStore
from widecov.store.studies import StudyStore

FORMATS = Path(__file__).with_name("formats")


def test_a_chunk_run_twice_counts_once(database):
    store, chunks = StudyStore(database, 9), queue.ChunkQueue(database)
    job = store.submit("", SPEC, None, None)
    first = lease_of(chunks)
    result = result_of(chunks, first)
    lapse(chunks)
    second = lease_of(chunks)
    assert first.chunk == second.chunk
    assert chunks.renew([first, second]) == [first]
    chunks.release(first, "late")
    assert chunks.offer() is None
    for lease in (first, second):
        chunks.commit(lease, result)
    finished = store.get("", job)
    assert (finished.status, finished.done, finished.results[0]["trials"]) == ("succeeded", 5, 5)


def test_a_lease_holds_by_the_databases_clock(database, monkeypatch):
    chunks = queue.ChunkQueue(database)
    StudyStore(database, 9).submit("", SPEC, None, None)
    lease = lease_of(chunks)
    monkeypatch.setattr("time.time", lambda: 4e9)
    for _ in range(2):
        assert chunks.take_back_lapsed() == 0
    assert (chunks.offer(), chunks.renew([lease])) == (None, [])


def test_a_lapsed_lease_can_be_renewed_while_it_is_overdue(database):
    chunks = queue.ChunkQueue(database)
    StudyStore(database, 9).submit("", SPEC, None, None)
    lease = lease_of(chunks)
    for _ in range(3):
        lapse(chunks, 1)
        assert (chunks.offer(), chunks.renew([lease])) == (None, [])


def test_a_chunk_that_keeps_killing_its_server_fails_its_job(database):
    store, chunks = StudyStore(database, 9), queue.ChunkQueue(database)
    job = store.submit("", SPEC, None, None)
    for deaths in range(5):
        assert lease_of(chunks).is_suspect == (deaths >= 2)
        lapse(chunks)
    assert "the server that held it died" in store.get("", job).error
    assert chunks.offer() is None


def test_a_chunk_that_keeps_killing_its_worker_fails_its_job(database):
    store, chunks = StudyStore(database, 9), queue.ChunkQueue(database)
    job = store.submit("", SPEC, None, None)
    for crash in [None] * 10 + ["it was killed"] * 5:
        assert store.get("", job).error is None
        chunks.release(lease_of(chunks), crash)
    assert "it was killed" in store.get("", job).error
    assert lease_of(chunks) is None

    model = submit_model(models := ModelStore(database, 9, 10**6), gaussian(5, 4))
    for _ in range(5):
        chunks.release(lease_of(chunks), "it was killed")
    assert (models.get("", model).error_code, models.get("", model).bytes) == ("worker_failed", 0)


def test_a_models_form_takes_the_place_of_its_upload(database, tmp_path):
    models, data = ModelStore(database, 9, 10**8), np.random.default_rng(0).normal(size=(9000, 70))
    model = submit_model(models, data, method="oas")  # in two pieces
    with pytest.raises(ConflictError, match="queued"):
        models.archive_bytes("", model)
    run_everything(database)
    with database.transaction() as db:
        stored = db.execute(
            sa.select(sa.func.sum(sa.func.length(schema.pieces.c.content)))
        ).scalar()
    assert stored == models.get("", model).bytes < data.nbytes / 15
    assert_close(archive.loads(models.archive_bytes("", model)).mean, data.mean(axis=0))
    assert not any(data[4000].tobytes() in file.read_bytes() for file in tmp_path.iterdir())


@pytest.mark.parametrize("method", ["cholesky", "blend", "graphical_lasso", "factor", "auto"])
def test_the_room_that_a_model_is_given_is_enough(database, method):
    models = ModelStore(database, 9, 10**8)
    model = submit_model(models, gaussian(6, 90), method=method, standardize=True)
    promised = models.get("", model).bytes
    run_everything(database)
    assert 0 < models.get("", model).bytes <= promised


def test_owners_keys_kinds_and_quotas(database):
    models, store, data = ModelStore(database, 3, 80_000), StudyStore(database, 3), gaussian(5, 4)
    first = submit_model(models, data, "a", "key")
    assert submit_model(models, data, "a", "key") == first != submit_model(models, data, "b", "key")
    for reuse in (
        lambda: submit_model(models, data + 1, "a", "key"),
        lambda: submit_model(models, data, "a", "key", method="oas"),
        lambda: store.submit("a", SPEC, None, "key"),
    ):
        with pytest.raises(UnusableError, match="Idempotency-Key"):
            reuse()
    for stranger in (
        lambda: models.get("b", first),
        lambda: store.get("a", first),
        lambda: models.get("a", "\0"),
    ):
        with pytest.raises(NotFoundError):
            stranger()
    submit_model(models, data, "a")
    with pytest.raises(LimitError, match="MAX_MODEL_BYTES"):
        submit_model(models, data, "a")
    store.submit("a", SPEC, None, None)
    with pytest.raises(UnavailableError, match="3 of your jobs"):
        store.submit("a", SPEC, None, None)
    models.delete("a", first)
    assert [models.page(owner, None, 9, 0)[1] for owner in "ab"] == [1, 1]
    run_everything(database)
    queue.ChunkQueue(database).purge(-1)
    assert models.counts() == store.counts() == {}


def test_the_later_of_two_refits_wins_whichever_ends_first(database):
    models, chunks = ModelStore(database, 9, 10**6), queue.ChunkQueue(database)
    for order, version in (((0, 1), 2), ((1, 0), 3)):
        ids = [submit_model(models, gaussian(n, 4), name="desk") for n in (5, 6)]
        leases = sorted((lease_of(chunks), lease_of(chunks)), key=lambda lease: lease.job)
        results = [result_of(chunks, lease) for lease in leases]
        for number in order:
            chunks.commit(leases[number], results[number])
            assert models.in_service("", "desk").id == ids[max(order[0], number)]
        chunks.give_up(leases[1], "too late")
        assert (models.get("", "desk").version, models.page("", None, 9, 0)[1]) == (version, 1)
        assert archive.loads(models.archive_bytes("", "desk")).summary["n_samples"] == 6
    assert models.get("", ids[0]).status == "cancelled"


@pytest.mark.slow
def test_refits_need_no_more_room_and_a_repeated_one_brings_nothing_back(database):
    models, data = ModelStore(database, 9, 40_000), gaussian(5, 4)
    for number in range(30):
        submit_model(models, data + number, key=str(number), name="desk")
        run_everything(database)
    submit_model(models, data + 25, key="25", name="desk")
    with pytest.raises(UnusableError, match="Idempotency-Key"):
        submit_model(models, data + 29, key="29", name="other")
    run_everything(database)
    with database.transaction() as db:
        assert len(db.execute(sa.select(schema.pieces.c.job)).all()) == 1
        assert len(db.execute(sa.select(schema.jobs.c.id)).all()) < 25
    queue.ChunkQueue(database).purge(-1)
    assert models.get("", "desk").version == 30
    submit_model(models, data, name="desk")
    models.delete("", "desk")
    assert (queue.ChunkQueue(database).offer(), models.free_quota("")) == (None, 40_000)


def test_the_summaries_of_replaced_fits_take_no_more_than_the_archive(database):
    models, data = ModelStore(database, 9, 10**8), noise(3, 5000)
    ids = []
    for _ in range(10):
        ids.append(submit_model(models, data, name="wide"))
        run_everything(database)
    kept = [model for fit in ids[:-1] if (model := models.get("", fit)).has_summary]
    assert ids[-2] in [model.id for model in kept]
    assert sum(len(orjson.dumps(model.facts)) for model in kept) <= models.get("", "wide").bytes


def test_a_name_that_merged_owners_share_answers_for_neither(database):
    models, data = ModelStore(database, 9, 10**6), gaussian(5, 4)
    own, other = (submit_model(models, data, owner, name="desk") for owner in "ab")
    run_everything(database)
    owners.pass_on_to_heirs(database, {"b": "a"})
    for call in (models.in_service, models.delete):
        with pytest.raises(ConflictError, match=other):
            call("a", "desk")
    models.delete("a", other)
    assert models.in_service("a", "desk").id == own
    late = submit_model(models, data, "b", name="desk")  # by a replica with the older keys
    assert models.in_service("a", "desk").id == own
    run_everything(database)
    assert (models.in_service("a", "desk").id, models.get("a", "desk").version) == (late, 2)


def test_deleting_one_waiting_fit_leaves_the_other(database):
    models = ModelStore(database, 9, 10**6)
    first, second = (submit_model(models, gaussian(5, 4), name="desk") for _ in range(2))
    models.delete("", second)
    assert models.get("", "desk").id == first


def test_a_newer_store_is_refused_untouched(tmp_path, database, database_url):
    with database.transaction(write=True) as db:
        assert database_url or db.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
        database.backend.set_format(db, 99)
    with pytest.raises(UnavailableError, match="format 99"):
        Database(tmp_path, database_url)


@pytest.mark.parametrize("version", range(1, schema.FORMAT + 1))
def test_a_store_of_every_format_opens_whole_and_resumes(tmp_path, version, database_url):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as db:
        db.executescript((FORMATS / f"{version}.sql").read_text())
    served = json.loads((FORMATS / f"{version}.json").read_text())
    if database_url:
        assert copying.copy_to_postgres(tmp_path, database_url) == len(served)
    with closing(Database(tmp_path, database_url)) as database:
        store, models = StudyStore(database, 9), ModelStore(database, 9, 10**6)
        for job in (job for job in served if "spec" in job):
            assert job.items() <= json.loads(study_as_json(store.get("", job["id"]))).items()
        lapse(queue.ChunkQueue(database))
        run_everything(database)
        assert store.counts() == {"succeeded": 2, "cancelled": 1}
        for model in (job for job in served if "precision" in job):
            fitted = archive.loads(models.archive_bytes("", model["id"]))
            assert_close(
                use(fitted, Wanted(["precision"]), {}).outputs["precision"], model["precision"]
            )
        submit_model(models, gaussian(5, 4))  # numbered after those that were there


def back_to_format_4(db):
    schema.stop_counting(db)
    for step in ("TABLE totals", *(f"INDEX {index.name}" for index in schema.JOB_INDEXES)):
        db.exec_driver_sql(f"DROP {step}")
    for column in ("bytes BIGINT", "name TEXT", "version INTEGER", "listed INTEGER"):
        name = column.split()[0]
        db.exec_driver_sql(f"ALTER TABLE models ADD COLUMN {column}")
        db.exec_driver_sql(f"UPDATE models SET {name} = jobs.{name} FROM jobs WHERE number = job")
        db.exec_driver_sql(f"ALTER TABLE jobs DROP COLUMN {name}")
    db.exec_driver_sql("CREATE INDEX jobs_by_status ON jobs (status)")
    db.exec_driver_sql("CREATE INDEX models_by_name ON models (name)")


def test_a_store_of_format_2_is_upgraded_where_it_stands(tmp_path, database, database_url):
    model = submit_model(ModelStore(database, 9, 10**6), gaussian(5, 4))
    with database.transaction(write=True) as db:
        back_to_format_4(db)
        for step in ("INDEX chunks_by_holder", "INDEX models_by_name", "TABLE aliases"):
            db.exec_driver_sql(f"DROP {step}")
        for column in ("name", "version", "listed"):
            db.exec_driver_sql(f"ALTER TABLE models DROP COLUMN {column}")
        for column in ("memory", "holder", "doubted"):
            db.exec_driver_sql(f"ALTER TABLE chunks DROP COLUMN {column}")
        database.backend.set_format(db, 2)
    with closing(Database(tmp_path, database_url)) as upgraded:
        assert queue.ChunkQueue(upgraded).offer().chunk.memory > 2**60  # so that it runs alone
        run_everything(upgraded)
        assert ModelStore(upgraded, 9, 10**6).get("", model).status == "succeeded"


def test_a_store_of_format_4_keeps_its_names_and_its_quota(tmp_path, database, database_url):
    def state(database):
        models, studies = ModelStore(database, 9, 10**6), StudyStore(database, 9)
        pages = [store.page("", None, 9, 0) for store in (models, studies)]
        return pages, models.free_quota(""), models.counts(), models.get("", first)

    models = ModelStore(database, 9, 10**6)
    StudyStore(database, 9).submit("", SPEC, None, None)
    first, *_ = (submit_model(models, gaussian(5, 4), name=name) for name in ("a", "b", None))
    for _ in range(2):
        run_everything(database)
        submit_model(models, gaussian(6, 4), name="a")
    before = state(database)
    with database.transaction(write=True) as db:
        back_to_format_4(db)
        database.backend.set_format(db, 4)
    with pytest.raises(UnavailableError, match="wrote it") if database_url else nullcontext():
        copying.back_up(tmp_path, database_url, tmp_path / "backup")
    with database.transaction() as db:
        assert database.backend.format(db) == 4
    with closing(Database(tmp_path, database_url)) as upgraded:
        assert state(upgraded) == before
        run_everything(upgraded)
        assert ModelStore(upgraded, 9, 10**6).get("", "a").version == 3


def test_a_backup_of_either_database_is_a_sqlite_store(tmp_path, database, database_url):
    model = submit_model(models := ModelStore(database, 9, 10**6), gaussian(5, 4))
    job = (store := StudyStore(database, 9)).submit("", SPEC, None, None)
    run_everything(database)
    (restored := tmp_path / "restored").mkdir()
    copying.back_up(tmp_path, database_url, restored / "jobs.sqlite3")
    with closing(Database(restored)) as copy:
        assert StudyStore(copy, 9).get("", job) == store.get("", job)
        assert ModelStore(copy, 9, 10**6).archive_bytes("", model) == models.archive_bytes(
            "", model
        )
    if database_url:
        with pytest.raises(UnavailableError, match="already holds 2"):
            copying.copy_to_postgres(restored, database_url)


def test_an_archive_leaves_no_cycle_that_holds_its_arrays():
    gc.disable()
    try:
        sent = weakref.ref(array := np.ones(3))
        stored = archive.dumps({"a": [array]})
        holders = sys.getrefcount(stored)
        del array
        assert archive.loads(stored)["a"][0].tolist() == [1, 1, 1]
        assert (sent(), sys.getrefcount(stored)) == (None, holders)
    finally:
        gc.enable()


def test_a_newer_or_damaged_form_is_refused():
    stored = archive.dumps({"a": np.ones(3)}, least_format=7)
    for content, words in ((stored, "format 7"), (stored[:-40], "damaged")):
        with pytest.raises(UnavailableError, match=words):
            archive.loads(content)
