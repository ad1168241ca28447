"""One fault, in a job or around the store, stays where it is."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from tests.support.data import gaussian, npy
from tests.support.server import Server, eventually, ok
from widecov.errors import UnavailableError
from widecov.store.database import Database
from widecov.store.databases import postgres_connection as connections

BODY = npy(gaussian(12, 5))


def test_a_frozen_database_is_given_up_and_used_again_later(tmp_path, postgres, monkeypatch):
    monkeypatch.setattr(connections, "SILENCE_SECONDS", 1)
    with closing(Database(tmp_path, postgres.new_database())) as database:

        def freeze_and_ask():
            with database.transaction() as db:
                frozen.append(
                    psutil.Process(db.exec_driver_sql("SELECT pg_backend_pid()").scalar())
                )
                frozen[0].suspend()
                db.exec_driver_sql("SELECT 1")

        frozen = []
        try:
            with pytest.raises(UnavailableError, match="does not answer"):
                freeze_and_ask()
        finally:
            frozen[0].resume()
        for _ in range(4):
            with database.transaction() as db:
                assert db.exec_driver_sql("SELECT 1").scalar() == 1


def test_a_faulty_escape_shows_nothing_of_the_password(tmp_path, postgres):
    with pytest.raises(UnavailableError, match="%25") as caught:
        Database(tmp_path, f"postgresql://widecov:sec%ffret@127.0.0.1:{postgres.port}/db")
    assert "ff" not in str(caught.value)


@pytest.mark.slow
def test_a_damaged_study_fails_alone(tmp_path):
    with Server(tmp_path, simulation_workers=1) as server:
        server.under_way(server.submit({"preset": "risk_vs_eta", "trials": 500}))
        with closing(sqlite3.connect(tmp_path / "data/jobs.sqlite3", timeout=60)) as db, db:
            db.execute("UPDATE tallies SET tallies = '[{'")
        eventually(lambda: ok(server.http.get("/v1/simulations?status=failed"))["total"])
        server.fit(BODY)
        ok(server.http.get("/readyz"))


@pytest.mark.slow
def test_a_shutdown_leaves_the_caller_the_id_of_an_accepted_model(tmp_path):
    with Server(tmp_path, simulation_workers=0, shutdown_seconds=1) as server:
        with ThreadPoolExecutor(1) as pool:
            waiting = {"content": BODY, "headers": {"Prefer": "wait=100"}}
            reply = pool.submit(server.http.post, "/v1/models", **waiting)
            eventually(lambda: ok(server.http.get("/v1/models"))["total"])
            server.popen.terminate()
        assert reply.result().status_code == 202
        assert reply.result().headers["Location"].endswith(reply.result().json()["id"])
