import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from widecov.api.contract.studies import as_json
from widecov.errors import UnavailableError
from widecov.jobs import queue
from widecov.jobs.database import MIGRATIONS, Database
from widecov.jobs.store import JobStore
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.trials import run_chunk

SPEC = SimulationSpec.model_validate({"p": 6, "n": 4, "population": {"kind": "ar1"}, "trials": 5})
FORMATS = Path(__file__).with_name("formats")


@pytest.fixture
def database(tmp_path):
    with closing(Database(tmp_path)) as database:
        yield database


def test_a_chunk_run_twice_counts_once(database, monkeypatch):
    store, chunks = JobStore(database, 9), queue.ChunkQueue(database)
    job = store.submit("", SPEC, None, None)
    monkeypatch.setattr(queue, "LEASE_SECONDS", -1)  # lapsed at once
    leases = [chunks.lease(), chunks.lease()]
    assert leases[0] == leases[1]
    for lease in leases:
        chunks.commit(lease, run_chunk(lease.spec_json, lease.chunk))
    finished = store.get("", job)
    assert (finished.status, finished.done, finished.results[0]["trials"]) == ("succeeded", 5, 5)


def test_a_chunk_that_keeps_killing_its_worker_fails_its_job(database):
    store, chunks = JobStore(database, 9), queue.ChunkQueue(database)
    job = store.submit("", SPEC, None, None)
    for crash in [None] * 10 + ["BrokenProcessPool"] * 5:
        assert store.get("", job).error is None
        chunks.release(chunks.lease(), crash)
    assert "BrokenProcessPool" in store.get("", job).error
    assert chunks.lease() is None


def test_a_newer_store_is_refused_untouched(tmp_path, database):
    with database.transaction(write=True) as db:
        assert db.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(UnavailableError, match="format 99"):
        Database(tmp_path)


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_a_store_of_every_format_opens_whole_and_resumes(tmp_path, version):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as db:
        db.executescript((FORMATS / f"{version}.sql").read_text())
    served = json.loads((FORMATS / f"{version}.json").read_text())
    with closing(Database(tmp_path)) as database:
        store, chunks = JobStore(database, 9), queue.ChunkQueue(database)
        for job in served:
            assert job.items() <= json.loads(as_json(store.get("", job["id"]))).items()
        while lease := chunks.lease():
            chunks.commit(lease, run_chunk(lease.spec_json, lease.chunk))
        assert store.counts() == {"succeeded": 2, "cancelled": 1}
