"""Keys, logs, metrics, shutdown and storage."""

import json
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from tests.support.data import gaussian, npy
from tests.support.server import Server, eventually, is_running, ok, refused

STUDY = {"p": 5, "n": 4, "population": {"kind": "ar1"}, "trials": 3}
ENDLESS = {"preset": "risk_vs_eta", "trials": 5000}
BODY = npy(gaussian(5, 8))


def test_ids_timing_logs_and_metrics(server):
    reply = server.http.post("/v1/estimate", content=BODY, headers={"X-Request-ID": "trace-7"})
    assert reply.headers["x-request-id"] == "trace-7"
    stages = [part.split(";dur=")[0] for part in reply.headers["server-timing"].split(", ")]
    assert stages == ["receive", "decode", "prepare", "fit", "outputs", "encode", "total"]
    odd = server.http.get("/nowhere", headers={"X-Request-ID": 'a "b"'})
    assert len(odd.headers["x-request-id"]) == 16

    eventually(lambda: "trace-7" in server.log.read_text())
    entries = [json.loads(line) for line in server.log.read_text().splitlines()]
    (entry,) = [entry for entry in entries if entry.get("request_id") == "trace-7"]
    assert (entry["route"], entry["status"]) == ("/v1/estimate", 200)
    metrics = server.http.get("/metrics").text
    assert 'widecov_requests_total{method="POST",route="/v1/estimate",status="200"}' in metrics
    assert "nowhere" not in metrics


def test_it_listens_on_loopback_only(server):
    listening = [c.laddr.ip for c in server.process.net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]


@pytest.mark.slow
def test_metrics_add_up_over_server_processes(tmp_path):
    with Server(tmp_path, workers=2) as server:
        for _ in range(20):
            server.http.post("/v1/estimate", content=BODY, headers={"Connection": "close"})
        assert 'widecov_estimates_total{method="cholesky"} 20.0' in server.http.get("/metrics").text
        children = server.process.children(recursive=True)
        server.popen.kill()
        assert eventually(lambda: not any(map(is_running, children)))


@pytest.mark.slow
def test_shutdown_finishes_requests_ends_streams_and_leaves_no_process(tmp_path):
    with Server(tmp_path, shutdown_seconds=600) as server:
        path = server.submit(ENDLESS)
        server.under_way(path)
        children = server.process.children(recursive=True)
        with (
            server.http.stream("GET", path + "/events") as stream,
            socket.create_connection(("127.0.0.1", server.port)) as upload,
        ):
            head = b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(
                BODY
            )
            upload.sendall(head + BODY[:50])
            eventually(lambda: "reserved_bytes 0.0" not in server.http.get("/metrics").text)
            server.popen.send_signal(signal.SIGTERM)
            assert b"event: done" not in stream.read()
            upload.sendall(BODY[50:])
            assert upload.recv(12) == b"HTTP/1.1 200"
        server.popen.wait(60)
        assert eventually(lambda: not any(map(is_running, children)))
    assert '"level":"error"' not in server.log.read_text()


@pytest.mark.slow
def test_retention_removes_finished_jobs_only(tmp_path):
    with Server(tmp_path, job_retention_days=1e-5, simulation_workers=0) as server:
        waiting, finished = server.submit(STUDY), server.submit(STUDY)
        server.http.post(finished + "/cancel")
        eventually(lambda: server.http.get(finished).status_code == 404)
        assert server.job(waiting)["status"] == "queued"


def test_the_queue_has_a_limit(tmp_path):
    with Server(tmp_path, max_queued_jobs=2, simulation_workers=0) as server:
        first, _ = server.submit(STUDY), server.submit(STUDY)
        full = server.http.post("/v1/simulations", json=STUDY)
        assert (refused(full, 503), full.headers["retry-after"]) == ("queue_full", "2")
        server.http.delete(first)
        server.submit(STUDY)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on a running process")
def test_a_full_disk_harms_no_job(tmp_path):
    study = {"preset": "risk_vs_eta", "trials": 12}
    with Server(tmp_path, simulation_workers=1, log_level="error") as server:
        expected = server.finished(earlier := server.submit(study))
        running = server.submit(study)
        server.under_way(running)
        # From here on, every write to the store fails as it would with no space left.
        unlimited = server.process.rlimit(psutil.RLIMIT_FSIZE)
        server.process.rlimit(psutil.RLIMIT_FSIZE, (1, unlimited[1]))
        reply = server.http.post("/v1/simulations", json=study)
        assert refused(reply, 503, "disk may be full") == "storage_unavailable"
        eventually(lambda: server.http.get("/readyz").status_code == 503)
        assert server.job(earlier) == expected
        assert server.estimate(BODY).is_success

        server.process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        assert server.finished(running)["results"] == expected["results"]
        assert ok(server.http.get("/v1/simulations"))["total"] == 2
    with closing(sqlite3.connect(tmp_path / "data" / "jobs.sqlite3")) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("WIDECOV_MAX_BODY_BYTES", "lots", "WIDECOV_MAX_BODY_BYTES"),
        ("WIDECOV_API_KEYS", " , ", "holds no key"),
        ("WIDECOV_DATA_DIR", __file__, "writable folder"),
    ],
)
def test_a_bad_setting_is_named(command_line, monkeypatch, tmp_path, variable, value, words):
    monkeypatch.setenv(variable, value)
    ended = command_line("serve", "--port", "0", cwd=tmp_path)
    assert ended.returncode == 1
    assert words in ended.stderr
    assert "Traceback" not in ended.stderr


@pytest.mark.slow
def test_a_locked_store_is_named_and_holds_up_nothing_else(tmp_path):
    with Server(tmp_path) as server, ThreadPoolExecutor() as pool:
        earlier = server.finished(server.submit(STUDY))
        with closing(sqlite3.connect(tmp_path / "data" / "jobs.sqlite3")) as other:
            other.execute("BEGIN IMMEDIATE")
            waiting = [pool.submit(server.http.post, "/v1/simulations", json=STUDY) for _ in "abc"]
            eventually(lambda: server.metric("widecov_memory_reserved_bytes") >= 3 * 2**20)
            assert server.estimate(BODY).is_success
            assert server.job(f"/v1/simulations/{earlier['id']}") == earlier
            assert not any(submission.done() for submission in waiting)
            for submission in waiting:
                assert refused(submission.result(), 503, "lock") == "storage_unavailable"
                assert "disk" not in submission.result().text
        server.submit(STUDY)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["pages", "contents"])
def test_a_damaged_store_is_a_503_and_its_backup_restores_it(
    tmp_path, command_line, monkeypatch, damage
):
    store, backup = tmp_path / "data" / "jobs.sqlite3", tmp_path / "backup.sqlite3"
    with Server(tmp_path) as server:
        expected = server.finished(path := server.submit(STUDY))
        monkeypatch.setenv("WIDECOV_DATA_DIR", str(store.parent))
        command_line("store", "backup", backup, cwd=tmp_path).check_returncode()
    with closing(sqlite3.connect(store)) as db, db:
        db.execute("UPDATE tallies SET tallies = 'torn'")
        query = "SELECT rootpage FROM sqlite_master WHERE tbl_name = 'jobs' AND type != 'trigger'"
        pages = [page for (page,) in db.execute(query)] if damage == "pages" else []
    with store.open("r+b") as file:
        for page in pages:
            file.seek(4096 * (page - 1))
            file.write(b"\xff" * 4096)
    with Server(tmp_path) as server:
        assert refused(server.http.get(path), 503, "damaged") == "storage_unavailable"
        assert server.estimate(BODY).is_success
        assert server.http.get("/metrics").is_success
    shutil.rmtree(store.parent)
    store.parent.mkdir()
    backup.rename(store)
    with Server(tmp_path) as server:
        assert server.job(path) == expected


@pytest.mark.slow
def test_a_read_only_root_with_no_temporary_folder(tmp_path):
    # A mount namespace of its own, in which all is read-only but the data folder and /dev/shm.
    (data := tmp_path / "data").mkdir()
    script = f"""mount --bind {data} {data} && cd / &&
        for place in $(findmnt -no TARGET -T /; findmnt -no TARGET -T /tmp); do
            mount -o remount,bind,ro $place || exit; done && ! touch /tmp/x 2>&- && exec "$@" """
    wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    if not shutil.which("unshare") or subprocess.run([*wrapper, "true"]).returncode:
        pytest.skip("this system allows no mount namespace")
    with Server(tmp_path, workers=2, wrapper=wrapper) as server:
        server.finished(path := server.submit(STUDY))
        assert server.http.get(path + "/plot?format=png").content.startswith(b"\x89PNG")
        assert server.metric('widecov_jobs{status="succeeded"}') == 1
